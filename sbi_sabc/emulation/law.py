"""The density of D standardised columns, given the network's outputs.

Each of K components has a location μ and a scale σ for every column, and strictly triangular
couplings, so that later columns follow the residuals of earlier ones. C is the same for every θ.
V depends on θ, and acts after the scaling, so that it is a correlation whatever the scales are:

    r = (I + V) [(I + C)(y − μ) / σ],        z = asinh(a r) / a + γ  ~  N(0, I)

That is Johnson's S_U law: normal for a → 0, with heavy tails for larger a and skewed by γ. Its CDF
is in closed form, which gives the mass of a cell.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sbi_sabc.emulation.network import frozen

OWN = 0.2  # how fast a component moves apart from the others, against their common motion
LOG_SCALES = -9.0, 4.0  # the range of log σ; the lower end is where float32 gives out
_NORMAL_TAIL = -0.9  # the weight that gives a = 0.02
MOST_FISHER_Z = 6.0  # a correlation of 0.99999
RESOLVED_MASS = 1e-5  # below it a difference of CDFs is rounding, and the density serves
_VARYING_COUPLINGS = 160  # the most entries of V, over all components


@dataclass(frozen=True)
class Family:
    """A kind of noise, and the weight decay that holds its network smooth at 1,000 rows.

    With infinite smoothness the model is linear, and its noise is normal and the same everywhere.
    """

    name: str
    components: int
    coupled: bool
    smoothness: float

    @property
    def is_linear(self) -> bool:
        return math.isinf(self.smoothness)


AUTOREGRESSIVE = Family("autoregressive", 7, True, 0.0)  # `recurrent` has its law and its decay


class Law(nn.Module):
    """A family of noise for D columns, with its weights that do not depend on θ.

    Args:
        shape: (M, 2 K, D): log a and γ.
        coupling: (M K, D, D), or empty.
        given: The density is conditional on so many first columns. Only emulators that were
            stored in format version 2 have any.
    """

    def __init__(self, family: Family, shape: Tensor, coupling: Tensor, given: int = 0) -> None:
        super().__init__()
        self.family, self.given = family, given
        self.shape, self.coupling = frozen(shape), frozen(coupling)

    @classmethod
    def new(cls, family: Family, members: int, columns: Tensor) -> "Law":
        """For values like `columns` (n, D)."""
        count, size = family.components, columns.shape[1]
        shape = columns.new_zeros(members, 2 * count, size)
        shape[:, :count] = _NORMAL_TAIL
        side = size if family.coupled and size > 1 else 0
        return cls(family, shape, columns.new_zeros(members * count, side, side))

    @property
    def varying(self) -> int:
        """How many couplings depend on θ: one for each component, one for all, or none."""
        counts, entries = (self.family.components, 1), self.coupling.shape[1] ** 2
        return next((n for n in counts if 0 < n * entries <= _VARYING_COUPLINGS), 0)

    @property
    def sizes(self) -> list[int]:
        """The network's outputs: μ and log σ, then each component's own, its weight and its V."""
        count, size = self.family.components, self.shape.shape[2]
        own = count if count > 1 else 0
        return [2 * size, own * 2 * size, own, self.varying * size * (size - 1) // 2]

    def _parts(self, outputs: Tensor) -> tuple[Tensor, ...]:
        """μ, log σ, a and γ, each like (M, K, D, 1, n); the logits; and the couplings."""
        (members, _, n), count = outputs.shape, self.family.components
        common, own, logits, couplings = outputs.split(self.sizes, 1)
        heads = common.view(members, 1, 2, -1, 1, n)
        if count > 1:
            heads = heads.add(own.view(members, count, 2, -1, 1, n), alpha=OWN)
        location, log_scale = heads.unbind(2)
        log_tail, skew = self.shape.view(members, 2, count, -1, 1, 1).unbind(1)
        tail = (3 * log_tail - 1.2).clamp(-4, 3).exp()
        return location, log_scale.clamp(*LOG_SCALES), tail, skew, logits, couplings

    def log_prob(self, outputs: Tensor, values: Tensor) -> Tensor:
        """(M, T, n) for outputs (M, P, n) and values (M or 1, 1 or 3, D, T, n or 1).

        It omits the constant −D log √(2π).
        """
        location, log_scale, tail, skew, logits, couplings = self._parts(outputs)
        precision = (-log_scale).exp()
        r = self._varied(self._coupled(values[:, :1] - location) * precision, couplings)
        z, stretch = _normal_scores(r, tail, skew)
        terms = torch.addcmul(stretch.log() + log_scale, z, z, value=0.5).neg()
        if values.shape[1] == 3:
            gaps = [values[:, end, None] - values[:, :1] for end in (1, 2)]
            ends = [_normal_scores(r + gap * precision, tail, skew)[0] for gap in gaps]
            terms = _log_masses(ends[0], ends[1], terms, gaps[1] - gaps[0])
        if self.family.components == 1:
            return terms[:, 0, self.given :].sum(1)
        weights = logits.log_softmax(1)[:, :, None]
        joint = _mixed(terms.sum(2) + weights)
        return joint - _mixed(terms[:, :, : self.given].sum(2) + weights) if self.given else joint

    def sample(self, outputs: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(n, count, D) from the first member, as if no column had cells."""
        location, log_scale, tail, skew, logits, couplings = self._parts(outputs)
        z = location.new_empty(*location.shape[:3], count, location.shape[4])
        z = z.normal_(generator=generator)
        r = (tail * (z - skew)).clamp(-20, 20).sinh() / tail
        scaled = r
        for _ in range(r.shape[2] - 1 if self.varying else 0):  # each solves for one more column
            scaled = scaled + r - self._varied(scaled, couplings)
        residuals = scaled * log_scale.exp()
        if self.coupling.numel():
            fixed = self.coupling.unflatten(0, residuals.shape[:2])
            residuals = torch.linalg.solve_triangular(
                fixed, residuals.flatten(3), upper=False, unitriangular=True
            ).view_as(residuals)
        values = (location + residuals)[0].permute(3, 2, 1, 0)
        if self.family.components == 1:
            return values[..., 0]
        chosen = torch.multinomial(logits[0].T.softmax(1), count, True, generator=generator)
        return values.take_along_dim(chosen[..., None, None], 3)[..., 0]

    def _coupled(self, residuals: Tensor) -> Tensor:
        """Times I + C."""
        if not self.coupling.numel():
            return residuals
        fixed = self.coupling.tril(-1).unflatten(0, residuals.shape[:2])
        return residuals + (fixed @ residuals.flatten(3)).view_as(residuals)

    def _varied(self, scaled: Tensor, outputs: Tensor) -> Tensor:
        """Times I + V. For two columns with the correlation tanh z, V is −sinh z."""
        if not self.varying:
            return scaled
        members, _, size, _, n = scaled.shape
        rows, columns = torch.tril_indices(size, size, -1, device=outputs.device)
        growth = (OWN * outputs).clamp(-MOST_FISHER_Z, MOST_FISHER_Z).exp()
        sinh = (growth - growth.reciprocal()).view(members, -1, len(rows), 1, n)
        return scaled.index_add(2, rows, sinh * scaled.index_select(2, columns), alpha=0.5)


