"""Predators and prey, for the pelts that the Hudson's Bay Company took from 1900 to 1920.

The numbers, in thousands, go back to Hewitt (1921), The Conservation of the Wild Life of Canada.
The model and its priors are those of Carpenter's case study for Stan (2018).
"""

import math

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from sbi_sabc.tasks.references import by_tempering
from sbi_sabc.tasks.task import PositivePrior, Task, runge_kutta_step

PELTS = {  # of hares, and of lynxes
    1900: (30.0, 4.0), 1901: (47.2, 6.1), 1902: (70.2, 9.8), 1903: (77.4, 35.2),
    1904: (36.3, 59.4), 1905: (20.6, 41.7), 1906: (18.1, 19.0), 1907: (21.4, 13.0),
    1908: (22.0, 8.3), 1909: (25.4, 9.1), 1910: (27.1, 7.4), 1911: (40.3, 8.0),
    1912: (57.0, 12.3), 1913: (76.6, 19.5), 1914: (52.3, 45.7), 1915: (19.5, 51.1),
    1916: (11.2, 29.7), 1917: (7.6, 15.8), 1918: (14.6, 9.7), 1919: (16.2, 10.1),
    1920: (24.7, 8.6),
}  # fmt: skip
_STEPS_A_YEAR = 8
_LOG_RANGE = -30.0, 10.0  # of a population; the prior allows cycles that no step could follow
_LOG_BOX = [-3.0, -6, -3, -6, 0, -1, -3, -3], [1.0, -1, 1, -1, 5, 4, 1, 1]  # for the reference


def _log_populations(theta: Tensor) -> Tensor:
    """(n, 21, 2), by Runge-Kutta on logarithms."""
    birth, predation, death, conversion = theta[:, :4].T / _STEPS_A_YEAR
    growth, gain = torch.stack([birth, -death]), torch.stack([-predation, conversion])

    def change(y: Tensor) -> Tensor:
        return torch.addcmul(growth, gain, y.flip(0).clamp_(*_LOG_RANGE).exp_()).clamp_(-3, 3)

    path = [y := theta[:, 4:6].T.log()]
    for _ in range(len(PELTS) - 1):
        for _ in range(_STEPS_A_YEAR):
            y = runge_kutta_step(change, y)
        path.append(y)
    return torch.stack(path).permute(2, 0, 1).clamp(*_LOG_RANGE)


def law(theta: Tensor) -> LogNormal:
    """Return the distribution (n, 42) of the pelts, which is the simulator with its noise known."""
    errors = theta[:, 6:].repeat(1, len(PELTS))
    return LogNormal(_log_populations(theta).flatten(1), errors, validate_args=False)


def _simulate(theta: Tensor) -> Tensor:
    rows = theta.reshape(-1, 8)
    means = _log_populations(rows)
    logs = (means + rows[:, None, 6:] * torch.randn_like(means)).clamp(-80, 80)
    return logs.exp().reshape(*theta.shape[:-1], -1)


def lynx_hare() -> Task:
    """Four rates, both first populations, and the sds of both log-normal errors."""
    rates = [Normal(1.0, 0.5), Normal(0.05, 0.05)] * 2
    prior = PositivePrior(*rates, *[LogNormal(math.log(10), 1.0)] * 2, *[LogNormal(-1.0, 1.0)] * 2)

    def posterior(x: Tensor, count: int) -> Tensor:
        def log_density(logs: Tensor) -> Tensor:
            theta = logs.float().exp()
            law = Normal(_log_populations(theta), theta[:, None, 6:], validate_args=False)
            fit = law.log_prob(x.float().log().view(-1, 2)).sum((1, 2))
            return fit + prior.log_prob(theta) + logs.sum(1)

        return by_tempering(log_density, *_LOG_BOX, count, final_moves=100).exp()

    animals = "hares", "lynxes"
    names = "birth", "predation", "death", "conversion"
    return Task(
        "lynx_hare",
        prior,
        _simulate,
        (*names, *(f"{what} of {who}" for what in ("start", "error") for who in animals)),
        tuple(f"{who} in {year}" for year in PELTS for who in animals),
        _reference=posterior,
        data=torch.tensor(list(PELTS.values()), dtype=torch.float32, device="cpu").flatten(),
    )
