"""Tasks with Gaussian likelihoods, after sbibm (Lueckmann et al. 2021)."""

from typing import Any

import numpy as np
import torch
from scipy.stats import truncnorm
from torch import Tensor
from torch.distributions import MultivariateNormal

from sbi_sabc.tasks.references import by_tempering
from sbi_sabc.tasks.task import Task, box, numbered

_SD = 0.1**0.5


def _simulate_linear(theta: Tensor) -> Tensor:
    return theta + _SD * torch.randn_like(theta)


def _linear_posterior(x: Tensor, count: int) -> Tensor:
    return x / 2 + 0.05**0.5 * torch.randn(count, len(x))


def _truncated_posterior(x: Tensor, count: int) -> Tensor:
    mean = np.asarray(x.tolist())
    draws = truncnorm.rvs((-1 - mean) / _SD, (1 - mean) / _SD, mean, _SD, (count, len(x)))
    return torch.from_numpy(draws)


def gaussian_linear() -> Task:
    """Ten means under a normal prior."""
    prior = MultivariateNormal(torch.zeros(10, device="cpu"), 0.1 * torch.eye(10, device="cpu"))
    return Task(
        "gaussian_linear", prior, _simulate_linear, numbered(10), _reference=_linear_posterior
    )


def gaussian_linear_uniform() -> Task:
    """Ten means in a box, which cuts the posterior off."""
    prior, name = box([-1.0] * 10, [1.0] * 10), "gaussian_linear_uniform"
    return Task(name, prior, _simulate_linear, numbered(10), _reference=_truncated_posterior)


def _slcp_factor(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The entries (1, 1), (2, 1) and (2, 2) of the covariance's Cholesky factor."""
    sd_1, sd_2, angle = theta[..., 2:3].square(), theta[..., 3:4].square(), theta[..., 4:]
    first = (sd_1.square() + 1e-6).sqrt()
    cross = angle.tanh() * sd_1 * sd_2 / first
    return first, cross, (sd_2.square() - cross.square() + 1e-6).sqrt()


def _simulate_slcp(theta: Tensor) -> Tensor:
    first, cross, second = _slcp_factor(theta)
    a, b = theta.new_empty((2, *theta.shape[:-1], 4)).normal_()
    draws = [theta[..., :1] + first * a, theta[..., 1:2] + cross * a + second * b]
    return torch.stack(draws, -1).flatten(-2)


def _slcp_posterior(x: Tensor, count: int) -> Tensor:
    def log_likelihood(theta: Tensor) -> Tensor:
        first, cross, second = _slcp_factor(theta)
        a = (x[0::2] - theta[:, :1]) / first
        b = (x[1::2] - theta[:, 1:2] - cross * a) / second
        return -((a.square() + b.square()) / 2 + (first * second).log()).sum(1)

    theta = by_tempering(log_likelihood, [-3, -3, 0, 0, -3], [3] * 5, count)
    theta[:, 2:4] *= 2 * torch.randint(2, (count, 2)) - 1  # the four modes are mirror images
    return theta


def slcp() -> Task:
    """Simple likelihood, complex posterior: four draws from a bivariate normal."""
    prior = box([-3.0] * 5, [3.0] * 5)
    return Task("slcp", prior, _simulate_slcp, numbered(5), _reference=_slcp_posterior)


_NOISE_COLUMNS, _NOISE_CLUSTERS = 92, 20


def slcp_among_noise() -> Task:
    """SLCP's 8 columns, shuffled among 92 of correlated, clustered noise with infinite variance."""
    generator = torch.Generator().manual_seed(0)
    made: dict[str, Any] = {"generator": generator, "device": "cpu"}
    centres = 10 * torch.randn(_NOISE_CLUSTERS, _NOISE_COLUMNS, **made).float()
    mixing = torch.randn(_NOISE_COLUMNS, _NOISE_COLUMNS, **made).float().tril()
    order = torch.randperm(8 + _NOISE_COLUMNS, **made)

    def simulate(theta: Tensor) -> Tensor:
        rows = theta.shape[:-1]
        noise = theta.new_empty(*rows, _NOISE_COLUMNS).normal_() @ mixing.to(theta).T
        noise *= theta.new_empty(*rows, 1).exponential_().rsqrt()  # Student's t, ν = 2
        noise += centres.to(theta)[torch.randint(_NOISE_CLUSTERS, rows, device=theta.device)]
        return torch.cat([_simulate_slcp(theta), noise], -1)[..., order.to(theta.device)]

    def posterior(x: Tensor, count: int) -> Tensor:
        return _slcp_posterior(x[order.argsort()[:8]], count)

    return Task("slcp_among_noise", slcp().prior, simulate, numbered(5), _reference=posterior)
