"""How a budget splits itself. Sizes count parameter sets; each costs one row for every trial."""

import math

from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.settings import Limits, Settings
from sbi_sabc.runs.state import Stage, State

_PRIOR_SHARE = 0.1
_TIME_SHARE = 0.9  # of `max_time`; the rest is for the last fits
_SPARE_ROWS = 5  # to recognise an edited simulator when a checkpoint is resumed
_KEPT_NUMBERS = 50_000_000  # of data and statistics that the pool may hold

# A name alone takes no simulation. With a number, the stage ends at that share of what is left.
_ROUNDS = [(name, end) for end in (0.3, 0.4, 0.52, 0.66, 0.82, 1) for name in ("propose", "draw")]
_PLAIN = [("anneal", 0.22), *_ROUNDS]
_RELEARNING = [
    *[("anneal", 0.09), ("restart", 0), ("draw", 0.14), ("propose", 0), ("draw", 0.22)],
    *[("relearn", 0), ("propose", 0), ("draw", 0.32), ("propose", 0), ("draw", 0.44)],
    *[("relearn", 0), ("restart", 0), ("draw", 0.58), ("propose", 0), ("draw", 0.78)],
    *[("propose", 0), ("draw", 1)],
]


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
    return max(2_000, min(400_000, _KEPT_NUMBERS // width))


def target_size(budget: float) -> float:
    """The effective sample size to aim at. A larger one needs a wider kernel."""
    return min(0.75 * budget**0.75, 50_000)


def prior_draws(settings: Settings, f: int, budget: float, width: int) -> int:
    """The paper draws the first population. Refining and learning need more."""
    size = population_size(settings, f, budget)
    if not settings.refine and (settings.statistics == "identity" or callable(settings.statistics)):
        return size
    wanted = min(_PRIOR_SHARE * budget, 100_000, capacity(width))
    return round(max(size, min(wanted, settings.limits.max_sweeps * size / 2)))


def predictions(budget: float, width: int) -> int:
    """Simulations from the posterior, for the misfit report."""
    return int(min(max(budget / 100, 50), 1_000, budget / 10, max(50, 10**7 // width)))


def affordable(state: State, limits: Limits) -> float:
    """The parameter sets that the limits allow in all, at the pace so far."""
    rows: float = limits.num_simulations
    if math.isfinite(limits.max_time):
        rows = min(rows, limits.max_time * state.spent / max(state.seconds, 1e-9))
    return rows / state.trials


def opening(problem: Problem, limits: Limits, spent: int, appended: int) -> list[Stage]:
    """The stages up to the first population."""
    f, trials = len(problem.prior.space.discrete), problem.trials
    budget = limits.num_simulations / trials
    missing = max(0, prior_draws(problem.settings, f, budget, problem.data_o.numel()) - appended)
    size = population_size(problem.settings, f, budget)
    needed = spent + (missing + size + predictions(budget, 1)) * trials + _SPARE_ROWS
    if needed > limits.num_simulations:
        each = f", each costing {trials} rows for the trials in x," if trials > 1 else ""
        raise ValueError(
            f"{size} particles{each} need at least {needed} simulations for a single sweep. "
            "Raise num_simulations, or lower num_particles."
        )
    return [
        Stage("prior", spent + missing * trials, _PRIOR_SHARE * limits.max_time),
        Stage("start"),
    ]


def remainder(state: State, problem: Problem) -> list[Stage]:
    """The stages that spend what the latest limits leave."""
    limits, refine = state.limits[-1], problem.settings.refine
    total = limits.num_simulations - _SPARE_ROWS
    reserved = predictions(affordable(state, limits), problem.x_o.numel()) * state.trials
    rows, seconds = total - reserved - state.spent, _TIME_SHARE * limits.max_time - state.seconds
    # Learning again discards the pool, which only a substantial extension makes up for.
    large = state.refinement is None or affordable(state, limits) * state.trials >= 2 * state.spent
    outline = _RELEARNING if state.statistics[0].weights is not None and large else _PLAIN
    if state.refinement is None:  # the first pool holds the prior draws, and must stay
        outline = [outline[0], ("propose", 0), *outline[2:]]
    stages = [
        Stage(name, state.spent + int(end * rows), state.seconds + max(end, 1e-9) * seconds)
        for name, end in (outline if refine else [("anneal", 1)])
    ]
    return [*stages, Stage("fit"), Stage("predict", total, limits.max_time)]


def shortened(agenda: list[Stage], factor: float) -> list[Stage]:
    """The stages with `factor` times the rows; the predictions keep theirs."""
    scaled = [Stage(stage.name, int(stage.rows * factor), stage.seconds) for stage in agenda]
    return [*scaled[:-1], agenda[-1]]


def allowance(state: State, stage: Stage) -> int:
    """How many parameter sets the next step of `stage` may simulate."""
    rows: float = stage.rows - state.spent
    if math.isfinite(stage.seconds):  # the pace may change, so a step at most doubles the rows
        pace = state.spent / max(state.seconds, 1e-9)
        rows = min(rows, state.spent + state.trials, (stage.seconds - state.seconds) * pace)
    return max(0, int(rows // state.trials))


def step_size(state: State, width: int) -> int:
    """Parameter sets between two chances to save. Row-by-row simulators tend to be slow."""
    budget = state.limits[-1].num_simulations / state.trials
    size = budget / 50 if state.probe.convention.form == "batch" else math.sqrt(budget)
    return round(min(max(size, 100), capacity(width) / 2))
