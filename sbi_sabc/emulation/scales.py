"""Parameters and data on the scales that a small network learns best.

Both are standardised on the *focus*: the rows that lie where the posterior is expected.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.statistics.scaling import centre_and_spread, some

_CORE = 5.0  # standard units within which a scale is linear, so that normal noise stays normal
_BEYOND = 1e4  # standard units: the far end of a cell that has none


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
    Every field is (D,).
    """

    root: Tensor
    logarithm: Tensor
    step: Tensor
    floor: Tensor
    ceiling: Tensor
    centre: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, values: Tensor, focus: Tensor, observed: Tensor) -> "Columns":
        """From all rows (n, D), those in focus, and the `observed` ones, which may be none."""
        lowest = torch.cat([values.amin(0, keepdim=True), observed.to(values)]).amin(0).double()
        highest = torch.cat([values.amax(0, keepdim=True), observed.to(values)]).amax(0).double()
        ordered = torch.cat([some(values), some(focus)]).double().sort(0).values
        gaps = ordered.diff(dim=0)
        step = gaps.where(gaps > 0, torch.inf).amin(0).nan_to_num(posinf=1.0)
        whole = (ordered == ordered.round()).all(0) & (ordered.abs().median(0).values < 2**16)
        on_lattice = ((gaps / step - (gaps / step).round()).abs() < 0.01).all(0)
        on_lattice &= (gaps == 0).double().mean(0) > 0.75  # a row may be in both samples
        step = step.where(whole | on_lattice, 0)
        floor = lowest.where((ordered == lowest).sum(0) > 2, -torch.inf)
        ceiling = highest.where((ordered == highest).sum(0) > 2, torch.inf)
        root, logarithm = (lowest >= 0) & ((lowest == 0) | whole), (lowest > 0) & (step == 0)
        root &= ~logarithm
        centre, spread = centre_and_spread(_bent(some(focus).double(), root, logarithm))
        cell = (step / 2).where(~root, (centre.square() + step / 2).sqrt() - centre)
        spread = spread.maximum(cell).maximum(1e-12 * centre.abs())
        return cls(root, logarithm, step, floor, ceiling, centre, spread.where(spread > 0, 1))

    @property
    def has_cells(self) -> bool:
        return bool(((self.step > 0) | self.floor.isfinite() | self.ceiling.isfinite()).any())

    def _standard(self, values: Tensor) -> Tensor:
        return tamed((_bent(values, self.root, self.logarithm) - self.centre) / self.spread).float()

    def log_slope(self, values: Tensor) -> Tensor:
        """(...,): what turns a log density of standard values into one of the values (..., D)."""
        values = values.to(self.centre)
        bent = _bent(values, self.root, self.logarithm)
        beyond = (((bent - self.centre) / self.spread).abs() - _CORE).clamp_min(0)
        stretch = (2 * bent).where(self.root, values.where(self.logarithm, 1))
        has_density = (self.step == 0) & (values > self.floor) & (values < self.ceiling)
        return -(stretch * self.spread * (1 + beyond)).where(has_density, 1).log().sum(-1)

    def __call__(self, values: Tensor) -> Tensor:
        """(..., D) to (..., 1, D); with cells to (..., 3, D): the value and its cell's ends."""
        values = values.to(self.centre)
        if not self.has_cells:
            return self._standard(values)[..., None, :]
        low = self._standard(values - self.step / 2).where(values > self.floor, -_BEYOND)
        high = self._standard(values + self.step / 2).where(values < self.ceiling, _BEYOND)
        return torch.stack([self._standard(values), low, high], -2)


def _bent(values: Tensor, root: Tensor, logarithm: Tensor) -> Tensor:
    if root.any():
        values = (values.sign() * values.abs().sqrt()).where(root, values)
    return values.clamp_min(1e-300).log().where(logarithm, values) if logarithm.any() else values
