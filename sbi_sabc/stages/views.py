"""The views of a run's table that emulators may learn from, and the auxiliary emulators."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.emulation.designs import Design, data_views, suits_a_first_look
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.selection import Candidate, Options, select, select_design, select_final
from sbi_sabc.emulation.views import ColumnView, CourseView, StatisticView, View
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import CHECK, FOLDS, PRIOR, PROBE, Table
from sbi_sabc.stages.learning import (
    FEWEST_TRAINING_ROWS,
    near_posterior,
    needs_network,
    trained,
    unseen,
)
from sbi_sabc.stages.state import Findings
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import Learner
from sbi_sabc.statistics.scaling import centre_and_spread, some
from sbi_sabc.statistics.structure import Structure, find_structure

_TESTED_ROWS = 4_000  # the latest simulations, which show whether a summary network is needed
_STRUCTURE_ROWS = 500  # the latest simulations, and as many earlier ones, that show the structure
_SURROGATE_ROWS = 20_000  # about the most that a surrogate learns from


def wants_statistics(problem: Problem, table: Table, findings: Findings, offered: Options) -> bool:
    """Return whether an emulator may make use of a summary network, beside the `offered` views."""
    found = [each for each in offered if not isinstance(each[0], StatisticView)]
    if found and findings.left_out is not None:
        return False
    if findings.statistics.weights:
        return not found or _statistics_may_win(found, findings)
    if problem.observation.by_trial or not table.has_data:
        return False
    if not all(_can_be_bettered(view, rows) for view, rows in found):
        return False
    return needs_network(problem, table[(~table.failed).nonzero()[-_TESTED_ROWS:, 0]])


def _can_be_bettered(view: View, training_set: TrainingSet) -> bool:
    """Return whether the view summarises the data, or has so many columns that errors add up."""
    is_large = isinstance(view, ColumnView) and view.used.sum() > thresholds.MOST_COUPLED_COLUMNS
    return bool(is_large) or view.loses(training_set.data)


def on_other_statistics(
    problem: Problem,
    table: Table,
    findings: Findings,
    winner: Candidate,
    deadline: float,
    generator: torch.Generator,
) -> Candidate | None:
    """Return an emulator of the winner's design that sees a second summary network.

    What one network misses, all ensemble members that see it miss alike. So these further members
    get a new network, which learns from the half of the rows that the first one left to the
    emulator.

    Returns:
        None if the winner does not see statistics that "auto" has learned, if there are too few
        rows, or if the new emulator scores clearly worse than the winner.
    """
    is_automatic = problem.settings.statistics == "auto" and findings.statistics.weights
    if not (is_automatic and isinstance(winner.emulator.view, StatisticView)):
        return None
    swapped = table.in_sets(1, (table.folds + FOLDS // 2) % FOLDS)
    if (rows := near_posterior(swapped, findings)) is None:
        return None
    network = trained(problem, rows, None, 1, deadline, generator)
    statistics = Statistics(
        *network, findings.statistics.units, len(findings.rounds), saw_first=False
    )
    measured, findings = (
        problem.measured(swapped, statistics),
        replace(findings, statistics=statistics),
    )
    option = _statistic_option(training_set_of(problem, measured, findings), findings)
    other = select_design(*option, winner.emulator.family, deadline, generator)
    is_close = other.score.value > winner.score.value - thresholds.MOST_LOST
    return other if is_close else None


def options(problem: Problem, table: Table, findings: Findings, is_whole: bool = False) -> Options:
    """Return the views of the data that an emulator could model, each with its training set.

    The views of the data themselves come first. The view of the statistics comes last, and only if
    there is no other or if learned statistics may still win.

    Args:
        problem: The inference problem.
        table: The simulations.
        findings: The run's statistics, its rounds and the values that it leaves out.
        is_whole: Whether to return only views that hold every number of the data. There may be
            none.
    """
    training_set = training_set_of(problem, table, findings)
    if is_whole:
        return _data_options(problem, training_set, None, True) if table.has_data else []
    found: Options = []
    if table.has_data and not isinstance(problem.settings.statistics, Learner):
        found = _data_options(problem, training_set, findings.left_out, False, findings.leader)
    if found and findings.left_out is not None:
        return found  # learned statistics would mix the left-out values back in
    if found and not (findings.statistics.weights and _statistics_may_win(found, findings)):
        return found
    return [*found, _statistic_option(training_set, findings)]


def with_new_statistics(
    old: Options, problem: Problem, table: Table, findings: Findings
) -> Options:
    """Return the `old` views of the data, and that of the statistics which the table now has."""
    training_set = training_set_of(problem, table, findings)
    found = [(view, training_set) for view, _ in old if not isinstance(view, StatisticView)]
    return [*found, _statistic_option(training_set, findings)]


def _statistic_option(training_set: TrainingSet, findings: Findings) -> tuple[View, TrainingSet]:
    """Return the view of the statistics, with the rows that their network was not trained on."""
    rows, statistics = training_set.rows, findings.statistics
    if not rows.offsets.shape[1]:
        raise ValueError(
            "The simulations give nothing to learn from: they never vary, or one trial has too "
            "many numbers. Check the simulator, or give statistics=."
        )
    fresh = unseen(rows, statistics)
    if statistics.weights and (fresh & ~rows.failed).sum() >= FEWEST_TRAINING_ROWS:
        training_set = replace(training_set, rows=rows[fresh])
    if training_set.log_coverage and statistics.weights and statistics.rounds:
        # Statistics that were learned near the posterior cannot tell it from what lies far away.
        near = blend(*((1, each.proposal) for each in findings.rounds[-3:]))
        log_coverage = _log_density(training_set.space, near)
        training_set = replace(training_set, log_coverage=log_coverage)
    return StatisticView(statistics.structure), training_set


def training_set_of(problem: Problem, table: Table, findings: Findings) -> TrainingSet:
    """Return the table's rows as emulators learn from them, with the latest round as the focus."""
    rows, statistics = table.fair(thresholds.TRAINING_ROWS), findings.statistics
    # Training concentrates on the rows that have the same origin as the last one. That must be a
    # stage that aimed at the posterior, so rows of the probe and the check are moved to the front.
    aside = (rows.origin == PROBE) | (rows.origin == CHECK)
    if aside[-1]:
        rows = rows[(~aside).int().argsort(stable=True)]
    data_o, space = problem.data_o.cpu(), problem.prior.space
    offsets_o = problem.offsets(data_o.nan_to_num(0), statistics).T.cpu()
    training_set = TrainingSet(rows, space, data_o, offsets_o, problem.device)
    if conditions := problem.observation.conditions:
        training_set = replace(training_set, conditions=conditions.count)
    if 0 < (latest := int(rows.origin[-1])) <= len(findings.rounds):
        proposal = findings.rounds[latest - 1].proposal
        training_set = replace(
            training_set, log_proposal=lambda free: proposal.log_prob(space.unbound(free)[0])
        )
    if problem.searches and any(each.from_proposal for each in findings.rounds):
        training_set = replace(training_set, log_coverage=_coverage(space, table, findings))
    return training_set


