"""Observations that their model cannot have made, against the posterior given the other values."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.benchmark.raw_problems import independent
from sbi_sabc.comparison.scores import moment_errors
from sbi_sabc.comparison.store import ScoredSamples, remembered
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.problems import get_problem

_WEIBULL_SHAPE = 0.789  # that fits the contaminated sample best (Kelly et al. 2026)


class Case(NamedTuple):
    prior: Any
    simulator: Callable[[Tensor], Tensor]
    x: Tensor
    reference: Tensor  # draws from the right posterior, or one point that it should cover


def _large_variance(data: Path | None) -> Case:
    """The mean and the variance of 100 draws whose variance is one (Frazier et al. 2020)."""

    def simulator(theta: Tensor) -> Tensor:
        draws = theta + torch.randn(len(theta), 100)
        return torch.stack([draws.mean(1), draws.var(1)], 1)

    return Case(
        td.Normal(0.0, 10.0), simulator, torch.tensor([1.0, 2]), 1 + 0.1 * torch.randn(9_999, 1)
    )


def _line(length: int, outliers: dict[int, float], noise: float, data: Path | None) -> Case:
    times = torch.linspace(0, 1, length)
    line = independent(
        [-3.0, -3], [3.0, 3], [1.0, -0.5], lambda a, b: td.Normal(a + b * times, 0.3), (length,)
    )
    x = 1 - times / 2 + noise * 0.3 * torch.randn(length)
    shifts = torch.tensor([outliers.get(i, 0.0) for i in range(length)])
    return Case(
        line.prior, line.simulator, x + shifts, line.reference(x.where(shifts == 0, torch.nan))
    )


def _wild_draw(data: Path | None) -> Case:
    """SLCP with a fifth draw, far from the others (Kelly et al. 2024)."""
    problem = get_problem("slcp", 1, data)
    task, reference = problem.task, problem.reference()
    assert reference is not None

    def simulator(theta: Tensor) -> Tensor:
        return torch.cat([task.simulator(theta), task.simulator(theta)[:, :2]], 1)

    return Case(
        task.prior, simulator, torch.cat([problem.x, torch.tensor([90.0, -140])]), reference
    )


def _contaminated(data: Path | None) -> Case:
    """The variance, mean and minimum of 200 Weibull draws, of which ten are negative."""

    def summaries(draws: Tensor) -> Tensor:
        return torch.stack([draws.var(-1), draws.mean(-1), draws.amin(-1)], -1)

    def simulator(theta: Tensor) -> Tensor:
        return summaries(
            torch.empty(len(theta), 200, dtype=torch.float64).exponential_() ** (1 / theta)
        )

    draws = torch.cat([td.Weibull(1.0, 0.8).sample(torch.Size([190])), -1 + 0.2 * torch.randn(10)])
    return Case(
        td.LogNormal(-0.4, 1.2), simulator, summaries(draws), torch.tensor([[_WEIBULL_SHAPE]])
    )


MISFITS: dict[str, Callable[[Path | None], Case]] = {
    "large_variance": _large_variance,
    "outliers": partial(_line, 20, {3: 4.0, 17: 9.0}, 1.0),
    "wild_draw": _wild_draw,
    "contaminated": _contaminated,
    "wide_noise": partial(_line, 40, {}, 1.7),
    "many_outliers": partial(_line, 20, {1: 3.0, 4: 4.0, 8: 5.0, 11: 3.0, 13: 6.0, 16: 4.0}, 1.0),
    "no_misfit": partial(_line, 20, {}, 1.0),
}


def misfits(
    cases: Sequence[str], seeds: int, data: Path | None, out: Path | None = None
) -> pd.DataFrame:
    """A row for each run of 10,000 simulations. The seed also draws the observation's noise."""
    runs = itertools.product(range(seeds), cases)
    return pd.DataFrame(
        {"case": name, "seed": seed}
        | remembered(out, f"misfit-{name}-{seed}", {}, partial(_run, name, seed, data))[0]
        for seed, name in runs
    )


@ignoring_warnings()
def _run(name: str, seed: int, data: Path | None) -> ScoredSamples:
    with seeded(seed):
        prior, simulator, x, reference = MISFITS[name](data)
    inference = SABC(
        prior, simulator=simulator, num_simulations=10_000, seed=seed, show_progress_bars=False
    )
    result = inference.build_posterior().result(x)
    draws = result.sample((10_000,), seed=0)
    row: dict[str, Any] = {
        "warned": not result._verdict.is_sound,
        "left_out": " ".join(result.left_out),
    }
    if len(reference) == 1:
        low, high = draws.quantile(torch.tensor([0.05, 0.95])).tolist()
        return row | {"low": low, "high": high, "covers": low < float(reference) < high}, draws
    mean, sd = reference.mean(0), reference.std(0)
    kept = moment_errors(result.with_all_data.sample((10_000,), seed=0), mean, sd)["shift"]
    return row | moment_errors(draws, mean, sd) | {"shift_with_all": kept}, draws
