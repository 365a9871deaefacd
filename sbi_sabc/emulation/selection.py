"""Choose the emulator that does best on held-out simulations.

Quick fits compare the designs, and the winner is trained in full. An autoregressive design costs as
much as all the others together. So it is trained only if the best of those may fall short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.alignment import learn
from sbi_sabc.emulation.designs import Design, families
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, Likelihood, TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.realism import mismatch
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.validation import Score, ValidationSet
from sbi_sabc.emulation.views import ItemView, StatisticView, View
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.uncertainty.halves import HALVES

# The difference that one held-out row makes is clipped, so that an outlier cannot decide.
_MOST_NATS_PER_ROW = 10


@dataclass(frozen=True)
class Candidate:
    """A trained emulator with its training and validation data. Its scores are computed on demand.

    Attributes:
        emulator: The trained emulator.
        training_set: The simulations that it learned from, and the observation.
        validation: The held-out simulations on which it is compared with other candidates.
        lost: The nats by which an emulator of the raw data, which is not allowed to give the
            posterior, scored better than this one.
        is_linear: Whether the simulations passed the tests of a linear model with normal noise, so
            that no network was trained.
    """

    emulator: Emulator
    training_set: TrainingSet
    validation: ValidationSet
    lost: float = 0.0
    is_linear: bool = False

    @cached_property
    def score(self) -> Score:
        """The held-out score: a lower bound on the information that x holds about θ, in nats."""
        return self.validation.score(self.emulator)

    @cached_property
    def density(self) -> Tensor:
        """The log density (n,) of each held-out simulation, in the data's own units."""
        return self.validation.density(self.emulator)

    @cached_property
    def mismatch(self) -> float:
        """How far the emulator's draws are from the simulations in the focus; see `realism`."""
        rows = self.training_set.valid[self.training_set.focus]
        return mismatch(self.emulator, rows, torch.Generator().manual_seed(0))

    @property
    def is_whole(self) -> bool:
        """Whether the emulator models every value of the data."""
        return self.emulator.view.covers(self.training_set.data)

    @property
    def design(self) -> Design:
        """The emulator's kind of view and its family."""
        return Design.of(self.emulator.view, self.emulator.family)

    def likelihood(self) -> Likelihood:
        """Return the log likelihood of the training set's observation, as a function of θ."""
        return self.emulator.likelihood(
            self.training_set.data[None], self.training_set.offsets[None]
        )

    def fitted(self) -> FittedEmulator:
        """Return the emulator with the results of its checks, in the form that is stored."""
        checks = self.score.value, self.score.power, self.lost, self.mismatch
        return FittedEmulator(self.emulator, self.training_set, *checks)

    def with_(self, **changes: object) -> "Candidate":
        """Return a copy with these fields changed, which keeps the scores computed so far."""
        copy = replace(self, **changes)  # type: ignore[arg-type]
        vars(copy).update(vars(self) | changes)
        return copy


def effort(training_set: TrainingSet, is_final: bool, deadline: float) -> TrainingBudget:
    """Return the budget for training an emulator on this training set.

    The number of steps, the batch size and the network's width grow with small powers of the number
    of rows, so that the training time grows no faster than that number.

    Args:
        training_set: The simulations to learn from.
        is_final: Whether the emulator gives the posterior. If not, the budget is that of a quick
            fit, which only has to place the next proposal or to compare designs.
        deadline: The value of `time.perf_counter()` at which training stops.
    """
    scale = max(len(training_set.valid), 1_000) / 1_000
    batch = min(512, 2 ** round(math.log2(96 * scale ** (0.4 if is_final else 0.25))))
    growth = max(1, scale / 10) ** 0.2
    if not is_final:
        steps = thresholds.QUICK_STEPS * scale**0.2
        return TrainingBudget(thresholds.QUICK_MEMBERS, round(steps), batch, deadline, growth)
    steps = thresholds.FINAL_STEPS * scale**0.35
    if training_set.valid.origin[-1] == PRIOR:
        steps *= thresholds.WHOLE_PRIOR_STEPS
    return TrainingBudget(HALVES, round(steps), batch, deadline, growth, is_final=True)


