"""Where the next round of the importance stage draws from."""

import math

import torch

from sbi_sabc.densities.fitting import Fit, affordable_rows
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.thresholds import ABC_PROPOSAL, ABSURD_NATS, NARROWEST_PROPOSAL, WIDE_SHARE

_PROBES = 500  # draws that show a usual log density
_SPREADS = 5  # quartile gaps below the lower quartile: four sds below a normal law's mean


def fit_proposal(prior: Prior, sample: Sample, most: int, generator: torch.Generator) -> Mixture:
    """A defensive mixture in unbounded coordinates, around a weighted sample of the posterior.

    The posterior itself is the best proposal for a simulator without noise. With noise it is
    √(prior × posterior) (Alsing et al. 2018), which favours tails and small modes.
    """
    space = prior.space
    fitted = rough_fit(sample.at(space.unbound(sample.points)[0]), generator, most)
    middle, spread = _extent(prior)
    tempered = _geometric_mean(fitted, middle, spread.square().diag())
    return blend(
        *zip(ABC_PROPOSAL, (fitted.widened(1.1), tempered, fitted.widened(3)), strict=True)
    )


def _extent(prior: Prior) -> tuple[torch.Tensor, torch.Tensor]:
    """The prior's median and spread in unbounded coordinates."""
    draws = prior.space.unbound(prior.draws)[0]
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0)
    return middle, ((high - low) / 2).clamp_min(0.5 * prior.space.discrete + 1e-100)


def resolvable(mixture: Mixture, prior: Prior) -> Mixture:
    """No narrower than parameters can be told apart, as it would get without noise."""
    least = (NARROWEST_PROPOSAL * _extent(prior)[1]).square().diag()
    return Mixture(mixture.weights, mixture.means, mixture.covariances + least)


def are_worthwhile(free: torch.Tensor, proposal: Mixture, prior: Prior) -> torch.Tensor:
    """(n,): which of these draws from the proposal are worth a simulation.

    Where a coordinate is a logarithm, a mixture's tails reach values that the prior rules out by
    millions of nats, and on which a solver may take hours. The level lies far below the prior's own
    draws, and below the bulk of the proposal's, since data can pull the posterior far into a tail.
    """
    log_prior, usual = prior.log_prob(free), float(prior.log_prob(prior.draws[:_PROBES]).min())
    if (log_prior.isfinite() & (log_prior <= usual - ABSURD_NATS)).any():
        usual = min(usual, _least_in_bulk(proposal, prior))
    return log_prior > usual - ABSURD_NATS


def _least_in_bulk(proposal: Mixture, prior: Prior) -> float:
    """A log prior that all but the proposal's far tails exceed."""
    free = prior.space.drawn(proposal.sample(_PROBES, torch.Generator().manual_seed(0)))
    own = prior.log_prob(free).double()
    if not own.isfinite().any():
        return -math.inf
    lower, middle = own[own.isfinite()].quantile(own.new_tensor([0.25, 0.5])).tolist()
    return lower - _SPREADS * (middle - lower)


def rough_fit(sample: Sample, generator: torch.Generator, most: int = 16) -> Mixture:
    """A quick mixture of up to `most` components."""
    sample = sample.thinned(affordable_rows(sample.points.shape[1], 4_000), generator)
    return Fit(sample, most, iterations=10).complete(3)


def defensive(fitted: Mixture) -> Mixture:
    """The mixture beside a wider copy. In many dimensions a little wider is far enough."""
    factor = 1 + min(1.0, 2 / fitted.means.shape[1] ** 0.5)
    return blend((1 - WIDE_SHARE, fitted), (WIDE_SHARE, fitted.widened(factor)))


def _geometric_mean(mixture: Mixture, mean: torch.Tensor, covariance: torch.Tensor) -> Mixture:
    """√(mixture × Gaussian), component by component."""
    precision = covariance.diagonal().reciprocal().diag()
    covariances = torch.cholesky_inverse(
        torch.linalg.cholesky((mixture.precisions + precision) / 2)
    )
    shifts = covariances @ (precision @ (mean - mixture.means)[..., None]) / 2
    # The prior's density at each component sets its weight. A Gaussian would misjudge that in
    # the prior's tails, so only the volumes count here.
    volumes = torch.linalg.slogdet(covariances)[1] / 2 - mixture.log_determinants / 4
    weights = (mixture.weights.log() / 2 + volumes).softmax(0)
    return Mixture(weights, mixture.means + shifts[..., 0], covariances)
