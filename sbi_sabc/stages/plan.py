"""How a budget splits itself. Sizes count parameter sets; in sets of trials each costs T rows."""

import math
import time

from sbi_sabc import memory, thresholds
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.settings import Limits, Settings
from sbi_sabc.stages.identity import spare_rows
from sbi_sabc.stages.state import Goal, RunInfo


def fewest_particles(f: int) -> int:
    """Each half of the population must span all f free coordinates."""
    return max(8, 2 * f + 2)


def population_size(settings: Settings, f: int, budget: float) -> int:
    """About √budget, so that particles and sweeps grow alike; more if they are the answer."""
    size = (1 if settings.refine else 3) * math.sqrt(budget)
    least = max(fewest_particles(f), min(max(50, 4 * f), budget / 8))
    return settings.num_particles or round(max(least, min(size, 10_000)))


def capacity(width: int) -> int:
    """How many simulations of `width` numbers are kept."""
    return max(2_000, min(thresholds.TABLE_ROWS, thresholds.TABLE_NUMBERS // width))


def target_size(budget: float) -> float:
    """The effective sample size that ABC aims at. A larger one needs a wider kernel."""
    return min(0.75 * budget**0.75, 50_000)


def prior_draws(settings: Settings, f: int, budget: float, width: int) -> int:
    """The paper draws the first population. Refining and learning need more."""
    size = population_size(settings, f, budget)
    if not settings.refine and (settings.statistics == "identity" or callable(settings.statistics)):
        return size
    wanted = min(thresholds.PRIOR_SHARE * budget, thresholds.MOST_PRIOR_DRAWS, capacity(width))
    return round(max(size, min(wanted, settings.limits.max_sweeps * size / 2)))


def checks(problem: Problem, budget: float) -> int:
    """Simulations from the posterior, for the misfit check. Trials need a few sets' worth."""
    wanted = min(
        max(thresholds.CHECK_SHARE * budget, thresholds.FEWEST_CHECKS), thresholds.MOST_CHECKS
    )
    if problem.observation.by_trial:
        wanted = max(wanted, 3 * problem.observation.trials)
    fits = max(thresholds.FEWEST_CHECKS, 10**7 // problem.x_o[0].numel())
    return int(min(wanted, budget / 10, fits))


def affordable(info: RunInfo) -> float:
    """The parameter sets that the latest limits allow in all, at the pace so far."""
    limits = info.limits[-1]
    rows: float = limits.num_simulations
    if math.isfinite(limits.max_time):
        rows = min(rows, limits.max_time * info.spent / max(info.seconds, 1e-9))
    return rows / info.observation.cost


def opening(problem: Problem, limits: Limits, spent: int, appended: int) -> Goal:
    """Where the draws from the prior end."""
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
    """Where the check, and so the run, ends."""
    limits = info.limits[-1]
    return Goal(limits.num_simulations - spare_rows(info), limits.max_time)


def remainder(info: RunInfo, problem: Problem) -> tuple[Goal, list[Goal]]:
    """Where the annealing and each round end, so that they spend what the latest limits leave."""
    reserved = checks(problem, affordable(info)) * info.observation.cost
    rows = ending(info).rows - reserved - info.spent
    seconds = thresholds.TIME_SHARE * info.limits[-1].max_time - info.seconds

    def goal(share: float) -> Goal:
        return Goal(info.spent + int(share * rows), info.seconds + max(share, 1e-9) * seconds)

    if not problem.settings.refine:
        return goal(1), []
    first = thresholds.ANNEALING_SHARE if problem.emulates else thresholds.ABC_ANNEALING_SHARE
    first = 0 if info.observation.by_trial else first
    return goal(first), [goal(first + (1 - first) * end) for end in thresholds.ROUND_ENDS]


def shortened(goals: list[Goal], spent: int) -> list[Goal]:
    """The rounds that suit an annealing which `max_sweeps` has ended after `spent` rows."""
    most = spent / thresholds.ABC_ANNEALING_SHARE
    if not goals or goals[-1].rows <= most:
        return goals
    ends = thresholds.ROUND_ENDS[-len(goals) :]
    return [
        Goal(int(spent + end * (most - spent)), g.seconds)
        for g, end in zip(goals, ends, strict=True)
    ]


def allowance(info: RunInfo, goal: Goal) -> int:
    """How many parameter sets the next step towards `goal` may simulate."""
    rows: float = goal.rows - info.spent
    cost = info.observation.cost
    if math.isfinite(goal.seconds):  # the pace may change, so a step at most doubles the rows
        pace = info.spent / max(info.seconds, 1e-9)
        rows = min(rows, info.spent + cost, (goal.seconds - info.seconds) * pace)
    return max(0, int(rows // cost))


def step_size(info: RunInfo, width: int) -> int:
    """Parameter sets between two chances to save. It is the same for any number of workers."""
    budget = info.limits[-1].num_simulations / info.observation.cost
    return round(min(max(budget / thresholds.STEPS, thresholds.SMALLEST_STEP), capacity(width) / 4))


def deadline(info: RunInfo, factor: float = 1.0) -> float:
    """When a training that starts now must end."""
    seconds = factor * thresholds.TRAINING_TIME_SHARE * info.limits[-1].max_time
    return time.perf_counter() + max(seconds, 0.2 * factor)


def require_memory(settings: Settings, f: int, width: int, k: int) -> None:
    """For f free coordinates, data of `width` numbers and k statistics."""
    budget = settings.limits.num_simulations
    size, draws = (
        population_size(settings, f, budget),
        prior_draws(settings, f, budget, k),
    )
    what = f"A run with {size:,} particles, {f} parameters and {k:,} statistics"
    remedy = "Lower num_particles, or use fewer parameters or statistics."
    annealing = 4 * size * (12 * f + 8 * k + 30) + 64 * min(draws, max(size, 100_000)) * k
    memory.require(annealing, what, remedy, settings.device)
    kept = max(size, min(budget, 2 * capacity(width)) if settings.refine else draws)
    fits = 8 * (f + 1) ** 2 * max(10 * f, 256)
    memory.require(
        annealing * (settings.device == "cpu") + 12 * kept * (width + f) + fits, what, remedy
    )
