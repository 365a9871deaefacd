"""The problems with vague priors: their references belong to their simulators, and are narrow."""

import pytest
import torch

from sbi_sabc.benchmark.wide_priors import WIDE_PROBLEMS
from sbi_sabc.simulation.seeding import seeded


def interquartile(draws):
    return draws.quantile(0.75, 0) - draws.quantile(0.25, 0)


@pytest.mark.parametrize("name", WIDE_PROBLEMS)
def test_the_likelihood_is_that_of_the_simulator(name):
    """The gradient of the true log likelihood has a mean of zero over the simulations."""
    problem, count = WIDE_PROBLEMS[name], 30 if name == "census" else 100
    truth = torch.tensor([problem.truth], dtype=torch.float64, requires_grad=True)
    with seeded(0):
        data = problem.simulator(truth.detach().float().expand(count, -1)).double()
    totals = (problem.log_likelihood(x, *truth.split(1, 1)).sum() for x in data)
    scores = torch.cat([torch.autograd.grad(total, truth)[0] for total in totals])
    assert (scores.mean(0).abs() < 4 * scores.std(0) / count**0.5).all()


@pytest.mark.long
@pytest.mark.parametrize("name", WIDE_PROBLEMS)
def test_the_posterior_is_a_hundred_times_narrower_than_the_prior(name):
    problem = WIDE_PROBLEMS[name]
    reference = problem.reference(problem.observation(1))
    with seeded(0):
        ratios = interquartile(problem.prior.sample((10_000,))) / interquartile(reference)
    assert ratios.log().mean().exp() > 100
