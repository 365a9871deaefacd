"""Known noise: annealing with the energy −log p(x_o | output), and exact importance weights.

The annealing goes from the prior to β = 1 as fast as its particles allow. It finds the modes; the
rounds that follow draw around them, and their weights set the masses and the evidence.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.fitting import Fit, affordable_rows
from sbi_sabc.densities.mixture import Mixture, blend, choose
from sbi_sabc.densities.proposal import defensive, resolvable, rough_fit
from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.emulation.sampling import with_prior
from sbi_sabc.emulation.tempering import KEPT
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import ANNEALING, PRIOR, PROBE, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import (
    Aiming,
    Answer,
    Drawing,
    Exact,
    Goal,
    RunInfo,
    Search,
    Swarm,
    Tempering,
)
from sbi_sabc.weighting.kernel import pareto_k
from sbi_sabc.weighting.pool import Pool, Round

_MOST_PARTICLES = 20_000
_REPEATED = 4  # θ that are simulated twice, to find hidden randomness
_FLATTENING = 0.7  # the weights' power in a proposal, which favours tails and small modes


def with_noise_tested(info: RunInfo, problem: Problem, generator: torch.Generator) -> RunInfo:
    """Find out whether the likelihood that a simulation gives is the same each time."""
    rows = problem.simulate(
        problem.prior.draws[:_REPEATED].repeat(2, 1), info.spent, PROBE, generator
    )
    first, second = rows.log_likelihood.chunk(2)
    is_exact = bool(first.isfinite().any()) and torch.allclose(first, second, 1e-4, 1e-3)
    return replace(info.charged(len(rows), int(rows.failed.sum())), is_exact=is_exact)


def is_usable(info: RunInfo, problem: Problem) -> bool:
    """With hidden randomness, one simulation's likelihood is unbiased for one trial only."""
    return problem.knows_noise and (info.is_exact or info.observation.trials == 1)


def first_swarm(info: RunInfo, table: Table, prior: Prior) -> tuple[Goal, Swarm] | None:
    """The prior draws, if the budget is enough for an annealing on the likelihood."""
    rows = table[(table.origin == PRIOR) & table.log_likelihood.isfinite()]
    if not info.is_exact or plan.affordable(info) < thresholds.TEMPERED_BUDGET or len(rows) < 100:
        return None
    limits, points = info.limits[-1], prior.space.unbound(rows.free)[0]
    share = thresholds.PRIOR_SHARE + thresholds.TEMPERED_SHARE
    goal = Goal(int(share * limits.num_simulations), share * limits.max_time)
    return goal, Swarm(points, with_prior(prior, points)[1], rows.log_likelihood, 0.0, 0)


