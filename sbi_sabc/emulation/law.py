"""The density of D standardised columns y, given the outputs of a network.

It is a mixture of K components. Each has a location μ and a scale σ for every column, and two
strictly lower triangular matrices, the couplings, through which later columns depend on the
residuals of earlier ones. The coupling C is the same for every θ. The coupling V depends on θ, and
acts after the scaling, so that it sets a correlation whatever the scales are:

    r = (I + V) [(I + C)(y − μ) / σ],        z = asinh(a r) / a + γ  ~  N(0, I)

So each r follows Johnson's S_U distribution. It is normal for a → 0, has heavy tails for larger a,
and is skewed by γ. Its CDF has a closed form, which gives the probability of a cell: the interval
that a discrete or clipped value stands for (see `scales.Columns`).
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sbi_sabc.devices import running_sums
from sbi_sabc.emulation.network import frozen

# A component's μ and log σ are outputs that all components share, plus this factor times outputs of
# its own. So in training the components move apart more slowly than they move together. The outputs
# for V are scaled by the same factor.
OWN = 0.2
LOG_SCALES = -9.0, 4.0  # the range of log σ; the precision of float32 sets its lower end
_NORMAL_TAIL = -0.9  # the tail weight that gives a = 0.02, and so nearly normal noise
MOST_FISHER_Z = 6.0  # the largest Fisher z in V, which is that of a correlation of 0.99999
# A smaller difference of two CDFs is mostly rounding error. The probability of such a cell is
# computed from the density instead.
RESOLVED_MASS = 1e-5
_VARYING_COUPLINGS = 160  # the most entries that the matrices V of all components may have together


@dataclass(frozen=True)
class Family:
    """A kind of noise distribution, with the weight decay of its network.

    Attributes:
        name: The word for the noise in reports.
        components: The number K of mixture components.
        coupled: Whether the columns may be correlated within a component.
        smoothness: The weight decay at 1,000 training rows. If it is infinite, the model is linear,
            and its noise is normal and the same for every θ.
    """

    name: str
    components: int
    coupled: bool
    smoothness: float

    @property
    def is_linear(self) -> bool:
        return math.isinf(self.smoothness)


# This family only marks the model in `recurrent`, which has its own distribution and weight decay.
AUTOREGRESSIVE = Family("autoregressive", 7, True, 0.0)


class Law(nn.Module):
    """The noise distribution of M members for D columns, with the weights that do not depend on θ.

    Args:
        family: The kind of distribution.
        shape: (M, 2 K, D). K rows of tail weights w, which give a = exp(3 w − 1.2), and then K rows
            of γ.
        coupling: (M K, D, D). The matrices C, or an empty tensor if the columns are not coupled.
        given: The number of leading columns on which the density is conditioned. It is zero except
            in emulators that were stored in format version 2.
    """

    def __init__(self, family: Family, shape: Tensor, coupling: Tensor, given: int = 0) -> None:
        super().__init__()
        self.family, self.given = family, given
        self.shape, self.coupling = frozen(shape), frozen(coupling)

    @classmethod
    def new(cls, family: Family, members: int, columns: Tensor) -> "Law":
        """Return nearly normal, uncorrelated noise for values like `columns` (n, D)."""
        count, size = family.components, columns.shape[1]
        shape = columns.new_zeros(members, 2 * count, size)
        shape[:, :count] = _NORMAL_TAIL
        side = size if family.coupled and size > 1 else 0
        return cls(family, shape, columns.new_zeros(members * count, side, side))

    @property
    def varying(self) -> int:
        """The number of matrices V: one for each component, one for all, or none.

        It is the first of these that stays within `_VARYING_COUPLINGS` entries.
        """
        counts, entries = (self.family.components, 1), self.coupling.shape[1] ** 2
        return next((n for n in counts if 0 < n * entries <= _VARYING_COUPLINGS), 0)

    @property
    def sizes(self) -> list[int]:
        """The sizes of the four blocks of the network's outputs, which add up to P.

        The blocks hold the shared μ and log σ, each component's own μ and log σ, the logits of the
        mixture weights, and the entries of V. A single component needs neither the second nor the
        third.
        """
        count, size = self.family.components, self.shape.shape[2]
        own = count if count > 1 else 0
        return [2 * size, own * 2 * size, own, self.varying * size * (size - 1) // 2]

    def _parts(self, outputs: Tensor) -> tuple[Tensor, ...]:
        """Turn the network's outputs (M, P, n) into the parameters of the mixture.

        Returns:
            μ, log σ, a and γ, which all broadcast to (M, K, D, 1, n); the logits of the mixture
                weights; and the outputs for V.
        """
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
        """Return the log density (M, T, n) of the values, without the constant −D log √(2π).

        A value with a cell contributes the probability of that cell in the place of a density.

        Args:
            outputs: (M, P, n). The network's outputs at n values of θ.
            values: (M or 1, 1 or 3, D, T, n or 1). The standardised data of T trials. The second
                axis holds the value and, if there are cells, the two ends of its cell.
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
        joint = _log_sum_components(terms.sum(2) + weights)
        return (
            joint - _log_sum_components(terms[:, :, : self.given].sum(2) + weights)
            if self.given
            else joint
        )

    def sample(self, outputs: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Return the first member's draws (n, count, D), given the network's outputs (M, P, n).

        The draws are standardised and continuous, as if no column had cells.
        """
        location, log_scale, tail, skew, logits, couplings = self._parts(outputs)
        z = location.new_empty(*location.shape[:3], count, location.shape[4])
        z = z.normal_(generator=generator)
        r = (tail * (z - skew)).clamp(-20, 20).sinh() / tail
        scaled = r
        # Solve (I + V) scaled = r. As V is strictly triangular, each pass settles one more column.
        for _ in range(r.shape[2] - 1 if self.varying else 0):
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
        chosen = _components(logits[0].T.softmax(1), count, generator)
        return values.take_along_dim(chosen[..., None, None], 3)[..., 0]

    def _coupled(self, residuals: Tensor) -> Tensor:
        """Return (I + C) times the residuals (M, K, D, T, n)."""
        if not self.coupling.numel():
            return residuals
        fixed = self.coupling.tril(-1).unflatten(0, residuals.shape[:2])
        return residuals + (fixed @ residuals.flatten(3)).view_as(residuals)

    def _varied(self, scaled: Tensor, outputs: Tensor) -> Tensor:
        """Return (I + V) times the scaled residuals (M, K, D, T, n), given the outputs for V.

        The entries of V are the sinh of a Fisher z: two columns with the correlation tanh z have
        the entry −sinh z.
        """
        if not self.varying:
            return scaled
        members, _, size, _, n = scaled.shape
        rows, columns = torch.tril_indices(size, size, -1, device=outputs.device)
        growth = (OWN * outputs).clamp(-MOST_FISHER_Z, MOST_FISHER_Z).exp()
        sinh = (growth - growth.reciprocal()).view(members, -1, len(rows), 1, n)
        return scaled.index_add(2, rows, sinh * scaled.index_select(2, columns), alpha=0.5)


def _components(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Return `count` random components for each of n mixtures, given their weights (n, K).

    On CUDA, `torch.multinomial` is not deterministic if it draws with replacement.
    """
    if weights.is_cpu:
        return torch.multinomial(weights, count, True, generator=generator)
    uniform = weights.new_empty(len(weights), count).uniform_(generator=generator)
    return (running_sums(weights, 1)[:, None, :-1] < uniform[..., None]).sum(2)


def _log_sum_components(terms: Tensor) -> Tensor:
    """Return the logsumexp over the components, which lie along axis 1.

    The clamp keeps `exp` from underflowing, which is slow.
    """
    top = terms.detach().amax(1, keepdim=True)
    return (terms - top).clamp_min(-30).exp().sum(1).log() + top[:, 0]


def _normal_scores(r: Tensor, tail: Tensor, skew: Tensor) -> tuple[Tensor, Tensor]:
    """Return z = asinh(a r) / a + γ, and the derivative dr / dz. `tail` is a, and `skew` is γ."""
    angle, stretch = _Asinh.apply(tail * r)
    return torch.addcmul(skew, angle, tail.reciprocal()), stretch


class _Asinh(torch.autograd.Function):
    """Computes asinh u and √(1 + u²) together, because torch's own asinh is not vectorised."""

    @staticmethod
    def forward(ctx: Any, u: Tensor) -> tuple[Tensor, Tensor]:
        stretch = (u * u).add_(1).sqrt_()
        ctx.save_for_backward(u, stretch)
        return u.abs().add_(stretch).log_().copysign_(u), stretch

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        u, stretch = ctx.saved_tensors
        return torch.addcmul(gradients[0], gradients[1], u).div_(stretch)


def _log_masses(low: Tensor, high: Tensor, log_densities: Tensor, widths: Tensor) -> Tensor:
    """Return the log probability of each cell, plus the log √(2π) that `log_densities` also carry.

    Args:
        low: The normal score z of each cell's lower end.
        high: That of its upper end.
        log_densities: The log density at each value. It is used for a value that has no cell, and
            for a cell whose probability is too small to resolve.
        widths: The cells' widths in standard units, and zero for a value that has no cell.
    """
    # Take the difference in the tail in which the cell lies, where erfc is precise.
    side = (low + high).detach().sign().add_(0.5).sign_() * 0.5**0.5
    mass = ((side * low).clamp_max(8).erfc() - (side * high).clamp_max(8).erfc()).abs() / 2
    narrow = log_densities + widths.where(widths > 0, 1).clamp_max(1).log()
    exact = mass.clamp_min(RESOLVED_MASS).log() + math.log(math.tau) / 2
    return exact.where(mass > RESOLVED_MASS, narrow)
