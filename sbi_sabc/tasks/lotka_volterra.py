"""sbibm's predator-prey model (Lueckmann et al. 2021)."""

import torch
from torch import Tensor
from torch.distributions import Independent, LogNormal

from sbi_sabc.tasks.references import by_tempering
from sbi_sabc.tasks.task import Task, runge_kutta_step

_LOG_MEDIANS, _LOG_SD, _NOISE = (-0.125, -3.0, -0.125, -3.0), 0.5, 0.1
_TIMES, _INTERVAL, _SUBSTEPS = 10, 2.1, 42


def log_populations(theta: Tensor) -> Tensor:
    """(n, 20): the log prey at ten times, then the log predators, by Runge-Kutta on logarithms."""
    alpha, beta, gamma, delta = theta.reshape(-1, 4).T * (_INTERVAL / _SUBSTEPS)
    growth, gain = torch.stack([alpha, -gamma]), torch.stack([-beta, delta])

    def change(y: Tensor) -> Tensor:
        return torch.addcmul(growth, gain, y.flip(0).clamp_(-60, 15).exp_())

    y = theta.new_tensor([[30.0], [1.0]]).log().expand_as(gain)
    path = [y]
    for _ in range(_TIMES - 1):
        for _ in range(_SUBSTEPS):
            y = runge_kutta_step(change, y)
        path.append(y)
    ends = theta.new_tensor([1e-10, 1e4]).log()
    return torch.stack(path, -1).transpose(0, 1).reshape(*theta.shape[:-1], -1).clamp(*ends)


def _simulate(theta: Tensor) -> Tensor:
    means = log_populations(theta)
    return (means + _NOISE * torch.randn_like(means)).exp()


def _posterior(x: Tensor, count: int) -> Tensor:
    centre = x.new_tensor(_LOG_MEDIANS)

    def log_density(log_theta: Tensor) -> Tensor:
        misses = (log_populations(log_theta.float().exp()) - x.log()) / _NOISE
        return -(misses.square().sum(1) + ((log_theta - centre) / _LOG_SD).square().sum(1)) / 2

    low, high = (centre - 5 * _LOG_SD).tolist(), (centre + 5 * _LOG_SD).tolist()
    return by_tempering(log_density, low, high, count, final_moves=60).exp()


def lotka_volterra() -> Task:
    """Four rates, from both populations at ten times under log-normal noise."""
    prior = Independent(LogNormal(torch.tensor(_LOG_MEDIANS, device="cpu"), _LOG_SD), 1)
    times = [f"{i * _INTERVAL:.1f}" for i in range(_TIMES)]
    names = tuple(f"{who} at {time}" for who in ("prey", "predators") for time in times)
    rates = "alpha", "beta", "gamma", "delta"
    return Task("lotka_volterra", prior, _simulate, rates, names, _reference=_posterior)
