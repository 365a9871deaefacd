"""What the commands do."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch

from sbi_sabc.benchmark import accuracy as scoring
from sbi_sabc.benchmark import (
    annealing,
    choices,
    cluster,
    densities,
    device,
    experiments,
    few_calls,
    kernel_gains,
    misfits,
    notebooks,
    raw,
    scale,
    speed,
    stated_errors,
    timing,
)
from sbi_sabc.benchmark import scoreboard as board
from sbi_sabc.comparison import figures, side_by_side
from sbi_sabc.comparison.methods import sabc_options
from sbi_sabc.diagnostics.csv_files import write_csv
from sbi_sabc.diagnostics.plots import corner
from sbi_sabc.inference import SABC
from sbi_sabc.notices import ignoring_warnings
from sbi_sabc.statistics.learners import SliceInfomax
from sbi_sabc.tasks import get_task
from sbi_sabc.tasks.problems import ObservedTask, get_problem


def _problem(task: str, preset: str, options: dict[str, Any]) -> ObservedTask:
    """Takes the options that name the observation out of `options`."""
    observation = options.pop("observation") or ("silso" if task == "solar_dynamo" else "1")
    source = {name: options.pop(name) for name in ("data", "start", "stop")}
    return get_problem(task, observation, as_in_paper=preset != "default", **source)


def _paper_statistics(task: str) -> Any:
    return SliceInfomax() if task.startswith("sir") else "identity"


def _report(problem: ObservedTask, out: Path, cuts: bool = False, **options: Any) -> None:
    task = problem.task
    options |= {"parameter_names": task.parameter_names, "statistic_names": task.statistic_names}
    inference = SABC(task.prior, simulator=task.simulator, **options)
    out.mkdir(parents=True, exist_ok=True)
    with ignoring_warnings():  # the report repeats them
        result = inference.build_posterior().result(problem.x)
    text, draws = str(result), result.to_pandas(seed=0)
    picture = result.plot_posterior(problem.reference(), problem.truth)
    if cuts:
        draws = pd.DataFrame(result.cut(0.3).numpy(), columns=task.parameter_names)
        summary = draws.quantile([0.025, 0.5, 0.975]).T.to_string(float_format="{:.4g}".format)
        text += f"\n\nAfter the final cut of 30%:\n{summary}"
        picture = corner(
            {"SABC, after the cut": result.cut(0.3)}, task.parameter_names, problem.truth
        )
    print(text)
    (out / "report.txt").write_text(text + "\n", encoding="utf-8")
    write_csv(draws, out / "posterior.csv")
    picture.savefig(out / "posterior.png", dpi=120)
    result.plot_history().savefig(out / "history.png", dpi=120)
    if not result.misfit.table.empty:
        result.plot_predictive().savefig(out / "predictive.png", dpi=120)
    print(f"\nThe report, the posterior draws and the figures are in {out}")


def demo(out: Path | None) -> None:
    problem = ObservedTask(get_task("two_moons"), torch.zeros(2))
    _report(problem, out or Path("demo"), seed=0, num_simulations=10_000)


def run(task: str, preset: str, out: Path | None, **chosen: Any) -> None:
    problem, out = _problem(task, preset, chosen), out or Path("results", task)
    options: dict[str, Any] = {"checkpoint": out / "run.sabc"}
    if preset == "paper":
        options |= sabc_options("sabc_single") | {"statistics": _paper_statistics(task)}
        options |= {"num_simulations": 50_000_000, "num_particles": 10_000}
    options |= {name: value for name, value in chosen.items() if value is not None}
    if preset == "paper":  # the paper counts updates, of which only some need a simulation
        options["max_sweeps"] = options["num_simulations"] // options["num_particles"]
    _report(problem, out, preset == "paper" and task == "solar_dynamo", **options)


def compare(task: str, preset: str, num_simulations: int | None, **options: Any) -> None:
    problem = _problem(task, preset, options)
    if preset == "default":
        num_simulations = num_simulations or 10_000
    print(
        side_by_side.compare(
            problem.task.prior,
            problem.task.simulator,
            problem.x,
            num_simulations,
            reference=problem.reference(),
            true_parameters=problem.truth,
            preset="paper_dynamo" if (task, preset) == ("solar_dynamo", "paper") else preset,
            statistics=_paper_statistics(task),
            parameter_names=problem.task.parameter_names,
            **options,
        )
    )


def _show(table: pd.DataFrame, name: str, out: Path | None) -> None:
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    if out:
        out.mkdir(parents=True, exist_ok=True)
        write_csv(table, out / f"{name}.csv")


def accuracy(benchmark: str, out: Path | None, **options: Any) -> None:
    table = scoring.accuracy(out=out, **options)
    _show(table, benchmark, out)
    means = table.pivot_table("c2st", ["task", "method"], "budget", sort=False)
    print(f"\nMean C2ST by budget:\n{means.round(3).to_string()}")
    for name, runs in (("over 0.75", table.c2st > 0.75), ("under 0.6", table.c2st < 0.6)):
        print(f"{table.warned[runs].sum()} of {runs.sum()} runs with a C2ST {name} warned.")
    if out:
        figures.width_against_budget(table).savefig(out / "width.png", dpi=120)
        published = scoring.published(options["data"])
        figures.accuracy_against_budget(table, published).savefig(out / "accuracy.png", dpi=110)


def scoreboard(benchmark: str, out: Path | None, **options: Any) -> None:
    table = board.scoreboard(out=out, **options)
    _show(table.drop(columns="by_parameter"), benchmark, out)
    print(f"\n{table['right'].sum()} of {len(table)} are right.")
    errors = stated_errors.by_parameter(table)
    for name, value in stated_errors.coverage(errors).items():
        print(f"{name}: {value:.2f}")
    if out:
        stated_errors.figure(errors).savefig(out / "errors.png", dpi=110)


def raw_data(benchmark: str, out: Path | None, **options: Any) -> None:
    table = raw.raw_data(out=out, **options)
    _show(table, benchmark, out)
    print(f"\n{table['right'].sum()} of {len(table)} are right.")


def misfit(benchmark: str, out: Path | None, **options: Any) -> None:
    _show(misfits.misfits(out=out, **options), benchmark, out)


def swapped(benchmark: str, out: Path | None, **options: Any) -> None:
    table = notebooks.notebooks(out=out, **options)
    _show(table, benchmark, out)
    print(f"\n{table['passed'].sum()} of {len(table)} passed.")


def without_annealing(benchmark: str, out: Path | None, **options: Any) -> None:
    _show(annealing.annealing(out=out, **options), benchmark, out)


def coverage(
    benchmark: str,
    tasks: list[str],
    num_simulations: int,
    methods: list[str],
    truths: int,
    skip: int,
    out: Path | None,
) -> None:
    _show(scoring.coverage(tasks, num_simulations, methods, truths, out, skip), benchmark, out)


def measured(benchmark: str, out: Path | None, **options: Any) -> None:
    functions: dict[str, Any] = {
        "sweep": speed.sweep,
        "npe": timing.against_npe,
        "kernels": speed.kernels,
        "density": densities.densities,
        "workers": speed.workers,
        "cluster": cluster.cluster,
        "device": device.beside_cpu,
        "scale": scale.scale,
        "models": choices.choices,
        "conditions": experiments.experiments,
        "known-noise": few_calls.few_calls,
        "sbc": speed.calibration,
        "checkout": timing.against_checkout,
        "cores": timing.cores,
        "growth": timing.growth,
        "gains": kernel_gains.kernel_gains,
    }
    _show(functions[benchmark](**options), benchmark, out)
