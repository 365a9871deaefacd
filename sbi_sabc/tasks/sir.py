"""The SIR epidemic, observed through samples of 1,000 people."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Independent, LogNormal

from sbi_sabc.tasks.references import on_grid
from sbi_sabc.tasks.task import Task, runge_kutta_step

_TESTED = 1000
_LOG_MEDIANS = (math.log(0.4), math.log(0.125))


def infected_fraction(theta: Tensor, interval: float, count: int) -> Tensor:
    """I/N (n, count) at times 0, interval, ..., from one case in a million.

    Runge-Kutta steps of under a day act on (log S/N, log I/N), where growth and decay are
    straight lines, so that small fractions keep their relative accuracy.
    """
    substeps = math.ceil(interval / 0.85)
    step = interval / substeps
    contact, recovery = theta.reshape(-1, 2).T * step
    gain = torch.stack([-contact, contact])
    drift = torch.stack([torch.zeros_like(recovery), -recovery])

    def change(y: Tensor) -> Tensor:
        return torch.addcmul(drift, gain, y.flip(0).clamp_(-60, 0).exp_())

    y = theta.new_tensor([[math.log1p(-1e-6)], [math.log(1e-6)]]).expand_as(gain)
    path = [y[1]]
    for _ in range(count - 1):
        for _ in range(substeps):
            y = runge_kutta_step(change, y)
        path.append(y[1])
    return torch.stack(path, -1).clamp(-60, 0).exp().reshape(*theta.shape[:-1], count)


def _simulate(theta: Tensor, interval: float, count: int) -> Tensor:
    fraction = infected_fraction(theta, interval, count)
    return torch.binomial(torch.full_like(fraction, _TESTED), fraction)


def _posterior(x: Tensor, count: int, interval: float, log_sd: Tensor) -> Tensor:
    centre = x.new_tensor(_LOG_MEDIANS)

    def log_density(log_theta: Tensor) -> Tensor:
        p = infected_fraction(log_theta.exp(), interval, len(x)).clamp_max(1 - 1e-12)
        log_likelihood = (x * p.log() + (_TESTED - x) * (-p).log1p()).sum(1)
        return log_likelihood - ((log_theta - centre) / log_sd).square().sum(1) / 2

    low, high = (centre - 5.5 * log_sd).tolist(), (centre + 5.5 * log_sd).tolist()
    return on_grid(log_density, low, high, count, cells=300).exp()


def _task(name: str, recovery_log_sd: float, interval: float, count: int) -> Task:
    log_sd = torch.tensor([0.5, recovery_log_sd], device="cpu")
    return Task(
        name,
        Independent(LogNormal(log_sd.new_tensor(_LOG_MEDIANS), log_sd), 1),
        partial(_simulate, interval=interval, count=count),
        ("contact_rate", "recovery_rate"),
        tuple(f"day {i * interval:.0f}" for i in range(count)),
        _reference=partial(_posterior, interval=interval, log_sd=log_sd),
    )


def sir() -> Task:
    """The version of Albert et al.: 100 times from day 0 to day 160."""
    return _task("sir", 0.25, 160 / 99, 100)


def sir_sbibm() -> Task:
    """The version of sbibm: every 17th day."""
    return _task("sir_sbibm", 0.2, 17, 10)
