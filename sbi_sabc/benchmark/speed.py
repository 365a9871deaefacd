"""Speeds, as ratios within one run. They mean something only on an otherwise idle machine."""

import contextlib
import io
import json
import shlex
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from sbi.diagnostics import check_sbc, run_sbc
from sbi.diagnostics.lc2st import LC2ST
from sbi.inference import NPE_C
from torch import Tensor

from sbi_sabc.comparison.baselines import NoTracker
from sbi_sabc.comparison.methods import sabc_options
from sbi_sabc.inference import SABC
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks import get_task
from sbi_sabc.tasks.problems import get_problem

_JRNMM = """
import json, time, jax, jax.numpy as jnp, jrnmm
n, times = 2048, []
start = jnp.array([0.08, 18, 15, -0.5, 0, 0])
values = [jnp.full(n, value) for value in (135.0, 220.0, 2000.0, 0.0)]
run = jax.jit(lambda key: jrnmm.simulate(key, 1 / 512, 10.0, start, *values))
for seed in range(4):
    began = time.perf_counter()
    run(jax.random.PRNGKey(seed)).block_until_ready()
    times.append(time.perf_counter() - began)
print(json.dumps({"seconds_each": sorted(times[1:])[1] / n}))
"""


def _warm_seconds(work: Callable[[], Any]) -> float:
    """The median of three calls, after one to warm up."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def _ask(command: list[str]) -> dict[str, Any]:
    """The JSON on the last line of a peer's output."""
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ValueError(f"The peer failed:\n{done.stderr[-2_000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def sweep(peer: str | None = None, device: str = "cpu", sweeps: int = 1_000) -> pd.DataFrame:
    """The paper's algorithm with 10,000 particles, from the constructor to the result.

    `peer` is a command that takes a task, --x, --temperatures and --sweeps, and prints
    "warm_seconds" and "final_energies" as JSON.
    """
    rows = []
    for name in ("two_moons", "distractors"):
        for temperatures in ("single", "multi"):
            problem = get_problem(name)
            runs = [_timed_sweeps(problem, temperatures, sweeps, seed, device) for seed in range(6)]
            table = pd.DataFrame(runs[1:])
            row = {"task": name, "temperatures": temperatures} | table.median().to_dict()
            row["energy_sd"] = table["energy"].std()
            if peer:
                options = "--temperatures", temperatures, "--sweeps", str(sweeps), "--x"
                found = _ask([*shlex.split(peer), name, *options, *(f"{v:f}" for v in problem.x)])
                row["peer_seconds"] = found["warm_seconds"]
                row["speed_up"] = found["warm_seconds"] / row["seconds"]
                row["peer_energy"] = float(torch.tensor(found["final_energies"]).mean())
            rows.append(row)
    return pd.DataFrame(rows)


def _timed_sweeps(problem: Any, temperatures: str, sweeps: int, seed: int, device: str) -> dict:
    inside = 0.0

    def simulator(theta: Tensor) -> Tensor:
        nonlocal inside
        began = time.perf_counter()
        x = problem.task.simulator(theta)
        inside += time.perf_counter() - began
        return x

    options: dict[str, Any] = sabc_options(f"sabc_{temperatures}") | {
        "seed": seed,
        "device": device,
    }
    options |= {"num_particles": 10_000, "max_sweeps": sweeps, "num_simulations": 10**9}
    began = time.perf_counter()
    inference = SABC(problem.task.prior, simulator=simulator, show_progress_bars=False, **options)
    energy = float(inference.build_posterior().result(problem.x).energies.mean())
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "own_over_simulator": seconds / inside - 1, "energy": energy}


def calibration(task: str, methods: Sequence[str]) -> pd.DataFrame:
    """Training on 10^4 prior draws; SBC on 200 observations; and L-C2ST's 10,000 posterior draws.

    L-C2ST's classifiers cost the same for any method, so their time is left out.
    """
    model, rows = get_task(task), []
    with seeded(0):
        theta = model.prior.sample((20_200,))
        x = model.simulator(theta)
    for method in methods:
        with seeded(0), contextlib.redirect_stdout(io.StringIO()):
            quiet: dict[str, Any] = {"show_progress_bars": False}
            trainer = (
                SABC(model.prior, **quiet)
                if method == "sabc"
                else NPE_C(model.prior, tracker=NoTracker(), **quiet)
            )
            times = [time.perf_counter()]
            trainer.append_simulations(theta[:10_000], x[:10_000]).train()
            posterior = trainer.build_posterior()
            times.append(time.perf_counter())
            ranks, average = run_sbc(theta[-200:], x[-200:], posterior, show_progress_bar=False)
            times.append(time.perf_counter())
            draws = posterior.sample_batched((1,), x[10_000:-200], **quiet)[0]
            times.append(time.perf_counter())
            local = LC2ST(theta[10_000:-200], x[10_000:-200], draws, num_trials_null=20)
            local.train_under_null_hypothesis(verbosity=0)
            local.train_on_observed_data(verbosity=0)
            own = posterior.sample((10_000,), x[-1:], **quiet)
            row: dict[str, Any] = dict(
                zip(("training", "sbc", "lc2st"), np.diff(times), strict=True)
            )
            row["sbc_p"] = float(check_sbc(ranks, theta[-200:], average)["ks_pvals"].min())
            rows.append({"method": method} | row | {"lc2st_p": local.p_value(own, x[-1])})
    return pd.DataFrame(rows)


def kernels(peer: str | None = None) -> pd.DataFrame:
    """Microseconds for one raw series. `peer` is a Python that has the package jrnmm."""
    rows = []
    for name in ("solar_dynamo", "jansen_rit"):
        row: dict[str, Any] = {"task": name}
        for backend in ("numba", "torch"):
            task = get_task(name, backend=backend)
            assert task.series
            with seeded(0):
                work = partial(task.series, task.prior.sample((4_096,)))
                row[backend] = _warm_seconds(work) / 4_096 * 1e6
        row["over_torch"] = row["torch"] / row["numba"]
        if peer and name == "jansen_rit":
            row["jrnmm"] = _ask([*shlex.split(peer), "-c", _JRNMM])["seconds_each"] * 1e6
            row["over_jrnmm"] = row["jrnmm"] / row["numba"]
        rows.append(row)
    return pd.DataFrame(rows)


def workers(budget: int = 2_000) -> pd.DataFrame:
    """A simulator that computes for 10 ms, on one and two workers; a first run starts the pool."""

    def simulator(theta: Tensor) -> Tensor:
        (first, second), end = theta.reshape(2), time.process_time() + 0.01
        while time.process_time() < end:
            pass
        return torch.stack([first, second]) + 0.1 * torch.randn(2)

    rows = []
    for count in (1, 2):
        prior = get_task("two_moons").prior
        inference = SABC(
            prior,
            simulator=simulator,
            num_simulations=budget,
            num_workers=count,
            seed=0,
            show_progress_bars=False,
        )
        row: dict[str, float] = {"workers": count}
        for run, x in (("first_seconds", [0.0, 0.0]), ("seconds", [0.1, 0.1])):
            began = time.perf_counter()
            inference.sample((1,), x)
            row[run] = time.perf_counter() - began
        rows.append(row)
    table = pd.DataFrame(rows)
    return table.assign(speed_up=table["seconds"][0] / table["seconds"])
