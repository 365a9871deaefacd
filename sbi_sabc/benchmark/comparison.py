"""Several methods on one problem, side by side."""

import concurrent.futures
import dataclasses
import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc.benchmark.baselines import NEURAL, PRESETS
from sbi_sabc.benchmark.methods import METHODS, run_method, within
from sbi_sabc.benchmark.metrics import c2st, h_min, mmd
from sbi_sabc.benchmark.store import Piece, remembered
from sbi_sabc.simulation.seeding import seeded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREDICTIONS = 200  # simulations for each posterior predictive distance


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        table: One row for each method and seed.
        samples: The posterior samples, by method and seed.
        agreement: Without a reference, the C2ST between the methods' first runs.
    """

    table: pd.DataFrame
    samples: dict[tuple[str, int], Tensor]
    agreement: pd.DataFrame | None


def compare(
    prior: Any,
    simulator: Callable,
    x_o: Any,
    num_simulations: int | None = None,
    *,
    methods: Sequence[str] = ("sabc", "npe"),
    seeds: int = 1,
    reference: Tensor | None = None,
    true_parameters: Tensor | None = None,
    preset: str = "default",
    rounds: int | None = None,
    statistics: Any = "identity",
    num_samples: int = 10_000,
    timeout: float | None = None,
    out: str | os.PathLike | None = None,
) -> Any:
    settings = PRESETS[preset]
    settings = dataclasses.replace(settings, rounds=rounds or settings.rounds)
    folder = None if out is None else Path(out)
    for seed, method in itertools.product(range(seeds), methods):
        work = partial(
            run_method,
            method,
            prior,
            simulator,
            x_o,
            num_simulations,
            settings,
            seed,
            num_samples=num_samples,
            statistics=statistics,
        )
        about = {
            "budget": num_simulations,
            "preset": preset,
            "rounds": settings.rounds,
            "observation": [f"{v:.5g}" for v in x_o.flatten().tolist()],
        }

        def attempt():
            try:
                return within(timeout, work)
            except Exception as e:
                import traceback

                traceback.print_exc()
                return {"status": repr(e)}, torch.empty(0)

        row, samples = remembered(folder, f"{method}-{seed}", about, attempt)
        print(out, method, seed, row, flush=True)
