"""SABC against reference posteriors, and against the true parameters of synthetic data."""

import itertools
import time
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_sabc.comparison.methods import from_appended, sabc_options
from sbi_sabc.comparison.metrics import c2st, h_min, mmd
from sbi_sabc.comparison.scores import error
from sbi_sabc.comparison.store import ScoredSamples, remembered
from sbi_sabc.diagnostics.result import Result
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.observation import digest
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.statistics.learners import Infomax, SliceInfomax, VariationalInfomax
from sbi_sabc.tasks import get_task
from sbi_sabc.tasks.problems import ObservedTask, get_problem

STATISTICS = {
    "identity": "identity",
    "variational": VariationalInfomax(),
    "slice": SliceInfomax(),
    "critic": Infomax(),
    "distance_correlation": Infomax(objective="distance_correlation"),
}
LEVELS = (0.5, 0.9, 0.95)


@lru_cache(1)
def _amortised(name: str, budget: int, seed: int) -> SABCPosterior:
    """One training serves all observations of a task."""
    task = get_task(name)
    inference = SABC(task.prior, seed=seed, show_progress_bars=False)
    with seeded(seed + 1_000):
        theta = task.prior.sample((budget,))
        return inference.append_simulations(theta, task.simulator(theta)).build_posterior()


@ignoring_warnings()
def _run(
    problem: ObservedTask,
    method: str,
    budget: int,
    seed: int,
    appended: int = 0,
    rounds: int = 1,
    **options: Any,
) -> Result:
    if method == "sabc_appended":
        task = problem.task
        if rounds == 1:
            return _amortised(task.name, budget, seed).result(problem.x)
        return from_appended(task.prior, task.simulator, problem.x, budget, rounds, seed)
    task, options = problem.task, sabc_options(method) | {k: v for k, v in options.items() if v}
    inference = SABC(
        task.prior,
        simulator=task.simulator,
        num_simulations=budget,
        seed=seed,
        show_progress_bars=False,
        **options,
    )
    if appended:
        with seeded(seed + 1_000):
            theta = task.prior.sample((appended,))
            inference.append_simulations(theta, task.simulator(theta))
    return inference.build_posterior().result(problem.x)


def accuracy(
    tasks: Sequence[str],
    budgets: Sequence[int],
    methods: Sequence[str],
    observations: Sequence[int],
    *,
    statistics: str | None = None,
    num_particles: int | None = None,
    appended: int = 0,
    rounds: int = 1,
    data: Path | None = None,
    out: Path | None = None,
) -> pd.DataFrame:
    """A row for each run. The paper's methods are scored by their raw particles, if 10,000."""

    def score(problem: ObservedTask, method: str, budget: int) -> ScoredSamples:
        learner = STATISTICS[statistics] if statistics else None
        began, options = time.perf_counter(), {"num_particles": num_particles}
        result = _run(problem, method, budget, 0, appended, rounds, statistics=learner, **options)
        seconds = time.perf_counter() - began
        is_raw = result.adjustment is None and len(result.particles) >= 10_000
        draws = result.particles if is_raw else result.sample((10_000,), seed=0)
        reference = problem.reference()
        if reference is None:
            raise ValueError(f"The task {problem.task.name} has no reference posterior.")
        return {
            "c2st": c2st(reference, draws),
            "mmd": mmd(reference, draws),
            "h_min": h_min(reference, draws),
            "sd_ratio": float((draws.std(0) / reference.std(0)).mean()),
            "outliers": _outliers(reference, draws),
            "mass_above_zero": float((draws[:, 0] > 0).float().mean()),
            "energy": float(result.energies.mean()),
            "seconds": seconds,
            "warned": result.verdict in result.warnings,
        }, draws

    rows = []
    for budget, name, method, number in tqdm(
        list(itertools.product(budgets, tasks, methods, observations))
    ):
        problem = get_problem(name, number, data)
        key = {"task": name, "method": method, "budget": budget, "observation": number}
        parts = *key.values(), statistics, num_particles, appended, rounds > 1 and rounds
        piece = "-".join(str(part) for part in parts if part)
        work = partial(score, problem, method, budget)
        rows.append(key | remembered(out, piece, {"observation": digest(problem.x)}, work)[0])
    return pd.DataFrame(rows)


def published(data: Path | None) -> pd.DataFrame:
    """sbibm's mean C2ST for each task, budget and algorithm, if `data` holds its tables."""
    names = "published_results.csv", "published_results_gaussian_mixture_rerun.csv"
    paths = [data / "sbibm" / name for name in names] if data else []
    tables = [pd.read_csv(path) for path in paths if path.exists()]
    if not tables:
        return pd.DataFrame(columns=["task", "budget", "algorithm", "C2ST"])
    rerun = tables[0].task.isin(tables[-1].task) & (len(tables) > 1)
    table = pd.concat([tables[0][~rerun], *tables[1:]]).replace({"task": {"sir": "sir_sbibm"}})
    table["budget"] = table.num_simulations.map({"10³": 10**3, "10⁴": 10**4, "10⁵": 10**5})
    return table.groupby(["task", "budget", "algorithm"], as_index=False)["C2ST"].mean()


def _outliers(reference: Tensor, draws: Tensor) -> float:
    """The share of draws outside the ellipsoid that holds 99.9% of the reference."""
    mean, precision = (
        reference.double().mean(0),
        torch.atleast_2d(reference.double().T.cov()).inverse(),
    )
    own, other = ((((z - mean) @ precision) * (z - mean)).sum(1) for z in (reference, draws))
    return float((other > own.quantile(0.999)).float().mean())


def coverage(
    tasks: Sequence[str],
    budget: int,
    methods: Sequence[str],
    count: int,
    out: Path | None = None,
    skip: int = 0,
) -> pd.DataFrame:
    """For `count` truths from the prior, after the first `skip`: how often regions cover them.

    A region is one of highest density in all parameters; an interval is central, in one. The
    width is the median posterior sd over the prior's, and the error is that of `compare`.
    """

    def score(name: str, method: str, number: int) -> ScoredSamples:
        task = get_task(name)
        truth, x = task.observation(1_000 + number)
        result, prior_sd = (
            _run(ObservedTask(task, x), method, budget, number),
            Prior(task.prior).draws.std(0),
        )
        draws = result.sample((4_000,), seed=number)
        rank = float((result.log_prob(draws) > result.log_prob(truth)).float().mean())
        row: dict[str, Any] = {f"region_{level:.0%}": rank < level for level in LEVELS}
        row |= {"error": error(draws, truth, prior_sd), "misfit_alarms": bool(result.misfit.names)}
        return row, torch.stack([(draws < truth).float().mean(0), draws.std(0) / prior_sd])

    rows = []
    for name, method in itertools.product(tasks, methods):
        pieces = [
            remembered(
                out, f"coverage-{name}-{method}-{budget}-{i}", {}, partial(score, name, method, i)
            )
            for i in tqdm(range(skip, skip + count), f"{name}, {method}")
        ]
        ranks, widths = torch.stack([piece[1] for piece in pieces], 1)
        row = {"task": name, "method": method, "truths": count}
        row |= pd.DataFrame([piece[0] for piece in pieces]).mean().to_dict()
        inside = float(((ranks - 0.5).abs() <= 0.475).float().mean())
        rows.append(row | {"interval_95%": inside, "width": float(widths.quantile(0.5))})
    return pd.DataFrame(rows)
