"""One run of one method, counted and timed."""

import contextlib
import io
import pickle
import time
from collections.abc import Callable
from typing import Any

import torch
from joblib.externals.loky import ProcessPoolExecutor
from torch import Tensor

from sbi_sabc.comparison import baselines
from sbi_sabc.comparison.baselines import NEURAL, Preset
from sbi_sabc.comparison.store import ScoredSamples
from sbi_sabc.diagnostics.result import Result
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation import pickling
from sbi_sabc.simulation.probe import PROBE_ROWS, probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator

METHODS = ("sabc", "sabc_single", "sabc_multi", *NEURAL, "smc_abc", "sabc_appended")


def sabc_options(method: str) -> dict[str, Any]:
    """The keywords that make `SABC` the default method or one of the paper's two."""
    if method == "sabc":
        return {}
    return {"refine": False, "statistics": "identity", "temperatures": method.removeprefix("sabc_")}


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
    device: str = "cpu",
) -> ScoredSamples:
    """The simulations and seconds that `method` takes, and its posterior samples."""
    start = time.perf_counter()
    if method == "sabc_appended":
        simulate = Batched(prior, simulator, seed)
        result = from_appended(prior, simulate, x_o.flatten(), budget, preset.rounds, seed, device)
        samples, rows = result.sample((num_samples,), seed=seed), simulate.rows
    elif method.startswith("sabc"):
        options = sabc_options(method)
        if options:
            options |= {"statistics": statistics, "num_particles": preset.num_particles}
        if options and preset.num_particles:  # the paper's budget counts updates
            options["max_sweeps"] = budget // preset.num_particles
        inference = SABC(
            prior,
            simulator=simulator,
            num_simulations=budget,
            seed=seed,
            device=device,
            show_progress_bars=False,
            **options,
        )
        result = inference.build_posterior().result(x_o)
        samples, rows = result.sample((num_samples,), seed=seed), result.num_simulations
    else:
        with seeded(seed), contextlib.redirect_stdout(io.StringIO()):  # sbi prints as it trains
            simulate, flat = Batched(prior, simulator, seed), Prior(prior).for_sbi()
            if method in NEURAL:
                samples = baselines.neural(
                    method, flat, simulate, x_o, budget, preset, num_samples, device
                )
            else:
                samples = baselines.smc_abc(flat, simulate, x_o, budget, preset, num_samples)
        rows = simulate.rows
    return {"simulations": rows, "seconds": time.perf_counter() - start}, samples.detach().cpu()


def from_appended(
    prior: Any,
    simulator: Callable,
    x_o: Tensor,
    budget: int,
    rounds: int,
    seed: int,
    device: str = "cpu",
) -> Result:
    """SABC without its simulator, through sbi's loop. Only the last round may warn."""
    inference, proposal = SABC(prior, device=device, seed=seed, show_progress_bars=False), None
    with seeded(seed + 1_000):
        theta = Prior(prior).for_sbi().sample((budget // rounds,))
        for remaining in reversed(range(rounds)):
            inference.append_simulations(theta, simulator(theta), proposal=proposal).train()
            proposal = inference.build_posterior().set_default_x(x_o)
            if remaining:
                with ignoring_warnings():
                    theta = proposal.sample((len(theta),)).cpu()
    assert proposal
    return proposal.result()


class Batched:
    """Any simulator that SABC takes, as a batched torch function that counts its rows.

    Finding its calling convention is not counted: that is our doing, not the other methods'.
    """

    def __init__(self, prior: Any, function: Callable, seed: int) -> None:
        self._simulator, self._seed, self.rows = Simulator(function), seed, 0
        self._simulator.begin_run()
        uniform = Prior(prior)
        with seeded():
            theta = uniform.space.to_theta(uniform.draws[:PROBE_ROWS])
            self.convention = probe(self._simulator, theta, seed).probe.convention

    def __call__(self, theta: Tensor) -> Tensor:
        with seeded():
            x = self._simulator(theta, self.convention, self._seed, self.rows)
        self.rows += len(theta)
        return x.reshape(len(theta), -1)


def within(timeout: float | None, work: Callable[[], ScoredSamples]) -> ScoredSamples:
    """Do `work`. With a time limit, it runs in a process of its own, which can be stopped."""
    if timeout is None:
        return work()
    pool = ProcessPoolExecutor(1)
    try:
        pool.submit(_set_threads, torch.get_num_threads()).result()  # imports are not timed
        return pool.submit(_do, pickling.for_workers(work)).result(timeout)
    finally:
        pool.shutdown(kill_workers=True)


def _do(pickled_work: bytes) -> ScoredSamples:
    return pickle.loads(pickled_work)()


def _set_threads(count: int) -> None:
    torch.set_num_threads(count)
