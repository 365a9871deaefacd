"""How a run divides its budget among the stages.

Sizes and the argument `budget` count parameter sets, while goals count rows of the simulator. The
two differ if the data are sets of T trials, where a parameter set costs T rows. Throughout, `f` is
the number of free coordinates of θ, and `width` the number of values in a simulation.
"""

import math
import time

from sbi_sabc import memory, thresholds
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.settings import Limits, Settings
from sbi_sabc.stages import batching
from sbi_sabc.stages.identity import spare_rows
from sbi_sabc.stages.state import Goal, RunInfo
from sbi_sabc.statistics.learners import MIN_ROWS

_MOST_PARTICLES = 10_000  # unless the user sets `num_particles`
_FEWEST_KEPT_ROWS = 2_000  # in the table, however wide they are
_MOST_EFFECTIVE_SIZE = 50_000  # that ABC aims at
_MOST_CHECKED_NUMBERS = 10**7  # in all simulations of the misfit check together


def fewest_particles(f: int) -> int:
    """Return the smallest population of which each half can span all f free coordinates."""
    return max(8, 2 * f + 2)


def population_size(settings: Settings, f: int, budget: float) -> int:
    """Return the number of particles.

    Unless the user sets it, it is about √budget, so that particles and sweeps grow alike. With
    `refine=False` the particles are the answer, so there are three times as many.
    """
    size = (1 if settings.refine else 3) * math.sqrt(budget)
    least = max(fewest_particles(f), min(max(50, 4 * f), budget / 8))
    return settings.num_particles or round(max(least, min(size, _MOST_PARTICLES)))


