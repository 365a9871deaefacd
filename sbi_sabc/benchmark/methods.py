"""One run of one method, counted and timed."""

import contextlib
import io
import time
from collections.abc import Callable
from typing import Any

import torch
from joblib.externals.loky import ProcessPoolExecutor
from torch import Tensor

from sbi_sabc.benchmark import baselines
from sbi_sabc.benchmark.baselines import NEURAL, Preset
from sbi_sabc.benchmark.store import Piece
from sbi_sabc.simulation.seeding import seeded

METHODS = ("sabc", "sabc_single", "sabc_multi", *NEURAL, "smc_abc")


def run_method(
    method: str,
    prior: Any,
    simulator: Callable,
    x_o: Tensor,
    budget: int,
    preset: Preset,
    seed: int,
    *,
    num_samples: int,
    statistics: Any,
) -> Piece:
    """The simulations and seconds that `method` takes, and its posterior samples."""
    rows = 0

    def simulate(theta: Tensor) -> Tensor:
        nonlocal rows
        rows += len(theta)
        return simulator(theta)

    start = time.perf_counter()
    with seeded(seed), contextlib.redirect_stdout(io.StringIO()):  # sbi prints as it trains
        if method in NEURAL:
            samples = baselines.neural(method, prior, simulate, x_o, budget, preset, num_samples)
        else:
            samples = baselines.smc_abc(prior, simulate, x_o, budget, preset, num_samples)
    return {"simulations": rows, "seconds": time.perf_counter() - start}, samples.detach().cpu()


def within(timeout: float | None, work: Callable[[], Piece]) -> Piece:
    """Do `work`. With a time limit, it runs in a process of its own, which can be stopped."""
    if timeout is None:
        return work()
    pool = ProcessPoolExecutor(1)
    try:
        pool.submit(_set_threads, torch.get_num_threads()).result()  # imports are not timed
        return pool.submit(work).result(timeout)
    finally:
        pool.shutdown(kill_workers=True)


def _set_threads(count: int) -> None:
    torch.set_num_threads(count)
