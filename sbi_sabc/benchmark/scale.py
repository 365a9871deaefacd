"""Time and memory as particles, sweeps, parameters, statistics and the budget grow."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import pandas as pd
import psutil
import torch
from torch import Tensor

from sbi_sabc.benchmark.methods import within
from sbi_sabc.benchmark.store import Piece
from sbi_sabc.inference import SABC

_PAPER = {"refine": False, "num_simulations": 10**9}
CASES: dict[str, tuple[int, int, dict[str, Any]]] = {
    "10^4 particles, 100 sweeps": (2, 2, _PAPER | {"num_particles": 10**4, "max_sweeps": 100}),
    "10^5 particles, 100 sweeps": (2, 2, _PAPER | {"num_particles": 10**5, "max_sweeps": 100}),
    "10^6 particles, 100 sweeps": (2, 2, _PAPER | {"num_particles": 10**6, "max_sweeps": 100}),
    "10^4 particles, 10,000 sweeps": (2, 2, _PAPER | {"num_particles": 10**4, "max_sweeps": 10**4}),
    "defaults, 10 parameters": (10, 10, {}),
    "defaults, 30 parameters": (30, 30, {}),
    "defaults, 100 parameters": (100, 100, {}),
    "defaults, 1,000 statistics": (2, 1_000, {}),
    "identity, 1,000 statistics": (2, 1_000, {"statistics": "identity"}),
    "defaults, 10^3 simulations": (2, 2, {"num_simulations": 10**3}),
    "defaults, 10^7 simulations": (2, 2, {"num_simulations": 10**7}),
}


def scale() -> pd.DataFrame:
    """Each case in a new process. The model is Gaussian, so the true posterior sd is known."""
    rows = [
        {"case": name} | within(3_600, partial(measure, *case))[0] for name, case in CASES.items()
    ]
    return pd.DataFrame(rows)


def measure(d: int, k: int, options: dict[str, Any]) -> Piece:
    """d standard normal parameters, each seen k / d times with noise; and the peak memory."""

    def simulator(theta: Tensor) -> Tensor:
        mean = theta.repeat(1, k // d)
        return mean + 0.3 * (k / d) ** 0.5 * torch.randn_like(mean)

    prior = torch.distributions.Normal(torch.zeros(d), torch.ones(d))
    posterior = SABC(
        prior, simulator=simulator, seed=0, show_progress_bars=False, **options
    ).build_posterior()
    process, began = psutil.Process(), time.perf_counter()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(posterior.sample, (10_000,), torch.full((k,), 0.5))
        while wait([future], 0.02).not_done:
            peak = max(peak, process.memory_info().rss)
    draws = future.result()
    row = {"seconds": time.perf_counter() - began, "megabytes": (peak - before) / 1e6}
    return row | {"sd_ratio": float(draws.std(0).mean()) * (1 + 1 / 0.3**2) ** 0.5}, draws