def _coverage(space: Space, table: Table, findings: Findings) -> Callable[[Tensor], Tensor]:
    """Return the log density of all the draws so far, as a function of free coordinates (n, f).

    A Gaussian stands for the draws that come from no round, so that it needs no prior.
    """
    parts = [(each.from_proposal, each.proposal) for each in findings.rounds if each.from_proposal]
    others = space.unbound(table.free[(table.origin <= PRIOR) & (table.origin != CHECK)])[0]
    if len(others) > 1:
        centre, spread = centre_and_spread(some(others))
        covariance = (spread.square() + 1e-100).diag()
        parts.append((len(others), Mixture(centre.new_ones(1), centre[None], covariance[None])))
    return _log_density(space, blend(*parts).merged())


def _log_density(space: Space, mixture: Mixture) -> Callable[[Tensor], Tensor]:
    """Return the mixture's log density in unbounded coordinates, as a function of free ones."""
    on_device = functools.cache(mixture.to)
    return lambda free: on_device(free.device).log_prob(space.unbound(free)[0])


def _data_options(
    problem: Problem,
    training_set: TrainingSet,
    left_out: Tensor | None = None,
    is_whole: bool = False,
    leader: Design | None = None,
) -> Options:
    """Return the views of the data themselves, each paired with the training set."""
    # Near a slope of zero, a line passes for an exchangeable sample. So earlier rows count too.
    numbers = torch.arange(len(training_set.valid), device="cpu")
    earlier, latest = numbers.tensor_split([-_STRUCTURE_ROWS])
    rows = training_set.valid[torch.cat([some(earlier, _STRUCTURE_ROWS), latest])]
    structure = Structure() if training_set.conditions else find_structure(rows.free, rows.data)
    observed = problem.data.observed if problem.data.closes_gaps else None
    return [
        (view, training_set)
        for view in data_views(training_set, structure, observed, left_out, is_whole, leader)
    ]


