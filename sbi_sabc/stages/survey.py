"""The first stage: draws from the prior."""

from dataclasses import replace

from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Preparing, Surveying
from sbi_sabc.statistics.learners import MIN_ROWS

_MOST_FAILURES = 500  # the run gives up if so many simulations fail before one succeeds


def usable_draws(table: Table, problem: Problem) -> Tensor:
    """Return a mask (n,) of the prior draws that a run can start from.

    The search can also start from series that overflow, since some do so later than others.
    """
    is_usable = ~table.failed | table.overflowed if problem.searches else ~table.failed
    return (table.origin == PRIOR) & is_usable


def survey(state: Surveying, problem: Problem, rng: Randomness) -> Surveying | Preparing:
    """Simulate one step of prior draws, or go on to the next stage if there are enough.

    While too few simulations are valid, the draws go on beyond the goal, up to half of the budget.

    Raises:
        ValueError: If too few simulations are valid even then, or if the first several hundred all
            fail.
    """
    info, table, cost = state.info, state.table, state.info.observation.cost
    valid = int(usable_draws(table, problem).sum())
    n = plan.allowance(info, state.goal)
    least = max(MIN_ROWS, plan.fewest_particles(len(info.space.discrete)))
    if not n and valid < least:
        left = (info.limits[-1].num_simulations // 2 - info.spent) // cost
        n = max(0, min(left, max(least - valid, state.tried // 4)))
    always_fails = not valid and info.failed >= _MOST_FAILURES * cost
    if (not n and valid < least) or always_fails:
        raise ValueError(
            f"Only {valid} of {state.tried} simulations from the prior were free of NaN and "
            f"infinity, and {least} are needed. Mend the simulator or the statistics, narrow the "
            "prior to where they work, or raise num_simulations."
        )
    if not n:
        return Preparing(info, table, state.tried)
    n = min(n, plan.step_size(info, problem.data_o[0].numel()), n if valid else _MOST_FAILURES)
    rows = problem.simulate(problem.prior.sample(n, rng.cpu), info.spent, PRIOR, rng.cpu)
    info = info.charged(n, int(rows.failed.sum()))
    return replace(state, info=info, table=table + rows, tried=state.tried + n)
