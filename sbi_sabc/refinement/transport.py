"""Adjustment by moving each draw along a local regression line to s = s_o."""

import math

import torch
from torch import Tensor

from sbi_sabc.refinement.fitting import Fit
from sbi_sabc.refinement.mixture import Mixture, log_sum_exp
from sbi_sabc.refinement.sample import Sample


class Transport:
    """A Gaussian mixture of (y, s − s_o), where y is θ in f unbounded coordinates.

    Each component has its own regression, so each mode moves its own way, and its weight at s_o
    replaces its mean weight. A `strength` below one does only that share of both.
    """

    def __init__(self, joint: Sample, f: int) -> None:
        self._joint, self._f, self.fit = joint, f, Fit(joint, 32)

    def gains(self, points: Tensor, strength: float) -> Tensor:
        """log q(y | s) − log q(y) at points that the fit has not seen."""
        mixture, (y, s) = self.fit.validated, points.tensor_split([self._f], 1)
        own = mixture.marginal(slice(self._f))
        slopes, log_gates = self._regressions(mixture, s, strength)
        explained = slopes @ mixture.covariances[:, self._f :, : self._f]
        narrowed = Mixture(own.weights, own.means, own.covariances - (2 - strength) * explained)
        shifts = (s - mixture.means[:, None, self._f :]) @ slopes.mT
        residuals = y - own.means[:, None] - shifts
        squares = ((residuals @ narrowed.precisions) * residuals).sum(2)
        normal = narrowed.log_determinants[:, None] + self._f * math.log(math.tau)
        return log_sum_exp(log_gates - (squares + normal) / 2) - own.log_prob(y)

    def apply(self, strength: float, generator: torch.Generator) -> Sample:
        """The weighted sample of y at s_o."""
        mixture, joint = self.fit.complete(), self._joint
        y, s = joint.points.tensor_split([self._f], 1)
        shares = mixture.log_components(joint.points).softmax(0).cumsum(0)
        uniform = torch.empty_like(joint.weights).uniform_(generator=generator)
        component = (shares < uniform).sum(0).clamp_max(len(shares) - 1)
        slopes, log_gates = self._regressions(mixture, torch.zeros_like(s[:1]), strength)
        moved = y - (slopes[component] @ s[..., None])[..., 0]
        weights = joint.weights * (log_gates[:, 0].exp() / mixture.weights)[component]
        return Sample(moved, weights, joint.held)

    def _regressions(self, mixture: Mixture, s: Tensor, strength: float) -> tuple[Tensor, Tensor]:
        """The slopes (K, f, k), and the components' log weights (K, n) given s."""
        statistics = mixture.marginal(slice(self._f, None))
        slopes = mixture.covariances[:, : self._f, self._f :] @ statistics.precisions
        log_gates = mixture.weights.log()[:, None].lerp(statistics.log_components(s), strength)
        return strength * slopes, log_gates.log_softmax(0)
