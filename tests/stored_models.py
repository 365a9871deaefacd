"""The simulators and requests behind the files in data/version_3.

The files name these functions, so they must keep their names and what they compute.
"""

import torch
from helpers import X_O, noisy
from torch import distributions as td

from sbi_sabc import VariationalInfomax

TIMES = torch.linspace(-1, 1, 12)
LEARNER = VariationalInfomax(hidden_features=(16,))
TRIALS = torch.tensor([[0.1, -0.1], [-0.1, 0.1], [0.05, 0], [-0.05, 0]])


def known_noise(theta):
    return td.Normal(theta, 0.1)


def line(theta):
    return theta[:, :1] + theta[:, 1:] * TIMES + 0.3 * torch.randn(len(theta), len(TIMES))


def two_bumps(theta):
    return noisy(theta) + 0.3 * torch.randn(len(theta), 1).sign()


def items(theta):
    return theta[:, :1] + (0.3 * theta[:, 1:]).exp() * torch.randn(len(theta), 16)


def series(theta):
    """A series of 16 steps with the level θ₀ and a memory that grows with θ₁."""
    steps = [torch.randn(len(theta))]
    for _ in range(15):
        steps.append(0.4 * theta[:, 1] * steps[-1] + torch.randn(len(theta)))
    return theta[:, :1] + 0.5 * torch.stack(steps, 1)


def response(theta, dose):
    return theta[:, :1] + theta[:, 1:] * dose.reshape(-1, 1) + 0.3 * torch.randn(len(theta), 1)


def failing(theta):
    return noisy(theta).where(theta[:, :1] < 1, torch.nan)


def line_with(shifts):
    """Return points near the line θ = 0, with some of them moved by `shifts`: {index: shift}."""
    x = 0.2 * torch.cos(2.0 * torch.arange(len(TIMES)))
    x[list(shifts)] += torch.tensor(list(shifts.values()))
    return x


# The arguments of `helpers.result` for each run.
PLAIN = {"simulator": noisy, "x": X_O, "num_simulations": 1_500}
LINE = {"simulator": line, "num_simulations": 1_000}
RUNS = {
    "emulator": PLAIN,
    "learned": PLAIN | {"statistics": LEARNER, "num_simulations": 4_000},
    "trials": PLAIN | {"x": TRIALS},
    "exact": PLAIN | {"simulator": known_noise, "num_simulations": 3_000},
    "tempered": PLAIN | {"simulator": known_noise, "num_simulations": 30_000},
    "abc": PLAIN | {"adjust": False},
    "paper": PLAIN | {"refine": False, "statistics": "identity"},
    "left_out": LINE | {"x": line_with({3: 6.0})},
    "spread": LINE | {"x": line_with({1: 4.0, 3: -4.0, 6: 4.0, 8: -4.0, 10: 4.0})},
}
