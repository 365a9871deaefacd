"""Training the summary statistics on a run's table of simulations."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import TrainingSet
from sbi_sabc.emulation.linearity import is_linear
from sbi_sabc.emulation.views import ColumnView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.settings import Settings
from sbi_sabc.simulation.seeding import draw_seed
from sbi_sabc.simulation.table import APPENDED, FOLDS, PRIOR, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Aiming, Findings
from sbi_sabc.statistics.fitted import Statistics, weights_of
from sbi_sabc.statistics.learners import MIN_ROWS, Learner, learn
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.statistics.structure import Structure, find_structure

_RELEVANCE_ROWS = 4_000  # the latest simulations, in which informative columns are counted
_LATER_RELEVANCE_ROWS = 20_000  # about the most in which more of them are looked for
FEWEST_TRAINING_ROWS = 5 * MIN_ROWS  # for a training on a part of the table
_RETRAINING_EFFORT = 0.45  # the share of a full training, for a network that is trained further


def should_learn(settings: Settings, theta: Tensor, x: Tensor, in_sets: bool) -> bool:
    """Return whether the settings call for learned summary statistics on these simulations.

    With "auto", they do if x has clearly more informative columns than there are parameters,
    because each further column widens the tolerance of all. They do not if the user gave a
    distance, which is meant for the raw data.

    Args:
        settings: The run's settings.
        theta: The parameters (n, d) of valid simulations.
        x: Their data (n, ...).
        in_sets: Whether each x is a set of trials. Then "auto" learns unless x never varies.
    """
    if settings.statistics != "auto" or settings.distance is not None:
        return isinstance(settings.statistics, Learner)
    most_columns = theta.shape[1] + 2
    x = x[-_RELEVANCE_ROWS:].reshape(min(len(x), _RELEVANCE_ROWS), -1)
    varies = (x != x[0]).any(0)
    if in_sets:
        return bool(varies.any())
    if varies.sum() <= most_columns:
        return False
    return int(relevant(theta, x[:, varies]).sum()) > most_columns


def needs_network(problem: Problem, rows: Table) -> bool:
    """Return whether a run trains a summary network on these valid rows.

    By default it does not if an emulator of the data is sure to do better, which is so if the data
    have few columns or are linear in θ. Data with conditions never get a network.
    """
    theta, settings = problem.prior.space.to_theta(rows.free), problem.settings
    if problem.observation.conditions or not should_learn(
        settings, theta, rows.data, problem.in_sets
    ):
        return False
    if settings.statistics != "auto" or not problem.emulates or problem.observation.padded:
        return True
    size = rows.data[0].numel()
    if size <= thresholds.MOST_MIXED_COLUMNS:
        return False
    if size > thresholds.MOST_COUPLED_COLUMNS:
        return True
    used = (rows.data != rows.data[0]).flatten(1).any(0)
    training_set = TrainingSet(rows, problem.prior.space, rows.data[:1], rows.offsets[:1], "cpu")
    view = ColumnView(Structure(), used, torch.ones_like(used)[None])
    return not is_linear(training_set.examples(view, False)[0][1])


def starts_with_network(problem: Problem, rows: Table) -> bool:
    """Return whether a summary network is trained on these valid prior draws.

    By default it waits until the search has found the posterior, unless the data are so large that
    no emulator could do without it.
    """
    can_wait = problem.searches and problem.settings.statistics == "auto"
    can_wait &= problem.data_o.numel() <= thresholds.MOST_EMULATED_COLUMNS
    can_wait &= not (problem.in_sets or problem.observation.padded)
    return not can_wait and needs_network(problem, rows)


def structure_for_learner(settings: Settings, theta: Tensor, x: Tensor, in_sets: bool) -> Structure:
    """Return the structure of the data, which decides the features that the network sees.

    None is looked for in sets of trials, or for a learner of the user's choice, which sees the data
    as they are.
    """
    return (
        find_structure(theta, x) if settings.statistics == "auto" and not in_sets else Structure()
    )


def trained(
    problem: Problem,
    rows: Table,
    old: Statistics | None,
    effort: float,
    deadline: float,
    generator: torch.Generator,
) -> tuple[Structure, dict[str, Tensor]]:
    """Train a summary network, and return the structure that it assumes and its weights.

    Args:
        problem: The inference problem.
        rows: The valid simulations to train on.
        old: Earlier statistics. Training continues from their weights if the structure of the data
            is still the same.
        effort: The length of the training, as a share of a full one.
        deadline: The value of `time.perf_counter` at which training must end.
        generator: The source of the training's seed.
    """
    theta = problem.prior.space.to_theta(rows.free)
    structure = structure_for_learner(problem.settings, theta, rows.data, problem.in_sets)
    network, _ = learn(
        problem.learner,
        theta,
        rows.data,
        problem.settings.training,
        draw_seed(generator),
        problem.device,
        problem.show_progress,
        trials=problem.in_sets,
        structure=structure,
        start=problem.network(old) if old and old.structure == structure else None,
        deadline=deadline,
        effort=effort,
        for_annealing=not problem.settings.refine,
    )
    return structure, weights_of(network)


def unseen(table: Table, statistics: Statistics) -> Tensor:
    """Return a mask (n,) of the rows that the summary network was not trained on.

    The network has overfitted the others: their statistics tell too much about their θ.
    """
    if not statistics.weights:
        return torch.ones_like(table.failed)
    is_first = ((table.origin == PRIOR) | (table.origin == APPENDED)) & statistics.saw_first
    is_early = (table.origin <= statistics.rounds) & (statistics.rounds > 0)
    is_training_half = table.folds >= FOLDS // 2
    return ~(is_first | (is_early & is_training_half))


def near_posterior(table: Table, findings: Findings) -> Table | None:
    """Return half of the last three rounds' valid rows, or None if they are too few to train on.

    The choice does not look at the values of the data, so sufficient statistics stay sufficient.
    """
    rows = table.fair(2 * thresholds.TRAINING_ROWS)
    first_round = max(1, len(findings.rounds) - 2)
    rows = rows[~rows.failed & (rows.origin >= first_round) & (rows.folds >= FOLDS // 2)]
    return rows if table.has_data and len(rows) >= FEWEST_TRAINING_ROWS else None


def relearned(state: Aiming, problem: Problem, generator: torch.Generator) -> Aiming:
    """Return the state with a summary network that is trained, or trained further, on near rows.

    The table's offsets are computed anew. Nothing changes if there are too few such rows.
    """
    table, findings, old = state.table, state.findings, state.findings.statistics
    if (rows := near_posterior(table, findings)) is None:
        return state
    start, deadline = old if old.weights else None, plan.deadline(state.info, 2)
    network = trained(problem, rows, start, _RETRAINING_EFFORT, deadline, generator)
    units = old.units if old.weights else Statistics.of(None).units
    new = Statistics(*network, units, len(findings.rounds), bool(old.weights) and old.saw_first)
    table, findings = problem.measured(table, new), replace(findings, statistics=new)
    if not old.weights:
        findings = replace(findings, relevant=table.failed.new_ones(table.offsets.shape[1]))
    return replace(state, table=table, findings=findings)


def with_relevant_columns(state: Aiming) -> Aiming:
    """Return the state in which columns count again that matter only near the posterior."""
    table, findings = state.table, state.findings
    if not findings.relevant.all():
        fair = table.fair(_LATER_RELEVANCE_ROWS)
        found = relevant(fair.free[~fair.failed], fair.offsets[~fair.failed])
        findings = replace(findings, relevant=findings.relevant | found)
    return replace(state, findings=findings)
