"""Which emulators to try on some data, and which of them wins."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, Likelihood, TrainingSet
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.regression import TrainingBudget
from sbi_sabc.emulation.validation import Score, ValidationSet
from sbi_sabc.emulation.views import ColumnView, ItemView, StatisticView, StepView, View
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.statistics.features import coarse
from sbi_sabc.statistics.relevance import dependence, relevant
from sbi_sabc.statistics.structure import Structure

_LINEAR = [Family("normal", 1, False, math.inf), Family("correlated normal", 1, True, math.inf)]
_SMOOTH = Family("independent", 1, False, 1.0)
_FLEXIBLE = Family("independent", 1, False, 0.1)
_COUPLED = Family("correlated", 1, True, 0.25)
_OUTLIER = 10  # nats: a row counts only so far, for one must not decide
_SURER = 1.3  # a ratio of powers beyond their noise


def families(view: View, columns: int, trials: int) -> list[Family]:
    """From the simplest on."""
    if isinstance(view, StepView):
        return [_COUPLED, Family("mixed", 4, True, 0.1)]
    couples = columns <= thresholds.MOST_COUPLED_COLUMNS
    found = list(_LINEAR) if couples and columns > 1 else _LINEAR[:1]
    if not isinstance(view, StatisticView):
        found.append(_SMOOTH)
    if columns > thresholds.MOST_MIXED_COLUMNS:
        return [*found, _COUPLED, _FLEXIBLE] if couples else [*found, _FLEXIBLE]
    is_roomy = 1 < columns <= 4 and trials < thresholds.MANY_TRIALS
    return [*found, _COUPLED, Family("mixed", 8 if is_roomy else 4, True, 0.1)]


def data_views(training_set: TrainingSet, structure: Structure, patterns: Tensor) -> list[View]:
    """The views that need no learned statistics. `patterns` marks what each trial has."""
    rows, views = training_set.valid, list[View]()
    is_long = thresholds.FEWEST_STEPS <= structure.length <= thresholds.MOST_STEPS
    has_steps = structure.kind == "series" and is_long and bool(patterns.all())
    has_steps &= structure.channels <= thresholds.MOST_CHANNELS
    steps = [StepView(structure)] if has_steps else []
    if structure.kind in ("sample", "list") and patterns.all():
        lengths = structure.present(structure.items(rows.data[-4_000:])).sum(1, keepdim=True)
        counts = bool(dependence(rows.free, lengths.double()) < 0.01)
        views.append(ItemView(structure, counts))
        if structure.length > thresholds.MOST_MIXED_COLUMNS:
            return views
    # Half from the focus and half from everywhere: a column may matter at one scale only.
    spread = torch.linspace(0, len(rows) - 1, 2_000, device="cpu").long()
    chosen = torch.cat([spread, torch.arange(len(rows), device="cpu")[-2_000:]]).unique()
    columns = coarse(structure, rows.data[chosen])
    used = (columns != columns[0]).any(0)
    if not 0 < used.sum() <= thresholds.MOST_EMULATED_COLUMNS:
        return [*views, *steps]
    used[used.clone()] = relevant(rows.free[chosen], columns[:, used])
    return [*views, ColumnView(structure, used, patterns), *steps]


@dataclass(frozen=True)
class Design:
    """What a winner was, so that the next fit can begin with it."""

    view: int  # its place in `VIEWS`
    family: Family


VIEWS = (ItemView, ColumnView, StatisticView, StepView)


@dataclass(frozen=True)
class Candidate:
    """An emulator, what it learned from, and how it did."""

    emulator: Emulator
    training_set: TrainingSet
    validation: ValidationSet
    score: Score
    lost: float = 0.0  # nats by which an emulator of the data, which may not answer, did better

    def likelihood(self) -> Likelihood:
        """Of the training set's observation."""
        return self.emulator.likelihood(
            self.training_set.data[None], self.training_set.offsets[None]
        )

    def fitted(self) -> FittedEmulator:
        score, optimism = self.score, self.validation.optimism(self.emulator, self.score)
        return FittedEmulator(
            self.emulator, self.training_set, score.value, score.power, optimism, self.lost
        )

    @property
    def design(self) -> Design:
        return Design(VIEWS.index(type(self.emulator.view)), self.emulator.family)


def effort(training_set: TrainingSet, is_final: bool, deadline: float) -> TrainingBudget:
    """Steps and batches grow with the fourth root of the rows, or faster for the last fit."""
    scale = max(len(training_set.valid), 1_000) / 1_000
    batch = min(512, 2 ** round(math.log2(96 * scale ** (0.4 if is_final else 0.25))))
    if is_final:
        steps = thresholds.FINAL_STEPS * scale**0.35
        steps *= thresholds.WHOLE_PRIOR_STEPS if training_set.valid.origin[-1] == PRIOR else 1
        batch *= thresholds.LARGER_BATCH if len(training_set.data) >= thresholds.MANY_TRIALS else 1
        return TrainingBudget(thresholds.FINAL_MEMBERS, round(steps), batch, deadline)
    return TrainingBudget(
        thresholds.SCOUTS, round(thresholds.SCOUTING_STEPS * scale**0.2), batch, deadline
    )


