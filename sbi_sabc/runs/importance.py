"""The importance stage: rounds of independent draws from ever better proposals."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.refinement.kernel import Kernel, weigh
from sbi_sabc.refinement.pool import Pool
from sbi_sabc.refinement.proposal import PRIOR_SHARE, fit_proposal
from sbi_sabc.refinement.sample import Sample
from sbi_sabc.runs import plan
from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.start import learned
from sbi_sabc.runs.state import State, Statistics
from sbi_sabc.statistics.distances import finite_rows
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.relevance import relevant

_SCOUTING = 0.25  # of the target size, while the weights only have to place a proposal
_TRAINING_ROWS = 100_000


def weighed(state: State, share: float = 1.0) -> tuple[Kernel, Tensor]:
    """The kernel and the pool's weights, for `share` of the target sample size."""
    assert state.pool and state.pool.rows and state.relevant is not None
    target = share * plan.target_size(max(state.spent / state.trials, sum(state.pool.counts)))
    target = min(max(target, 10 * len(state.space.discrete)), len(state.pool.rows) / 4)
    return weigh(state.pool, state.relevant, target)


def propose(state: State, problem: Problem, rng: Randomness) -> State:
    """Open a round. The stage "restart" also empties the pool."""
    assert state.pool and state.annealing and state.relevant is not None
    pool, space, particles, parts = state.pool, state.space, state.annealing.population.theta.T, []
    if plan.allowance(state, state.agenda[1]) < MIN_ROWS and pool.proposals:
        return replace(state, agenda=state.agenda[2:])
    if pool.rows:
        if pool.proposals and not state.relevant.all():  # some matter only near the posterior
            fair = pool.fair_rows(20_000)
            state = replace(state, relevant=state.relevant | relevant(fair.free, fair.offsets))
        kernel, weights = weighed(state, _SCOUTING)
        # A broad, faint mode may have no draw inside the narrow kernel yet.
        wide = kernel.squares(pool.rows.offsets) / (-2 * (4 * kernel.bandwidth) ** 2)
        wide = (pool.log_weights() + wide).softmax(0)
        weights = 0.85 * weights / weights.sum() + 0.15 * wide
        parts.append(Sample(pool.rows.free.double(), weights, pool.rows.held))
    if not pool.proposals:
        parts.append(Sample.of(particles, rng.cpu))
    proposal = fit_proposal(problem.prior, Sample.joined(parts), rng.cpu)
    pool = Pool.empty() if state.agenda[0].name == "restart" else pool
    return replace(state, pool=pool.with_proposal(proposal, space), agenda=state.agenda[1:])


def draw(state: State, problem: Problem, rng: Randomness) -> State:
    """One step of draws from the prior and the latest proposal."""
    assert state.pool
    pool, prior, statistics = state.pool, problem.prior, state.statistics[-1]
    keeps_data = any(stage.name == "relearn" for stage in state.agenda)
    if pool.rows:  # a restart may have been skipped for lack of time
        keeps_data = bool(pool.rows.data.numel())
    width = len(statistics.units) + len(state.space.discrete) + keeps_data * problem.data_o.numel()
    n = min(plan.allowance(state, state.agenda[0]), plan.step_size(state, width))
    # Draws outside the support cost nothing, so they alone must not keep the stage going.
    if not n or pool.counts[-1] > 20 * state.agenda[0].rows:
        return replace(state, agenda=state.agenda[1:])
    defensive = max(1, round(PRIOR_SHARE * n))
    free = state.space.bound(pool.proposals[-1].sample(n - defensive, rng.cpu))
    free = state.space.clamp(free).where(~state.space.discrete, free.to(state.space.dtype))
    free = torch.cat([prior.sample(defensive, rng.cpu), free])
    free = free[prior.log_prob(free).isfinite()]
    if not len(free):
        return state
    data = problem.simulate(free.to(problem.device), state.spent, problem.data)
    offsets = problem.offsets(data, statistics).T.cpu()
    valid = finite_rows(offsets)
    kept = data.cpu() if keeps_data else offsets[:, :0]
    rows = free[valid], offsets[valid], kept[valid]
    state = replace(
        state,
        pool=pool.with_draws(prior, rows, (defensive, n - defensive), rng.cpu),
        spent=state.spent + len(free) * state.trials,
        failed=state.failed + int((~valid).sum()) * state.trials,
    )
    return _pruned(state, plan.capacity(width))


def _pruned(state: State, size: int) -> State:
    assert state.pool
    if not state.pool.rows or len(state.pool.rows) <= 2 * size:
        return state
    return replace(state, pool=state.pool.pruned(weighed(state)[1], size))


def relearn(state: State, problem: Problem, rng: Randomness) -> State:
    """Train the network further near the posterior, and measure the pool with it.

    The training rows are chosen by θ alone, so sufficient statistics stay sufficient. The last
    restart drops them all: a network knows the θ of its training rows too well.
    """
    assert state.pool
    old, pool, state = state.statistics[-1], state.pool, replace(state, agenda=state.agenda[1:])
    if not pool.rows or not pool.rows.data.numel() or old.weights is None:
        return state
    rows = pool.fair_rows(2 * _TRAINING_ROWS)
    rows = rows[rows.origin >= max(1, len(pool.proposals) - 2)][-_TRAINING_ROWS:]
    if len(rows) < 10 * MIN_ROWS:
        return state
    weights = learned(state, problem, (rows.free, rows.data), rng, problem.network(old.weights))
    new = Statistics(weights, old.units)
    offsets = problem.offsets(pool.rows.data, new).T.cpu()
    pool = replace(pool, rows=replace(pool.rows, offsets=offsets)[finite_rows(offsets)])
    return replace(state, statistics=[state.statistics[0], new], pool=pool)
