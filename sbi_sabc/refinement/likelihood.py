"""Adjustment by a local model of s given θ, times the exact prior, which knows the bounds."""

import math

import torch
from torch import Tensor

from sbi_sabc.refinement.density import Density, centred
from sbi_sabc.refinement.fitting import Fit
from sbi_sabc.refinement.mixture import Mixture, log_sum_exp
from sbi_sabc.refinement.proposal import fit_proposal
from sbi_sabc.refinement.sample import Sample, effective_size
from sbi_sabc.refinement.warp import Warp
from sbi_sabc.simulation.prior import Prior

_DRAWS = 40_000  # from the model's posterior; they cost no simulation
_BLOCK = 250  # held-out points that share one set of contrasts


class LocalLikelihood:
    """p(s | θ) as the conditional of a Gaussian mixture of (θ, s − s_o), θ in free coordinates.

    `around` is the density of the unadjusted posterior; the model is trusted only there.
    """

    def __init__(self, joint: Sample, prior: Prior, around: Density) -> None:
        self._prior, self._around, self._f = prior, around, len(prior.space.discrete)
        self.fit = Fit(joint, 32, given=self._f)

    def scores(self, points: Tensor, generator: torch.Generator) -> Tensor:
        """log q(θ | s) at points (θ, s − s_o) that the fit has not seen.

        The normaliser is a mean over contrasting θ and the point's own. That errs downwards.
        """
        mixture, f = self.fit.validated, self._f
        blocks, size = points.split(_BLOCK), max(300, min(4_000 // len(mixture.weights), 2_000))
        contrasts = self._around.sample(size * len(blocks), generator)
        free = torch.cat([points[:, :f], contrasts])
        log_prior, log_around = self._prior.log_prob(free).double(), self._around.log_prob(free)
        theta = centred(self._prior.space, free, generator)
        base = (log_prior - log_around - mixture.marginal(slice(f)).log_prob(theta)).nan_to_num(
            -1e9, -1e9, -1e9
        )
        n = len(points)
        own = base[:n] + mixture.log_prob(torch.cat([theta[:n], points[:, f:]], 1))
        parts = zip(blocks, theta[n:].split(size), base[n:].split(size), strict=True)
        others = torch.cat([_paired(mixture, t, b, block[:, f:]) for block, t, b in parts])
        normaliser = own.logaddexp(others) - math.log(size + 1)
        return own + log_around[:n] - normaliser

    def apply(self, generator: torch.Generator) -> Sample | None:
        """A weighted sample of prior × likelihood at s_o, or None if it is too sharp to find."""
        mixture, prior, space = self.fit.complete(), self._prior, self._prior.space
        floor = self._around.log_prob(self._around.sample(2_000, generator)).min() - 3
        proposal: Density = self._around.widened(1.15)
        for n in (_DRAWS // 4, _DRAWS // 4, _DRAWS):
            free = proposal.sample(n, generator)
            free = space.clamp(free).where(~space.discrete, free)
            theta = centred(space, free, generator)
            at_zero = torch.cat([theta, theta.new_zeros(n, mixture.means.shape[1] - self._f)], 1)
            log_weights = mixture.log_prob(at_zero) + prior.log_prob(free) - proposal.log_prob(free)
            log_weights -= mixture.marginal(slice(self._f)).log_prob(theta)
            log_weights[~(self._around.log_prob(free) > floor) | log_weights.isnan()] = -torch.inf
            weights = log_weights.softmax(0).nan_to_num(0.0)
            sample = Sample(free, weights, torch.arange(n, device="cpu") % 4 == 0)
            size = effective_size(weights)
            if size < (1_000 if n == _DRAWS else 10):
                return None
            if n < _DRAWS and size < n / 3:
                plain = Warp.identity(free[0])
                proposal = Density(space, plain, fit_proposal(prior, sample, generator))
        return sample


def _paired(mixture: Mixture, theta: Tensor, log_weights: Tensor, s: Tensor) -> Tensor:
    """log Σ_m weight_m · mixture(θ_m, s_i) for every i: (len(s),)."""
    f = theta.shape[1]
    a, b = theta - mixture.means[:, None, :f], s - mixture.means[:, None, f:]
    precisions = mixture.precisions
    height = mixture.weights.log() - mixture.log_determinants / 2
    height = height - mixture.means.shape[1] / 2 * math.log(math.tau)
    left = log_weights + height[:, None] - ((a @ precisions[:, :f, :f]) * a).sum(2) / 2
    right = ((b @ precisions[:, f:, f:]) * b).sum(2) / -2
    terms = torch.baddbmm(left[..., None], a @ precisions[:, :f, f:], b.mT, alpha=-1)
    return log_sum_exp(terms.add_(right[:, None]).flatten(0, 1).float()).double()
