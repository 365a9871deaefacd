"""Work to be timed in a process of its own, by this or by another version of the package.

It travels by value, and so uses only the public names of the version that does it.
"""

import hashlib
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks import TASK_NAMES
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


def _bent(theta: Tensor) -> Tensor:
    """One noisy value for each parameter, which is not linear in it."""
    return theta + theta.sin() + 0.3 * torch.randn_like(theta)


def _waiting_time(theta: Tensor) -> Tensor:
    """One trial: a Weibull time, given the logarithms of its scale and its shape."""
    scale, shape = theta.exp().split(1, 1)
    return scale * torch.empty_like(scale).exponential_() ** (1 / shape)


class _Model(NamedTuple):
    """A model with a uniform prior between two corners. Its observation is simulated at `truth`."""

    low: list[float]
    high: list[float]
    simulator: Callable[[Tensor], Tensor]
    truth: list[float]
    trials: int = 1


_GARCH = _Model([-1, 0, 0, 0], [1, 1, 1, 1], partial(_garch, 400), [0, 0.1, 0.2, 0.7])
_TRIALS = _Model([-2, -1], [2, 1], _waiting_time, [0.5, 0.3], 100)
OWN_MODELS = {
    "line": _Model([-3, -3], [3, 3], _line, [1, -0.5]),
    "queue": _Model([0, 0, 0], [10, 10, 1 / 3], _queue, [4, 3, 0.15]),
    "garch": _GARCH,
    "long_garch": _GARCH._replace(simulator=partial(_garch, 4_000)),
    "trials": _TRIALS,
    "many_trials": _TRIALS._replace(trials=1_000),
    "parameters": _Model([-3] * 5, [3] * 5, _bent, [0.5] * 5),
    "many_parameters": _Model([-3] * 50, [3] * 50, _bent, [0.5] * 50),
}


def workload(name: str, module: str | None = None) -> Workload:
    """Return one of the `PROBLEMS` of that module, or else one of our own models or tasks."""
    problems = import_module(module).PROBLEMS if module else {}
    if name in problems:
        return Workload(*problems[name]()[:3])
    if name in OWN_MODELS:
        model = OWN_MODELS[name]
        with seeded(0):
            x = model.simulator(torch.tensor([model.truth] * model.trials, device="cpu"))
        return Workload(box(model.low, model.high), model.simulator, x.squeeze(0))
    if name not in TASK_NAMES:
        known = ", ".join([*problems, *OWN_MODELS, *TASK_NAMES])
        raise ValueError(f"There is no model {name!r}. Choose among {known}.")
    problem = get_problem(name)
    return Workload(problem.task.prior, problem.task.simulator, problem.x)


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


def _prior_draws(work: Workload, count: int, seed: int) -> tuple[Tensor, Tensor]:
    torch.manual_seed(seed)
    theta = work.prior.sample((count,))
    return theta, work.simulator(theta)


def from_prior_draws(work: Workload, budget: int, seed: int) -> dict[str, Any]:
    """Time the training on prior draws, and 10,000 samples for the observation."""
    from sbi_sabc import SABC

    rows = _prior_draws(work, budget, seed)
    inference = SABC(work.prior, seed=seed, show_progress_bars=False)
    return _timed(lambda: inference.append_simulations(*rows).sample((10_000,), work.x))


def npe_training(work: Workload, budget: int, seed: int) -> dict[str, Any]:
    """Time only the training of a default `NPE_C`, on the same draws as `from_prior_draws`."""
    from sbi.inference import NPE_C

    from sbi_sabc.comparison.baselines import NoTracker

    theta, x = _prior_draws(work, budget, seed)
    trainer = NPE_C(work.prior, tracker=NoTracker(), show_progress_bars=False)
    trainer.append_simulations(theta.float(), x.float().flatten(1))

    def train() -> Tensor:
        trainer.train()
        return theta[:0]

    return _timed(train)


def one_more_observation(work: Workload, budget: int, seed: int) -> dict[str, Any]:
    """After a training on prior draws: 1,000 samples for each of some others, as SBC asks."""
    from sbi_sabc import SABC

    theta, x = _prior_draws(work, budget + 1 + _OBSERVATIONS, seed)
    inference = SABC(work.prior, seed=seed, show_progress_bars=False)
    posterior = inference.append_simulations(theta[:budget], x[:budget]).build_posterior()
    posterior.sample((1_000,), x[budget])
    return _timed(
        lambda: torch.cat([posterior.sample((1_000,), row) for row in x[budget + 1 :]]),
        _OBSERVATIONS,
    )