Options = list[tuple[View, TrainingSet]]
Shortlist = Callable[[int, list[Family]], list[Family]]  # a view's families to those to be tried


def everything(view: int, offered: list[Family]) -> list[Family]:
    return offered


def most_general(view: int, offered: list[Family]) -> list[Family]:
    """For a first look. The linear families cost nothing."""
    return [family for family in offered if family.is_linear] + offered[-1:]


def among(designs: list[Design]) -> Shortlist:
    return lambda view, offered: [family for family in offered if Design(view, family) in designs]


def select(
    options: Options,
    shortlist: Shortlist,
    is_final: bool,
    deadline: float,
    generator: torch.Generator,
) -> tuple[Candidate, list[Design]]:
    """The winner; and the designs that could still win with more rows, the winner's first."""
    cost = effort(options[0][1], is_final, deadline)
    validation, candidates, hopeful = ValidationSet.of(options[0][1], cost.members), [], []
    for view, training_set, tried in _line_up(options, shortlist) or _line_up(
        options, most_general
    ):
        emulators = training_set.learn(view, tried, cost, generator)
        losses = _losses(emulators, validation)
        best = int(losses.argmin())
        candidates.append(
            Candidate(emulators[best], training_set, validation, validation.score(emulators[best]))
        )
        # A more general family may only lack rows, so it has more leeway than a simpler one.
        hopeful.append(
            [
                emulators[i].family
                for i in losses.argsort().tolist()
                if losses[i] - losses[best] < thresholds.HOPELESS_NATS * (2 if i > best else 1)
            ]
        )
    winner = candidates[0]
    for candidate in candidates[1:]:
        winner = candidate if _beats(candidate, winner) else winner
    designs = [
        Design(candidate.design.view, family)
        for candidate, close in zip(candidates, hopeful, strict=True)
        for family in close
        if winner.score.value - candidate.score.value < thresholds.HOPELESS_NATS
    ]
    emulator = replace(winner.emulator, success=options[0][1].success(cost, generator))
    return replace(winner, emulator=emulator), sorted(designs, key=lambda d: d != winner.design)


def _beats(candidate: Candidate, holder: Candidate) -> bool:
    """The holder's view has more structure, and wins a tie unless it was too sure."""
    new, old, view = candidate.score, holder.score, candidate.emulator.view
    is_items = isinstance(holder.emulator.view, ItemView) and view.structure.kind == "sample"
    if is_items and isinstance(view, ColumnView) and view.used.all() and len(new.rows):
        # Whether the items are independent shows far more clearly in the density than in the score.
        gains = candidate.validation.density(candidate.emulator) - candidate.validation.density(
            holder.emulator
        )
        return bool(gains.clamp(-_OUTLIER, _OUTLIER).mean() > 0)
    return new.lead_over(old) > 0 or (new.power > _SURER * old.power and new.value > old.value)


def _line_up(
    options: Options, shortlist: Shortlist
) -> list[tuple[View, TrainingSet, list[Family]]]:
    found = []
    for view, training_set in options:
        columns = view(training_set.valid.data[:1], training_set.valid.offsets[:1])[0].values.shape[
            2
        ]
        if tried := shortlist(
            VIEWS.index(type(view)), families(view, columns, len(training_set.data))
        ):
            found.append((view, training_set, tried))
    return found


def select_final(
    options: Options, leaders: list[Design], soon: float, late: float, generator: torch.Generator
) -> Candidate:
    """Quick fits choose among the `leaders`, or among all; the winner is then trained in full."""
    is_open = all(d.family.is_linear for d in leaders) or not _line_up(options, among(leaders))
    if is_open or len(leaders) > 1:
        leaders = select(
            options, everything if is_open else among(leaders), False, soon, generator
        )[1]
    return select(options, among(leaders[:1]), True, late, generator)[0]


def _losses(emulators: list[Emulator], validation: ValidationSet) -> Tensor:
    """How far each falls short of the best log likelihood of a held-out row, in nats a trial."""
    if len(emulators) == 1:
        return torch.zeros(1, device="cpu")
    fits = torch.stack([validation.fit(emulator) for emulator in emulators])
    gaps = (fits.amax(0) - fits).clamp_max(_OUTLIER + fits.std(1).min().nan_to_num(0))
    return gaps.sum(1) / max(1, fits.shape[1] * validation.trials)
