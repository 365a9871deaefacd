"""The four benchmark tasks of Albert et al."""

import math

import torch
from torch import Tensor

from sbi_sabc.tasks.references import by_rejection, on_grid
from sbi_sabc.tasks.task import Task, box, numbered


def _crescent(like: Tensor) -> tuple[Tensor, Tensor]:
    angle = torch.empty_like(like).uniform_(-math.pi / 2, math.pi / 2)
    radius = torch.empty_like(like).normal_(0.1, 0.01)
    return radius * angle.cos() + 0.25, radius * angle.sin()


def _simulate_moons(theta: Tensor) -> Tensor:
    first, second = theta.unbind(-1)
    total = (first + second).abs()
    across, along = _crescent(total)
    return torch.stack([across - total * 0.5**0.5, along + (second - first) * 0.5**0.5], -1)


def _moons_posterior(x: Tensor, count: int) -> Tensor:
    def draw(n: int) -> Tensor:  # solve the simulator for theta, given its noise
        across, along = _crescent(x.new_empty(n))
        total = (across - x[0]) * (2 * torch.randint(2, (n,)) - 1)
        gap = x[1] - along
        theta = torch.stack([total - gap, total + gap], 1) * 0.5**0.5
        return theta[(across >= x[0]) & (theta.abs() < 1).all(1)]

    return by_rejection(draw, count)


def two_moons() -> Task:
    """Two thin crescents. The prior and the shift are sbibm's; the paper misprints both."""
    prior = box([-1.0] * 2, [1.0] * 2)
    return Task("two_moons", prior, _simulate_moons, numbered(2), _reference=_moons_posterior)


def _simulate_mixture(theta: Tensor) -> Tensor:
    sd = torch.where(torch.rand_like(theta[..., :1]) < 0.5, 1.0, 0.1)
    return theta + sd * torch.randn_like(theta)


def _mixture_posterior(x: Tensor, count: int) -> Tensor:
    def draw(n: int) -> Tensor:  # the noise is symmetric in theta and x
        theta = _simulate_mixture(x.repeat(n, 1))
        return theta[(theta.abs() < 10).all(1)]

    return by_rejection(draw, count)


def gaussian_mixture() -> Task:
    """A narrow and a broad normal with the same mean."""
    prior = box([-10.0] * 2, [10.0] * 2)
    return Task(
        "gaussian_mixture", prior, _simulate_mixture, numbered(2), _reference=_mixture_posterior
    )


def _focal_gaps(theta: Tensor) -> Tensor:
    """| ‖θ − a‖ − ‖θ − b‖ | for the foci on the first axis and on the second: (..., 2)."""
    other = theta.flip(-1)
    return (torch.hypot(theta + 0.5, other) - torch.hypot(theta - 0.5, other)).abs()


def _simulate_hyperboloid(theta: Tensor) -> Tensor:
    first, second = _focal_gaps(theta).split(1, -1)
    mean = first.where(torch.rand_like(first) < 0.5, second)
    noise = theta.new_empty((*theta.shape[:-1], 6)).normal_()
    return mean + 0.1 * noise[..., :3] * noise[..., 3:].square().mean(-1, keepdim=True).rsqrt()


def _hyperboloid_posterior(x: Tensor, count: int) -> Tensor:
    def log_likelihood(theta: Tensor) -> Tensor:
        squares = (x - _focal_gaps(theta)[..., None]).square().sum(-1) / 0.1**2
        return (-3 * (squares / 3).log1p()).logsumexp(1)  # Student's t, 3 dimensions, ν = 3

    return on_grid(log_likelihood, [-2, -2], [2, 2], count, cells=1500)


def hyperboloid() -> Task:
    """Two pairs of hyperbolas under heavy-tailed noise (Forbes et al. 2022)."""
    prior = box([-2.0] * 2, [2.0] * 2)
    return Task(
        "hyperboloid", prior, _simulate_hyperboloid, numbered(2), _reference=_hyperboloid_posterior
    )


def _simulate_distractors(theta: Tensor) -> Tensor:
    x = theta.new_empty((11, *theta.shape[:-1])).normal_()
    mean, noise = theta[..., 0], x[:2]
    x[:2] = torch.where(torch.rand_like(noise) < 0.3, mean + noise, 0.3 * noise - mean)
    return x.movedim(0, -1)


def _distractors_posterior(x: Tensor, count: int) -> Tensor:
    def log_likelihood(theta: Tensor) -> Tensor:
        broad = math.log(0.3) - (x[:2] - theta).square() / 2
        narrow = math.log(0.7 / 0.3) - ((x[:2] + theta) / 0.3).square() / 2
        return torch.logaddexp(broad, narrow).sum(1)

    return on_grid(log_likelihood, [-10], [10], count, cells=100_000)


def distractors() -> Task:
    """Two informative statistics beside nine of pure noise."""
    prior = box([-10.0], [10.0])
    return Task(
        "distractors", prior, _simulate_distractors, ("theta",), _reference=_distractors_posterior
    )
