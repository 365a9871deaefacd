"""A run that goes on until its stated error is small enough.

It is a short run that is extended again and again. Each of these parts is a *leg*.
"""

import math
from dataclasses import replace

from sbi_sabc.problem.settings import Limits, Settings
from sbi_sabc.stages.state import Finished

# The first leg's budget, and the least share of the cap that it has. A run without the default
# method may need a large population, or a whole set of trials for each θ.
_FEWEST_SIMULATIONS, _FIRST_SHARE, _FIRST_SHARE_OTHERWISE = 2_000, 1 / 30, 1 / 4
# An error is itself uncertain, and falls faster than forecast while it is large. So the budget
# grows by at most the second factor, and by at least the first, which repays another training.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 3.0
_MARGIN = 1.15  # over the forecast, so that the next budget is usually the last


def first_limits(settings: Settings) -> Limits:
    """Return the limits of a run's first leg. Without a precision, that is the whole run."""
    cap = settings.limits
    if cap.precision is None:
        return cap
    is_default = settings.statistics == "auto" and settings.adjust
    is_default &= settings.distance is None and settings.num_particles is None
    share = _FIRST_SHARE if is_default else _FIRST_SHARE_OTHERWISE
    return _within(cap, max(_FEWEST_SIMULATIONS, round(share * cap.num_simulations)))


def next_limits(state: Finished, cap: Limits) -> Limits | None:
    """Return the limits to extend the run to; None if it is precise enough, or at its cap."""
    info, uncertainty = state.info, state.answer.uncertainty
    budget = max(limits.num_simulations for limits in info.limits)
    if cap.precision is None or budget >= cap.num_simulations or info.seconds >= cap.max_time:
        return None
    if state.answer.is_annealed:  # the model does not fit, which no budget mends
        return None
    error = uncertainty.relative_error if uncertainty else math.inf
    if error <= cap.precision and not state.answer.is_coarse:
        return None
    growth = min(max(_MARGIN * (error / cap.precision) ** 2, _LEAST_GROWTH), _MOST_GROWTH)
    return _within(cap, round(growth * budget))


def _within(cap: Limits, budget: int) -> Limits:
    """A budget that would leave too little for another leg takes it all."""
    is_near_the_cap = 1.2 * budget > cap.num_simulations
    return cap if is_near_the_cap else replace(cap, num_simulations=budget)
