"""Learning from the table: the statistics, and the emulators."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.designs import VIEWS, data_views
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.linearity import is_linear
from sbi_sabc.emulation.selection import (
    Candidate,
    Options,
    among,
    most_general,
    select,
    select_final,
)
from sbi_sabc.emulation.views import ColumnView, StatisticView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.settings import Settings
from sbi_sabc.simulation.seeding import draw_seed, seeded
from sbi_sabc.simulation.table import APPENDED, CHECK, FOLDS, PRIOR, PROBE, Table
from sbi_sabc.stages.state import Search
from sbi_sabc.statistics.fitted import Statistics, weights_of
from sbi_sabc.statistics.learners import MIN_ROWS, Learner, learn
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.statistics.structure import Structure, find_structure


def should_learn(settings: Settings, theta: Tensor, x: Tensor, in_sets: bool) -> bool:
    """Whether to learn statistics, given valid simulations θ (n, d) and x (n, ...).

    "auto" does if x has clearly more informative columns than there are parameters: each further
    one widens the tolerance of all. A user's distance is meant for the raw data.
    """
    if settings.statistics != "auto" or settings.distance is not None:
        return isinstance(settings.statistics, Learner)
    most, x = theta.shape[1] + 2, x[-4_000:].reshape(min(len(x), 4_000), -1)
    varies = (x != x[0]).any(0)
    if in_sets or varies.sum() <= most:
        return in_sets and bool(varies.any())
    return int(relevant(theta, x[:, varies]).sum()) > most


def needs_network(problem: Problem, rows: Table) -> bool:
    """Whether a run learns statistics from these valid rows. By default it does not if an emulator
    of the data is sure to do better: if they are few columns, or linear in θ."""
    theta, settings = problem.prior.space.to_theta(rows.free), problem.settings
    if problem.observation.conditions or not should_learn(
        settings, theta, rows.data, problem.in_sets
    ):
        return False
    if settings.statistics != "auto" or not problem.emulates or problem.observation.padded:
        return True
    size = rows.data[0].numel()
    if size <= thresholds.MOST_MIXED_COLUMNS or size > thresholds.MOST_COUPLED_COLUMNS:
        return size > thresholds.MOST_MIXED_COLUMNS
    used = (rows.data != rows.data[0]).flatten(1).any(0)
    training_set = TrainingSet(rows, problem.prior.space, rows.data[:1], rows.offsets[:1], "cpu")
    view = ColumnView(Structure(), used, torch.ones_like(used)[None])
    return not is_linear(training_set.examples(view, False)[0][1])


def structure_for_learner(settings: Settings, theta: Tensor, x: Tensor, in_sets: bool) -> Structure:
    """A learner of the user's choice sees the data as they are."""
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
    """A network trained on the valid `rows`: further from `old`, if their structure is the same."""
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
    """The rows that the network was not trained on. It knows the θ of the others too well."""
    if not statistics.weights:
        return torch.ones_like(table.failed)
    is_first = ((table.origin == PRIOR) | (table.origin == APPENDED)) & statistics.saw_first
    is_early = (table.origin <= statistics.rounds) & (statistics.rounds > 0)
    return ~(is_first | (is_early & (table.folds >= FOLDS // 2)))


def _near_posterior(table: Table, search: Search) -> Table | None:
    """Half of the last three rounds' rows, if they are enough to train a network.

    They are chosen by θ alone, so sufficient statistics stay sufficient.
    """
    rows, first = table.fair(2 * thresholds.TRAINING_ROWS), max(1, len(search.rounds) - 2)
    rows = rows[~rows.failed & (rows.origin >= first) & (rows.folds >= FOLDS // 2)]
    return rows if table.has_data and len(rows) >= 5 * MIN_ROWS else None


def relearned(
    problem: Problem, table: Table, search: Search, deadline: float, generator: torch.Generator
) -> tuple[Table, Search]:
    """Train the network further, near the posterior, and measure the table with it."""
    if (rows := _near_posterior(table, search)) is None:
        return table, search
    old, count = search.statistics, len(search.rounds)
    new = Statistics(*trained(problem, rows, old, 0.45, deadline, generator), old.units, count)
    return problem.measured(table, new), replace(search, statistics=new)


def on_other_statistics(
    problem: Problem,
    table: Table,
    search: Search,
    winner: Candidate,
    deadline: float,
    generator: torch.Generator,
) -> Candidate | None:
    """More members for a winner that sees learned statistics, if they do about as well.

    What one network misses, all members that see it miss alike. So these get a new network, which
    learns from the half of the rows that the first one left to the emulator.
    """
    is_own = problem.settings.statistics == "auto" and search.statistics.weights
    if not (is_own and isinstance(winner.emulator.view, StatisticView)):
        return None
    swapped = table.in_sets(1, (table.folds + FOLDS // 2) % FOLDS)
    if (rows := _near_posterior(swapped, search)) is None:
        return None
    network = trained(problem, rows, None, 1, deadline, generator)
    statistics = Statistics(*network, search.statistics.units, len(search.rounds), saw_first=False)
    found = options(
        problem, problem.measured(swapped, statistics), replace(search, statistics=statistics)
    )
    other = select(found[-1:], among([winner.design]), True, deadline, generator)[0]
    is_close = other.score.value > winner.score.value - thresholds.HOPELESS_NATS
    return other if is_close else None


def options(problem: Problem, table: Table, search: Search, is_whole: bool = False) -> Options:
    """The views that an emulator could take of this table, each with the rows it may learn from.

    With `is_whole`, only those that hold every number of the data, which may be none.
    """
    rows, statistics = table.fair(thresholds.TRAINING_ROWS), search.statistics
    # The focus is the last row's origin, which must be a stage that aimed at the posterior.
    aside = (rows.origin == PROBE) | (rows.origin == CHECK)
    if aside[-1]:
        rows = rows[(~aside).int().argsort(stable=True)]
    data_o, space = problem.data_o.cpu(), problem.prior.space
    offsets_o = problem.offsets(data_o.nan_to_num(0), statistics).T.cpu()
    training_set = TrainingSet(rows, space, data_o, offsets_o, problem.device)
    if conditions := problem.observation.conditions:
        training_set = replace(training_set, conditions=conditions.count)
    if 0 < (latest := int(rows.origin[-1])) <= len(search.rounds):
        proposal = search.rounds[latest - 1].proposal
        training_set = replace(
            training_set, log_proposal=lambda free: proposal.log_prob(space.unbound(free)[0])
        )
    if is_whole:
        return _data_options(problem, training_set, None, True) if table.has_data else []
    found: Options = []
    if table.has_data and not isinstance(problem.settings.statistics, Learner):
        found = _data_options(problem, training_set, search.left_out)
    if found and search.left_out is not None:  # learned statistics would mix those values in
        return found
    if found and not (statistics.weights and _statistics_may_win(found, search)):
        return found
    if not rows.offsets.shape[1]:
        raise ValueError(
            "The simulations give nothing to learn from: they never vary, or one trial has too "
            "many numbers. Check the simulator, or give statistics=."
        )
    fresh = unseen(rows, statistics)
    if statistics.weights and (fresh & ~rows.failed).sum() >= 5 * MIN_ROWS:
        training_set = replace(training_set, rows=rows[fresh])
    return [*found, (StatisticView(statistics.structure), training_set)]


def _data_options(
    problem: Problem,
    training_set: TrainingSet,
    left_out: Tensor | None = None,
    is_whole: bool = False,
) -> Options:
    near = training_set.valid[-1_000:]
    structure = Structure() if training_set.conditions else find_structure(near.free, near.data)
    observed = problem.data.observed if problem.data.closes_gaps else None
    return [
        (view, training_set)
        for view in data_views(training_set, structure, observed, left_out, is_whole)
    ]


def whole_emulator(
    problem: Problem, table: Table, search: Search, emulator: Emulator | None, seed: int
) -> Emulator | None:
    """One whose density is of every number of the data: the given one, or else a new one."""
    if emulator and emulator.view.covers(table.data) and emulator.view.structure.kind != "list":
        return emulator
    if not len(table) or not (found := options(problem, table, search, is_whole=True)):
        return None
    with seeded():
        generator = torch.Generator().manual_seed(seed)
        return select_final(found, [], math.inf, math.inf, generator).emulator


def surrogate(table: Table, problem: Problem, generator: torch.Generator) -> Emulator:
    """Return a quick emulator of every column, to draw from in the simulator's place."""
    rows = table.fair(20_000)
    # All rows count alike: an annealing's particles may end far from the last round.
    rows = replace(rows, origin=torch.ones_like(rows.origin))
    data = problem.data_o.cpu().view(1, *rows.data.shape[1:])
    used = torch.ones(data.numel(), dtype=torch.bool, device="cpu")
    training_set = TrainingSet(rows, problem.prior.space, data, rows.offsets[:1], "cpu")
    found: Options = [(ColumnView(Structure(), used, used[None]), training_set)]
    return select(found, most_general, False, math.inf, generator)[0].emulator


def with_information_loss(problem: Problem, candidate: Candidate, deadline: float) -> Candidate:
    """Return the candidate with the nats that it loses by seeing only a summary of the data.

    Our own statistics have beaten an emulator of the data, so they lose nothing that can be seen.
    Those of a user's learner are held against one here. If the data are too large for any, the loss
    is unknown.
    """
    training_set = candidate.training_set
    if not (candidate.emulator.view.loses(training_set.data) and training_set.rows.has_data):
        return candidate
    found = _data_options(problem, training_set)
    has_whole = any(not view.loses(training_set.data) for view, _ in found)
    lost = 0.0
    if found and isinstance(problem.settings.statistics, Learner):
        other = select(found, most_general, False, deadline, torch.Generator().manual_seed(0))[0]
        lost = max(0.0, other.score.lead_over(other.validation.score(candidate.emulator)))
    return candidate.with_(lost=lost if has_whole or lost > thresholds.MOST_LOST else math.nan)


def _statistics_may_win(found: Options, search: Search) -> bool:
    """Not if a mixture can model the data themselves, nor once they have been far behind: behind
    an emulator of all that the data tell, or behind any other though trained near the posterior."""
    views = [view for view, _ in found if isinstance(view, ColumnView)]
    if views and views[0].used.sum() <= thresholds.MOST_MIXED_COLUMNS:
        return False
    leaders = [VIEWS[design.view] for design in search.leaders]
    if not leaders or StatisticView in leaders:
        return True
    is_beaten_by_data = any(
        isinstance(view, leaders[0]) and not view.loses(rows.data) for view, rows in found
    )
    return not (is_beaten_by_data or search.statistics.rounds)
