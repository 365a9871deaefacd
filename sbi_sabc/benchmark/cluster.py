"""How busy a run keeps its workers, if the simulator is slow and takes as long for every row."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd
from torch import Tensor

from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.calls import Job, Output
from sbi_sabc.simulation.dispatch import Recorder
from sbi_sabc.simulation.probe import PROBE_ROWS
from sbi_sabc.tasks.problems import ObservedTask, get_problem

_SLEEP, _LOCAL_WORKERS, _LOCAL_BUDGET = 0.25, 8, 1_000


class Wait(NamedTuple):
    """One request of the run, whose rows must all be back before it goes on."""

    rows: int
    seconds: float
    call_rows: int = 1  # that go to one worker together, as in a trial call of a batched simulator


def busy_share(waits: Sequence[Wait], workers: int) -> float:
    """Return Σ rows / (workers × Σ ⌈rows / workers⌉), with no trial call split among workers."""
    turns = sum(w.call_rows * math.ceil(w.rows / w.call_rows / workers) for w in waits)
    return sum(wait.rows for wait in waits) / (workers * turns)


@ignoring_warnings()
def waits_of(problem: ObservedTask, function: Callable, budget: int, **options: Any) -> list[Wait]:
    """Return the requests that a default run makes of the simulator `function`."""
    options |= {"num_simulations": budget, "seed": 0, "show_progress_bars": False}
    posterior = SABC(problem.task.prior, simulator=function, **options).build_posterior()
    simulator, waits = posterior._runs.setup.simulator, list[Wait]()
    assert simulator
    run, run_each = simulator.run, simulator.run_each

    def timed(job: Job, record: Recorder | None = None) -> Output:
        began, output, rows = time.perf_counter(), run(job, record), len(job.theta)
        is_trial = job.size == rows <= PROBE_ROWS + 1
        waits.append(Wait(rows, time.perf_counter() - began, rows if is_trial else 1))
        return output

    def timed_each(calls: list[Job], record: Recorder) -> list[Output]:
        began, outputs, size = time.perf_counter(), run_each(calls, record), calls[0].size
        waits.append(Wait(size * len(calls), time.perf_counter() - began, size))
        return outputs

    simulator.run, simulator.run_each = timed, timed_each  # type: ignore[method-assign]
    posterior.result(problem.x)
    return waits


def cluster(tasks: Sequence[str], budget: int) -> pd.DataFrame:
    """The formula for 100 and 1,000 workers; and beside a measurement, for a few local ones."""
    rows = []
    for name in tasks:
        problem = get_problem(name)
        waits = waits_of(problem, problem.task.simulator, budget)
        rows += [
            {"task": name, "budget": budget, "workers": count, "formula": busy_share(waits, count)}
            for count in (100, 1_000)
        ]
    return pd.DataFrame([*rows, _on_dask(tasks[0])])


def _on_dask(name: str) -> dict[str, Any]:
    from distributed import Client, LocalCluster

    problem = get_problem(name)
    simulator = problem.task.simulator

    def sleeping(theta: Tensor) -> Tensor:
        time.sleep(_SLEEP * len(theta))
        return simulator(theta)

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=_LOCAL_WORKERS, **options) as local, Client(local) as client:
        waits = waits_of(problem, sleeping, _LOCAL_BUDGET, client=client)[1:]  # the first loads
    asleep, waited = _SLEEP * sum(w.rows for w in waits), sum(w.seconds for w in waits)
    row = {"task": name, "budget": _LOCAL_BUDGET, "workers": _LOCAL_WORKERS}
    formula, measured = busy_share(waits, _LOCAL_WORKERS), asleep / (_LOCAL_WORKERS * waited)
    return row | {"formula": formula, "measured": measured}
