"""Choose the emulator that does best on held-out simulations.

The cheap designs, which are all but the autoregressive ones, are trained first. An autoregressive
design, or a larger network, is trained in full only if the best emulator so far may fall short, as
when its draws can be told from the simulator's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.alignment import learn
from sbi_sabc.emulation.designs import VIEWS, Design, families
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
# Two likelihood powers (`Score.power`) differ by more than noise if their ratio exceeds this.
_CLEAR_POWER_RATIO = 1.3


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
        return Design(VIEWS.index(type(self.emulator.view)), self.emulator.family)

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
    if len(training_set.data) >= thresholds.MANY_TRIALS:
        batch *= thresholds.LARGER_BATCH
    return TrainingBudget(HALVES, round(steps), batch, deadline, growth, is_final=True)


# The views to choose from, each with the simulations that its emulators learn from.
Options = list[tuple[View, TrainingSet]]
# Given a view's index in `VIEWS` and the families that suit it, it returns those to be tried.
Shortlist = Callable[[int, list[Family]], list[Family]]
# The options, each with the families to be tried on it.
LineUp = list[tuple[View, TrainingSet, list[Family]]]


def everything(view: int, offered: list[Family]) -> list[Family]:
    """Return all offered families. This is the `Shortlist` that rules nothing out."""
    return offered


def most_general(view: int, offered: list[Family]) -> list[Family]:
    """Return a shortlist for a first look: the linear families and the last cheap one.

    The linear families cost next to nothing, and the last cheap family is the most general.
    """
    cheap = [family for family in offered if family != AUTOREGRESSIVE]
    return [family for family in cheap[:-1] if family.is_linear] + cheap[-1:]


def among(designs: list[Design]) -> Shortlist:
    """Return the shortlist that keeps only these designs."""
    return lambda view, offered: [family for family in offered if Design(view, family) in designs]


def _line_up(options: Options, shortlist: Shortlist) -> LineUp:
    """Return each option with its shortlisted families, omitting the options that have none."""
    each = (
        (view, rows, shortlist(VIEWS.index(type(view)), families(view, rows)))
        for view, rows in options
    )
    return [(view, rows, tried) for view, rows, tried in each if tried]


def _only_autoregressive(line_up: LineUp) -> LineUp:
    """Return the options that are to try the autoregressive family, with that family alone."""
    return [
        (view, rows, [AUTOREGRESSIVE]) for view, rows, tried in line_up if AUTOREGRESSIVE in tried
    ]


def select(
    options: Options,
    shortlist: Shortlist,
    is_final: bool,
    deadline: float,
    generator: torch.Generator,
) -> tuple[Candidate, list[Design]]:
    """Train the shortlisted designs, and return the best emulator.

    Args:
        options: The views to choose from. The held-out rows, the training budget and the model of
            failed simulations come from the first option's training set.
        shortlist: Which families to try for each view. If it leaves none at all, `most_general`
            takes its place, and then `everything`.
        is_final: Whether to train in full, for the posterior, or only to make quick fits.
        deadline: The value of `time.perf_counter()` at which training stops.
        generator: The source of all random draws.

    Returns:
        The winner, and the designs that could still win with more simulations. The winner's design
            comes first.
    """
    first_set = options[0][1]
    budget = effort(first_set, is_final, deadline)
    line_up = (
        _line_up(options, shortlist)
        or _line_up(options, most_general)
        or _line_up(options, everything)
    )
    cheap = [
        (view, rows, own)
        for view, rows, tried in line_up
        if (own := [family for family in tried if family != AUTOREGRESSIVE])
    ]
    candidates, close = _train_candidates(cheap, first_set, budget, generator)
    autoregressive = _only_autoregressive(line_up)
    # The final fit may show a flaw that the quick fits had too few rows to show. The autoregressive
    # design then gets a chance even though it is not on the shortlist.
    if (
        is_final
        and not autoregressive
        and _winner(candidates).mismatch >= thresholds.PLAIN_MISMATCH
    ):
        autoregressive = _only_autoregressive(_line_up(options, everything))
    if autoregressive and (not candidates or _may_fall_short(_winner(candidates), is_final)):
        own_budget = _for_a_challenger(budget) if candidates else budget
        more, more_close = _train_candidates(autoregressive[:1], first_set, own_budget, generator)
        # All are compared on the autoregressive emulator's validation set, which may be smaller.
        candidates = [Candidate(c.emulator, c.training_set, more[0].validation) for c in candidates]
        candidates, close = candidates + more, close + more_close
    winner = _winner(candidates)
    designs = [
        design
        for candidate, own in zip(candidates, close, strict=True)
        for design in own
        if candidate is winner or not _is_hopeless(candidate, winner)
    ]
    if is_final:
        winner, budget = _with_larger_networks(winner, budget, generator)
        winner = _with_all_members(winner, first_set, budget, generator)
    success = first_set.success(effort(first_set, is_final, deadline), generator)
    emulator = replace(winner.emulator, success=success)
    return winner.with_(emulator=emulator), sorted(designs, key=lambda d: d != winner.design)


def _for_a_challenger(budget: TrainingBudget) -> TrainingBudget:
    """Return the budget with only as many members as it takes to compare a design with another."""
    return replace(budget, members=thresholds.QUICK_MEMBERS)


def _with_all_members(
    winner: Candidate,
    validation_source: TrainingSet,
    budget: TrainingBudget,
    generator: torch.Generator,
) -> Candidate:
    """Return the winner, trained again if it has won with a challenger's few members."""
    if winner.emulator.members == budget.members:
        return winner
    line_up = [(winner.emulator.view, winner.training_set, [winner.emulator.family])]
    return _train_candidates(line_up, validation_source, budget, generator)[0][0]


