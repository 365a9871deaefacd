"""One table of accuracy, verdict and CPU time, on every problem that has a reference posterior."""

import itertools
import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import ks_2samp
from torch import Tensor

from sbi_sabc.benchmark.misfits import MISFITS
from sbi_sabc.benchmark.raw_problems import LARGE, RAW_PROBLEMS
from sbi_sabc.benchmark.wide_priors import WIDE_PROBLEMS
from sbi_sabc.comparison.scores import moment_errors
from sbi_sabc.comparison.store import ScoredSamples, remembered
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.problems import get_problem

SBIBM = "two_moons gaussian_mixture slcp gaussian_linear sir_sbibm lotka_volterra".split()
_MOST_SHIFT, _WIDTHS = 0.3, (0.85, 1.25)  # within which a posterior counts as right
_TRIALS_IN_A_BUDGET = 100  # an observation of more trials gets a larger budget, in proportion


class ScoredProblem(NamedTuple):
    """A problem, and draws (n, d) from its true posterior."""

    prior: Any
    simulator: Callable[[Tensor], Tensor]
    x: Tensor
    reference: Tensor


def problems(module: str | None, data: Path | None) -> dict[str, Callable[[], tuple]]:
    """Return a function that builds each problem, by name.

    Args:
        module: The name of a module whose `PROBLEMS` are further such functions.
        data: The folder with sbibm's observations and reference posteriors.
    """
    found = dict(import_module(module).PROBLEMS) if module else {}
    found |= {name: partial(_raw, name) for name in RAW_PROBLEMS if name not in LARGE}
    found |= {name: partial(_raw, name) for name in WIDE_PROBLEMS}
    # The contaminated sample has one best parameter, and no reference posterior.
    found |= {name: partial(MISFITS[name], data) for name in MISFITS if name != "contaminated"}
    return found | {name: partial(_sbibm, name, data) for name in SBIBM}


def _raw(name: str) -> ScoredProblem:
    problem = (RAW_PROBLEMS | WIDE_PROBLEMS)[name]
    x = problem.observation(1)
    return ScoredProblem(problem.prior, problem.simulator, x, problem.reference(x))


def _sbibm(name: str, data: Path | None) -> ScoredProblem:
    problem = get_problem(name, 1, data)
    reference = problem.reference()
    if reference is None:
        raise ValueError(f"The reference posterior of {name} is sbibm's. Pass --data.")
    return ScoredProblem(problem.task.prior, problem.task.simulator, problem.x, reference)


def scoreboard(
    names: Sequence[str],
    budgets: Sequence[int],
    methods: Sequence[str],
    seeds: Sequence[int],
    module: str | None = None,
    data: Path | None = None,
    out: Path | None = None,
) -> pd.DataFrame:
    """Return a row for each run with default settings. With `out`, finished runs are kept."""
    known = problems(module, data)
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"There is no problem {unknown[0]!r}. Choose among {', '.join(known)}.")
    rows = []
    for seed, budget, method, name in itertools.product(seeds, budgets, methods, names or known):
        run = partial(_run, known[name], budget, method, seed)
        row = remembered(out, f"scoreboard-{name}-{budget}-{method}-{seed}", {}, run)[0]
        rows.append({"problem": name, "budget": budget, "method": method, "seed": seed} | row)
    return pd.DataFrame(rows)


@ignoring_warnings()
def _run(build: Callable[[], tuple], budget: int, method: str, seed: int) -> ScoredSamples:
    with seeded(0):
        prior, simulator, x, reference = build()
        has_trials = x.numel() > simulator(prior.sample((2,)).reshape(2, -1))[0].numel()
    if has_trials:
        budget = budget * max(len(x), _TRIALS_IN_A_BUDGET) // _TRIALS_IN_A_BUDGET
    options: dict[str, Any] = {"seed": seed, "show_progress_bars": False}
    began = time.process_time()
    if method == "sabc_appended":
        with seeded(seed):
            theta = prior.sample((budget,))
            inference = SABC(prior, **options).append_simulations(theta, simulator(theta))
    else:
        inference = SABC(prior, simulator=simulator, num_simulations=budget, **options)
    result = inference.build_posterior().result(x)
    seconds = time.process_time() - began
    draws = result.sample((10_000,), seed=0)
    row: dict[str, Any] = moment_errors(draws, reference.mean(0), reference.std(0))
    has_width = _WIDTHS[0] <= row["narrowest"] and row["widest"] <= _WIDTHS[1]
    gaps = ks_2samp(draws.numpy(), reference.numpy(), method="asymp").statistic
    row |= {
        "kolmogorov": float(gaps.max()),
        "right": has_width and row["shift"] <= _MOST_SHIFT,
        "warned": not result._verdict.is_sound,
        "cpu_seconds": seconds,
    }
    return row | _stated_against_true(result.summary(), draws, reference), draws


def _stated_against_true(stated: pd.DataFrame, draws: Tensor, reference: Tensor) -> dict[str, Any]:
    """Return each parameter's true and stated errors, in true sds, and how well they agree.

    The reference has a Monte Carlo error of its own, which counts with the stated one.
    """
    sd, noise = reference.std(0).double().numpy(), len(reference) ** -0.5
    true = (draws.mean(0) - reference.mean(0)).abs().double().numpy() / sd
    true_sd = abs(draws.std(0).double().numpy() / sd - 1)
    error, sd_error = stated["error"].to_numpy() / sd, stated["sd_error"].to_numpy() / sd
    ratios, sd_ratios = true / np.hypot(error, noise), true_sd / np.hypot(sd_error, noise)
    return {
        "error": float(error.max()),
        "covered": float((ratios <= 2).mean()),
        "sd_covered": float((sd_ratios <= 2).mean()),
        "worst_ratio": float(ratios.max()),
        "by_parameter": np.stack([true, error, true_sd, sd_error], 1).tolist(),
    }
