"""The last stages: the posterior's density, and simulations from it."""

from dataclasses import replace

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.refinement.adjustment import Adjustment, adjust
from sbi_sabc.refinement.approximation import Approximation
from sbi_sabc.refinement.kernel import pareto_k
from sbi_sabc.refinement.sample import Sample, effective_size
from sbi_sabc.runs import plan
from sbi_sabc.runs.importance import weighed
from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.state import Log, Predictive, Refinement, State
from sbi_sabc.statistics.distances import finite_rows


def fit(state: State, problem: Problem, rng: Randomness) -> State:
    """Fit the density to the adjusted importance sample, or without one to the particles."""
    assert state.annealing and state.log
    pool, refinement = state.pool, None
    if pool and pool.rows:
        # With no adjustment to come, a narrower kernel is worth a smaller sample.
        kernel, weights = weighed(
            state, 1 if problem.settings.adjust and not problem.distance else 1 / 3
        )
        sample = Sample(pool.rows.free.double(), weights, pool.rows.held)
        if not problem.settings.adjust:
            adjustment = Adjustment("none", "switched off")
        elif problem.distance:
            adjustment = Adjustment("none", "a custom distance has no sign")
        else:
            sample, adjustment = adjust(problem.prior, pool, kernel, weights, rng.cpu)
        refinement = Refinement(kernel, effective_size(weights), pareto_k(weights), adjustment)
        pool = replace(pool, rows=replace(pool.rows, data=pool.rows.offsets[:, :0]))
    else:
        sample = Sample.of(state.annealing.population.theta.T, rng.cpu)
    return replace(
        state,
        approximation=Approximation.fit(problem.prior, sample, rng.cpu),
        refinement=refinement,
        pool=pool,
        # A finished run needs neither the energy's tables nor the log's spare rows.
        annealing=replace(state.annealing, energy=Energy(state.annealing.energy.distances)),
        log=Log(state.log.rows.clone(), state.log.length),
        agenda=state.agenda[1:],
    )


def predict(state: State, problem: Problem, rng: Randomness) -> State:
    """Simulate from the posterior, for the misfit report."""
    assert state.approximation
    wanted = plan.predictions(max(state.spent / state.trials, 500), problem.x_o.numel())
    n = min(wanted, plan.allowance(state, state.agenda[0]))
    if not n:
        return replace(state, agenda=[])
    free = state.space.clamp(state.approximation.sample_free(n, problem.prior, rng.cpu))
    simulated = problem.simulate(free.to(problem.device), state.spent, problem.checked).cpu()
    valid, observed = finite_rows(simulated), problem.checked(problem.x_o)[0].cpu()
    return replace(
        state,
        predictive=Predictive(simulated[valid], observed, problem.checked_names()),
        spent=state.spent + n * state.trials,
        failed=state.failed + int((~valid).sum()) * state.trials,
        agenda=[],
    )
