"""The proposals from which the rounds draw θ. They are mixtures in unbounded coordinates."""

import math

import torch

from sbi_sabc.densities.fitting import Fit, affordable_rows
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.thresholds import ABC_PROPOSAL, ABSURD_NATS, NARROWEST_PROPOSAL, WIDE_SHARE

_PROBES = 500  # draws that show which values of the log prior are usual
# The bulk ends this many times the gap between the median and the lower quartile below that
# quartile. For a normal distribution, that is four sds below the mean.
_QUARTILE_GAPS = 5
_ROUGH_FIT_ROWS = 4_000  # about the most points that a proposal is fitted to


def fit_proposal(prior: Prior, sample: Sample, most: int, generator: torch.Generator) -> Mixture:
    """Return a defensive proposal around a weighted sample of the posterior.

    The posterior itself is the best proposal for a simulator without noise. With noise it is
    √(prior × posterior) (Alsing et al. 2018), which favours tails and small modes. The result is a
    mixture of both, and of a much wider copy of the first.

    Args:
        prior: The prior.
        sample: Weighted draws (n, f) from the posterior, in free coordinates.
        most: The largest number of components in the fit to the sample.
        generator: The source of randomness.
    """
    space = prior.space
    fitted = rough_fit(sample.at(space.unbound(sample.points)[0]), generator, most)
    middle, spread = _extent(prior)
    tempered = _geometric_mean(fitted, middle, spread.square().diag())
    parts = fitted.widened(1.1), tempered, fitted.widened(3)
    return blend(*zip(ABC_PROPOSAL, parts, strict=True))


def _extent(prior: Prior) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the prior's median (f,) and a robust sd (f,), in unbounded coordinates."""
    draws = prior.space.unbound(prior.draws)[0]
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), 0)
    return middle, ((high - low) / 2).clamp_min(0.5 * prior.space.discrete + 1e-100)


def resolvable(mixture: Mixture, prior: Prior) -> Mixture:
    """Return the mixture, widened just enough that rounding cannot merge its draws.

    For a simulator without noise, the proposals would otherwise become ever narrower.
    """
    least = (NARROWEST_PROPOSAL * _extent(prior)[1]).square().diag()
    return Mixture(mixture.weights, mixture.means, mixture.covariances + least)


def are_worthwhile(free: torch.Tensor, proposal: Mixture, prior: Prior) -> torch.Tensor:
    """Return a mask (n,) of the proposal's draws `free` (n, f) that are worth a simulation.

    Where a coordinate is a logarithm, a mixture's tails reach values that the prior rules out by
    millions of nats, and on which a solver may take hours. So draws whose log prior is below a
    cut-off are dropped. It lies far below the prior's own draws, and also below the bulk of the
    proposal's, since data can pull the posterior far into a tail of the prior.
    """
    log_prior = prior.log_prob(free)
    usual = float(prior.log_prob(prior.draws[:_PROBES]).min())
    if (log_prior.isfinite() & (log_prior <= usual - ABSURD_NATS)).any():
        usual = min(usual, _least_in_bulk(proposal, prior))
    return log_prior > usual - ABSURD_NATS


def _least_in_bulk(proposal: Mixture, prior: Prior) -> float:
    """Return a value of the log prior that all but the proposal's far tails exceed."""
    free = prior.space.drawn(proposal.sample(_PROBES, torch.Generator().manual_seed(0)))
    log_prior = prior.log_prob(free).double()
    if not log_prior.isfinite().any():
        return -math.inf
    finite = log_prior[log_prior.isfinite()]
    lower, middle = finite.quantile(finite.new_tensor([0.25, 0.5])).tolist()
    return lower - _QUARTILE_GAPS * (middle - lower)


def rough_fit(sample: Sample, generator: torch.Generator, most: int = 16) -> Mixture:
    """Return a quickly fitted mixture of up to `most` components."""
    sample = sample.thinned(affordable_rows(sample.points.shape[1], _ROUGH_FIT_ROWS), generator)
    return Fit(sample, most, iterations=10).complete(3)


def defensive(fitted: Mixture) -> Mixture:
    """Return a blend of the mixture and a wider copy of it.

    The more dimensions there are, the less the copy is widened, since a little then reaches far.
    """
    factor = 1 + min(1.0, 2 / fitted.means.shape[1] ** 0.5)
    return blend((1 - WIDE_SHARE, fitted), (WIDE_SHARE, fitted.widened(factor)))


def _geometric_mean(mixture: Mixture, mean: torch.Tensor, covariance: torch.Tensor) -> Mixture:
    """Return an approximation of √(mixture × Gaussian), taken component by component.

    The Gaussian has this `mean` (d,) and the diagonal of this `covariance` (d, d).
    """
    precision = covariance.diagonal().reciprocal().diag()
    covariances = torch.cholesky_inverse(
        torch.linalg.cholesky((mixture.precisions + precision) / 2)
    )
    shifts = covariances @ (precision @ (mean - mixture.means)[..., None]) / 2
    # The exact weights would include the prior's density at each component. A Gaussian would
    # misjudge that in the prior's tails, so it is left out and only the volumes count.
    volumes = torch.linalg.slogdet(covariances)[1] / 2 - mixture.log_determinants / 4
    weights = (mixture.weights.log() / 2 + volumes).softmax(0)
    return Mixture(weights, mixture.means + shifts[..., 0], covariances)
