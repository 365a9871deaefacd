"""Standardise parameters and data to the scales on which a small network learns best.

The centres and spreads of both come from the focus: the rows where the posterior is expected.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.devices import moved
from sbi_sabc.emulation.gaps import closed, find_gaps
from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.scaling import centre_and_spread, some

# Within this many standard units of the centre a scale is linear, so normal noise stays normal.
_CORE = 5.0
_BEYOND = 1e4  # in standard units, it stands for the infinite end of an open cell

# An atom is a value that recurs exactly, and gets a point mass. It has no cell, so the cell's ends
# carry its index instead: both are ATOM + j for atom j of a column.
ATOM = 1e6
_MOST_ATOMS = 3  # in one column
# An atom occurs at least this often and in at least this share of the rows, which is more than
# rounding would explain.
_FEWEST_RECURRENCES, _LEAST_ATOM_SHARE = 5, 0.002


def atom_numbers(ends: Tensor) -> Tensor:
    """Return the index of the atom that each end of a cell encodes, or −1 if it encodes none."""
    return (ends.detach() - ATOM).clamp_min(-1).long()


def tamed(z: Tensor) -> Tensor:
    """Return z with its tails compressed: unchanged within ±`_CORE`, and logarithmic beyond."""
    core = z.clamp(-_CORE, _CORE)
    return core + z.sign() * (z - core).abs().clamp_max(1e30).log1p()


def untamed(z: Tensor) -> Tensor:
    """Return the inverse of `tamed`."""
    core = z.clamp(-_CORE, _CORE)
    return core + z.sign() * (z - core).abs().expm1()


@dataclass(frozen=True)
class Inputs:
    """The map from θ in free coordinates to the whitened inputs of a network.

    Attributes:
        discrete: (f,). Which coordinates are rounded down to integers first.
        edge: (f,). A coordinate with a finite edge is replaced by log |value − edge|.
        centre: (f,). The centre after these two steps.
        whitening: (f, f). The matrix that whitens the centred values.
        gaps: (3, f). The gaps between modes that are closed before the centring, if any.
    """

    discrete: Tensor
    edge: Tensor
    centre: Tensor
    whitening: Tensor
    gaps: Tensor | None = None

    @classmethod
    def fit(cls, focus: Tensor, bounds: Tensor, discrete: Tensor) -> "Inputs":
        """Return the map that whitens the θ of the focus.

        A continuous coordinate is put on a log scale if it is bounded on one side only, or if its
        lower bound is positive and its values are strongly skewed to the right.

        Args:
            focus: (n, f). θ in free coordinates.
            bounds: (2, f). The lower and upper bounds of the coordinates, which may be infinite.
            discrete: (f,). Which coordinates stand for integers.
        """
        (low, high), discrete = bounds.to(focus.device), discrete.to(focus.device)
        focus = some(focus).double()
        spans_decades = (low > 0) & (focus.mean(0) > 1.5 * focus.median(0).values)
        logarithmic = ((low.isfinite() != high.isfinite()) | spans_decades) & ~discrete
        edge = low.where(low.isfinite(), high).where(~spans_decades, 0)
        edge = edge.where(logarithmic, torch.inf)
        values = _transformed_inputs(focus, discrete, edge)
        gaps = None if discrete.any() else find_gaps(values)
        values = closed(values, gaps)
        centre, spread = centre_and_spread(values)
        spread = spread.maximum(0.5 * discrete).maximum(1e-12 * centre.abs()).clamp_min(1e-100)
        z = (values - centre) / spread
        z = z[(z.abs() < _CORE).all(1)]
        # With few rows, some directions would seem to have no variance. The ridge prevents that.
        covariance, ridge = z.T @ z / max(1, len(z)), 1e-4 + (z.shape[1] / max(1, len(z))) ** 2
        variances, axes = torch.linalg.eigh(covariance)
        scales = (variances + ridge + discrete.any() * 0.1).rsqrt()
        return cls(discrete, edge, centre, (axes * scales) @ axes.T / spread[:, None], gaps)

    def to(self, device: str) -> "Inputs":
        parts: list = [
            part if part is None else moved(part, device) for part in vars(self).values()
        ]
        return Inputs(*parts)

    def __call__(self, free: Tensor) -> Tensor:
        """Return the inputs (n, f) for θ (n, f), in float32 and on the device of the fit."""
        values = _transformed_inputs(moved(free, self.centre), self.discrete, self.edge)
        return tamed((closed(values, self.gaps) - self.centre) @ self.whitening).float()


def _transformed_inputs(free: Tensor, discrete: Tensor, edge: Tensor) -> Tensor:
    """Return θ (n, f) with discrete coordinates rounded down, and logs where `edge` is finite."""
    values = free.floor().where(discrete, free)
    return (values - edge).abs().clamp_min(1e-300).log().where(edge.isfinite(), values)


@dataclass(frozen=True)
class Columns:
    """The map from D columns of data to standard units.

    Counts, and other columns whose lowest value is zero, are replaced by their square roots.
    Positive continuous columns are replaced by their logarithms. Each column is then centred and
    scaled, and its tails are compressed by `tamed`.

    Some values have a probability and not a density. A value on a lattice stands for a *cell*, the
    interval of width `step` around it. The cell of a value at `floor` or `ceiling` includes
    everything beyond it, which covers zero counts, binary columns and clipped output. An *atom* has
    a point mass instead of a cell, and is ignored when the scale is fitted.

    Attributes:
        root: (D,). Which columns are replaced by their square roots.
        logarithm: (D,). Which columns are replaced by their logarithms.
        step: (D,). The spacing of the lattice, or zero for a continuous column.
        floor: (D,). The lowest value if that recurs, or else −∞.
        ceiling: (D,). The highest value if that recurs, or else ∞.
        centre: (D,). The centre, after the root or logarithm.
        spread: (D,). The spread, after the root or logarithm.
        origin: (D,). A point of the lattice.
        atoms: (A, D). Each column's atoms, padded with NaN. Only `by_channel` looks for them.
    """

    root: Tensor
    logarithm: Tensor
    step: Tensor
    floor: Tensor
    ceiling: Tensor
    centre: Tensor
    spread: Tensor
    origin: Tensor | None = None
    atoms: Tensor | None = None

    @classmethod
    def fit(cls, values: Tensor, focus: Tensor, observed: Tensor) -> "Columns":
        """Return a scale for each column, without atoms.

        Args:
            values: (n, D). All simulated values. They show the columns' ranges and lattices.
            focus: (m, D). The values of the focus. They set the centres and spreads.
            observed: (T, D). The observed values, which the ranges must include. T may be zero.
        """
        lowest = torch.cat([values.amin(0, keepdim=True), observed.to(values)]).amin(0).double()
        highest = torch.cat([values.amax(0, keepdim=True), observed.to(values)]).amax(0).double()
        ascending = ordered(torch.cat([some(values), some(focus)])).double()
        gaps = ascending.diff(dim=0)
        step = gaps.where(gaps > 0, torch.inf).amin(0).nan_to_num(posinf=1.0)
        whole = (ascending == ascending.round()).all(0) & (
            ordered(ascending.abs())[(len(ascending) - 1) // 2] < 2**16
        )
        on_lattice = ((gaps / step - (gaps / step).round()).abs() < 0.01).all(0)
        on_lattice &= (gaps == 0).double().mean(0) > 0.75  # a row may be in both samples
        step = step.where(whole | on_lattice, 0)
        floor = lowest.where((ascending == lowest).sum(0) > 2, -torch.inf)
        ceiling = highest.where((ascending == highest).sum(0) > 2, torch.inf)
        root, logarithm = (lowest >= 0) & ((lowest == 0) | whole), (lowest > 0) & (step == 0)
        root &= ~logarithm
        centre, spread = centre_and_spread(_transformed(some(focus).double(), root, logarithm))
        # The spread is at least half the width of a cell at the centre.
        cell = (step / 2).where(~root, (centre.square() + step / 2).sqrt() - centre)
        spread = spread.maximum(cell).maximum(1e-12 * centre.abs())
        return cls(
            root, logarithm, step, floor, ceiling, centre, spread.where(spread > 0, 1), lowest
        )

    @classmethod
    def by_channel(
        cls, values: Tensor, focus: Tensor, observed: Tensor, channels: Tensor
    ) -> "Columns":
        """Return scales with atoms, in which all columns of a channel share one scale.

        `channels` (D,) gives each column's channel. The other arguments are those of `fit`.
        """
        has_lone_columns = not (channels.bincount() > 1).all()
        each = cls.fit(values, focus, observed) if has_lone_columns else None
        fits = []
        for channel in channels.unique().tolist():
            own = (channels == channel).nonzero()[:, 0].to(values.device)
            pooled = [z[:, own].reshape(-1, 1) for z in (values, focus, observed)]
            plain = each[own] if each and len(own) == 1 else cls.fit(*pooled)
            fits.append(plain._with_atoms(*pooled))
        joined = cls(*(torch.cat(parts, -1) for parts in zip(*map(_fields, fits), strict=True)))
        assert joined.atoms is not None
        used = joined.atoms.isfinite().any(1)
        return replace(joined, atoms=joined.atoms[used])[channels.to(values.device)]

    def _with_atoms(self, values: Tensor, focus: Tensor, observed: Tensor) -> "Columns":
        """Return the scale of a single column with its atoms, refitted to the other values.

        The arguments are those that this scale was fitted to, each of shape (n, 1). A continuous
        column loses its floor and ceiling, since atoms can take their place.
        """
        plain, atoms = self, _recurring(some(values[:, 0], 8_001).double(), bool(self.step > 0))
        if len(atoms):
            values, focus, observed = (
                z[(z.double() != atoms).all(1)] for z in (values, focus, observed)
            )
            plain = Columns.fit(values, focus if len(focus) > 10 else values, observed)
        if not plain.step > 0:
            infinity = torch.full_like(plain.floor, torch.inf)
            plain = replace(plain, floor=-infinity, ceiling=infinity)
        return replace(
            plain, atoms=pad(atoms, (0, _MOST_ATOMS - len(atoms)), value=torch.nan)[:, None]
        )

    def __getitem__(self, columns: slice | Tensor) -> "Columns":
        parts: list = [part if part is None else part[..., columns] for part in _fields(self)]
        return Columns(*parts)

    def to(self, device: str) -> "Columns":
        parts: list = [part if part is None else moved(part, device) for part in _fields(self)]
        there = Columns(*parts)
        vars(there)["has_cells"] = self.has_cells  # so that no GPU has to be asked
        return there

    @property
    def has_atom(self) -> Tensor:
        """A mask (A, D) of the entries of `atoms` that are not padding."""
        return self.root[None][:0] if self.atoms is None else self.atoms.isfinite()

    @cached_property
    def has_cells(self) -> bool:
        """Whether any column has a lattice, a floor, a ceiling or an atom."""
        ends = self.floor.isfinite() | self.ceiling.isfinite()
        return bool(((self.step > 0) | ends | self.has_atom.any(0)).any())

    def _atom_numbers(self, values: Tensor) -> Tensor:
        """Return for each of the values (..., D) the index of the atom that it equals, or −1."""
        numbers = torch.full_like(values, -1)
        for j in range(len(self.has_atom)):
            numbers = numbers.masked_fill(values == self.atoms[j], j)  # type: ignore[index]
        return numbers

    def transformed(self, values: Tensor) -> Tensor:
        """Return the values (..., D) with their roots and logarithms, before they are scaled."""
        return _transformed(values, self.root, self.logarithm)

    def standard(self, values: Tensor) -> Tensor:
        """Return the values (..., D) in standard units, in float32.

        An atom may be a code far from the other values, so it is clamped to ±3.
        """
        z = tamed(
            (_transformed(values, self.root, self.logarithm) - self.centre) / self.spread
        ).float()
        return z.clamp(-3, 3).where(self._atom_numbers(values) >= 0, z) if len(self.has_atom) else z

    def inverse(self, standard: Tensor, atoms: Tensor | None = None) -> Tensor:
        """Return standardised values (..., D) in the data's units, in float64.

        They are rounded to their lattice, and clamped between floor and ceiling. Where `atoms`
        (..., D) holds the index of one of the column's atoms, that atom is returned instead.
        """
        transformed = untamed(standard.double().clamp(-40, 40)) * self.spread + self.centre
        values = (transformed.sign() * transformed.square()).where(self.root, transformed)
        values = transformed.clamp_max(80).exp().where(self.logarithm, values)
        origin, step = 0 if self.origin is None else self.origin, self.step
        values = (origin + ((values - origin) / step).round() * step).where(step > 0, values)
        values = values.clamp_min(0).where(self.root, values).clamp(self.floor, self.ceiling)
        for j in range(0 if atoms is None else len(self.has_atom)):
            values = self.atoms[j].where((atoms == j) & self.has_atom[j], values)  # type: ignore[index]
        return values

    def has_density(self, values: Tensor) -> Tensor:
        """Return a mask (..., D) of the values that have a density, and not a probability."""
        values = moved(values, self.centre)
        is_inside = (values > self.floor) & (values < self.ceiling)
        return (self.step == 0) & is_inside & (self._atom_numbers(values) < 0)

    def log_slope(self, values: Tensor) -> Tensor:
        """Return the term (...,) that converts a log density from standard units to the data's.

        It is the log Jacobian of `standard` at the values (..., D), to which only the values with a
        density contribute. It also includes the −log √(2π) for each column that the networks'
        densities omit.
        """
        values = moved(values, self.centre)
        transformed = _transformed(values, self.root, self.logarithm)
        beyond = (((transformed - self.centre) / self.spread).abs() - _CORE).clamp_min(0)
        stretch = (2 * transformed).where(self.root, values.where(self.logarithm, 1))
        derivatives = (stretch * self.spread * (1 + beyond)).where(self.has_density(values), 1)
        return -(derivatives.clamp_min(1e-300) * math.tau**0.5).log().sum(-1)

    def __call__(self, values: Tensor) -> Tensor:
        """Return the values (..., D) in the standardised form that the networks take.

        That is (..., 1, D) if no column has cells. Otherwise it is (..., 3, D): the value, and the
        lower and upper end of its cell.
        """
        values = moved(values, self.centre)
        if not self.has_cells:
            return self.standard(values)[..., None, :]
        low = self.standard(values - self.step / 2).where(values > self.floor, -_BEYOND)
        high = self.standard(values + self.step / 2).where(values < self.ceiling, _BEYOND)
        if len(self.has_atom):
            numbers = self._atom_numbers(values).float()
            low, high = ((ATOM + numbers).where(numbers >= 0, end) for end in (low, high))
        return torch.stack([self.standard(values), low, high], -2)


def _fields(columns: Columns) -> list:
    return [getattr(columns, field.name) for field in fields(columns)]


def has_inner_atoms(values: Tensor) -> bool:
    """Return whether a continuous column of the values (n, D) has an atom inside its range."""
    is_continuous = Columns.fit(values, values, values[:0]).step == 0
    for column in values[:, is_continuous].T.double():
        atoms = _recurring(column, is_lattice=False)
        # A column with few distinct values is discrete, even if they are not evenly spaced.
        has_many_values = len(column.unique()) > len(column) / 10
        if has_many_values and ((atoms > column.min()) & (atoms < column.max())).any():
            return True
    return False


def has_atoms(values: Tensor) -> bool:
    """Return whether any of the continuous values (n,) recurs so often that it has a mass."""
    return len(_recurring(values, is_lattice=False)) > 0


def _recurring(values: Tensor, is_lattice: bool) -> Tensor:
    """Return the atoms among the values (n,), the commonest first.

    On a lattice all values recur. There only the lowest or the highest can be an atom, and only if
    it lies far from all the others, as a code does.
    """
    distinct, counts = values.unique(return_counts=True)
    is_atom = counts >= max(_FEWEST_RECURRENCES, _LEAST_ATOM_SHARE * len(values))
    if len(distinct) < 4:
        return distinct[:0]
    if is_lattice:
        gaps, span = distinct.diff(), distinct[-2] - distinct[1]
        is_atom[1:-1] = False
        is_atom[0] &= gaps[0] > 2 * span
        is_atom[-1] &= gaps[-1] > 2 * span
    return distinct[is_atom][counts[is_atom].argsort(descending=True)[:_MOST_ATOMS]]


def _transformed(values: Tensor, root: Tensor, logarithm: Tensor) -> Tensor:
    """Return the values (..., D) with square roots and logarithms in the marked columns (D,)."""
    is_on_gpu = not root.is_cpu  # where asking whether any is marked costs more than it saves
    if is_on_gpu or root.any():
        values = (values.sign() * values.abs().sqrt()).where(root, values)
    if is_on_gpu or logarithm.any():
        values = values.clamp_min(1e-300).log().where(logarithm, values)
    return values