def temper(state: Tempering, problem: Problem, rng: Randomness) -> Tempering | Aiming | Drawing:
    """One sweep, or one step in β."""
    info, swarm = state.info, state.swarm
    size = thresholds.TEMPERED_SHARE * plan.affordable(info) / thresholds.TEMPERED_SWEEPS
    size = len(swarm.points) if swarm.beta else round(min(size, _MOST_PARTICLES))
    sweeps = plan.allowance(info, state.goal) // size
    if not sweeps or (swarm.beta == 1 and not swarm.sweeps_left):
        return _onward(state, problem, rng)
    if not swarm.sweeps_left:
        return replace(state, swarm=_cooled(swarm, size, min(max(sweeps // 10, 2), 6), rng.cpu))
    move = _independent if swarm.sweeps_left % 2 else _differential
    points, correction = move(swarm.points, rng.cpu)
    free, log_prior = with_prior(problem.prior, points)
    inside, fits = log_prior.isfinite(), torch.full_like(log_prior, -math.inf)
    table = state.table
    if inside.any():
        rows = problem.simulate(info.space.clamp(free[inside]), info.spent, ANNEALING, rng.cpu)
        fits[inside], info = rows.log_likelihood, info.charged(len(rows), int(rows.failed.sum()))
        kept = rows[
            : min(thresholds.TRAINING_ROWS, plan.capacity(table.width) // 2)
            // thresholds.TEMPERED_SWEEPS
        ]
        table = table + problem.measured(kept, state.search.statistics)
    else:  # it still counts against the goal, so that no run can hang
        state = replace(state, goal=replace(state.goal, rows=state.goal.rows - size))
    gain = log_prior - swarm.log_prior + swarm.beta * (fits - swarm.log_likelihood) + correction
    accepted = gain > torch.empty_like(gain).uniform_(generator=rng.cpu).log()
    swarm = Swarm(
        points.where(accepted[:, None], swarm.points),
        log_prior.where(accepted, swarm.log_prior),
        fits.where(accepted, swarm.log_likelihood),
        swarm.beta,
        swarm.sweeps_left - 1,
    )
    return replace(state, info=info, table=table, swarm=swarm)


def _cooled(swarm: Swarm, size: int, sweeps: int, generator: torch.Generator) -> Swarm:
    step = rest = 1 - swarm.beta
    wanted = KEPT * min(size, len(swarm.points))
    while step > 1e-30 and effective_size((step * swarm.log_likelihood).softmax(0)) < wanted:
        step *= 0.85
    chosen = choose((step * swarm.log_likelihood).softmax(0), size, generator)
    parts = swarm.points[chosen], swarm.log_prior[chosen], swarm.log_likelihood[chosen]
    return Swarm(*parts, 1.0 if step == rest else swarm.beta + step, sweeps)


def _independent(points: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """From a mixture of the particles, which leads from any mode to any other."""
    guide = defensive(rough_fit(Sample.of(points, generator), generator, 32))
    new = guide.sample(len(points), generator)
    return new, guide.log_prob(points) - guide.log_prob(new)


def _differential(points: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Along the difference of two others, at scales over two decades; at times in a few
    coordinates only."""
    first, second = (
        points[torch.randperm(len(points), generator=generator, device="cpu")] for _ in range(2)
    )
    uniform = points.new_empty(len(points), 2 + points.shape[1]).uniform_(generator=generator)
    is_moved = (uniform[:, 2:] < 0.3) | (uniform[:, 1:2] < 0.5)
    return points + 0.01 ** uniform[:, :1] * is_moved * (first - second), points.new_zeros(())


def _onward(state: Tempering, problem: Problem, rng: Randomness) -> Aiming | Drawing:
    """If the annealing has not got there, its particles only guide the emulator."""
    info, swarm = state.info, state.swarm
    proposal = _proposal(Sample.of(swarm.points, rng.cpu), problem.prior, rng.cpu)
    search, goals = (
        replace(state.search, rounds=[Round(proposal)]),
        plan.remainder(info, problem)[1],
    )
    parts = info, state.table, state.chain, search
    return Drawing(*parts, goals, 1) if swarm.beta == 1 else Aiming(*parts, goals)


def _proposal(sample: Sample, prior: Prior, generator: torch.Generator) -> Mixture:
    sample = sample.thinned(affordable_rows(sample.points.shape[1], 12_000), generator)
    fitted = Fit(sample, 64, iterations=12).complete(5)
    even = Mixture((fitted.weights.log() / 2).softmax(0), fitted.means, fitted.covariances)
    return resolvable(
        blend((0.5, fitted.widened(1.1)), (0.35, even.widened(1.3)), (0.15, even.widened(2.2))),
        prior,
    )


@dataclass(frozen=True)
class Weighted:
    """The rows whose θ has a known density, with exact log weights that sum to the evidence."""

    pool: Pool
    log_weights: Tensor

    @classmethod
    def of(cls, info: RunInfo, table: Table, search: Search, problem: Problem) -> "Weighted | None":
        if not is_usable(info, problem) or search.left_out is not None:
            return None
        rows = table.without_data()[(table.origin >= PRIOR) & ~table.log_likelihood.isnan()]
        if not rows.log_likelihood.isfinite().any():
            return None
        first = float(rows.chance[rows.origin == PRIOR].reciprocal().sum())
        rounds = [r for r in search.rounds if r.from_proposal + r.from_prior]
        rows = rows[rows.log_likelihood > rows.log_likelihood.max() - 60]  # the rest weigh nothing
        pool = Pool.of(rows, problem.prior, first, rounds)
        return cls(pool, pool.log_weights + rows.log_likelihood)

    @property
    def size(self) -> float:
        return effective_size(self.log_weights.softmax(0))

    def proposal(self, prior: Prior, generator: torch.Generator) -> Mixture:
        sample = self.pool.sample((_FLATTENING * self.log_weights).softmax(0))
        return _proposal(sample.at(prior.space.unbound(sample.points)[0]), prior, generator)

    def answer(self, prior: Prior, generator: torch.Generator) -> Answer:
        weights = self.log_weights.softmax(0)
        exact = Exact(float(self.log_weights.logsumexp(0)), self.size, pareto_k(weights))
        density = Approximation.fit(prior, self.pool.sample(weights), generator)
        return Answer("none (the noise is known, so the weights are exact)", density, exact=exact)