# The views to choose from, each with the simulations that its emulators learn from.
Options = list[tuple[View, TrainingSet]]


class _Entry(NamedTuple):
    """A view with its training set, and the families that are to be tried on it."""

    view: View
    training_set: TrainingSet
    families: list[Family]


def select(
    options: Options, wanted: Callable[[Design], bool], deadline: float, generator: torch.Generator
) -> Candidate:
    """Return the best of quick fits, which is good enough to place a proposal.

    Args:
        options: The views to choose from. The held-out rows, the training budget and the model of
            failed simulations come from the first option's training set.
        wanted: Whether to try a design. If that leaves none, all are tried.
        deadline: The value of `time.perf_counter()` at which training stops.
        generator: The source of all random draws.
    """
    everything, first_set = _entries(options), options[0][1]
    budget = effort(first_set, False, deadline)
    best = _best_of(_only(everything, wanted) or everything, first_set, budget, generator)
    return _with_success(best, first_set, budget, generator)


def select_final(
    options: Options, leader: Design | None, soon: float, late: float, generator: torch.Generator
) -> Candidate:
    """Return the emulator that gives the posterior.

    An autoregressive leader stays, since it gains the most from further simulations and a longer
    training. Otherwise the plain designs are compared once more, and all designs if there is no
    leader. A plain winner may still lose to the autoregressive design when both are fully trained.

    Args:
        options: The views to choose from, as for `select`.
        leader: The design that has won the rounds' comparison, if there was one.
        soon: The deadline of the quick fits, as a value of `time.perf_counter()`.
        late: The deadline of the full training.
        generator: The source of all random draws.
    """
    everything, first_set = _entries(options), options[0][1]
    chosen = _only(everything, lambda design: design == leader and not design.is_plain)
    if not chosen:
        compared = _only(everything, lambda design: leader is None or design.is_plain) or everything
        best = _best_of(compared, first_set, effort(first_set, False, soon), generator)
        chosen = _only(everything, lambda design: design == best.design or not design.is_plain)
        if not best.design.is_plain:
            chosen = [_entry_of(best)]
    budget = effort(first_set, True, late)
    return _with_success(
        _best_of(chosen, first_set, budget, generator), first_set, budget, generator
    )


def select_design(
    view: View,
    training_set: TrainingSet,
    family: Family,
    deadline: float,
    generator: torch.Generator,
) -> Candidate:
    """Return a fully trained emulator of this view and family."""
    budget = effort(training_set, True, deadline)
    trained = _trained(_Entry(view, training_set, [family]), training_set, budget, generator)
    return _with_success(trained, training_set, budget, generator)


def _entries(options: Options) -> list[_Entry]:
    return [_Entry(view, rows, families(view, rows)) for view, rows in options]


def _entry_of(candidate: Candidate) -> _Entry:
    return _Entry(candidate.emulator.view, candidate.training_set, [candidate.emulator.family])


def _only(entries: list[_Entry], wanted: Callable[[Design], bool]) -> list[_Entry]:
    """Return the entries with only the wanted designs, and without those that then have none."""
    return [
        entry._replace(families=kept)
        for entry in entries
        if (kept := [each for each in entry.families if wanted(Design.of(entry.view, each))])
    ]


