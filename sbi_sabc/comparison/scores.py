"""Scoring posterior samples with whatever is known about the answer."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc.comparison.methods import Batched
from sbi_sabc.comparison.metrics import c2st, h_min, mmd
from sbi_sabc.comparison.store import remembered
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.observation import digest, shaped
from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.table import finite_rows
from sbi_sabc.statistics.networks import Standardise

_PREDICTIONS = 200  # simulations for each posterior predictive distance, outside all budgets


class Judge:
    """The scores for one observation. A folder keeps them, as some take longer than the runs."""

    def __init__(
        self, prior: Any, simulator: Callable, x_o: Tensor, reference: Any, truth: Any
    ) -> None:
        self.prior = Prior(prior)
        self._draws = self.prior.space.to_theta(self.prior.draws)
        self.reference = None if reference is None else as_tensor(reference).cpu()
        self._truth = None if truth is None else as_tensor(truth).cpu().flatten()
        d = self._draws.shape[1]
        if self.reference is not None and self.reference.shape[1:] != (d,):
            raise ValueError(
                f"reference must have the shape (n, {d}), not {tuple(self.reference.shape)}."
            )
        if self._truth is not None and len(self._truth) != d:
            raise ValueError(f"true_parameters must be {d} numbers, not {len(self._truth)}.")
        self._simulate, self._x_o = Batched(prior, simulator, seed=0), x_o.reshape(1, -1)
        if shaped(x_o, self._simulate.convention.shape or ())[1] > 1:
            raise ValueError("compare takes one observation. Let the simulator return all trials.")
        if self.reference is None:
            x = self._simulate(self._draws[:_PREDICTIONS])
            self._standardise = Standardise(torch.cat([x[finite_rows(x)], self._x_o.to(x)]))

    def scores(self, draws: Tensor, folder: Path | None) -> dict[str, float]:
        found = (
            {} if self._truth is None else {"error": error(draws, self._truth, self._draws.std(0))}
        )
        if (reference := self.reference) is None:
            return found | _kept(folder, [draws], lambda: {"predictive": self._predictive(draws)})
        metrics = {"c2st": c2st, "mmd": mmd, "h_min": h_min}
        return (
            _kept(
                folder,
                [reference, draws],
                lambda: {k: f(reference, draws) for k, f in metrics.items()},
            )
            | found
        )

    def _predictive(self, draws: Tensor) -> float:
        """The median distance of predictions to x_o, as a root mean square of robust z-scores."""
        theta = draws[self.prior.space.contains(draws)][:_PREDICTIONS]
        if not len(theta):
            return float("inf")
        self._simulate.rows = 0  # the same noise for every method
        gaps = self._standardise(self._simulate(theta)) - self._standardise(self._x_o)
        return float(gaps.square().mean(1).sqrt().nan_to_num(torch.inf).median())

    def agreement(self, samples: dict[str, Tensor], folder: Path | None) -> pd.DataFrame:
        """The C2ST between each two methods, on 2,000 draws of each."""
        table = pd.DataFrame(float("nan"), list(samples), list(samples))
        for a, b in itertools.combinations(samples, 2):
            pair = [samples[a][:2_000], samples[b][:2_000]]
            table.loc[a, b] = table.loc[b, a] = _kept(
                folder, pair, lambda pair=pair: {"c2st": c2st(*pair)}
            )["c2st"]
        return table


def error(draws: Tensor, truth: Tensor, prior_sd: Tensor) -> float:
    """The root mean square distance of the draws to the true parameters, in prior sds."""
    return float(((draws - truth) / prior_sd.clamp_min(1e-30)).square().mean().sqrt())


def moment_errors(draws: Tensor, mean: Tensor, sd: Tensor) -> dict[str, float]:
    """The worst shift of a mean, in true sds; and the extremes of the sd over the true one."""
    ratios = draws.std(0) / sd
    shift = float(((draws.mean(0) - mean).abs() / sd).max())
    return {"shift": shift, "narrowest": float(ratios.min()), "widest": float(ratios.max())}


def _kept(folder: Path | None, inputs: list[Tensor], compute: Callable) -> dict[str, float]:
    name = "-".join(["scores", *map(digest, inputs)])
    return remembered(folder, name, {}, lambda: (compute(), torch.empty(0, device="cpu")))[0]