def capacity(width: int) -> int:
    """Return how many simulations of `width` numbers the table keeps."""
    return max(_FEWEST_KEPT_ROWS, min(thresholds.TABLE_ROWS, thresholds.TABLE_NUMBERS // width))


def target_size(budget: float) -> float:
    """Return the effective sample size that ABC aims at. A larger one needs a wider kernel."""
    return min(0.75 * budget**0.75, _MOST_EFFECTIVE_SIZE)


def prior_draws(settings: Settings, f: int, budget: float, width: int) -> int:
    """Return how many parameter sets to draw from the prior at the start.

    The paper's algorithm draws only its first population. Refining, and learning statistics, need
    more.
    """
    size = population_size(settings, f, budget)
    if not settings.refine and (settings.statistics == "identity" or callable(settings.statistics)):
        return size
    wanted = min(thresholds.PRIOR_SHARE * budget, thresholds.MOST_PRIOR_DRAWS, capacity(width))
    return round(max(size, min(wanted, settings.limits.max_sweeps * size / 2)))


def checks(problem: Problem, budget: float) -> int:
    """Return how many simulations from the posterior the misfit check gets.

    If trials are simulated one by one, it asks for at least three times as many as were observed.
    It never gets more than a tenth of the budget.
    """
    wanted = min(
        max(thresholds.CHECK_SHARE * budget, thresholds.FEWEST_CHECKS), thresholds.MOST_CHECKS
    )
    if problem.observation.by_trial:
        wanted = max(wanted, 3 * problem.observation.trials)
    room = max(thresholds.FEWEST_CHECKS, _MOST_CHECKED_NUMBERS // problem.x_o[0].numel())
    return int(min(wanted, budget / 10, room))


def affordable(info: RunInfo) -> float:
    """Return how many parameter sets the latest limits allow in all.

    Under `max_time`, this assumes that the run goes on at its speed so far.
    """
    limits = info.limits[-1]
    rows: float = limits.num_simulations
    if math.isfinite(limits.max_time):
        rows = min(rows, limits.max_time * info.spent / max(info.seconds, 1e-9))
    return rows / info.observation.cost


def opening(problem: Problem, limits: Limits, spent: int, appended: int) -> Goal:
    """Return the goal at which the draws from the prior end.

    Args:
        problem: The inference problem.
        limits: The run's limits.
        spent: The rows that have been simulated already.
        appended: The number of prior draws that the user has supplied.

    Raises:
        ValueError: If the budget does not cover the prior draws, one sweep and the misfit check.
    """
    f, cost = len(problem.prior.space.discrete), problem.observation.cost
    budget = limits.num_simulations / cost
    missing = max(0, prior_draws(problem.settings, f, budget, problem.data_o[0].numel()) - appended)
    size = population_size(problem.settings, f, budget)
    needed = spent + (missing + size + checks(problem, budget)) * cost + thresholds.SPARE_ROWS
    if needed > limits.num_simulations:
        each = f", each costing {cost} rows for the trials in x," if cost > 1 else ""
        raise ValueError(
            f"{size} particles{each} need at least {needed} simulations for a single sweep. "
            "Raise num_simulations, or lower num_particles."
        )
    return Goal(spent + missing * cost, thresholds.PRIOR_SHARE * limits.max_time)


def ending(info: RunInfo) -> Goal:
    """Return the goal at which the misfit check, and so the run, ends."""
    limits = info.limits[-1]
    return Goal(limits.num_simulations - spare_rows(info), limits.max_time)


def end_of_rounds(info: RunInfo, problem: Problem) -> Goal:
    """Return the goal at which only the misfit check's share of the latest limits is left."""
    reserved = checks(problem, affordable(info)) * info.observation.cost
    return Goal(ending(info).rows - reserved, thresholds.TIME_SHARE * info.limits[-1].max_time)


def remainder(info: RunInfo, problem: Problem) -> tuple[Goal, list[Goal]]:
    """Return the goal of the annealing, and a list with the end of the rounds.

    With `refine=False` there are no rounds, and the list is empty.
    """
    end = end_of_rounds(info, problem)
    if not problem.settings.refine:
        return end, []
    # A run with an emulator has the search in the place of the paper's sweeps, unless the user
    # counts in sweeps. Single trials have no distance to a set, and get neither.
    has_sweeps = not problem.emulates or math.isfinite(info.limits[-1].max_sweeps)
    if info.observation.by_trial or not has_sweeps:
        return Goal(info.spent, end.seconds), [end]
    rows = thresholds.ANNEALING_SHARE * (end.rows - info.spent)
    seconds = thresholds.ANNEALING_SHARE * (end.seconds - info.seconds)
    return Goal(info.spent + int(rows), info.seconds + seconds), [end]


def shortened(goals: list[Goal], spent: int) -> list[Goal]:
    """Return the end of the rounds, in proportion to an annealing that `max_sweeps` has ended.

    Args:
        goals: The second result of `remainder`.
        spent: The rows that the run had spent when the annealing ended.
    """
    most = int(spent / thresholds.ANNEALING_SHARE)
    return [Goal(min(end.rows, most), end.seconds) for end in goals[-1:]]


def search_step(info: RunInfo, end: Goal) -> list[Goal]:
    """Return the goals of one step of the search, and of the last round, which is `end`."""
    fewest = thresholds.SEARCH_STEP_EACH * len(info.space.discrete)
    size = min(thresholds.SEARCH_STEP * affordable(info), thresholds.LARGEST_SEARCH_STEP)
    return round_of(info, end, max(size, fewest, thresholds.SMALLEST_SEARCH_STEP))


def may_search(info: RunInfo) -> bool:
    """Return whether the search has some of its share of the budget left."""
    return info.spent < thresholds.SEARCH_SHARE * affordable(info) * info.observation.cost


def total(info: RunInfo, end: Goal) -> float:
    """Return how many parameter sets the run will have simulated when it reaches `end`."""
    return min(end.rows / info.observation.cost, affordable(info))


def round_of(info: RunInfo, end: Goal, size: float | None = None) -> list[Goal]:
    """Return the goals of the next round and of the last, or only `end` if they are one.

    Args:
        info: The run's limits, and what it has spent.
        end: The goal of the last round.
        size: The parameter sets that the round should have. By default it is a share of those left.
    """
    cost = info.observation.cost
    left = total(info, end) - info.spent / cost
    fewest = max(2 * MIN_ROWS, batching.smallest_round(info) / cost)
    size = max(thresholds.ROUND_SHARE * left if size is None else size, fewest)
    if left - size < thresholds.LAST_ROUND * total(info, end):
        return [end]
    return [Goal(info.spent + math.ceil(size) * cost, end.seconds), end]


def allowance(info: RunInfo, goal: Goal) -> int:
    """Return how many parameter sets the next step towards `goal` may simulate."""
    rows: float = goal.rows - info.spent
    cost = info.observation.cost
    if math.isfinite(goal.seconds):
        # The simulator's speed may change, so a step at most doubles the rows spent.
        rows_per_second = info.spent / max(info.seconds, 1e-9)
        rows = min(rows, info.spent + cost, (goal.seconds - info.seconds) * rows_per_second)
    return max(0, int(rows // cost))


def step_size(info: RunInfo, width: int) -> int:
    """Return how many parameter sets are handed to the simulator's workers at once."""
    rows = max(thresholds.STEP_ROWS, batching.call_size(info))
    return math.ceil(min(rows / info.observation.cost, capacity(width) / 4))


def deadline(info: RunInfo, factor: float = 1.0) -> float:
    """Return the value of `time.perf_counter` at which a training that starts now must end.

    The training gets `factor` times the usual share of `max_time`.
    """
    seconds = factor * thresholds.TRAINING_TIME_SHARE * info.limits[-1].max_time
    return time.perf_counter() + max(seconds, 0.2 * factor)


def require_memory(settings: Settings, f: int, width: int, k: int) -> None:
    """Raise an error if a run with k statistics would not fit into memory."""
    budget = settings.limits.num_simulations
    size = population_size(settings, f, budget)
    draws = prior_draws(settings, f, budget, k)
    what = f"A run with {size:,} particles, {f} parameters and {k:,} statistics"
    remedy = "Lower num_particles, or use fewer parameters or statistics."
    annealing_bytes = 4 * size * (12 * f + 8 * k + 30) + 64 * min(draws, max(size, 100_000)) * k
    memory.require(annealing_bytes, what, remedy, settings.device)
    kept = max(size, min(budget, 2 * capacity(width)) if settings.refine else draws)
    table_bytes = 12 * kept * (width + f)
    fitting_bytes = 8 * (f + 1) ** 2 * max(10 * f, 256)
    annealing_bytes_on_cpu = annealing_bytes if settings.device == "cpu" else 0
    memory.require(annealing_bytes_on_cpu + table_bytes + fitting_bytes, what, remedy)
