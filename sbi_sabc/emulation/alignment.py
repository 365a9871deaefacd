"""Emulate columns with a seam or an edge on a scale that moves with θ, and on which they have none.

For each θ, such a *map* of a column is one to one. So the density of the data is that of the mapped
values times the map's Jacobian. `seams` and `support` find the maps.
"""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.emulation.emulator import Emulator, Likelihood, LikelihoodFactor, TrainingSet
from sbi_sabc.emulation.law import Family
from sbi_sabc.emulation.scales import Columns, has_atoms
from sbi_sabc.emulation.seams import Seam, find_seams, have_meeting_ends
from sbi_sabc.emulation.support import Support, find_support
from sbi_sabc.emulation.training import Dataset, TrainingBudget
from sbi_sabc.emulation.views import MaskedValues, SeriesView, View
from sbi_sabc.statistics.scaling import some

_MOST_COLUMNS_WITH_EDGES = 4  # of an item or a trial; each costs two linear programs
_NUMBERS = 2**18  # mapped at a time


@dataclass(frozen=True)
class Alignment:
    """The maps of some of D columns, of which the first `conditions` are not modelled."""

    maps: list[Seam | Support]
    conditions: int

    def __call__(self, free: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mapped values (n, T, D) and their log Jacobians (n, T), in float64.

        Args:
            free: (n, f). θ in free coordinates.
            values: (n, T, D). The items of each θ.
        """
        predictors = _predictors(free, values[..., : self.conditions])
        columns, log_slopes = list(values.double().unbind(2)), []
        for each in self.maps:
            columns[each.column], log_slope = each(predictors, columns[each.column])
            log_slopes.append(log_slope)
        return torch.stack(columns, 2), torch.stack(log_slopes).sum(0)

    def inverse(self, free: Tensor, mapped: Tensor) -> Tensor:
        """Return the values (n, T, D) that are mapped to these."""
        predictors = _predictors(free, mapped[..., : self.conditions])
        columns = list(mapped.double().unbind(2))
        for each in self.maps:
            columns[each.column] = each.inverse(predictors, columns[each.column])
        return torch.stack(columns, 2)

    def with_steps(self, columns: Columns, has_cells: bool) -> Columns:
        """Return the scales in which each mapped column has the cells of its lattice, or none."""
        steps = columns.step.clone()
        for each in self.maps:
            steps[each.column] = each.step if has_cells else 0
        return replace(columns, step=steps)


def _predictors(free: Tensor, conditions: Tensor) -> Tensor:
    """Return θ (n, f), the conditions (n, T, c) and a one, as (n, T, p); or (n, 1, p) if c is 0."""
    theta = free.double()[:, None]
    if conditions.shape[2]:
        theta = torch.cat([theta.expand(-1, conditions.shape[1], -1), conditions.double()], 2)
    return pad(theta, (0, 1), value=1.0)


@dataclass(frozen=True)
class AlignedFactor(LikelihoodFactor):
    """The density of a part whose `columns` and `regression` are those of its mapped values.

    The Jacobians depend on θ. So its log likelihoods include them, and are in the data's own units.
    """

    alignment: Alignment

    def given(self, part: MaskedValues) -> Likelihood:
        def likelihood(free: Tensor, which: Tensor | None = None) -> Tensor:
            rows = torch.zeros(len(free), dtype=torch.long, device=part.values.device)
            if which is not None and len(part.values) > 1:
                rows = which.repeat_interleave(len(free) // len(which)).to(rows.device)
            return self._totals(free, part, rows).to(free.device)

        return likelihood

    def pairs(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        count = len(part.values)
        rows = torch.arange(count, device=part.values.device).repeat_interleave(len(free))
        return self._member(member)._totals(free.repeat(count, 1), part, rows).view(count, -1)

    def own(self, member: int, free: Tensor, part: MaskedValues) -> Tensor:
        return self._member(member).log_density(free, part)[0]

    def log_density(self, free: Tensor, part: MaskedValues) -> Tensor:
        return self._totals(free, part, torch.arange(len(free), device=part.values.device))

    def log_slope(self, part: MaskedValues) -> Tensor:
        return torch.zeros(len(part.values), dtype=torch.float64, device="cpu")

    def generate(
        self, member: int, free: Tensor, like: Tensor, generator: torch.Generator
    ) -> Tensor:
        columns = self.alignment.with_steps(self.columns, has_cells=False)
        mapped = LikelihoodFactor(self.inputs, columns, self.regression).generate(
            member, free, like, generator
        )
        device = columns.centre.device
        return self.alignment.inverse(free.to(device), mapped.to(device)[:, None])[:, 0].cpu()

    def _member(self, member: int) -> "AlignedFactor":
        return replace(self, regression=self.regression.member(member))

    def _totals(self, free: Tensor, part: MaskedValues, rows: Tensor) -> Tensor:
        """Return each member's log density (M, n) of the part's `rows` (n,), each at its own θ."""
        device, given = self.columns.centre.device, self.conditions
        size, totals = max(1, _NUMBERS // part.values[0].numel()), []
        for theta, own in zip(free.to(device).split(size), rows.split(size), strict=True):
            mapped, log_slopes = self.alignment(theta, part.values[own].to(device))
            log_slopes = log_slopes + self.columns[given:].log_slope(mapped[..., given:])
            values = self.columns(mapped)
            weights = part.present[own].to(values)
            total = self.regression.total(self.inputs(theta), values, weights)
            totals.append(total.double() + (log_slopes * weights).sum(1))
        return torch.cat(totals, 1)


@dataclass(frozen=True)
class _MappedSet(TrainingSet):
    """A training set of mapped values. Those from a lattice keep its cells, which move with θ."""

    alignment: Alignment | None = None

    def examples(self, view: View, in_sequence: bool) -> list[tuple[Columns, Dataset]]:
        (columns, examples), *others = super().examples(view, in_sequence)
        if self.alignment and any(each.step for each in self.alignment.maps):
            columns = self.alignment.with_steps(columns, has_cells=True)
            values = view(self.valid.data, self.valid.offsets)[0].values
            examples = replace(examples, values=columns(values))
        return [(columns, examples), *others]


def find_alignment(training_set: TrainingSet, view: View) -> Alignment | None:
    """Return the maps of the view's columns, or None if none has a seam or a moving edge.

    Edges are only looked for if the observation has several trials or items. With one, the
    posterior is so much wider than a network's blur that the edge is of no account. The steps of a
    series and values without a fixed place are never mapped. Nor is a column with a point mass,
    such as that of censored values, which a map would smear.
    """
    rows, given = training_set.valid, training_set.conditions
    if isinstance(view, SeriesView) or view.places(rows.data.shape[1:].numel()) is None:
        return None
    values = view(rows.data, rows.offsets)[0].values
    predictors = _predictors(rows.free, values[:, :1, :given])[:, 0]
    sample = some(values[:, 0] if len(values) > 1_000 else values.flatten(0, 1)).double()
    steps, modelled = Columns.fit(sample, sample, sample[:0]).step, range(given, values.shape[2])
    have_met = have_meeting_ends(sample, steps).tolist()

    def can_move(column: int) -> bool:
        return bool(steps[column]) or not has_atoms(sample[:, column])

    circles = [j for j in modelled if have_met[j] and can_move(j)]
    maps: dict[int, Seam | Support] = {**find_seams(predictors, values, steps, circles)}
    if len(training_set.data) * values.shape[1] > 1 and len(modelled) <= _MOST_COLUMNS_WITH_EDGES:
        for j in (j for j in modelled if j not in maps and not steps[j] and can_move(j)):
            if support := find_support(predictors, values[..., j].double(), j):
                maps[j] = support
    return Alignment(list(maps.values()), given) if maps else None


def learn(
    training_set: TrainingSet,
    view: View,
    families: list[Family],
    effort: TrainingBudget,
    generator: torch.Generator,
) -> list[Emulator]:
    """Return the emulators of `TrainingSet.learn`, with any seams and moving edges taken out."""
    if (alignment := find_alignment(training_set, view)) is None:
        return training_set.learn(view, families, effort, generator)
    emulators = _mapped(training_set, view, alignment).learn(view, families, effort, generator)
    alignment = replace(alignment, maps=[_to(each, training_set.device) for each in alignment.maps])

    def aligned(first: LikelihoodFactor, *others: LikelihoodFactor) -> list[LikelihoodFactor]:
        return [AlignedFactor(first.inputs, first.columns, first.regression, alignment), *others]

    return [replace(emulator, factors=aligned(*emulator.factors)) for emulator in emulators]


def _mapped(training_set: TrainingSet, view: View, alignment: Alignment) -> TrainingSet:
    """Return the training set with its valid simulations mapped, each at its own θ."""
    rows, observed = training_set.valid, training_set.data
    data, seen = rows.data.flatten(1).clone(), observed.flatten(1).clone()
    places = view.places(data.shape[1])
    assert places is not None
    data[:, places] = alignment(rows.free, data[:, places])[0].to(data)
    # The observation has no θ of its own. It only widens the ranges, so a simulation can stand in.
    mapped = places[:, [each.column for each in alignment.maps]]
    seen[:, mapped] = data[-1, mapped].to(seen)
    parts = {field.name: getattr(training_set, field.name) for field in fields(TrainingSet)}
    parts |= {"rows": replace(rows, data=data.view_as(rows.data)), "data": seen.view_as(observed)}
    return _MappedSet(**parts, alignment=alignment)


def _to(each: Seam | Support, device: str) -> Seam | Support:
    """Return the map with its tensors on the device."""
    tensors = {name: value for name, value in vars(each).items() if isinstance(value, Tensor)}
    return replace(each, **{name: value.to(device) for name, value in tensors.items()})  # type: ignore[arg-type]
