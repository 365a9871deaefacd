"""Which emulator wins, on simulations that it has not seen.

Cheap designs go first. The autoregressive one, or larger networks, are trained in full only
while the best so far can be told from the simulator.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.designs import VIEWS, Design, families
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, Likelihood, TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.realism import mismatch
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.validation import Score, ValidationSet
from sbi_sabc.emulation.views import ItemView, StatisticView, View
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.uncertainty.halves import HALVES

_OUTLIER = 10  # nats: a row counts only so far, for one must not decide
_SURER = 1.3  # a ratio of powers beyond their noise


@dataclass(frozen=True)
class Candidate:
    """An emulator, what it learned from, and how it did."""

    emulator: Emulator
    training_set: TrainingSet
    validation: ValidationSet
    lost: float = 0.0  # nats by which an emulator of the data, which may not answer, did better
    is_linear: bool = False  # whether all rows passed the tests of a linear model

    @cached_property
    def score(self) -> Score:
        return self.validation.score(self.emulator)

    @cached_property
    def density(self) -> Tensor:
        return self.validation.density(self.emulator)

    @cached_property
    def mismatch(self) -> float:
        rows = self.training_set.valid[self.training_set.focus]
        return mismatch(self.emulator, rows, torch.Generator().manual_seed(0))

    @property
    def is_whole(self) -> bool:
        """Whether it models every number of the data."""
        return self.emulator.view.covers(self.training_set.data)

    @property
    def design(self) -> Design:
        return Design(VIEWS.index(type(self.emulator.view)), self.emulator.family)

    def likelihood(self) -> Likelihood:
        """Of the training set's observation."""
        return self.emulator.likelihood(
            self.training_set.data[None], self.training_set.offsets[None]
        )

    def fitted(self) -> FittedEmulator:
        checks = self.score.value, self.score.power, self.lost, self.mismatch
        return FittedEmulator(self.emulator, self.training_set, *checks)

    def with_(self, **changes: object) -> "Candidate":
        """A copy that keeps the scores."""
        twin = replace(self, **changes)  # type: ignore[arg-type]
        vars(twin).update(vars(self) | changes)
        return twin


def effort(training_set: TrainingSet, is_final: bool, deadline: float) -> TrainingBudget:
    """Steps, batches and widths grow with roots of the rows, so that the time grows no faster than
    they do."""
    scale = max(len(training_set.valid), 1_000) / 1_000
    batch = min(512, 2 ** round(math.log2(96 * scale ** (0.4 if is_final else 0.25))))
    growth = max(1, scale / 10) ** 0.2
    if not is_final:
        steps = thresholds.SCOUTING_STEPS * scale**0.2
        return TrainingBudget(thresholds.QUICK_MEMBERS, round(steps), batch, deadline, growth)
    steps = thresholds.FINAL_STEPS * scale**0.35
    steps *= thresholds.WHOLE_PRIOR_STEPS if training_set.valid.origin[-1] == PRIOR else 1
    batch *= thresholds.LARGER_BATCH if len(training_set.data) >= thresholds.MANY_TRIALS else 1
    return TrainingBudget(HALVES, round(steps), batch, deadline, growth, True)


Options = list[tuple[View, TrainingSet]]
Shortlist = Callable[[int, list[Family]], list[Family]]  # a view's families to those to be tried
LineUp = list[tuple[View, TrainingSet, list[Family]]]


def everything(view: int, offered: list[Family]) -> list[Family]:
    return offered


def most_general(view: int, offered: list[Family]) -> list[Family]:
    """For a first look: the linear families, which cost nothing, and the last cheap one."""
    cheap = [family for family in offered if family != AUTOREGRESSIVE]
    return [family for family in cheap[:-1] if family.is_linear] + cheap[-1:]


def among(designs: list[Design]) -> Shortlist:
    return lambda view, offered: [family for family in offered if Design(view, family) in designs]


def _line_up(options: Options, shortlist: Shortlist) -> LineUp:
    each = (
        (view, rows, shortlist(VIEWS.index(type(view)), families(view, rows)))
        for view, rows in options
    )
    return [(view, rows, tried) for view, rows, tried in each if tried]


def _autoregressive(line_up: LineUp) -> LineUp:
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
    """The winner; and the designs that could still win with more rows, the winner's first."""
    cost = effort(options[0][1], is_final, deadline)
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
    candidates, close = _trained(cheap, options[0][1], cost, generator)
    dear = _autoregressive(line_up)
    # The quick fits had too few rows to show a flaw that the last one may.
    if is_final and not dear and _winner(candidates).mismatch >= thresholds.PLAIN_MISMATCH:
        dear = _autoregressive(_line_up(options, everything))
    if dear and (not candidates or _may_fall_short(_winner(candidates), is_final)):
        more, also = _trained(dear[:1], options[0][1], cost, generator)
        candidates = [Candidate(c.emulator, c.training_set, more[0].validation) for c in candidates]
        candidates, close = candidates + more, close + also
    winner = _winner(candidates)
    designs = [
        design
        for candidate, own in zip(candidates, close, strict=True)
        for design in own
        if candidate is winner or not _is_hopeless(candidate, winner)
    ]
    if is_final:
        winner = _grown(winner, cost, generator)
    emulator = replace(winner.emulator, success=options[0][1].success(cost, generator))
    return winner.with_(emulator=emulator), sorted(designs, key=lambda d: d != winner.design)


