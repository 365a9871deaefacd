"""The last stages: the posterior's density, and simulations from it."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.refinement.adjustment import Adjustment, adjust, borders_failures
from sbi_sabc.refinement.approximation import Approximation
from sbi_sabc.refinement.kernel import pareto_k
from sbi_sabc.refinement.sample import Sample, effective_size
from sbi_sabc.runs import plan
from sbi_sabc.runs.importance import weighed
from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.state import Log, Predictive, Refinement, State
from sbi_sabc.simulation.prior import Prior
from sbi_sabc.statistics.distances import finite_rows


def fit(state: State, problem: Problem, rng: Randomness) -> State:
    """Fit the density to the adjusted importance sample, if there is one."""
    assert state.annealing and state.log
    state = replace(
        state,
        approximation=None,
        # A finished run needs neither the energy's tables nor the log's spare rows.
        annealing=replace(state.annealing, energy=Energy(state.annealing.energy.distances)),
        log=Log(state.log.rows.clone(), state.log.length),
        agenda=state.agenda[1:],
    )
    if not ((pool := state.pool) and pool.rows):
        return replace(state, refinement=None)
    kernel, weights = weighed(state)
    if reason := _no_adjustment(state, problem, weights, rng):
        kernel, weights = weighed(state, 1 / 3)  # then a narrower kernel is worth a smaller sample
        sample = Sample(pool.rows.free.double(), weights, pool.rows.held)
        adjustment = Adjustment("none", reason)
    else:
        sample, adjustment = adjust(problem.prior, pool, kernel, weights, rng.cpu)
    return replace(
        state,
        approximation=Approximation.fit(problem.prior, sample, rng.cpu),
        refinement=Refinement(kernel, effective_size(weights), pareto_k(weights), adjustment),
        pool=replace(pool, rows=replace(pool.rows, data=pool.rows.offsets[:, :0])),
    )


def _no_adjustment(state: State, problem: Problem, weights: Tensor, rng: Randomness) -> str | None:
    assert state.pool
    if not problem.settings.adjust:
        return "switched off"
    if problem.distance:
        return "a custom distance has no sign"
    if state.failed and borders_failures(problem.prior, state.pool, weights, rng.cpu):
        return "simulations fail at the posterior's edge"
    return None


def approximation(state: State, prior: Prior | None) -> Approximation:
    """The density of a finished run. That of bare particles is fitted on first use, and kept."""
    if state.approximation is None:
        assert state.annealing and prior
        generator = torch.Generator().manual_seed(state.seed)
        sample = Sample.of(state.annealing.population.theta.T, generator)
        object.__setattr__(state, "approximation", Approximation.fit(prior, sample, generator))
    assert state.approximation
    return state.approximation


def predict(state: State, problem: Problem, rng: Randomness) -> State:
    """Simulate from the posterior, for the misfit report."""
    assert state.annealing
    wanted = plan.predictions(max(state.spent / state.trials, 500), problem.x_o.numel())
    n, particles = (
        min(wanted, plan.allowance(state, state.agenda[0])),
        state.annealing.population.theta.T,
    )
    if state.refinement and state.approximation:
        free = state.space.clamp(state.approximation.sample_free(n, problem.prior, rng.cpu))
    else:
        free = particles[torch.arange(n, device=particles.device) % len(particles)]
    if problem.settings.checkpoint:  # the file has to serve without the prior
        approximation(state, problem.prior)
    if not n:
        return replace(state, agenda=[])
    simulated = problem.simulate(free.to(problem.device), state.spent, problem.checked).cpu()
    valid, observed = finite_rows(simulated), problem.checked(problem.x_o)[0].cpu()
    return replace(
        state,
        predictive=Predictive(simulated[valid], observed, problem.checked_names()),
        spent=state.spent + n * state.trials,
        failed=state.failed + int((~valid).sum()) * state.trials,
        agenda=[],
    )
