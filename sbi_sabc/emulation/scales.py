"""Parameters and data on the scales that a small network learns best.

Both are standardised on the *focus*: the rows that lie where the posterior is expected.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.scaling import centre_and_spread, some

_CORE = 5.0  # standard units within which a scale is linear, so that normal noise stays normal
_BEYOND = 1e4  # standard units: the far end of a cell that has none


ATOM = 1e6  # both ends of the cell of a column's atom number j are this plus j
_MOST_ATOMS = 3  # in a column
_RECURRING = 5, 0.002  # times and share, beyond what rounding gives, that make a value an atom


def atom_numbers(ends: Tensor) -> Tensor:
    """For the ends of cells: which atom each stands for, or a negative number."""
    return (ends.detach() - ATOM).clamp_min(-1).long()


def tamed(z: Tensor) -> Tensor:
    """z itself within the core, and logarithmic beyond."""
    core = z.clamp(-_CORE, _CORE)
    return core + z.sign() * (z - core).abs().clamp_max(1e30).log1p()


def untamed(z: Tensor) -> Tensor:
    core = z.clamp(-_CORE, _CORE)
    return core + z.sign() * (z - core).abs().expm1()


@dataclass(frozen=True)
class Inputs:
    """Whitened conditions. A column with a finite `edge` goes in as log |value − edge|."""

    discrete: Tensor  # (f,)
    edge: Tensor  # (f,)
    centre: Tensor  # (f,)
    whitening: Tensor  # (f, f)

    @classmethod
    def fit(cls, focus: Tensor, bounds: Tensor, discrete: Tensor) -> "Inputs":
        """For free coordinates (n, f) within `bounds` (2, f)."""
        (low, high), discrete = bounds.to(focus.device), discrete.to(focus.device)
        focus = some(focus).double()
        spans_decades = (low > 0) & (focus.mean(0) > 1.5 * focus.median(0).values)
        logarithmic = ((low.isfinite() != high.isfinite()) | spans_decades) & ~discrete
        edge = low.where(low.isfinite(), high).where(~spans_decades, 0)
        edge = edge.where(logarithmic, torch.inf)
        values = _unfolded(focus, discrete, edge)
        centre, spread = centre_and_spread(values)
        spread = spread.maximum(0.5 * discrete).maximum(1e-12 * centre.abs()).clamp_min(1e-100)
        z = (values - centre) / spread
        z = z[(z.abs() < _CORE).all(1)]
        # The ridge keeps few rows from finding directions that seem to have no width.
        covariance, ridge = z.T @ z / max(1, len(z)), 1e-4 + (z.shape[1] / max(1, len(z))) ** 2
        variances, axes = torch.linalg.eigh(covariance)
        scales = (variances + ridge + discrete.any() * 0.1).rsqrt()
        return cls(discrete, edge, centre, (axes * scales) @ axes.T / spread[:, None])

    def __call__(self, free: Tensor) -> Tensor:
        """(n, f) in float32, on the device of the fit."""
        values = _unfolded(free.to(self.centre), self.discrete, self.edge)
        return tamed((values - self.centre) @ self.whitening).float()


def _unfolded(free: Tensor, discrete: Tensor, edge: Tensor) -> Tensor:
    values = free.floor().where(discrete, free)
    return (values - edge).abs().clamp_min(1e-300).log().where(edge.isfinite(), values)


@dataclass(frozen=True)
class Columns:
    """Standardised data: counts as square roots, other positive columns as logarithms.

    A value on a lattice stands for a cell of width `step`. A value at `floor` or `ceiling` stands
    for everything beyond it too, which covers zero counts, binary columns and clipped output.
    A value among the `atoms` (A, D), which are padded with NaN, has a mass of its own instead, and
    no part in the scale. Every other field is (D,).
    """

    root: Tensor
    logarithm: Tensor
    step: Tensor
    floor: Tensor
    ceiling: Tensor
    centre: Tensor
    spread: Tensor
    origin: Tensor | None = None  # a point of the lattice
    atoms: Tensor | None = None

    @classmethod
    def fit(cls, values: Tensor, focus: Tensor, observed: Tensor) -> "Columns":
        """From all rows (n, D), those in focus, and the `observed` ones, which may be none."""
        lowest = torch.cat([values.amin(0, keepdim=True), observed.to(values)]).amin(0).double()
        highest = torch.cat([values.amax(0, keepdim=True), observed.to(values)]).amax(0).double()
        rising = ordered(torch.cat([some(values), some(focus)])).double()
        gaps = rising.diff(dim=0)
        step = gaps.where(gaps > 0, torch.inf).amin(0).nan_to_num(posinf=1.0)
        whole = (rising == rising.round()).all(0) & (
            ordered(rising.abs())[(len(rising) - 1) // 2] < 2**16
        )
        on_lattice = ((gaps / step - (gaps / step).round()).abs() < 0.01).all(0)
        on_lattice &= (gaps == 0).double().mean(0) > 0.75  # a row may be in both samples
        step = step.where(whole | on_lattice, 0)
        floor = lowest.where((rising == lowest).sum(0) > 2, -torch.inf)
        ceiling = highest.where((rising == highest).sum(0) > 2, torch.inf)
        root, logarithm = (lowest >= 0) & ((lowest == 0) | whole), (lowest > 0) & (step == 0)
        root &= ~logarithm
        centre, spread = centre_and_spread(_bent(some(focus).double(), root, logarithm))
        cell = (step / 2).where(~root, (centre.square() + step / 2).sqrt() - centre)
        spread = spread.maximum(cell).maximum(1e-12 * centre.abs())
        return cls(
            root, logarithm, step, floor, ceiling, centre, spread.where(spread > 0, 1), lowest
        )

    @classmethod
    def by_channel(
        cls, values: Tensor, focus: Tensor, observed: Tensor, channels: Tensor
    ) -> "Columns":
        """The same with atoms, and with one scale for each of the `channels` (D,)."""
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
        """For the one column (n, 1) that this was fitted to."""
        plain, atoms = self, _recurring(some(values[:, 0], 8_001).double(), bool(self.step > 0))
        if len(atoms):
            values, focus, observed = (
                z[(z.double() != atoms).all(1)] for z in (values, focus, observed)
            )
            plain = Columns.fit(values, focus if len(focus) > 10 else values, observed)
        if not plain.step > 0:
            never = torch.full_like(plain.floor, torch.inf)
            plain = replace(plain, floor=-never, ceiling=never)
        return replace(
            plain, atoms=pad(atoms, (0, _MOST_ATOMS - len(atoms)), value=torch.nan)[:, None]
        )

    def __getitem__(self, columns: slice | Tensor) -> "Columns":
        parts: list = [part if part is None else part[..., columns] for part in _fields(self)]
        return Columns(*parts)

    @property
    def has_atom(self) -> Tensor:
        """(A, D)"""
        return self.root[None][:0] if self.atoms is None else self.atoms.isfinite()

    @cached_property
    def has_cells(self) -> bool:
        ends = self.floor.isfinite() | self.ceiling.isfinite()
        return bool(((self.step > 0) | ends | self.has_atom.any(0)).any())

    def _atom_numbers(self, values: Tensor) -> Tensor:
        """Like the values (..., D): which atom each is, or −1."""
        numbers = torch.full_like(values, -1)
        for j in range(len(self.has_atom)):
            numbers = numbers.masked_fill(values == self.atoms[j], j)  # type: ignore[index]
        return numbers

    def standard(self, values: Tensor) -> Tensor:
        """Values (..., D) in standard units. An atom may be a code, so it stays near the others."""
        z = tamed((_bent(values, self.root, self.logarithm) - self.centre) / self.spread).float()
        return z.clamp(-3, 3).where(self._atom_numbers(values) >= 0, z) if len(self.has_atom) else z

    def inverse(self, standard: Tensor, atoms: Tensor | None = None) -> Tensor:
        """Standard values (..., D) as data, in float64; or the `atoms` of these numbers."""
        bent = untamed(standard.double().clamp(-40, 40)) * self.spread + self.centre
        values = (bent.sign() * bent.square()).where(self.root, bent)
        values = bent.clamp_max(80).exp().where(self.logarithm, values)
        origin, step = 0 if self.origin is None else self.origin, self.step
        values = (origin + ((values - origin) / step).round() * step).where(step > 0, values)
        values = values.clamp_min(0).where(self.root, values).clamp(self.floor, self.ceiling)
        for j in range(0 if atoms is None else len(self.has_atom)):
            values = self.atoms[j].where((atoms == j) & self.has_atom[j], values)  # type: ignore[index]
        return values

    def has_density(self, values: Tensor) -> Tensor:
        """Like the values (..., D): whether each has a density, and not a mass."""
        values = values.to(self.centre)
        is_inside = (values > self.floor) & (values < self.ceiling)
        return (self.step == 0) & is_inside & (self._atom_numbers(values) < 0)

    def log_slope(self, values: Tensor) -> Tensor:
        """(...,): turns a law's log density, which lacks √(2π), into one of the values."""
        values = values.to(self.centre)
        bent = _bent(values, self.root, self.logarithm)
        beyond = (((bent - self.centre) / self.spread).abs() - _CORE).clamp_min(0)
        stretch = (2 * bent).where(self.root, values.where(self.logarithm, 1))
        slopes = (stretch * self.spread * (1 + beyond)).where(self.has_density(values), 1)
        return -(slopes.clamp_min(1e-300) * math.tau**0.5).log().sum(-1)

    def __call__(self, values: Tensor) -> Tensor:
        """(..., D) to (..., 1, D); with cells to (..., 3, D): the value and its cell's ends."""
        values = values.to(self.centre)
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
    """Whether a continuous column of the values (n, D) has a mass between its ends."""
    is_continuous = Columns.fit(values, values, values[:0]).step == 0
    for column in values[:, is_continuous].T.double():
        atoms = _recurring(column, is_lattice=False)
        is_rare = len(column.unique()) > len(column) / 10  # or it is some other kind of lattice
        if is_rare and ((atoms > column.min()) & (atoms < column.max())).any():
            return True
    return False


def _recurring(values: Tensor, is_lattice: bool) -> Tensor:
    """The atoms among the values (n,), the commonest first.

    On a lattice all values recur, and only a code far from all the others is an atom.
    """
    distinct, counts = values.unique(return_counts=True)
    is_atom = counts >= max(_RECURRING[0], _RECURRING[1] * len(values))
    if len(distinct) < 4:
        return distinct[:0]
    if is_lattice:
        gaps, span = distinct.diff(), distinct[-2] - distinct[1]
        is_atom[1:-1] = False
        is_atom[0] &= gaps[0] > 2 * span
        is_atom[-1] &= gaps[-1] > 2 * span
    return distinct[is_atom][counts[is_atom].argsort(descending=True)[:_MOST_ATOMS]]


def _bent(values: Tensor, root: Tensor, logarithm: Tensor) -> Tensor:
    if root.any():
        values = (values.sign() * values.abs().sqrt()).where(root, values)
    return values.clamp_min(1e-300).log().where(logarithm, values) if logarithm.any() else values