def _train_candidates(
    line_up: LineUp,
    validation_source: TrainingSet,
    budget: TrainingBudget,
    generator: torch.Generator,
) -> tuple[list[Candidate], list[list[Design]]]:
    """Train the line-up, and compare the families of each view on held-out rows.

    Returns:
        Two lists with an entry for each view: its best emulator, and its designs that came close to
            that one, from the best on.
    """
    candidates, close = [], []
    is_sequential = any(AUTOREGRESSIVE in tried for _, _, tried in line_up)
    validation = ValidationSet.of(validation_source, budget.members, is_sequential, budget.is_final)
    for view, training_set, tried in line_up:
        emulators = learn(training_set, view, tried, budget, generator)
        losses = _losses(emulators, validation)
        best = int(losses.argmin())
        is_linear = emulators[-1].family.is_linear and not tried[-1].is_linear
        candidates.append(Candidate(emulators[best], training_set, validation, is_linear=is_linear))
        # A family that is more general than the best (i > best) may only lack simulations, so it
        # may trail twice as far as a simpler one.
        close.append(
            [
                Design(VIEWS.index(type(view)), emulators[i].family)
                for i in losses.argsort().tolist()
                if losses[i] - losses[best] < thresholds.HOPELESS_NATS * (2 if i > best else 1)
            ]
        )
    return candidates, close


def _may_fall_short(candidate: Candidate, is_final: bool) -> bool:
    """Return whether this cheap candidate leaves enough doubt to train an autoregressive one."""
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
    """Return the best candidate. Learned statistics are compared last, so that they lose a tie."""
    winner, *others = sorted(candidates, key=lambda c: isinstance(c.emulator.view, StatisticView))
    for candidate in others:
        winner = candidate if _beats(candidate, winner) else winner
    return winner


def _density_gain(candidate: Candidate, other: Candidate) -> float | None:
    """Return the mean gain of `candidate` over `other` in held-out log density, in nats.

    Flaws show far more clearly in the density than in the score, but densities can be compared only
    if both emulators model the same values. Return None if they do not, or if no rows are held out.
    """
    views = candidate.emulator.view, other.emulator.view
    is_list = any(isinstance(v, ItemView) and v.structure.kind == "list" for v in views)
    is_comparable = views[0] is views[1] or (not is_list and candidate.is_whole and other.is_whole)
    if not is_comparable:
        return None
    gains = candidate.density - other.density
    return (
        float(gains.clamp(-_MOST_NATS_PER_ROW, _MOST_NATS_PER_ROW).mean()) if len(gains) else None
    )


def _beats(candidate: Candidate, incumbent: Candidate) -> bool:
    """Return whether `candidate` should replace `incumbent`, the best so far.

    If both model the same values, the held-out density decides. An autoregressive candidate is
    slower to evaluate, so it needs a margin over an incumbent that is not autoregressive.

    Otherwise the score decides. The incumbent assumes more structure, so the candidate must lead by
    more than noise. Any lead is enough if the candidate is autoregressive, or if the incumbent was
    clearly more overconfident, so that it needed a lower power.
    """
    if (gain := _density_gain(candidate, incumbent)) is not None:
        is_slower = candidate.emulator.is_sequential and not incumbent.emulator.is_sequential
        trials = len(incumbent.training_set.data) / incumbent.validation.trials
        return gain > (thresholds.AUTOREGRESSIVE_LEAD / trials if is_slower else 0)
    new, old = candidate.score, incumbent.score
    if candidate.emulator.is_sequential and new.value > old.value:
        return True
    return new.lead_over(old) > 0 or (
        new.power > _CLEAR_POWER_RATIO * old.power and new.value > old.value
    )


