"""Whole runs in new processes: beside another version or NPE, on two cores, and as they grow.

The results are ratios within one call. They mean something only on an otherwise idle machine.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import cloudpickle
import pandas as pd
import psutil

from sbi_sabc import tasks
from sbi_sabc.benchmark import workloads
from sbi_sabc.benchmark.workloads import (
    default_run,
    from_prior_draws,
    npe_training,
    one_more_observation,
    workload,
)

MODELS = "sir_sbibm", "influenza", "queue", "lynx_hare", "garch"
WORK = {"run": default_run, "observation": one_more_observation}
_HERE = Path(__file__).parents[2]
_SCRIPT = "import json, pickle, sys; print(json.dumps(pickle.load(open(sys.argv[1], 'rb'))()))"


def _by_value(job: Callable) -> bytes:
    for module in (tasks, workloads):
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    finally:
        for module in (tasks, workloads):
            cloudpickle.unregister_pickle_by_value(module)


def in_new_process(
    job: Callable[[], dict], threads: int = 1, checkout: Path = _HERE, timeout: float = math.inf
) -> dict:
    """Return what the `job` gives under the package in that `checkout`, and the peak memory.

    Raises:
        TimeoutError: If the process is still running after `timeout` seconds. It is then killed.
    """
    if not (checkout / "sbi_sabc" / "__init__.py").is_file():
        raise ValueError(f"{checkout} has no package sbi_sabc. Give the folder of a checkout.")
    settings = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    # The job may come from a module of the user's, which has to be found there too.
    settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, [str(checkout), *sys.path]))
    deadline = time.perf_counter() + timeout
    with tempfile.TemporaryDirectory() as folder:
        path, log, peak = Path(folder, "job"), Path(folder, "log"), 0
        path.write_bytes(_by_value(job))
        with log.open("w") as out:
            command = [sys.executable, "-W", "ignore", "-c", _SCRIPT, str(path)]
            child = psutil.Popen(
                command, stdout=out, stderr=subprocess.STDOUT, cwd=folder, env=os.environ | settings
            )
        while (status := child.poll()) is None:
            if time.perf_counter() > deadline:
                child.kill()
                child.wait()
                raise TimeoutError
            with suppress(psutil.Error):  # it has just ended
                peak = max(peak, child.memory_info().rss)
            time.sleep(0.05)
        text = log.read_text(errors="replace")
    if status:
        raise ValueError(f"The run under {checkout} failed:\n{text[-2_000:]}")
    return json.loads(text.splitlines()[-1]) | {"megabytes": peak / 1e6}


def _compile(*checkouts: Path) -> None:
    """Influenza needs every kernel, and compiling those must not be timed."""
    for checkout in checkouts:
        in_new_process(partial(default_run, workload("influenza"), 2_000, 0), checkout=checkout)


def against_checkout(
    peer: Path, models: Sequence[str], work: str, budget: int, seeds: int, module: str | None
) -> pd.DataFrame:
    """The mean CPU time on one thread, in turns with the version in the folder `peer`."""
    _compile(peer, _HERE)
    rows: list[dict[str, Any]] = []
    for name, seed in product(models, range(seeds)):
        job = partial(WORK[work], workload(name, module), budget, seed)
        own, other = (in_new_process(job, checkout=each)["cpu_seconds"] for each in (_HERE, peer))
        rows.append({"model": name, "seconds": own, "peer_seconds": other})
    table = pd.DataFrame(rows).groupby("model", sort=False, as_index=False).mean()
    return _with_mean(table.eval("ratio = seconds / peer_seconds"), "ratio")


def _with_mean(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """Return the table with a last row that has the geometric mean of these columns."""
    means = {column: geometric_mean(table[column]) for column in columns}
    return pd.concat([table, pd.DataFrame([{"model": "geometric mean"} | means])])


def against_npe(
    tasks: Sequence[str], budget: int, timeout: float | None, module: str | None
) -> pd.DataFrame:
    """Return our seconds on NPE's own prior draws, and with the simulator, beside its training's.

    If that is stopped by the `timeout`, the speed-ups are lower bounds.
    """
    _compile(_HERE)
    rows = []
    for name in tasks:
        arguments = workload(name, module), budget, 0
        row: dict[str, Any] = {"model": name}
        for column, work in (("same_draws", from_prior_draws), ("simulator", default_run)):
            row[column] = in_new_process(partial(work, *arguments))["seconds"]
        try:
            npe = in_new_process(partial(npe_training, *arguments), timeout=timeout or math.inf)
            rows.append(row | {"npe": npe["seconds"], "npe_finished": True})
        except TimeoutError:
            rows.append(row | {"npe": timeout, "npe_finished": False})
    table = pd.DataFrame(rows).eval("speed_up = npe / same_draws")
    table = table.eval("with_simulator = npe / simulator")
    return _with_mean(table, "speed_up", "with_simulator")


def cores(models: Sequence[str], budget: int, module: str | None) -> pd.DataFrame:
    """A default run on one thread and twice on two, and whether those two gave the same samples."""
    _compile(_HERE)
    rows = []
    for name in models:
        job = partial(default_run, workload(name, module), budget, 0)
        first, alone, second = (in_new_process(job, threads) for threads in (2, 1, 2))
        row = {"model": name, "one_core": alone["seconds"]}
        row["two_cores"] = (first["seconds"] + second["seconds"]) / 2
        rows.append(row | {"repeats": first["digest"] == second["digest"]})
    return _with_mean(pd.DataFrame(rows).eval("speed_up = one_core / two_cores"), "speed_up")


def growth(budget: int) -> pd.DataFrame:
    """Return the time and the memory of runs with ten times as much of one thing.

    More trials also get ten times the budget, since a run needs some simulations for each.
    """
    _compile(_HERE)

    @cache
    def run(name: str, rows: int) -> dict:
        return in_new_process(partial(default_run, workload(name), rows, 0))

    pairs = {
        "rows": (("garch", budget), ("garch", 10 * budget)),
        "columns": (("garch", budget), ("long_garch", budget)),
        "trials": (("trials", budget), ("many_trials", 10 * budget)),
        "parameters": (("parameters", budget), ("many_parameters", budget)),
    }
    table = pd.DataFrame(
        {
            "ten_times_the": what,
            "seconds_before": run(*small)["seconds"],
            "seconds": run(*large)["seconds"],
            "megabytes": run(*large)["megabytes"],
        }
        for what, (small, large) in pairs.items()
    )
    return table.eval("ratio = seconds / seconds_before")
