"""Whole runs, each in a new process: beside another version, on two cores, and as they grow.

The results are ratios within one call. They mean something only on an otherwise idle machine.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import cloudpickle
import pandas as pd
import psutil

from sbi_sabc import tasks
from sbi_sabc.benchmark import workloads
from sbi_sabc.benchmark.workloads import default_run, one_more_observation, workload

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


def in_new_process(job: Callable[[], dict], threads: int = 1, checkout: Path = _HERE) -> dict:
    """What the `job` gives under the package in that `checkout`, and the process's peak memory."""
    if not (checkout / "sbi_sabc" / "__init__.py").is_file():
        raise ValueError(f"{checkout} has no package sbi_sabc. Give the folder of a checkout.")
    settings = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
    settings["PYTHONPATH"] = str(checkout.absolute())
    with tempfile.TemporaryDirectory() as folder:
        path, log, peak = Path(folder, "job"), Path(folder, "log"), 0
        path.write_bytes(_by_value(job))
        with log.open("w") as out:
            command = [sys.executable, "-W", "ignore", "-c", _SCRIPT, str(path)]
            child = psutil.Popen(
                command, stdout=out, stderr=subprocess.STDOUT, cwd=folder, env=os.environ | settings
            )
        while (status := child.poll()) is None:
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
    peer: Path, models: Sequence[str], work: str, budget: int, seeds: int
) -> pd.DataFrame:
    """The mean CPU time on one thread, in turns with the version in the folder `peer`."""
    _compile(peer, _HERE)
    rows: list[dict[str, Any]] = []
    for name, seed in product(models, range(seeds)):
        job = partial(WORK[work], workload(name), budget, seed)
        own, other = (in_new_process(job, checkout=each)["cpu_seconds"] for each in (_HERE, peer))
        rows.append({"model": name, "seconds": own, "peer_seconds": other})
    table = pd.DataFrame(rows).groupby("model", sort=False, as_index=False).mean()
    table["ratio"] = table["seconds"] / table["peer_seconds"]
    mean = {"model": "geometric mean", "ratio": geometric_mean(table["ratio"])}
    return pd.concat([table, pd.DataFrame([mean])])


def cores(models: Sequence[str], budget: int) -> pd.DataFrame:
    """A default run on one thread and twice on two, and whether those two gave the same samples."""
    _compile(_HERE)
    rows = []
    for name in models:
        job = partial(default_run, workload(name), budget, 0)
        first, alone, second = (in_new_process(job, threads) for threads in (2, 1, 2))
        row = {"model": name, "one_core": alone["seconds"]}
        row["two_cores"] = (first["seconds"] + second["seconds"]) / 2
        rows.append(row | {"repeats": first["digest"] == second["digest"]})
    return pd.DataFrame(rows).eval("speed_up = one_core / two_cores")


def growth(budget: int) -> pd.DataFrame:
    """GARCH on 400 returns; with ten times as many of those; and with ten times the budget."""
    _compile(_HERE)
    cases = [("garch", budget), ("long_garch", budget), ("garch", 10 * budget)]
    table = pd.DataFrame(
        {"model": name, "budget": rows}
        | in_new_process(partial(default_run, workload(name), rows, 0))
        for name, rows in cases
    )[["model", "budget", "seconds", "megabytes"]]
    return table.assign(ratio=table["seconds"] / table["seconds"][0])