def _mixed(terms: Tensor) -> Tensor:
    """The log of the sum over the components. The clamp spares `exp` its slow underflow."""
    top = terms.detach().amax(1, keepdim=True)
    return (terms - top).clamp_min(-30).exp().sum(1).log() + top[:, 0]


def _normal_scores(r: Tensor, tail: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """z, and dr / dz."""
    angle, stretch = _Asinh.apply(tail * r)
    return torch.addcmul(skew, angle, tail.reciprocal()), stretch


class _Asinh(torch.autograd.Function):
    """asinh u and √(1 + u²) together. torch's own asinh is not vectorised."""

    @staticmethod
    def forward(ctx: Any, u: Tensor) -> tuple[Tensor, Tensor]:
        stretch = (u * u).add_(1).sqrt_()
        ctx.save_for_backward(u, stretch)
        return u.abs().add_(stretch).log_().copysign_(u), stretch

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> Tensor:
        u, stretch = ctx.saved_tensors
        return torch.addcmul(slopes[0], slopes[1], u).div_(stretch)


def _log_masses(low: Tensor, high: Tensor, log_densities: Tensor, widths: Tensor) -> Tensor:
    """The log mass between two normal scores, up to the constant that `log_densities` omit."""
    side = (low + high).detach().sign().add_(0.5).sign_() * 0.5**0.5  # the tail that is precise
    mass = ((side * low).clamp_max(8).erfc() - (side * high).clamp_max(8).erfc()).abs() / 2
    narrow = log_densities + widths.where(widths > 0, 1).clamp_max(1).log()
    exact = mass.clamp_min(RESOLVED_MASS).log() + math.log(math.tau) / 2
    return exact.where(mass > RESOLVED_MASS, narrow)
