"""The command line: python -m sbi_sabc {demo,run,compare,benchmark}."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sbi_sabc.benchmark.accuracy import STATISTICS
from sbi_sabc.benchmark.choices import CHOICES
from sbi_sabc.benchmark.device import RUNS
from sbi_sabc.benchmark.experiments import EXPERIMENTS
from sbi_sabc.benchmark.few_calls import PEERS
from sbi_sabc.benchmark.kernel_gains import KERNEL_MODELS
from sbi_sabc.benchmark.misfits import MISFITS
from sbi_sabc.benchmark.raw_problems import FIRST, RAW_PROBLEMS
from sbi_sabc.benchmark.scale import CASES
from sbi_sabc.benchmark.timing import MODELS, WORK
from sbi_sabc.cli import commands
from sbi_sabc.comparison.baselines import PRESETS
from sbi_sabc.comparison.methods import METHODS
from sbi_sabc.tasks import TASK_NAMES

_TABLE = (
    "two_moons gaussian_mixture hyperboloid distractors gaussian_linear gaussian_linear_uniform"
)


def count(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    if float(text) % 1 != 0 or float(text) < 1:
        raise ValueError(text)
    return int(float(text))


def _command(group: Any, name: str, function: Any, about: str) -> argparse.ArgumentParser:
    parser = group.add_parser(name, help=about, description=about)
    parser.set_defaults(function=function)
    parser.add_argument("--out", type=Path, help="folder for the files; work in it is resumed")
    return parser


def _add_data(parser: argparse.ArgumentParser) -> None:
    about = "folder that holds sbibm/TASK/num_observation_N (default: $SBI_SABC_DATA)"
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("SBI_SABC_DATA") or None, help=about
    )


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("task", choices=TASK_NAMES)
    about = "a number; for solar_dynamo also a file, or 'silso' to download the sunspot record"
    parser.add_argument("--observation", help=about)
    parser.add_argument("--start", type=float, help="first year of the record to use")
    parser.add_argument("--stop", type=float, help="first year of the record not to use")
    parser.add_argument("--num-simulations", type=count)
    parser.add_argument("--device", default="cpu")
    _add_data(parser)


def _add_accuracy_benchmarks(group: Any) -> None:
    ours = [method for method in METHODS if method.startswith("sabc")]
    about = "accuracy, verdict and CPU time on every problem with a reference"
    parser = _command(group, "scoreboard", commands.scoreboard, about)
    parser.add_argument("--problems", dest="names", nargs="+", default=[], help="by default all")
    parser.add_argument("--module", help="a module whose PROBLEMS are scored too")
    parser.add_argument("--budgets", nargs="+", type=count, default=[10**4])
    parser.add_argument("--methods", nargs="+", choices=["sabc", "sabc_appended"], default=["sabc"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    _add_data(parser)

    parser = _command(group, "accuracy", commands.accuracy, "C2ST against reference posteriors")
    parser.add_argument("--tasks", nargs="+", choices=TASK_NAMES, default=_TABLE.split())
    parser.add_argument("--budgets", nargs="+", type=count, default=[10**4, 10**5, 10**6])
    parser.add_argument("--methods", nargs="+", choices=ours, default=["sabc"])
    parser.add_argument("--observations", nargs="+", type=count, default=[1, 2, 3])
    parser.add_argument("--statistics", choices=STATISTICS)
    parser.add_argument("--num-particles", type=count)
    parser.add_argument("--rounds", type=count, default=1, help="of sabc_appended")
    parser.add_argument("--appended", type=count, default=0, help="free simulations from the prior")
    _add_data(parser)
    parser = _command(group, "raw", commands.raw_data, "raw data against exact posteriors")
    parser.add_argument("--problems", nargs="+", choices=RAW_PROBLEMS, default=list(FIRST))
    parser.add_argument("--observations", nargs="+", type=count, default=[1, 2, 3])
    parser.add_argument("--method", choices=["sabc", "npe"], default="sabc")
    parser = _command(group, "misfit", commands.misfit, "observations that the model cannot fit")
    parser.add_argument("--cases", nargs="+", choices=MISFITS, default=list(MISFITS))
    parser.add_argument("--seeds", type=count, default=3)
    _add_data(parser)
    parser = _command(group, "models", commands.measured, "model probabilities against exact ones")
    parser.add_argument("--cases", nargs="+", choices=CHOICES, default=list(CHOICES))
    parser.add_argument("--observations", type=count, default=5)
    parser.add_argument("--method", choices=["sabc", "sabc_appended"], default="sabc")
    parser = _command(group, "conditions", commands.measured, "trials under known conditions")
    parser.add_argument("--cases", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--seeds", type=count, default=3)
    parser = _command(group, "known-noise", commands.measured, "lynx and hare from few calls")
    parser.add_argument("--budgets", nargs="+", type=count, default=[200, 300, 600])
    parser.add_argument("--seeds", type=count, default=5)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=[], help="if installed")
    parser = _command(group, "notebooks", commands.swapped, "sbi's notebooks with SABC swapped in")
    parser.add_argument("--only", nargs="+", default=[], help="parts of their names")
    parser.add_argument("--method", choices=["sabc", "npe"], default="sabc")
    parser.add_argument("--timeout", type=float, default=1_800, help="seconds for each cell")
    parser = _command(group, "annealing", commands.without_annealing, "what the annealing adds")
    parser.add_argument("--problems", dest="names", nargs="+", default=["census"])
    parser.add_argument("--module", help="a module whose PROBLEMS can be named too")
    parser.add_argument("--num-simulations", dest="budget", type=count, default=10_000)
    parser.add_argument("--seeds", type=count, default=1)
    parser = _command(group, "coverage", commands.coverage, "coverage of synthetic truths")
    parser.add_argument("--tasks", nargs="+", choices=TASK_NAMES, required=True)
    parser.add_argument("--num-simulations", type=count, default=100_000)
    parser.add_argument("--methods", nargs="+", choices=ours, default=["sabc"])
    parser.add_argument("--truths", type=count, default=200)
    parser.add_argument("--skip", type=count, default=0, help="truths to pass over, for new ones")


def _add_speed_benchmarks(group: Any) -> None:
    peer = _command(group, "checkout", commands.measured, "CPU time beside another version's")
    peer.add_argument("--peer", type=Path, required=True, help="the folder of its checkout")
    peer.add_argument("--work", choices=WORK, default="run", help="a run, or one more observation")
    peer.add_argument("--seeds", type=count, default=3)
    cores = _command(group, "cores", commands.measured, "two cores against one")
    growth = _command(group, "growth", commands.measured, "time and memory of ten times the work")
    npe = _command(group, "npe", commands.measured, "our time against the training of NPE_C")
    npe.add_argument("--tasks", nargs="+", default=["two_moons"])
    npe.add_argument("--num-simulations", dest="budget", type=count, default=100_000)
    npe.add_argument("--timeout", type=float, help="seconds after which to stop NPE_C")
    for parser in (peer, cores):
        parser.add_argument("--models", nargs="+", default=MODELS)
    for parser in (peer, cores, npe):
        parser.add_argument("--module", help="a module whose PROBLEMS can be named too")
    for parser in (peer, cores, growth):
        parser.add_argument("--num-simulations", dest="budget", type=count, default=10_000)
    parser = _command(group, "sweep", commands.measured, "speed of the paper's algorithm")
    parser.add_argument("--peer", help="command that runs another implementation")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--sweeps", type=count, default=1_000)
    parser = _command(group, "kernels", commands.measured, "speed of the compiled simulators")
    parser.add_argument("--peer", help="a Python that has jrnmm")
    parser = _command(group, "gains", commands.measured, "what each kernel saves in a whole run")
    parser.add_argument("--kernels", nargs="+", choices=KERNEL_MODELS, default=list(KERNEL_MODELS))
    parser.add_argument("--num-simulations", dest="budget", type=count, default=3_000)
    _command(group, "density", commands.measured, "the fitted density beside a flow")
    _command(group, "workers", commands.measured, "two workers against one")
    parser = _command(group, "cluster", commands.measured, "how busy many workers would be")
    parser.add_argument("--tasks", nargs="+", choices=TASK_NAMES, default=["two_moons"])
    parser.add_argument("--num-simulations", dest="budget", type=count, default=100_000)
    parser = _command(
        group, "device", commands.measured, "check and time every kind of run on a GPU"
    )
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--num-simulations", dest="budget", type=count, default=10_000)
    parser = _command(group, "scale", commands.measured, "time and memory at large sizes")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser = _command(
        group, "sbc", commands.measured, "training and calibration checks, and NPE_C's"
    )
    parser.add_argument("--task", choices=TASK_NAMES, default="two_moons")
    parser.add_argument("--methods", nargs="+", choices=["sabc", "npe"], default=["sabc", "npe"])


def _parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("python -m sbi_sabc", description="Simulated Annealing ABC")
    group = top.add_subparsers(required=True, dest="command")
    _command(group, "demo", commands.demo, "two moons beside its exact posterior")
    parser = _command(group, "run", commands.run, "the posterior, report and figures for a task")
    _add_problem(parser)
    parser.add_argument("--preset", choices=["default", "paper"], default="default")
    parser.add_argument("--num-particles", type=count)
    parser.add_argument("--temperatures", choices=["single", "multi"])
    parser.add_argument("--seed", type=int, default=0)
    parser = _command(group, "compare", commands.compare, "several methods side by side")
    _add_problem(parser)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "apt"], default=list(METHODS))
    parser.add_argument("--seeds", type=count, default=1)
    parser.add_argument("--preset", choices=PRESETS, default="default")
    parser.add_argument("--rounds", type=count, help="of npe, snle and sabc_appended")
    parser.add_argument("--timeout", type=float, help="seconds for each run")
    benchmarks = group.add_parser("benchmark", help="the measurements in the docs")
    group = benchmarks.add_subparsers(required=True, dest="benchmark")
    _add_accuracy_benchmarks(group)
    _add_speed_benchmarks(group)
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    del options["command"]
    try:
        options.pop("function")(**options)
    except (ValueError, OSError, MemoryError, ImportError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from what its folder holds.", file=sys.stderr)
        return 130
    return 0
