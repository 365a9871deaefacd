"""A learned likelihood: the density of one view of the data, and the chance of not failing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.linearity import is_linear
from sbi_sabc.emulation.recurrent import Recurrent, Sequence, fit_recurrent
from sbi_sabc.emulation.regression import Regression, fit
from sbi_sabc.emulation.scales import Columns, Inputs
from sbi_sabc.emulation.training import Dataset, TrainingBudget
from sbi_sabc.emulation.views import MaskedValues, SeriesView, View
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.seeding import on_device
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some
from sbi_sabc.uncertainty.halves import HALVES, halves_without

_SHARP = Family("sharp", 1, False, 0.01)  # a region of failures tends to have a hard edge
_SCALE_VALUES = 20_000
_PAIRED_VALUES = 512  # at a time, so that their terms stay in the cache

# Free coordinates (n, f) to each member's log likelihood (M, n), in float64 on their device.
# For a batch of observations it also takes the numbers (B,) of those that equal shares of n
# belong to.
Likelihood = Callable[..., Tensor]


@dataclass(frozen=True)
class LikelihoodFactor:
    """The density of one part of a view given θ, in standardised inputs and columns."""

    inputs: Inputs
    columns: Columns
    regression: Regression | Recurrent

    def given(self, part: MaskedValues) -> Likelihood:
        """For observations (B, T, D)."""
        values, present = part
        if len(values) == 1:  # equal trials are worked out once
            distinct, counts = values[present].unique(dim=0, return_counts=True)
            values, present = distinct[None], counts[None]
        values = self.columns(values)
        weights = present.to(values)

        def likelihood(free: Tensor, which: Tensor | None = None) -> Tensor:
            if not values.shape[1]:
                return free.new_zeros(self.regression.members, len(free)).double()
            rows = slice(None)
            if which is not None and len(values) > 1:
                rows = which.repeat_interleave(len(free) // len(which)).to(values.device)  # type: ignore[assignment]
            total = self.regression.total(self.inputs(free), values[rows], weights[rows])
            return total.to(free.device, torch.float64)

        return likelihood

    def log_chance(self, free: Tensor) -> Tensor:
        """(n,): if this models whether simulations succeed, the log chance that they do."""
        return self.given(succeeded(1))(free).mean(0)

    def pairs(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        """(J, n): one member's log likelihood of each of J simulations at each θ."""
        values, inputs = self.columns(part.values), self.inputs(free)
        parts, model = values.flatten(0, 1).split(_PAIRED_VALUES), self.regression.member(member)
        each = torch.cat([model.each(inputs, part[None])[0] for part in parts])
        each = each.view(*part.present.shape, -1).cpu()
        return (each * part.present[..., None]).sum(1).double()

    def own(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        """(n,): one member's log likelihood of each simulation at its own θ."""
        values = self.columns(part.values)
        weights = part.present.to(values)
        return self.regression.member(member).total(self.inputs(free), values, weights)[0].cpu()

    def log_slope(self, part: MaskedValues) -> Tensor:
        """(n,): what turns those into log densities in the data's own units."""
        given = self.conditions
        slopes = self.columns[given:].log_slope(part.values[..., given:])
        return (slopes * part.present.to(slopes)).sum(1).cpu()

    @property
    def conditions(self) -> int:
        """How many first columns are given, and have no law."""
        return self.regression.sequence.given if isinstance(self.regression, Recurrent) else 0

    def generate(
        self, member: int, free: Tensor, like: Tensor, generator: torch.Generator
    ) -> Tensor:
        """(n, D) on the CPU: one member's draw at each θ, under the conditions in `like` (n, D)."""
        inputs = self.inputs(free)
        conditions = like[:, : self.conditions].to(inputs.device)
        generator = on_device(generator, inputs.device)
        model = self.regression.member(member)
        return model.generate(inputs, self.columns, conditions, generator).cpu()


@dataclass(frozen=True)
class Emulator:
    """`factors` model the parts of the `view`. `success` has one factor if simulations fail."""

    view: View
    family: Family
    factors: list[LikelihoodFactor]
    success: list[LikelihoodFactor]

    @property
    def members(self) -> int:
        return self.factors[0].regression.members

    def members_without(self, fold: int) -> list[int]:
        """Return the members that have not learned from this fold."""
        return halves_without(fold) if self.members == HALVES else [fold]

    @property
    def error_over_spread(self) -> float:
        """The standard error of its posterior, over the distance of its members' from that.

        It is one if they learned from halves of the rows. Fewer members share most of their rows.
        """
        return 1.0 if self.members == HALVES else thresholds.SHARED_ROWS_FACTOR

    @property
    def is_sequential(self) -> bool:
        """Whether its likelihood runs a network for every value, and not once for all."""
        return self.family == AUTOREGRESSIVE

    def log_density(self, free: Tensor, data: Tensor) -> Tensor:
        """(M, n): of each of the simulations `data` (n, ...) at its own θ, in the data's units."""
        total = free.new_zeros(self.members, len(free), dtype=torch.float64)
        for factor, part in zip(self.factors, self.view(data, data[:, :0]), strict=True):
            values = factor.columns(part.values)
            each = factor.regression.total(factor.inputs(free), values, part.present.to(values))
            total = total + each.to(total) + factor.log_slope(part).to(total)
        return total

    def own_log_likelihood(self, free: Tensor, data: Tensor, offsets: Tensor) -> Tensor:
        """Return the first member's log likelihood (n,) of each simulation at its own θ."""
        pairs = zip(self.factors, self.view(data, offsets), strict=True)
        return torch.stack([factor.own(0, free, part) for factor, part in pairs]).sum(0)

    def generate(
        self, free: Tensor, like: Tensor, generator: torch.Generator, member: int = 0
    ) -> Tensor | None:
        """Data at each θ, on the CPU; None if the view has no way back to them.

        Whatever it does not model is as in the simulations `like` (n, ...): noise, conditions, and
        values that are left out.
        """
        data = like.flatten(1).clone()
        if (places := self.view.places(data.shape[1])) is None:
            return None
        each = free.repeat_interleave(len(places), 0), data[:, places].flatten(0, 1)
        drawn = self.factors[0].generate(member, *each, generator)
        data[:, places] = drawn.view(len(data), *places.shape).to(data)
        return data.view_as(like)

    def cost(self, data: Tensor) -> int:
        """The values that a recurrent network works through for one θ and these observed data."""
        return data.numel() if self.is_sequential else 0

    def likelihood(self, data: Tensor, offsets: Tensor) -> Likelihood:
        """For B observations of T trials each: data (B, T, ...) and offsets (B, T, k)."""
        count, trials = data.shape[:2]
        parts = self.view(data.flatten(0, 1), offsets.flatten(0, 1))
        terms = [
            factor.given(
                MaskedValues(values.reshape(count, -1, values.shape[2]), present.reshape(count, -1))
            )
            for factor, (values, present) in zip(self.factors, parts, strict=True)
        ]
        successes = [factor.given(succeeded(trials)) for factor in self.success]

        def log_likelihoods(free: Tensor, which: Tensor | None = None) -> Tensor:
            total = torch.stack([term(free, which) for term in terms]).sum(0)
            for success in successes:  # it may have another number of members, so all share it
                total = total + success(free, which).mean(0)
            return total

        return log_likelihoods

    def __str__(self) -> str:
        if self.family == AUTOREGRESSIVE:
            return f"an autoregressive emulator of {self.view}"
        return f"an emulator of {self.view}, with {self.family.name} noise"


def succeeded(trials: int) -> MaskedValues:
    """So many simulations that did not fail."""
    ones = torch.ones(1, trials, 1, device="cpu")
    return MaskedValues(ones, ones[..., 0] > 0)


@dataclass(frozen=True)
class TrainingSet:
    """Rows to learn from, with the observed `data` (T, ...) and `offsets`, which may be none.

    The rows of the latest origin are the focus: they set the scales, and rows far from them
    count less. That goes by θ alone, so it leaves the law of x given θ as it is.
    """

    rows: Table
    space: Space
    data: Tensor
    offsets: Tensor
    device: str
    log_proposal: Callable[[Tensor], Tensor] | None = None  # of the latest rows' free coordinates
    conditions: int = 0  # first columns of the data that the user has set

    @cached_property
    def valid(self) -> Table:
        return self.rows[~self.rows.failed] if self.rows.failed.any() else self.rows

    @cached_property
    def focus(self) -> Tensor:
        """A mask of the valid rows. It leaves out a proposal's far, defensive draws."""
        latest = self.valid.origin == self.valid.origin[-1]
        if self.log_proposal:
            density, f = self.log_proposal(self.valid.free[latest]), self.valid.free.shape[1]
            latest[latest.clone()] = density > density.median() - thresholds.tail_nats(f)
        return latest if latest.sum() >= thresholds.FEWEST_IN_FOCUS else torch.ones_like(latest)

    @cached_property
    def inputs(self) -> Inputs:
        rows, origins = self.focus, self.valid.origin
        if len(self.data) > 1 and origins[-1] > 1:  # trials: earlier, wider rounds show the slopes
            rows = rows | (origins >= max(1, int(origins[-1]) - 3))
        return Inputs.fit(
            self.valid.free[rows].to(self.device), self.space.bounds, self.space.discrete
        )

    def examples(self, view: View, in_sequence: bool) -> list[tuple[Columns, Dataset]]:
        """For each part of the view; `in_sequence`, for the autoregressive family."""
        rows = self.valid
        parts = zip(view(rows.data, rows.offsets), view(self.data, self.offsets), strict=True)
        return [
            self._examples(
                rows,
                self.focus,
                part,
                seen,
                self._sequence(view, part.values.shape[2]) if in_sequence else None,
            )
            for part, seen in parts
        ]

    def _sequence(self, view: View, columns: int) -> Sequence:
        if isinstance(view, SeriesView):
            return view.sequence
        return Sequence.of_columns(columns, self.conditions)

    def _examples(
        self,
        rows: Table,
        focus: Tensor,
        part: MaskedValues,
        observed: MaskedValues,
        sequence: Sequence | None = None,
    ) -> tuple[Columns, Dataset]:
        values, present = part
        count = max(200, _SCALE_VALUES // values.shape[1])
        chosen = some(focus.nonzero()[:, 0], count)
        everywhere = values.flatten(0, 1) if present.all() else values[present]
        near = values[chosen][present[chosen]]
        parts = everywhere, near if len(near) > 1 else everywhere, observed.values[observed.present]
        everywhere, near, seen = (part.to(self.device) for part in parts)
        if sequence is None:
            columns = Columns.fit(everywhere, near, seen)
        else:
            channels = torch.cat(
                [torch.arange(sequence.given, device="cpu"), sequence.given + sequence.channels]
            )
            columns = Columns.by_channel(everywhere, near, seen, channels)
        inputs = self.inputs(rows.free)
        is_near = inputs.abs().amax(1) < thresholds.FOCUS_RADIUS
        far = thresholds.FAR_SHARE * is_near.sum() / (~is_near).sum().clamp_min(1)
        weights = far.clamp(1e-3, thresholds.FAR_WEIGHT).float().where(~is_near, 1)
        standard = torch.cat(
            [columns(part) for part in values.split(max(1, 2**20 // values[0].numel()))]
        )
        return columns, Dataset(
            inputs, standard, present.to(self.device), weights, rows.folds.to(self.device)
        )

    def success(self, effort: TrainingBudget, generator: torch.Generator) -> list[LikelihoodFactor]:
        """A model of whether a simulation fails, if any did."""
        if not self.rows.failed.any():
            return []
        outcomes = MaskedValues.single((~self.rows.failed)[:, None].double())
        columns, examples = self._examples(
            self.rows, torch.ones_like(self.rows.failed), outcomes, succeeded(1)
        )
        return [LikelihoodFactor(self.inputs, columns, fit(examples, _SHARP, effort, generator))]

    def learn(
        self, view: View, families: list[Family], effort: TrainingBudget, generator: torch.Generator
    ) -> list[Emulator]:
        """An emulator of valid simulations for each family; only the linear ones if they serve."""
        plain = [family for family in families if family != AUTOREGRESSIVE]
        linear, found = [family for family in plain if family.is_linear], []
        prepared = self.examples(view, False) if plain else []
        if linear and linear != families and all(is_linear(e) for _, e in prepared):
            families = plain = linear
        elif linear != families and plain and len(self.data) * prepared[0][1].values.shape[1] > 1:
            # A flaw too small to show in one trial adds up over many.
            plain = [family for family in plain if not family.is_linear]
        for family in plain:
            factors = [
                LikelihoodFactor(self.inputs, c, fit(e, family, effort, generator))
                for c, e in prepared
            ]
            found.append(Emulator(view, family, factors, []))
        if AUTOREGRESSIVE in families:
            effort = replace(effort, decay=max(1, len(self.data)) ** thresholds.TRIAL_DECAY)
            factors = [
                LikelihoodFactor(
                    self.inputs,
                    c,
                    fit_recurrent(e, self._sequence(view, len(c.centre)), c, effort, generator),
                )
                for c, e in self.examples(view, True)
            ]
            found.append(Emulator(view, AUTOREGRESSIVE, factors, []))
        return found


@dataclass(frozen=True)
class FittedEmulator:
    """The emulator that won, what it learned from, and how it did on held-out simulations.

    Attributes:
        information: Its validation score, in nats.
        power: To which its likelihood is raised, if it was too sure.
        lost: Nats by which an emulator of the data, which may not answer, did better.
        mismatch: How far its draws are from real simulations; NaN if that was not measured.
    """

    emulator: Emulator
    training_set: TrainingSet
    information: float
    power: float
    lost: float = 0.0
    mismatch: float = math.nan