def _trained(
    line_up: LineUp, held: TrainingSet, cost: TrainingBudget, generator: torch.Generator
) -> tuple[list[Candidate], list[list[Design]]]:
    """Each view's best emulator, and its designs that came close."""
    candidates, close = [], []
    is_sequential = any(AUTOREGRESSIVE in tried for _, _, tried in line_up)
    validation = ValidationSet.of(held, cost.members, is_sequential)
    for view, training_set, tried in line_up:
        emulators = training_set.learn(view, tried, cost, generator)
        losses = _losses(emulators, validation)
        best = int(losses.argmin())
        is_linear = emulators[-1].family.is_linear and not tried[-1].is_linear
        candidates.append(Candidate(emulators[best], training_set, validation, is_linear=is_linear))
        # A more general family may only lack rows, so it has more leeway than a simpler one.
        close.append(
            [
                Design(VIEWS.index(type(view)), emulators[i].family)
                for i in losses.argsort().tolist()
                if losses[i] - losses[best] < thresholds.HOPELESS_NATS * (2 if i > best else 1)
            ]
        )
    return candidates, close


def _may_fall_short(candidate: Candidate, is_final: bool) -> bool:
    """Whether the autoregressive design is worth a training."""
    emulator = candidate.emulator
    if emulator.view.loses(candidate.training_set.data):
        return True
    if candidate.is_linear:
        return False
    # Many columns have no mixture, and over many trials a flaw adds up that is too faint to see.
    is_many = emulator.factors[0].columns.centre.numel() > thresholds.MOST_MIXED_COLUMNS
    is_many |= len(candidate.training_set.data) >= thresholds.MANY_TRIALS
    return (is_many and not is_final) or candidate.mismatch > 0


def _winner(candidates: list[Candidate]) -> Candidate:
    """Learned statistics go last, so that they lose a tie."""
    winner, *others = sorted(candidates, key=lambda c: isinstance(c.emulator.view, StatisticView))
    for candidate in others:
        winner = candidate if _beats(candidate, winner) else winner
    return winner


def _gain(candidate: Candidate, other: Candidate) -> float | None:
    """In the log density of a held-out row, if both model the same numbers.

    Flaws show far more clearly in that than in the score.
    """
    views = candidate.emulator.view, other.emulator.view
    is_list = any(isinstance(v, ItemView) and v.structure.kind == "list" for v in views)
    if views[0] is not views[1] and (is_list or not (candidate.is_whole and other.is_whole)):
        return None
    gains = candidate.density - other.density
    return float(gains.clamp(-_OUTLIER, _OUTLIER).mean()) if len(gains) else None


def _beats(candidate: Candidate, holder: Candidate) -> bool:
    """The holder has more structure, and wins a tie unless it was too sure or lacks some data."""
    if (gain := _gain(candidate, holder)) is not None:
        is_slower = candidate.emulator.is_sequential and not holder.emulator.is_sequential
        trials = len(holder.training_set.data) / holder.validation.trials
        return gain > (thresholds.DEAR_LEAD / trials if is_slower else 0)
    new, old = candidate.score, holder.score
    if candidate.emulator.is_sequential and new.value > old.value:
        return True
    return new.lead_over(old) > 0 or (new.power > _SURER * old.power and new.value > old.value)


def _is_hopeless(candidate: Candidate, winner: Candidate) -> bool:
    """The autoregressive family learns more slowly, so a quick fit shows less of what it can do."""
    if (gain := _gain(candidate, winner)) is not None:
        leeway = thresholds.HOPELESS_NATS * (4 if candidate.emulator.is_sequential else 1)
        return gain < -leeway * winner.validation.trials
    return winner.score.value - candidate.score.value >= thresholds.HOPELESS_NATS


def _grown(winner: Candidate, cost: TrainingBudget, generator: torch.Generator) -> Candidate:
    """Wider networks, trained for longer, for as long as they gain on held-out simulations.

    An autoregressive one grows with the rows alone: one more size would triple the run.
    """
    view, family, rows = winner.emulator.view, winner.emulator.family, winner.training_set
    if family.is_linear or winner.emulator.is_sequential:
        return winner
    needed = thresholds.ROWS_TO_GROW
    while len(rows.valid) >= needed and winner.mismatch >= thresholds.PLAIN_MISMATCH:
        cost = replace(cost, steps=2 * cost.steps, growth=1.5 * cost.growth)
        larger = Candidate(rows.learn(view, [family], cost, generator)[0], rows, winner.validation)
        gain = _gain(larger, winner) or 0
        winner, needed = larger if gain > 0 else winner, 10 * needed
        if gain < thresholds.HOPELESS_NATS:
            break
    return winner


def select_final(
    options: Options, leaders: list[Design], soon: float, late: float, generator: torch.Generator
) -> Candidate:
    """Quick fits choose among the `leaders`, or among all; the winner is then trained in full.

    So is the autoregressive design, if it came close and the winner falls short.
    """
    is_open = all(d.family.is_linear for d in leaders) or not _line_up(options, among(leaders))
    if is_open:
        leaders = select(options, everything, False, soon, generator)[1]
    cheap = [design for design in leaders if design.family != AUTOREGRESSIVE]
    dear = [design for design in leaders if design.family == AUTOREGRESSIVE]
    if leaders[:1] == dear[:1]:  # it gains more than any other from a full training
        cheap = []
    if len(cheap) > 1 and not is_open:
        cheap = select(options, among(cheap), False, soon, generator)[1]
    return select(options, among(cheap[:1] + dear), True, late, generator)[0]


def _losses(emulators: list[Emulator], validation: ValidationSet) -> Tensor:
    """How far each falls short of the best log likelihood of a held-out row, in nats a trial."""
    if len(emulators) == 1:
        return torch.zeros(1, device="cpu")
    fits = torch.stack([validation.fit(emulator) for emulator in emulators])
    gaps = (fits.amax(0) - fits).clamp_max(_OUTLIER + fits.std(1).min().nan_to_num(0))
    return gaps.sum(1) / max(1, fits.shape[1] * validation.trials)
