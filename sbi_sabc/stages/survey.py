"""The first stage: draws from the prior."""

from dataclasses import replace

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Preparing, Surveying
from sbi_sabc.statistics.learners import MIN_ROWS

_HOPELESS = 500  # simulations without a valid one


def survey(state: Surveying, problem: Problem, rng: Randomness) -> Surveying | Preparing:
    """One step of prior draws. They go on beyond the goal while too few are valid."""
    info, table, cost = state.info, state.table, state.info.observation.cost
    have = int(((table.origin == PRIOR) & ~table.failed).sum())
    n, least = plan.allowance(info, state.goal), plan.fewest_particles(len(info.space.discrete))
    least = max(MIN_ROWS, least)
    if not n and have < least:
        left = (info.limits[-1].num_simulations // 2 - info.spent) // cost
        n = max(0, min(left, max(least - have, state.tried // 4)))
    if (not n and have < least) or (not have and info.failed >= _HOPELESS * cost):
        raise ValueError(
            f"Only {have} of {state.tried} simulations from the prior were free of NaN and "
            f"infinity, and {least} are needed. Mend the simulator or the statistics, narrow the "
            "prior to where they work, or raise num_simulations."
        )
    if not n:
        return Preparing(info, table, state.tried)
    n = min(n, plan.step_size(info, problem.data_o[0].numel()), n if have else _HOPELESS)
    rows = problem.simulate(problem.prior.sample(n, rng.cpu), info.spent, PRIOR, rng.cpu)
    info = info.charged(n, int(rows.failed.sum()))
    return replace(state, info=info, table=table + rows, tried=state.tried + n)
