"""Known noise from a few hundred calls: lynx and hare, beside samplers that take a likelihood."""

import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks import get_task
from sbi_sabc.tasks.lynx_hare import law
from sbi_sabc.tasks.task import Task

_DRAWS = 4_000
_PACKAGES = {"pyvbmc": "pyvbmc", "nautilus": "nautilus-sampler"}
PEERS = tuple(_PACKAGES)


class _TimedLaw:
    """The model's law, with a count of its calls, their rows and their CPU time."""

    def __init__(self, task: Task) -> None:
        self._x, self.calls, self.rows, self.seconds = task.data, 0, 0, 0.0

    def __call__(self, theta: Tensor) -> Any:
        began = time.process_time()
        found = law(theta)
        self.calls, self.rows = self.calls + 1, self.rows + len(theta)
        self.seconds += time.process_time() - began
        return found

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        rows = torch.as_tensor(np.atleast_2d(theta), device="cpu")
        return self(rows).log_prob(self._x).sum(1).numpy()


def few_calls(budgets: Sequence[int], seeds: int, peers: Sequence[str]) -> pd.DataFrame:
    """Return a row for each run of ours, and for one run of each peer until it stops by itself."""
    if missing := [_PACKAGES[peer] for peer in peers if not find_spec(peer)]:
        raise ImportError(f"This comparison needs a peer: pip install {' '.join(missing)}")
    task = get_task("lynx_hare")
    assert task.data is not None
    reference = task.reference_posterior(task.data, _DRAWS)
    rows = [
        {"method": "sabc", "seed": seed} | _scored(_sabc, task, reference, budget, seed)
        for budget in budgets
        for seed in range(seeds)
    ]
    runs = {"pyvbmc": _pyvbmc, "nautilus": _nautilus}
    rows += [{"method": peer, "seed": 0} | _scored(runs[peer], task, reference) for peer in peers]
    return pd.DataFrame(rows)


@ignoring_warnings()
def _scored(run: Callable, task: Task, reference: Tensor, *options: int) -> dict[str, Any]:
    model, began = _TimedLaw(task), time.process_time()
    with seeded(0):
        draws, warned = run(task, model, *options)
    seconds = time.process_time() - began - model.seconds
    ratios = draws.std(0) / reference.std(0)
    gaps = stats.ks_2samp(draws.numpy(), reference.numpy(), method="asymp").statistic
    return {
        "simulations": model.rows,
        "calls": model.calls,
        "shift": float(((draws.mean(0) - reference.mean(0)).abs() / reference.std(0)).max()),
        "narrowest": float(ratios.min()),
        "widest": float(ratios.max()),
        "kolmogorov": float(gaps.max()),
        "warned": warned,
        "own_cpu_seconds": seconds,
    }


def _sabc(task: Task, model: _TimedLaw, budget: int, seed: int) -> tuple[Tensor, bool]:
    inference = SABC(
        task.prior, simulator=model, num_simulations=budget, seed=seed, show_progress_bars=False
    )
    result = inference.build_posterior().result(task.data)
    return result.sample((_DRAWS,), seed=0), bool(result.warnings)


def _pyvbmc(task: Task, model: _TimedLaw) -> tuple[Tensor, bool]:
    """It works on log θ, from the prior's median, with its central 68% as the plausible box."""
    from pyvbmc import VBMC

    def log_joint(logs: np.ndarray) -> float:
        theta = np.exp(np.atleast_2d(logs))
        log_prior = float(task.prior.log_prob(torch.as_tensor(theta, device="cpu")))
        return float(model.log_likelihood(theta)[0] + log_prior + logs.sum())

    logs = task.prior.sample((_DRAWS,)).double().log().numpy()
    low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84], 0, keepdims=True)
    unbounded = np.full_like(middle, np.inf)
    fit = VBMC(log_joint, middle, -unbounded, unbounded, low, high, options={"display": "off"})
    posterior, results = fit.optimize()
    draws = torch.as_tensor(posterior.sample(_DRAWS)[0], device="cpu").exp()
    return draws, not results["success_flag"]


def _nautilus(task: Task, model: _TimedLaw) -> tuple[Tensor, bool]:
    """It has 500 live points, and stops at an effective sample size of 1,000."""
    from nautilus import Sampler

    # The prior's parameters are independent, so many draws of each give its quantile function.
    ordered = task.prior.sample((200_000,)).double().sort(0).values.numpy().T
    levels = np.linspace(0, 1, ordered.shape[1])

    def from_cube(cube: np.ndarray) -> np.ndarray:
        columns = zip(np.moveaxis(cube, -1, 0), ordered, strict=True)
        return np.stack([np.interp(level, levels, values) for level, values in columns], -1)

    sampler = Sampler(
        from_cube, model.log_likelihood, len(ordered), n_live=500, vectorized=True, seed=0
    )
    has_ended = sampler.run(n_eff=1_000)
    points, log_weights, _ = sampler.posterior()
    weights = torch.as_tensor(log_weights, device="cpu").softmax(0)
    chosen = torch.multinomial(weights, _DRAWS, replacement=True)
    return torch.as_tensor(points, device="cpu")[chosen], not has_ended
