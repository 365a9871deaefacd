"""Predictions from a simulator, through the run's workers."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.problem.conditions import Conditions, as_argument
from sbi_sabc.simulation.calls import CallForm, Convention
from sbi_sabc.simulation.probe import PROBE_ROWS, probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator

_FIRST_ROW = 1_000  # the seeds of earlier rows are the probe's


class AtConditions:
    """`simulator(theta, conditions)` as a simulator of θ with one more column.

    That column has the number of a row of `conditions` (T, c), so they keep their own dtype.
    """

    def __init__(self, function: Callable, conditions: Tensor, about: Conditions) -> None:
        self._function, self._conditions, self._about = function, conditions, about

    def __call__(self, numbered: Any, seed: int | None = None) -> Any:
        numbers = torch.as_tensor(numbered[..., -1]).reshape(-1)
        theta, rows = numbered[..., :-1], self._conditions[numbers.cpu().long()]
        argument = as_argument(rows, self._about, theta)
        return CallForm(self._function)(seed or 0, numbers.device, theta, argument)


def numbered(theta: Tensor, trials: int) -> Tensor:
    """Return each θ (n, d) once for each trial, with the trial's number: (n × trials, d + 1)."""
    numbers = torch.arange(trials, device=theta.device).repeat(len(theta))
    return torch.cat([theta.repeat_interleave(trials, 0), numbers[:, None].to(theta)], 1)


def simulate(
    simulator: Simulator, convention: Convention | None, theta: Tensor, seed: int
) -> tuple[Tensor, Convention]:
    """Return a simulation (n, ...) on the CPU for each θ (n, d), and the simulator's convention.

    If the convention is not given, a few dozen trial simulations find it.
    """
    theta = theta.to(simulator.device)
    with seeded():
        simulator.begin_run()
        if convention is None:
            spread = torch.arange(PROBE_ROWS, device=theta.device) * len(theta) // PROBE_ROWS
            convention = probe(simulator, theta[spread], seed).probe.convention
        return simulator(theta, convention, seed, _FIRST_ROW).cpu().clone(), convention
