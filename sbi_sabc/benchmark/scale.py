"""Time and memory as particles, sweeps, parameters, statistics and the budget grow."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import pandas as pd
import psutil
import torch
from torch import Tensor

from sbi_sabc.comparison.methods import within
from sbi_sabc.comparison.scores import moment_errors
from sbi_sabc.comparison.store import ScoredSamples
from sbi_sabc.inference import SABC

_PAPER = {"refine": False, "num_simulations": 10**9}
_NOISE = 0.3
# Parameters, statistics, whether the model is bent, and the keywords of SABC.
CASES: dict[str, tuple[int, int, bool, dict[str, Any]]] = {
    "particles_1e4": (2, 2, False, _PAPER | {"num_particles": 10**4, "max_sweeps": 100}),
    "particles_1e6": (2, 2, False, _PAPER | {"num_particles": 10**6, "max_sweeps": 100}),
    "sweeps_1e4": (2, 2, False, _PAPER | {"num_particles": 10**4, "max_sweeps": 10**4}),
    "parameters_30": (30, 30, False, {}),
    "parameters_100": (100, 100, False, {}),
    "parameters_100_bent": (100, 100, True, {}),
    "statistics_1000": (2, 1_000, False, {}),
    "simulations_1e7": (2, 2, False, {"num_simulations": 10**7}),
}


def scale(cases: Sequence[str] = tuple(CASES)) -> pd.DataFrame:
    """Each case in a new process, beside its true posterior."""
    rows = [{"case": name} | within(3_600, partial(measure, *CASES[name]))[0] for name in cases]
    return pd.DataFrame(rows)


def measure(d: int, k: int, is_bent: bool, options: dict[str, Any]) -> ScoredSamples:
    """d standard normal parameters, each seen k / d times with noise; and the peak memory.

    A bent model sees θ + sin θ in the place of θ.
    """

    def mean(theta: Tensor) -> Tensor:
        return theta + theta.sin() if is_bent else theta

    def simulator(theta: Tensor) -> Tensor:
        x = mean(theta).repeat(1, k // d)
        return x + _NOISE * (k / d) ** 0.5 * torch.randn_like(x)

    x_o, grid = torch.linspace(-1.5, 1.5, d), torch.linspace(-5, 5, 4_001)
    weights = (-(grid**2) / 2 - (x_o[:, None] - mean(grid)) ** 2 / (2 * _NOISE**2)).softmax(1)
    centre = weights @ grid
    sd = (weights @ grid**2 - centre**2).sqrt()
    prior = torch.distributions.Normal(torch.zeros(d), torch.ones(d))
    posterior = SABC(
        prior, simulator=simulator, seed=0, show_progress_bars=False, **options
    ).build_posterior()
    process, began = psutil.Process(), time.perf_counter()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(posterior.sample, (10_000,), x_o.repeat(k // d))
        while wait([future], 0.02).not_done:
            peak = max(peak, process.memory_info().rss)
    draws = future.result()
    row = {"seconds": time.perf_counter() - began, "megabytes": (peak - before) / 1e6}
    return row | moment_errors(draws, centre, sd), draws
