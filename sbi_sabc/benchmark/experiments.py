"""Trials under known conditions, against the exact posterior."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.benchmark.raw_problem import exact_draws
from sbi_sabc.comparison.scores import moment_errors
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.tasks.task import box

_ROWS_PER_TRIAL = 100


class Experiment(NamedTuple):
    """A uniform prior. `law` takes the conditions and each parameter, and they broadcast."""

    low: list[float]
    high: list[float]
    truth: list[float]
    conditions: Tensor
    law: Callable[..., td.Distribution]

    def simulator(self, theta: Tensor, conditions: Tensor) -> Tensor:
        return self.law(conditions, *theta.T).sample()

    def reference(self, x: Tensor) -> Tensor:
        def log_likelihood(theta: Tensor) -> Tensor:
            return self.law(self.conditions, *theta.split(1, 1)).log_prob(x).sum(1)

        return exact_draws(log_likelihood, self.low, self.high)


def _line(dose: Tensor, level: Tensor, slope: Tensor, log_sd: Tensor) -> td.Distribution:
    return td.Normal(level + slope * dose, log_sd.exp())


def _detection(strength: Tensor, middle: Tensor, log_slope: Tensor, lapses: Tensor) -> td.Bernoulli:
    return td.Bernoulli(
        lapses / 2 + (1 - lapses) * (log_slope.exp() * (strength - middle)).sigmoid()
    )


EXPERIMENTS = {
    "regression": Experiment(
        [-3, -3, -2], [3, 3, 1], [0.5, -0.8, -0.7], torch.linspace(-1, 2, 30, device="cpu"), _line
    ),
    "psychometric": Experiment(
        [-2, -1, 0],
        [2, 2, 0.2],
        [0.5, 0.7, 0.05],
        torch.linspace(-3, 3, 200, device="cpu"),
        _detection,
    ),
}


def experiments(cases: Sequence[str], seeds: int) -> pd.DataFrame:
    """A row for each run, with 100 simulations a trial. The seed also draws the observation."""
    runs = itertools.product(cases, range(seeds))
    return pd.DataFrame(
        {"case": name, "seed": seed} | _run(EXPERIMENTS[name], seed) for name, seed in runs
    )


@ignoring_warnings()
def _run(experiment: Experiment, seed: int) -> dict[str, Any]:
    conditions = experiment.conditions
    with seeded(seed):
        x = experiment.simulator(torch.tensor([experiment.truth]), conditions)
        exact = experiment.reference(x)
    inference = SABC(
        box(experiment.low, experiment.high),
        simulator=experiment.simulator,
        num_simulations=_ROWS_PER_TRIAL * len(conditions),
        seed=seed,
        show_progress_bars=False,
    )
    result = inference.build_posterior().set_default_x(x, conditions).result()
    errors = moment_errors(result.sample((10_000,), seed=seed), exact.mean(0), exact.std(0))
    return errors | {"warned": bool(result.warnings)}
