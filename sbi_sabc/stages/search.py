"""The search: an annealing that takes a run from the prior to the region of the posterior.

As in the paper, a population cools towards the simulations that lie nearest to the observation, on
a scale of ranks. Two things are ours. The statistics are learned anew at each temperature, and each
population is drawn afresh from a proposal, so that every simulation has a known density.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.proposal import defensive, resolvable, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling.starts import with_prior
from sbi_sabc.sampling.weights import finite, largest_power
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages.state import Findings
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.ranked import normal_scores, predictions
from sbi_sabc.statistics.scaling import centre_and_spread
from sbi_sabc.statistics.structure import find_structure
from sbi_sabc.weighting.pool import log_density_of_draws

# A step learns from the latest rows within the last proposal: at least the first number, or so many
# for each parameter, or else all of the last round up to the third number.
_FEWEST_ROWS, _ROWS_FOR_EACH, _MOST_ROWS = 600, 40, 4_000
_TAIL_SHARE = 0.03  # of the last proposal, in which rows do not count as within it
_FEWEST_KEPT, _MOST_KEPT = 30, 150  # rows that the next proposal is fitted to
_FEWEST_KEPT_FOR_EACH, _MOST_KEPT_FOR_EACH = 8, 15  # the same, for each parameter
_COMPONENTS = 8  # the most that a proposal has, so that modes stay apart
_PROBES = 300  # draws that show a proposal's usual density


def take_search_step(
    table: Table, findings: Findings, problem: Problem, generator: torch.Generator
) -> Findings:
    """Take one step, and return the findings with the next proposal and whether to go on."""
    prior = problem.prior
    rows = _within_last_proposal(table, findings, prior, generator)
    y, observed = prior.space.unbound(rows.free)[0], problem.data_o.cpu()
    log_sizes = _log_relative_sizes(rows.data, observed)
    is_tame = (log_sizes.amax(1) < math.log(thresholds.WILD_SPREADS)) & ~rows.failed
    # A simulation that has failed for another reason says nothing about where to go.
    tame, exploded = int(is_tame.sum()), int((rows.overflowed | ~(is_tame | rows.failed)).sum())
    is_wild = tame < min(_number_to_keep(y, thresholds.KEPT_SHARE), exploded)
    if is_wild:
        # No regression leads from such data to the observation. The mildest explosions lead there.
        points = y[log_sizes.mean(1).argsort()[: _number_to_keep(y, thresholds.KEPT_SHARE / 3)]]
    elif tame >= MIN_ROWS // 2:
        points = _nearest_adjusted(y[is_tame], rows.data[is_tame], observed)
    else:
        return replace(findings, is_searching=False)
    proposal = _proposal(points, findings, prior, generator)
    is_gaining = (
        is_wild or _log_shrinkage(proposal, findings, prior, generator) > thresholds.SEARCH_GAIN
    )
    return replace(findings, search_proposal=proposal, is_searching=is_gaining)


def _within_last_proposal(
    table: Table, findings: Findings, prior: Prior, generator: torch.Generator
) -> Table:
    """Return the latest rows whose θ the last proposal could well have drawn."""
    rows = table.fair(len(table))
    chosen = (rows.origin >= PRIOR).nonzero()[:, 0]
    latest = findings.rounds[-1].from_proposal if findings.rounds else len(chosen)
    count = max(_FEWEST_ROWS, _ROWS_FOR_EACH * rows.free.shape[1], min(int(latest), _MOST_ROWS))
    if findings.rounds:
        proposal = findings.rounds[-1].proposal
        least = proposal.log_prob(proposal.sample(_PROBES, generator)).quantile(_TAIL_SHARE)
        is_within = proposal.log_prob(prior.space.unbound(rows.free[chosen])[0]) > least
        chosen = chosen[is_within] if is_within.sum() >= _FEWEST_KEPT else chosen
    return rows[chosen[-count:]]


def _number_to_keep(y: Tensor, share: float) -> int:
    """Return how many of the rows with the parameters y (n, f) a step keeps."""
    n, f = y.shape
    fewest = max(_FEWEST_KEPT, _FEWEST_KEPT_FOR_EACH * f)
    return int(min(max(share * n, fewest), _MOST_KEPT + _MOST_KEPT_FOR_EACH * f, n))


def _log_relative_sizes(data: Tensor, observed: Tensor) -> Tensor:
    """Return the logarithm (n, D) of each value's size, in units of the observed values' size."""
    centre, spread = centre_and_spread(observed.flatten().double())
    unit = (observed.abs().max() + spread).where(observed.abs().max() > 0, 1)
    sizes = (data.flatten(1).double() - centre).abs() / unit
    return sizes.nan_to_num(1e300, 1e300).clamp_min(1).log()


def _nearest_adjusted(y: Tensor, data: Tensor, observed: Tensor) -> Tensor:
    """Return the parameters of the simulations that lie nearest to the observation.

    Each is moved by as much as the statistics say that it lies from the observation's (the
    regression adjustment of Beaumont et al. 2002).

    Args:
        y: (n, f). The simulations' θ, in unbounded coordinates.
        data: (n, ...). Their data.
        observed: (1, ...). The observation.
    """
    f, centre, sd = y.shape[1], y.mean(0), y.std(0)
    variances, axes = torch.linalg.eigh(((y - centre) / sd).T.cov().view(f, f))
    colouring = (axes * variances.clamp_min(1e-12).sqrt()).T * sd
    white = torch.linalg.solve(colouring, y - centre, left=False)
    # Where modes lie to both sides, the data tell only how far from the middle a parameter is.
    targets = torch.cat([white, normal_scores(normal_scores(y).abs())], 1)
    statistics = predictions(find_structure(y, data), data, observed, targets, f)
    gaps = statistics.simulated - statistics.observed
    noise = (targets - statistics.simulated).T.cov()
    noise.diagonal().mul_(1 + 1e-3).add_(1e-12)
    distances = (torch.linalg.solve(noise, gaps, left=False) * gaps).sum(1)
    nearest = distances.argsort()[: _number_to_keep(y, thresholds.KEPT_SHARE)]
    return y[nearest] - gaps[nearest, :f] @ colouring


def _proposal(
    points: Tensor, findings: Findings, prior: Prior, generator: torch.Generator
) -> Mixture:
    """Return a mixture around the points (n, f), with tails that can recover a lost posterior.

    Weights turn the density that the points were drawn from into the prior. They are flattened
    until half of the points count.
    """
    log_prior = with_prior(prior, points)[1]
    log_draws = log_density_of_draws(points, log_prior, findings.first_draws, findings.rounds)
    log_weights = finite(log_prior - log_draws)
    power = largest_power(log_weights[None], log_weights.new_ones(1), len(points) / 2)
    sample = Sample.of(points, generator, (power * log_weights).softmax(0))
    fitted = defensive(rough_fit(sample, generator, _COMPONENTS))
    return resolvable(fitted.widened(1 + 1 / max(points.shape[1], 3)), prior)


def _log_shrinkage(
    proposal: Mixture, findings: Findings, prior: Prior, generator: torch.Generator
) -> float:
    """Return by how much the proposal's entropy fell in a step, averaged over the last two."""

    def entropy(mixture: Mixture) -> float:
        return -float(mixture.log_prob(mixture.sample(_PROBES, generator)).mean())

    if len(findings.rounds) >= 2:
        return (entropy(findings.rounds[-2].proposal) - entropy(proposal)) / 2
    draws = prior.space.unbound(prior.draws[:_PROBES])[0]
    prior_entropy = -float(with_prior(prior, draws)[1].mean())
    return (prior_entropy - entropy(proposal)) / (len(findings.rounds) + 1)
