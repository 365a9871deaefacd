"""SABC, or NPE with an embedding net, on raw data with exact posteriors."""

import contextlib
import io
import itertools
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from sbi.inference import NPE_C
from sbi.neural_nets import embedding_nets as nets
from sbi.neural_nets import posterior_nn
from torch import Tensor, nn
from tqdm.auto import tqdm

from sbi_sabc.benchmark.raw_problems import RAW_PROBLEMS, RawProblem
from sbi_sabc.comparison.baselines import NoTracker
from sbi_sabc.comparison.scores import moment_errors
from sbi_sabc.comparison.store import ScoredSamples, remembered
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.simulation.seeding import seeded

_MOST_SHIFT, _WIDTHS = 0.3, (0.85, 1.25)  # within which a posterior counts as right


def raw_data(
    problems: Sequence[str], observations: Sequence[int], method: str, out: Path | None = None
) -> pd.DataFrame:
    """A row for each run. The observation's number is also the seed."""
    rows = []
    for number, name in tqdm(list(itertools.product(observations, problems))):
        row = remembered(
            out, f"raw-{name}-{method}-{number}", {}, partial(_run, name, method, number)
        )
        rows.append({"problem": name, "observation": number} | row[0])
    table = pd.DataFrame(rows)
    has_width = (table["narrowest"] >= _WIDTHS[0]) & (table["widest"] <= _WIDTHS[1])
    return table.assign(right=has_width & (table["shift"] <= _MOST_SHIFT))


def _run(name: str, method: str, number: int) -> ScoredSamples:
    problem = RAW_PROBLEMS[name]
    x, began = problem.observation(number), time.perf_counter()
    draws, warned = _sabc(problem, x, number) if method == "sabc" else _npe(name, x, number)
    row, exact = {"seconds": time.perf_counter() - began, "warned": warned}, problem.reference(x)
    return row | moment_errors(draws, exact.mean(0), exact.std(0)), draws


@ignoring_warnings()
def _sabc(problem: RawProblem, x: Tensor, seed: int) -> tuple[Tensor, bool]:
    inference = SABC(
        problem.prior,
        simulator=problem.simulator,
        num_simulations=problem.budget,
        seed=seed,
        show_progress_bars=False,
    )
    result = inference.build_posterior().result(x)
    return result.sample((10_000,), seed=seed), bool(result.warnings)


def _npe(name: str, x: Tensor, seed: int) -> tuple[Tensor, bool]:
    """sbi's defaults, with pooling for samples and a CNN for series and images."""
    problem = RAW_PROBLEMS[name]
    if problem.trials > 1 or problem.gaps:
        raise ValueError("NPE is set up for problems without trials or gaps. Choose others.")
    with seeded(seed), contextlib.redirect_stdout(io.StringIO()):
        embedding: nn.Module = nets.CNNEmbedding(tuple(x.shape))
        if name.endswith("_sample"):
            pooled = nets.PermutationInvariantEmbedding(nets.FCEmbedding(1), 20, "mean")
            embedding = nn.Sequential(nn.Unflatten(1, (len(x), 1)), pooled)
        builder = posterior_nn("maf", embedding_net=embedding, z_score_x="structured")
        trainer = NPE_C(problem.prior, builder, tracker=NoTracker(), show_progress_bars=False)
        theta = problem.prior.sample(torch.Size([problem.budget]))
        trainer.append_simulations(theta, problem.simulator(theta)).train()
        return trainer.build_posterior().sample((10_000,), x[None], show_progress_bars=False), False
