"""The usual test problem: θ ~ U(−2, 2)², x = θ + 0.1 noise, x_o = 0, so θ | x_o ~ N(0, 0.1²)."""

import torch
from sbi.utils import BoxUniform

from sbi_sabc import SABC

PRIOR = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
X_O = torch.zeros(2)


def noisy(theta):
    return theta + 0.1 * torch.randn_like(theta)


class Counted:
    def __init__(self, function=noisy):
        self.function, self.rows = function, 0

    def __call__(self, theta):
        self.rows += len(torch.atleast_2d(torch.as_tensor(theta)))
        return self.function(theta)


def sabc(simulator=noisy, prior=PRIOR, **options):
    options = {"num_simulations": 6_000, "seed": 0, "show_progress_bars": False} | options
    return SABC(prior, simulator=simulator, **options)


def result(simulator=noisy, prior=PRIOR, x=X_O, **options):
    return sabc(simulator, prior, **options).build_posterior().result(x)


def draws(simulator=noisy, prior=PRIOR, x=X_O, **options):
    return sabc(simulator, prior, **options).sample((10_000,), x=x)


def assert_moments(samples, mean=0.0, sd=0.1, size=500):
    """Four standard errors of `size` independent draws, which is what 6,000 simulations aim at."""
    mean, sd, samples = (torch.as_tensor(v, dtype=torch.float64) for v in (mean, sd, samples))
    assert ((samples.mean(0) - mean).abs() < 4 * sd / size**0.5).all(), samples.mean(0)
    assert ((samples.std(0) / sd - 1).abs() < 4 / (2 * size) ** 0.5).all(), samples.std(0)


def assert_right(samples, mean=0.0, sd=0.1):
    """The manual's "right": means within 0.3 sds, and sds from 0.85 to 1.25 times the true ones."""
    mean, sd, samples = (torch.as_tensor(v, dtype=torch.float64) for v in (mean, sd, samples))
    shifts, ratios = (samples.mean(0) - mean).abs() / sd, samples.std(0) / sd
    assert (shifts <= 0.3).all(), shifts
    assert ((ratios >= 0.85) & (ratios <= 1.25)).all(), ratios


def exact_moments(prior_draws, log_likelihood):
    """The posterior's mean and sd, from many prior draws weighted by the exact likelihood."""
    weights, theta = log_likelihood.double().softmax(0), prior_draws.double()
    mean = weights @ theta
    return mean, (weights @ (theta - mean).square()).sqrt()