def whole_emulator(
    problem: Problem, table: Table, findings: Findings, emulator: Emulator | None, seed: int
) -> Emulator | None:
    """Return an emulator whose density covers every number of the data, or None if none can.

    This is the given `emulator` if it qualifies. Otherwise a new one is trained.
    """
    if emulator and emulator.view.covers(table.data) and emulator.view.structure.kind != "list":
        return emulator
    if not len(table) or not (found := options(problem, table, findings, is_whole=True)):
        return None
    with seeded():
        generator = torch.Generator().manual_seed(seed)
        return select_final(found, None, math.inf, math.inf, generator).emulator


def surrogate(table: Table, observed: Tensor, space: Space, generator: torch.Generator) -> Emulator:
    """Return a quick emulator of every column, to draw from in the simulator's place."""
    rows = table.fair(_SURROGATE_ROWS)
    # All rows count alike: an annealing's particles may end far from the last round.
    rows = replace(rows, origin=torch.ones_like(rows.origin))
    data = observed.cpu().view(1, *rows.data.shape[1:])
    used = torch.ones(data.numel(), dtype=torch.bool, device="cpu")
    training_set = TrainingSet(rows, space, data, rows.offsets[:1], "cpu")
    found: Options = [(ColumnView(Structure(), used, used[None]), training_set)]
    return select(found, suits_a_first_look, math.inf, generator).emulator


def with_information_loss(problem: Problem, candidate: Candidate, deadline: float) -> Candidate:
    """Return the candidate with the nats that it loses by seeing only a summary of the data.

    The default statistics have already beaten an emulator of the data, so they lose nothing that
    can be measured. Those of a user's learner are compared with such an emulator here. If the data
    are too large for any, the loss is unknown, and is NaN.
    """
    training_set = candidate.training_set
    if not (candidate.emulator.view.loses(training_set.data) and training_set.rows.has_data):
        return candidate
    found = _data_options(problem, training_set)
    has_whole = any(not view.loses(training_set.data) for view, _ in found)
    lost = 0.0
    if found and isinstance(problem.settings.statistics, Learner):
        other = select(found, suits_a_first_look, deadline, torch.Generator().manual_seed(0))
        lost = max(0.0, other.score.lead_over(other.validation.score(candidate.emulator)))
    return candidate.with_(lost=lost if has_whole or lost > thresholds.MOST_LOST else math.nan)


def _statistics_may_win(found: Options, findings: Findings) -> bool:
    """Return whether an emulator of the learned statistics is still worth trying.

    It is not if a course holds all that the data tell, if the data have so few columns that a
    mixture can model them directly, or if the statistics have lost already.
    """
    if isinstance(found[0][0], CourseView) and found[0][0].is_enough:
        return False
    views = [view for view, _ in found if isinstance(view, ColumnView)]
    if views and views[0].used.sum() <= thresholds.MOST_MIXED_COLUMNS:
        return False
    return findings.statistics_lead
