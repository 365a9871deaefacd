"""What the annealing contributes: the default run with several shares of the budget for it."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_sabc import thresholds
from sbi_sabc.benchmark.raw_problems import RawProblem, independent
from sbi_sabc.comparison.metrics import c2st
from sbi_sabc.comparison.store import ScoredSamples, remembered
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings


def _with_noise(end: float, truth: list[float], mean: Callable, sd: float, size: int) -> RawProblem:
    def law(*theta: Tensor) -> torch.distributions.Normal:
        return torch.distributions.Normal(mean(torch.cat(theta, 1)), sd)

    return independent([-end] * 2, [end] * 2, truth, law, (size,))


_PROBLEMS = {
    "distant_modes": _with_noise(20, [15.0, 12.0], lambda t: t.abs() + 0.2 * t, 0.1, 2),
    "narrow": _with_noise(2, [1.0, 0.0], lambda t: t + t**3, 3e-3, 2),
    "wavy": _with_noise(5, [2.0, -1.0], lambda t: torch.cat([(2 * t).sin(), t / 20], 1), 0.1, 4),
    "misfit": _with_noise(2, [0.0, 0.0], lambda t: t.repeat(1, 3), 0.1, 6),
}


def annealing(shares: Sequence[float], budget: int, seeds: int, out: Path | None) -> pd.DataFrame:
    """The mean over the seeds. The misfit has one statistic off by 10 noise sds."""
    rows = []
    for name, share, seed in tqdm(list(itertools.product(_PROBLEMS, shares, range(seeds)))):
        work = partial(_run, name, share, budget, seed)
        row = remembered(out, f"annealing-{name}-{share}-{budget}-{seed}", {}, work)[0]
        rows.append({"problem": name, "share": share} | row)
    return pd.DataFrame(rows).groupby(["problem", "share"], sort=False).mean().reset_index()


@ignoring_warnings()
def _run(name: str, share: float, budget: int, seed: int) -> ScoredSamples:
    problem = _PROBLEMS[name]
    x = problem.observation(seed)
    x[-1] += name == "misfit"
    inference = SABC(
        problem.prior,
        simulator=problem.simulator,
        num_simulations=budget,
        seed=seed,
        show_progress_bars=False,
    )
    with mock.patch.object(thresholds, "ANNEALING_SHARE", share):
        result = inference.build_posterior().result(x)
    exact = problem.reference(x)
    draws = result.sample((len(exact),), seed=seed)
    return {"c2st": c2st(exact, draws), "warned": bool(result.warnings)}, draws