def _is_hopeless(candidate: Candidate, winner: Candidate) -> bool:
    """Return whether `candidate` trails the winner too far to be tried again with more rows.

    The autoregressive family learns more slowly, so a quick fit shows less of what it can do. Its
    density may therefore trail four times as far.
    """
    if (gain := _density_gain(candidate, winner)) is not None:
        leeway = thresholds.HOPELESS_NATS * (4 if candidate.emulator.is_sequential else 1)
        return gain < -leeway * winner.validation.trials
    return winner.score.value - candidate.score.value >= thresholds.HOPELESS_NATS


def _with_larger_networks(
    winner: Candidate, budget: TrainingBudget, generator: torch.Generator
) -> tuple[Candidate, TrainingBudget]:
    """Return the winner, or a wider network of its design that does better; and its budget.

    Wider networks are trained, for more steps, as long as there are enough rows, the draws can be
    told from the simulator's, and the last size gained clearly. An autoregressive network is left
    as it is, because one more size would triple the run time. It grows only with the number of
    rows, through `effort`.
    """
    view, family, rows = winner.emulator.view, winner.emulator.family, winner.training_set
    if family.is_linear or winner.emulator.is_sequential:
        return winner, budget
    needed = thresholds.ROWS_TO_GROW
    while len(rows.valid) >= needed and winner.mismatch >= thresholds.PLAIN_MISMATCH:
        wider = replace(budget, steps=2 * budget.steps, growth=1.5 * budget.growth)
        line_up = [(view, rows, [family])]
        larger = _train_candidates(line_up, rows, _for_a_challenger(wider), generator)[0][0]
        gain = _density_gain(larger, Candidate(winner.emulator, rows, larger.validation)) or 0
        if gain > 0:
            winner, budget = larger, wider
        needed *= 10
        if gain < thresholds.HOPELESS_NATS:
            break
    return winner, budget


def select_final(
    options: Options, leaders: list[Design], soon: float, late: float, generator: torch.Generator
) -> Candidate:
    """Return the emulator that gives the posterior.

    Quick fits choose one cheap design, which is then trained in full. So is the autoregressive
    design, if it came close and the cheap one falls short. If the autoregressive design leads, it
    alone is trained.

    Args:
        options: The views to choose from.
        leaders: The designs that earlier fits left in the running, from the best on. If there are
            none, if all are linear, or if none suits the options, all designs are tried.
        soon: The deadline of the quick fits, as a value of `time.perf_counter()`.
        late: The deadline of the full training.
        generator: The source of all random draws.
    """
    tries_all = all(d.family.is_linear for d in leaders) or not _line_up(options, among(leaders))
    if tries_all:
        leaders = select(options, everything, False, soon, generator)[1]
    cheap = [design for design in leaders if design.family != AUTOREGRESSIVE]
    autoregressive = [design for design in leaders if design.family == AUTOREGRESSIVE]
    if leaders[:1] == autoregressive[:1]:  # it leads, and gains the most from a full training
        cheap = []
    if len(cheap) > 1 and not tries_all:
        cheap = select(options, among(cheap), False, soon, generator)[1]
    return select(options, among(cheap[:1] + autoregressive), True, late, generator)[0]


def _losses(emulators: list[Emulator], validation: ValidationSet) -> Tensor:
    """Return the loss (len(emulators),) of each emulator of one view, in nats per trial.

    The loss is the mean distance of its log likelihood from the best of all emulators' on the same
    held-out row. The distances are clipped, so that an outlier cannot decide.
    """
    if len(emulators) == 1:
        return torch.zeros(1, device="cpu")
    fits = torch.stack([validation.fit(emulator) for emulator in emulators])
    largest_gap = _MOST_NATS_PER_ROW + fits.std(1).min().nan_to_num(0)
    gaps = (fits.amax(0) - fits).clamp_max(largest_gap)
    return gaps.sum(1) / max(1, fits.shape[1] * validation.trials)
