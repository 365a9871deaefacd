"""Several methods on one problem, side by side."""

import concurrent.futures
import dataclasses
import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from sbi_sabc.arguments import choose_names
from sbi_sabc.comparison import figures
from sbi_sabc.comparison.baselines import NEURAL, PRESETS
from sbi_sabc.comparison.methods import METHODS, run_method, within
from sbi_sabc.comparison.scores import Judge
from sbi_sabc.comparison.store import ScoredSamples, claim_folder, remembered
from sbi_sabc.diagnostics.csv_files import write_csv
from sbi_sabc.diagnostics.plots import corner
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem import observation
from sbi_sabc.problem.settings import MIN_SIMULATIONS, checked_device, one_of, positive, whole
from sbi_sabc.simulation.containers import as_parameters
from sbi_sabc.simulation.probe import PROBE_ROWS, Probing, probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator


@dataclass(frozen=True)
class Comparison:
    """What `compare` found.

    Attributes:
        table: A row for each method and seed: status, simulations, seconds and the metrics.
        samples: The posterior samples, by method and seed.
        agreement: Without a reference, the C2ST between the methods' first runs.
        figures: "posteriors" and "accuracy", unless every method failed.
    """

    table: pd.DataFrame
    samples: dict[tuple[str, int], Tensor]
    agreement: pd.DataFrame | None
    figures: dict[str, Figure]

    def __repr__(self) -> str:
        text = self.table.to_string(index=False, float_format="{:.4g}".format, na_rep="")
        if self.agreement is None:
            return text
        return f"{text}\n\nC2ST between the methods:\n{self.agreement.round(3).to_string()}"


@in_plain_modes
def compare(
    prior: Any,
    simulator: Callable,
    x_o: Any,
    num_simulations: int | None = None,
    *,
    methods: Sequence[str] = ("sabc", "npe"),
    seeds: int = 1,
    reference: Any = None,
    true_parameters: Any = None,
    preset: str = "default",
    rounds: int | None = None,
    statistics: Any = "identity",
    num_samples: int = 10_000,
    timeout: float | None = None,
    out: str | os.PathLike | None = None,
    parameter_names: Sequence[str] | None = None,
    show_progress_bars: bool = True,
    device: str | torch.device = "cpu",
) -> Comparison:
    """Run several methods on one problem, each with the same budget, and score them.

    Args:
        prior: As for `SABC`.
        simulator: As for `SABC`.
        x_o: One observation.
        num_simulations: The budget of each run; by default the preset's.
        methods: Among "sabc" (defaults), "sabc_single" and "sabc_multi" (the paper's),
            "sabc_appended" (SABC without its simulator), and sbi's "npe"
            (or "apt"), "bnre", "fmpe", "npse", "snle" and "smc_abc".
        seeds: How many runs of each method.
        reference: Draws (n, d) from the true posterior, for C2ST, MMD and H-min. Without them, the
            scores are the posterior predictive distance and the agreement between the methods.
        true_parameters: (d,), for the error.
        preset: "default", or the paper's settings: "paper" or "paper_dynamo".
        rounds: Sequential rounds of "npe", "snle" and "sabc_appended".
        statistics: Those of "sabc_single" and "sabc_multi".
        num_samples: Posterior draws to score.
        timeout: Seconds for each run.
        out: A folder for the CSV and PNG files. Finished runs in it are not run again.
        parameter_names: For the figures.
        show_progress_bars: Whether to show one.
        device: Where SABC and the neural methods compute. SMC-ABC and the scores use the CPU.
    """
    methods = [methods] if isinstance(methods, str) else methods
    methods = list(
        dict.fromkeys(
            "npe" if name == "apt" else one_of("A method", name, METHODS) for name in methods
        )
    )
    if not methods:
        raise ValueError(f"Give at least one of the methods {', '.join(METHODS)}.")
    settings = PRESETS[one_of("preset", preset, PRESETS)]
    if rounds is not None:
        settings = dataclasses.replace(settings, rounds=whole("rounds", rounds, 1))
    budgets = {}
    for method in methods:
        own = settings.neural_simulations if method in NEURAL else settings.abc_simulations
        budget = own if num_simulations is None else num_simulations
        budgets[method] = whole("num_simulations", budget, MIN_SIMULATIONS)
    device = checked_device(device)
    count = whole("num_samples", num_samples, 10)
    timeout = None if timeout is None else positive("timeout", timeout)
    x_o, folder = observation.checked(x_o), None if out is None else Path(out).expanduser()
    checked = Prior(prior)
    names = choose_names(parameter_names, checked)
    if isinstance(x_o, dict) or folder:
        uniform = Simulator(simulator)
        probing = _probed(checked, uniform)
        x_o = observation.in_order(x_o, probing.probe.convention.layout, None)
        if folder:
            claim_folder(folder, checked, uniform, probing.probe)
    x_o = observation.flattened(x_o)
    reference, true_parameters = (
        None if theta is None else as_parameters(theta, names)
        for theta in (reference, true_parameters)
    )
    judge = Judge(prior, simulator, x_o, reference, true_parameters)

    rows, samples = [], {}
    runs = list(itertools.product(range(whole("seeds", seeds, 1)), methods))
    for seed, method in tqdm(runs, "Comparing", disable=not show_progress_bars):
        about = {"budget": budgets[method], "preset": preset, "rounds": settings.rounds}
        about |= {"observation": [f"{v:.5g}" for v in x_o.flatten().tolist()], "num_samples": count}
        if method in ("sabc_single", "sabc_multi"):
            about["statistics"] = (
                statistics if isinstance(statistics, str) else type(statistics).__name__
            )
        arguments = method, prior, simulator, x_o, budgets[method], settings, seed
        work = partial(
            run_method, *arguments, num_samples=count, statistics=statistics, device=device
        )
        row, draws = remembered(folder, f"{method}-{seed}", about, partial(_attempt, work, timeout))
        if len(draws):
            samples[method, seed] = draws
            row |= judge.scores(draws, folder)
        rows.append({"method": method, "seed": seed, "status": "ok"} | row)

    table = pd.DataFrame(rows)
    first: dict[str, Tensor] = {}
    for (method, _), draws in samples.items():
        first.setdefault(method, draws)
    pictures = {}
    if first:
        known = {} if judge.reference is None else {"reference": judge.reference}
        pictures["posteriors"] = corner(known | first, names, true_parameters)
        pictures["accuracy"] = figures.accuracy_against_time({"": table})
    agreement = judge.agreement(first, folder) if reference is None and len(first) > 1 else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        write_csv(table, folder / "comparison.csv")
        if agreement is not None:
            write_csv(agreement, folder / "agreement.csv", index=True)
        for name, picture in pictures.items():
            picture.savefig(folder / f"{name}.png", dpi=120)
    return Comparison(table, samples, agreement, pictures)


def _probed(prior: Prior, simulator: Simulator) -> Probing:
    """Find out how to call the simulator. These few simulations count in no method's budget."""
    simulator.begin_run()
    with seeded(), ignoring_warnings():
        return probe(simulator, prior.space.to_theta(prior.draws[:PROBE_ROWS]), 0)


def _attempt(work: Callable[[], ScoredSamples], timeout: float | None) -> ScoredSamples:
    try:
        row, draws = within(timeout, work)
        if draws.isfinite().all():
            return row, draws
        status = "failed: its samples hold NaN or infinity"
    except concurrent.futures.TimeoutError:
        status = f"timed out after {timeout} s"
    except Exception as error:
        status = f"failed: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    return {"status": status}, torch.empty(0, device="cpu")