def _best_of(
    entries: list[_Entry], held_out: TrainingSet, budget: TrainingBudget, generator: torch.Generator
) -> Candidate:
    """Train the entries, and return the one that does best on held-out rows of `held_out`."""
    plain = _only(entries, lambda design: design.is_plain)
    autoregressive = _only(entries, lambda design: not design.is_plain)
    if not plain:
        return _trained(autoregressive[0], held_out, budget, generator)
    best = _winner([_trained(entry, held_out, budget, generator) for entry in plain])
    if not (autoregressive and _may_fall_short(best, budget.is_final)):
        return best

    # A comparison needs only a few members. The others are trained if the challenger wins.
    few = replace(budget, members=thresholds.QUICK_MEMBERS)
    challenger = _trained(autoregressive[0], held_out, few, generator)
    incumbent = Candidate(best.emulator, best.training_set, challenger.validation)
    if _winner([incumbent, challenger]) is incumbent:
        return best
    return challenger if few == budget else _trained(autoregressive[0], held_out, budget, generator)


def _trained(
    entry: _Entry, held_out: TrainingSet, budget: TrainingBudget, generator: torch.Generator
) -> Candidate:
    """Train the families of one view, and return the best."""
    view, training_set, tried = entry
    validation = ValidationSet.of(held_out, budget.members, AUTOREGRESSIVE in tried)
    emulators = learn(training_set, view, tried, budget, generator)
    is_linear = emulators[-1].family.is_linear and not tried[-1].is_linear
    return _winner([Candidate(each, training_set, validation, 0, is_linear) for each in emulators])


def _with_success(
    candidate: Candidate, rows: TrainingSet, budget: TrainingBudget, generator: torch.Generator
) -> Candidate:
    """Return the candidate with a model of where simulations fail, if any of these rows has."""
    success = rows.success(budget, generator)
    return candidate.with_(emulator=replace(candidate.emulator, success=success))


def _may_fall_short(candidate: Candidate, is_final: bool) -> bool:
    """Return whether this plain candidate leaves enough doubt to train an autoregressive one."""
    emulator = candidate.emulator
    if emulator.view.loses(candidate.training_set.data):
        return True
    if candidate.is_linear:
        return False
    # No mixture family is offered for many columns. Over many trials, a flaw adds up that is too
    # faint to see in one.
    has_many_columns = emulator.factors[0].columns.centre.numel() > thresholds.MOST_MIXED_COLUMNS
    has_many_trials = len(candidate.training_set.data) >= thresholds.MANY_TRIALS
    if (has_many_columns or has_many_trials) and not is_final:
        return True
    if is_final and not has_many_trials:  # a member on half of the rows has slight flaws anyway
        return candidate.mismatch >= thresholds.PLAIN_MISMATCH
    return candidate.mismatch > 0


def _winner(candidates: list[Candidate]) -> Candidate:
    """Return the best candidate. A tie goes to the earlier one, and never to learned statistics."""
    winner, *others = sorted(candidates, key=lambda c: isinstance(c.emulator.view, StatisticView))
    for candidate in others:
        winner = candidate if _beats(candidate, winner) else winner
    return winner


def _beats(candidate: Candidate, incumbent: Candidate) -> bool:
    """Return whether `candidate` should replace `incumbent`, which assumes more structure.

    Flaws show far more clearly in the held-out density than in the score, so the density decides if
    both model the same values. Otherwise the candidate's score must lead by more than noise.
    """
    views = candidate.emulator.view, incumbent.emulator.view
    is_list = any(isinstance(view, ItemView) and view.structure.kind == "list" for view in views)
    # With more statistics than parameters, some are nearly functions of the others. A flexible
    # family gains much density by learning those functions, but no information about θ.
    is_same_view = views[0] is views[1]
    sees_statistics = is_same_view and isinstance(views[0], StatisticView)
    if sees_statistics and candidate.score.value < incumbent.score.value:
        return False
    if is_same_view or (candidate.is_whole and incumbent.is_whole and not is_list):
        gains = (candidate.density - incumbent.density).nan_to_num(0)
        return float(gains.clamp(-_MOST_NATS_PER_ROW, _MOST_NATS_PER_ROW).sum()) > 0
    return candidate.score.lead_over(incumbent.score) > 0
