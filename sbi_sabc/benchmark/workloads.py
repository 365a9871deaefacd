"""Work to be timed in a process of its own, by this or by another version of the package.

It travels by value, and so uses only the public names of the version that does it.
"""

import hashlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.problems import get_problem
from sbi_sabc.tasks.task import box

_OBSERVATIONS = 20  # that are timed one at a time


class Workload(NamedTuple):
    prior: Any
    simulator: Callable[[Tensor], Tensor]
    x: Tensor


def _line(theta: Tensor) -> Tensor:
    level, slope = theta.split(1, 1)
    times = torch.linspace(0, 1, 20, device=theta.device)
    return level + slope * times + 0.3 * theta.new_empty(len(theta), 20).normal_()


def _queue(theta: Tensor) -> Tensor:
    """The gaps between the first 50 departures from an M/G/1 queue."""
    shortest, spread, rate = theta.T
    arrivals = (theta.new_empty(50, len(theta)).exponential_() / rate).cumsum(0)
    departures = [torch.zeros_like(rate)]
    for arrival in arrivals:
        service = shortest + spread * torch.rand_like(rate)
        departures.append(arrival.maximum(departures[-1]) + service)
    return torch.stack(departures, 1).diff()


def _garch(length: int, theta: Tensor) -> Tensor:
    """Returns under GARCH(1, 1). The last parameter is β / (1 − α)."""
    mean, floor, reaction, persistence = theta.T
    variance, shocks = torch.full_like(mean, 0.5), theta.new_empty(length, len(theta)).normal_()
    for shock in shocks:
        shock *= variance.sqrt()
        variance = floor + reaction * shock**2 + persistence * (1 - reaction) * variance
    return (mean + shocks).T


# The prior's corners, the simulator, and the parameters behind the observation.
OWN_MODELS: dict[str, tuple[list[float], list[float], Callable, list[float]]] = {
    "line": ([-3, -3], [3, 3], _line, [1, -0.5]),
    "queue": ([0, 0, 0], [10, 10, 1 / 3], _queue, [4, 3, 0.15]),
    "garch": ([-1, 0, 0, 0], [1, 1, 1, 1], partial(_garch, 400), [0, 0.1, 0.2, 0.7]),
    "long_garch": ([-1, 0, 0, 0], [1, 1, 1, 1], partial(_garch, 4_000), [0, 0.1, 0.2, 0.7]),
}


def workload(name: str) -> Workload:
    """One of our own, or a task with its first observation."""
    if name not in OWN_MODELS:
        problem = get_problem(name)
        return Workload(problem.task.prior, problem.task.simulator, problem.x)
    low, high, simulator, truth = OWN_MODELS[name]
    with seeded(0):
        x = simulator(torch.tensor([truth], device="cpu"))[0]
    return Workload(box(low, high), simulator, x)


def _timed(work: Callable[[], Tensor], count: int = 1) -> dict[str, Any]:
    began = time.process_time(), time.perf_counter()
    samples = work()
    return {
        "cpu_seconds": (time.process_time() - began[0]) / count,
        "seconds": (time.perf_counter() - began[1]) / count,
        "digest": hashlib.sha256(samples.numpy().tobytes()).hexdigest(),
    }


def default_run(work: Workload, budget: int, seed: int) -> dict[str, Any]:
    """From the constructor to 10,000 samples. Loading the compiled kernels counts."""
    from sbi_sabc import SABC

    options: dict[str, Any] = {"num_simulations": budget, "seed": seed, "show_progress_bars": False}
    return _timed(
        lambda: SABC(work.prior, simulator=work.simulator, **options).sample((10_000,), work.x)
    )


def one_more_observation(work: Workload, budget: int, seed: int) -> dict[str, Any]:
    """After a training on prior draws: 1,000 samples for each of some others, as SBC asks."""
    from sbi_sabc import SABC

    torch.manual_seed(seed)
    theta = work.prior.sample((budget + 1 + _OBSERVATIONS,))
    x = work.simulator(theta)
    inference = SABC(work.prior, seed=seed, show_progress_bars=False)
    posterior = inference.append_simulations(theta[:budget], x[:budget]).build_posterior()
    posterior.sample((1_000,), x[budget])
    return _timed(
        lambda: torch.cat([posterior.sample((1_000,), row) for row in x[budget + 1 :]]),
        _OBSERVATIONS,
    )
