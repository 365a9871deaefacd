"""Known noise: tempering on the likelihood itself, and exact importance weights.

The particles go from the prior to the posterior as fast as their weights allow, and find its modes.
The rounds that follow draw around them, and their weights set the masses and the evidence.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.fitting import Fit, affordable_rows
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import resolvable
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.conditions import distinct
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem
from sbi_sabc.problem.settings import Limits
from sbi_sabc.sampling.moves import Move, differential_evolution, independent_mixture
from sbi_sabc.sampling.particles import KEPT_SHARE, Particles
from sbi_sabc.sampling.pool import Pool
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.sampling.weights import finite
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.table import ANNEALING, PRIOR, PROBE, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.state import Aiming, Drawing, Findings, Goal, RunInfo, Swarm, Tempering
from sbi_sabc.weighting.pool import Round, pool_of

_MOST_PARTICLES = 20_000
_REPEATED = 4  # θ that are simulated twice, to find hidden randomness
_FEWEST_SETS, _SETS_EACH = 150, 20  # θ under all conditions: at least, and for each parameter
_FLATTENING = 0.7  # the weights' power in a proposal, which favours tails and small modes
_NEGLIGIBLE_NATS = 60  # below the best row's log likelihood


def under_all_conditions(
    observation: Observation, convention: Convention, f: int, limits: Limits
) -> Observation:
    """Return the observation, with each θ to be simulated under all its conditions if that pays.

    It does if the simulator returns a law, and the budget still allows enough θ to emulate that.
    """
    if not (convention.has_law and observation.conditions and observation.set_size == 1):
        return observation
    count = len(distinct(observation.x.reshape(observation.trials, -1), observation.conditions))
    if count > 1 and limits.num_simulations / count < max(_FEWEST_SETS, _SETS_EACH * f):
        return observation
    return replace(observation, distinct_conditions=count)


def with_noise_tested(info: RunInfo, problem: Problem, generator: torch.Generator) -> RunInfo:
    """Find out whether the likelihood that a simulation gives is the same each time.

    If it is not, simulating each θ under all conditions would gain nothing, and is given up.
    """
    rows = problem.simulate(
        problem.prior.draws[:_REPEATED].repeat(2, 1), info.spent, PROBE, generator
    )
    # A simulation that fails at random says nothing about the law of those that succeed.
    first, second = rows.log_likelihood.view(2, -1)[:, ~rows.failed.view(2, -1).any(0)]
    is_exact = bool(first.isfinite().any()) and torch.allclose(first, second, 1e-4, 1e-3)
    info = replace(info.charged(len(rows), int(rows.failed.sum())), is_exact=is_exact)
    if is_exact:
        return info
    return replace(info, observation=replace(info.observation, distinct_conditions=0))


def first_swarm(info: RunInfo, table: Table, prior: Prior) -> tuple[Goal, Swarm] | None:
    """Return the prior draws as particles, if the budget is enough to temper them."""
    rows = table[(table.origin == PRIOR) & table.log_likelihood.isfinite()]
    if not info.is_exact or plan.affordable(info) < thresholds.TEMPERED_BUDGET or len(rows) < 100:
        return None
    limits, points = info.limits[-1], prior.space.unbound(rows.free)[0]
    share = thresholds.PRIOR_SHARE + thresholds.TEMPERED_SHARE
    goal = Goal(int(share * limits.num_simulations), share * limits.max_time)
    return goal, Swarm(points, with_prior(prior, points)[1], rows.log_likelihood, 0.0, 0)


class _SimulatedPosterior:
    """prior × likelihood, at the price of a simulation for each point inside the prior."""

    def __init__(self, problem: Problem, info: RunInfo, generator: torch.Generator) -> None:
        self._problem, self._generator = problem, generator
        self.info, self.rows = info, list[Table]()

    def __call__(self, y: Tensor, which: Tensor) -> Tensor:
        free, log_prior = with_prior(self._problem.prior, y[0])
        inside, log_likelihood = log_prior.isfinite(), torch.full_like(log_prior, -math.inf)
        if inside.any():
            free = self.info.space.clamp(free[inside])
            rows = self._problem.simulate(free, self.info.spent, ANNEALING, self._generator)
            log_likelihood[inside] = rows.log_likelihood
            self.info = self.info.charged(len(rows), int(rows.failed.sum()))
            self.rows.append(rows)
        return (log_prior + log_likelihood)[None]


def temper(state: Tempering, problem: Problem, rng: Randomness) -> Tempering | Aiming | Drawing:
    """Take one sweep, or raise the temperature once."""
    info, swarm = state.info, state.swarm
    first_size = thresholds.TEMPERED_SHARE * plan.affordable(info) / thresholds.TEMPERED_SWEEPS
    size = len(swarm.points) if swarm.beta else round(min(first_size, _MOST_PARTICLES))
    affordable_sweeps = plan.allowance(info, state.goal) // size
    if not affordable_sweeps or (swarm.beta == 1 and not swarm.sweeps_left):
        return _to_the_rounds(state, problem, rng)

    particles = _as_particles(swarm)
    if not swarm.sweeps_left:
        particles.raise_temperature(size, KEPT_SHARE, rng.cpu)
        return replace(state, swarm=_as_swarm(particles, min(max(affordable_sweeps // 10, 2), 6)))

    move: Move = independent_mixture if swarm.sweeps_left % 2 else differential_evolution
    target = _SimulatedPosterior(problem, info, rng.cpu)
    only = torch.zeros(1, dtype=torch.long, device="cpu")
    particles.sweep(move, Start(problem.prior), target, only, rng.cpu)
    state = replace(state, info=target.info, swarm=_as_swarm(particles, swarm.sweeps_left - 1))
    if not target.rows:  # the sweep still counts against the goal, so that no run can hang
        return replace(state, goal=replace(state.goal, rows=state.goal.rows - size))
    room = min(thresholds.TRAINING_ROWS, plan.capacity(state.table.width) // 2)
    kept = Table.joined(target.rows)[: room // thresholds.TEMPERED_SWEEPS]
    return replace(state, table=state.table + problem.measured(kept, state.findings.statistics))


def _as_particles(swarm: Swarm) -> Particles:
    log_prior = finite(swarm.log_prior)[None].clone()
    log_target = finite(swarm.log_prior + swarm.log_likelihood)[None]
    temperature, step_size = log_prior.new_tensor([[swarm.beta], [swarm.step_size]])
    parts = swarm.points[None].clone(), log_prior, log_target, temperature, temperature * 0
    return Particles(*parts, {differential_evolution: step_size})


def _as_swarm(particles: Particles, sweeps_left: int) -> Swarm:
    log_prior, beta = particles.log_start[0], float(particles.temperature)
    step_size = float(particles.step_sizes[differential_evolution])
    log_likelihood = particles.log_target[0] - log_prior
    return Swarm(particles.points[0], log_prior, log_likelihood, beta, sweeps_left, step_size)


def _to_the_rounds(state: Tempering, problem: Problem, rng: Randomness) -> Aiming | Drawing:
    """Draw around the particles; or if they have not reached the posterior, learn from them."""
    proposal = _proposal(Sample.of(state.swarm.points, rng.cpu), problem.prior)
    findings = replace(state.findings, rounds=[Round(proposal)])
    parts = state.info, state.table, state.chain, findings
    end = plan.end_of_rounds(state.info, problem)
    if state.swarm.beta < 1:
        return Aiming(*parts, [end])
    return Drawing(*parts, plan.round_of(state.info, end), 1)


def _proposal(sample: Sample, prior: Prior) -> Mixture:
    """Return a mixture around the sample, in which small components have more than their share."""
    rows = affordable_rows(sample.points.shape[1], 12_000)
    fitted = Fit(
        sample.thinned(rows, torch.Generator().manual_seed(0)), 64, iterations=12
    ).complete(5)
    even = Mixture((fitted.weights.log() / 2).softmax(0), fitted.means, fitted.covariances)
    parts = (0.5, fitted.widened(1.1)), (0.35, even.widened(1.3)), (0.15, even.widened(2.2))
    return resolvable(blend(*parts), prior)


class ExactWeights(NamedTuple):
    """The rows whose θ has a known density, and their pool for prior × likelihood."""

    rows: Table
    pool: Pool

    def proposal(self, prior: Prior) -> Mixture:
        """Return the next round's proposal."""
        weights = (_FLATTENING * self.pool.log_weights).softmax(0)
        points = prior.space.unbound(self.pool.points)[0]
        return _proposal(Sample(points, weights, self.pool.is_held_out), prior)


def exact_weights(
    info: RunInfo, table: Table, findings: Findings, problem: Problem
) -> ExactWeights | None:
    """Return the exact weights, if the simulations gave the likelihood of all the values in use."""
    # With hidden randomness, one simulation's likelihood is unbiased for one trial only.
    is_unbiased = info.is_exact or info.observation.trials == 1
    if not (problem.knows_noise and is_unbiased) or findings.left_out is not None:
        return None
    rows = table.without_data()[(table.origin >= PRIOR) & ~table.log_likelihood.isnan()]
    if not rows.log_likelihood.isfinite().any():
        return None
    first_draws = float(rows.chance[rows.origin == PRIOR].reciprocal().sum())
    rows = rows[rows.log_likelihood > rows.log_likelihood.max() - _NEGLIGIBLE_NATS]
    pool = pool_of(rows, problem.prior, first_draws, findings.rounds)
    return ExactWeights(rows, pool.times(rows.log_likelihood))
