"""A learned likelihood: the density of one view of the data, and the chance of not failing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import old_names, thresholds
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.linearity import is_linear
from sbi_sabc.emulation.regression import Dataset, Regression, TrainingBudget, fit
from sbi_sabc.emulation.scales import Columns, Inputs
from sbi_sabc.emulation.views import MaskedValues, StepView, View
from sbi_sabc.priors.space import Space
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some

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
    regression: Regression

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
                return free.new_zeros(self.regression.network.members, len(free)).double()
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


@dataclass(frozen=True)
class Emulator:
    """`factors` model the parts of the `view`. `success` has one factor if simulations fail."""

    view: View
    family: Family
    factors: list[LikelihoodFactor]
    success: list[LikelihoodFactor]

    @property
    def members(self) -> int:
        return self.factors[0].regression.network.members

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
        terms += [factor.given(succeeded(trials)) for factor in self.success]
        return lambda *at: torch.stack([term(*at) for term in terms]).sum(0)

    def __str__(self) -> str:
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

    def examples(self, view: View) -> list[tuple[Columns, Dataset]]:
        rows = self.valid
        parts = zip(view(rows.data, rows.offsets), view(self.data, self.offsets), strict=True)
        (columns, first), *rest = (self._examples(rows, self.focus, *pair) for pair in parts)
        given = view.given if isinstance(view, StepView) else 0
        return [(columns, replace(first, given=given)), *rest]

    def _examples(
        self, rows: Table, focus: Tensor, part: MaskedValues, observed: MaskedValues
    ) -> tuple[Columns, Dataset]:
        values, present = part
        count = max(200, _SCALE_VALUES // values.shape[1])
        chosen = some(focus.nonzero()[:, 0], count)
        everywhere = values.flatten(0, 1) if present.all() else values[present]
        near = values[chosen][present[chosen]]
        parts = everywhere, near if len(near) > 1 else everywhere, observed.values[observed.present]
        columns = Columns.fit(*(part.to(self.device) for part in parts))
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
        prepared, linear = self.examples(view), [family for family in families if family.is_linear]
        if linear and linear != families and all(is_linear(e) for _, e in prepared):
            families = linear
        elif linear != families and len(self.data) * prepared[0][1].values.shape[1] > 1:
            # A flaw too small to show in one trial adds up over many.
            families = [family for family in families if not family.is_linear]
        return [
            Emulator(
                view,
                family,
                [
                    LikelihoodFactor(self.inputs, c, fit(e, family, effort, generator))
                    for c, e in prepared
                ],
                [],
            )
            for family in families
        ]


@dataclass(frozen=True)
class FittedEmulator:
    """The emulator that won, what it learned from, and how it did on held-out simulations.

    Attributes:
        information: Its validation score, in nats.
        power: To which its likelihood is raised, if it was too sure.
        optimism: How much higher it scores on rows that it has seen.
        lost: Nats by which an emulator of the data, which may not answer, did better.
    """

    emulator: Emulator
    training_set: TrainingSet
    information: float
    power: float
    optimism: float
    lost: float = 0.0


__getattr__ = old_names.only("Factor", "Lesson")
