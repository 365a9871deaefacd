"""Rounds of independent draws from ever better proposals."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.outliers import outlying_trials
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import are_worthwhile, fit_proposal, resolvable
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.law import AUTOREGRESSIVE
from sbi_sabc.emulation.selection import Candidate, among, everything, select
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import exact, learning, plan, robust
from sbi_sabc.stages.state import Aiming, Concluding, Drawing, RunInfo, Search
from sbi_sabc.stages.weighing import kernel_abc, within_capacity
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.statistics.scaling import some
from sbi_sabc.uncertainty.halves import HALVES
from sbi_sabc.weighting.pool import Round

_RELEARN_BEFORE = (4, 1)  # rounds to go when the statistics are learned again
_COMPARED_POINTS = 600  # at which the members are compared
_MOST_TRIES = 20  # draws for each row of a goal; those outside the support cost nothing


class Aim(NamedTuple):
    """A proposal, the sample that it outlines, and how far the emulator's members differ there,
    had their likelihood its full power."""

    proposal: Mixture
    particles: Particles
    search: Search
    disagreement: float


def aim(state: Aiming, problem: Problem, rng: Randomness) -> Aiming | Drawing | Concluding:
    """Fit the next round's proposal."""
    info, table, search, goals = state.info, state.table, state.search, state.goals
    if plan.allowance(info, goals[0]) < MIN_ROWS:
        return _onward(state, table, search)
    weighted = exact.exact_weights(info, table, search, problem)
    if weighted and weighted.pool.size >= thresholds.EXACT_TO_AIM:
        latest = Round(weighted.proposal(problem.prior))
        if weighted.pool.size > thresholds.EXACT_SETTLED * sum(
            r.from_proposal for r in search.rounds
        ):
            goals = goals[-1:] if len(search.rounds) > 1 else goals
        return Drawing(
            info, table, state.chain, replace(search, rounds=[*search.rounds, latest]), goals, 1
        )
    if len(goals) in _RELEARN_BEFORE and _needs_statistics(problem, table, search):
        table, search = learning.relearned(problem, table, search, plan.deadline(info, 2), rng.cpu)
    if not search.relevant.all():  # some columns matter only near the posterior
        fair = table.fair(20_000)
        found = relevant(fair.free[~fair.failed], fair.offsets[~fair.failed])
        search = replace(search, relevant=search.relevant | found)
    parts = []
    if problem.emulates:
        aimed = emulated_aim(info, table, search, problem, len(goals), rng)
        proposal, search = aimed.proposal, aimed.search
        if len(goals) > 2 and _has_settled(aimed):
            keeps_two = info.observation.by_trial or _needs_statistics(problem, table, search)
            goals = goals[-2:] if keeps_two else goals[-1:]
        elif len(goals) > 3 and search.leaders and search.leaders[0].family == AUTOREGRESSIVE:
            goals = [goals[-4], *goals[-2:]]  # each of its fits costs several of the others
        parts.append((1 - thresholds.ABC_SHARE, proposal))
    if not info.observation.by_trial and not (
        search.left_out is not None and search.statistics.weights
    ):
        parts.append((thresholds.ABC_SHARE, _abc_proposal(state, table, search, problem, rng)))
    search = replace(search, rounds=[*search.rounds, Round(blend(*parts))])
    repeats = 1
    if info.observation.by_trial and len(goals) == 1 and not info.is_exact:
        most = plan.allowance(info, goals[0]) // thresholds.WHOLE_SETS
        repeats = max(1, min(info.observation.trials, most))
    return Drawing(info, table, state.chain, search, goals, repeats)


def _needs_statistics(problem: Problem, table: Table, search: Search) -> bool:
    if not search.statistics.weights or not problem.emulates:
        return bool(search.statistics.weights)
    return isinstance(learning.options(problem, table, search)[-1][0], StatisticView)


def emulated_aim(
    info: RunInfo, table: Table, search: Search, problem: Problem, to_go: int, rng: Randomness
) -> Aim:
    """A mixture around prior × likelihood^½, from the best quick emulator.

    The first fits take the most general designs. All designs compete once there are rows near the
    posterior, and again after new statistics and before the last round. In between, the best one
    goes alone.
    """
    options, count = learning.options(problem, table, search), len(search.rounds)
    is_last_chance = to_go == 1 and all(d.family != AUTOREGRESSIVE for d in search.leaders[:1])
    is_open = not search.leaders or is_last_chance or search.statistics.rounds == count
    is_open &= count >= 2
    is_open &= options[0][1].focus.sum().item() >= thresholds.FEWEST_TO_ELIMINATE
    shortlist = everything if is_open else among(search.leaders[:1])
    best, leaders = select(options, shortlist, False, plan.deadline(info), rng.cpu)
    search = replace(search, leaders=leaders) if is_open else search
    power = thresholds.PROPOSAL_POWER * best.score.power
    if info.observation.by_trial and to_go != 1:
        # Single trials show the likelihood's slope only over a spread far beyond the posterior's.
        total = len(thresholds.ROUND_ENDS)
        later_rounds = (to_go or total) - 1
        power /= info.observation.trials ** max(later_rounds / total, thresholds.TRIAL_SPREAD)
    start = Start(problem.prior, [each.proposal for each in search.rounds[-1:]])
    target, particles, sample = _explored(best, slice(None), power, start, rng.cpu)
    wild = outlying_trials(best.emulator, best.training_set, best.training_set.data, sample.points)
    if wild.any():
        target, particles, sample = _explored(best, ~wild, power, start, rng.cpu)
    if (
        count
        and (left_out := robust.early_outliers(problem, search, best, sample, rng.cpu)) is not None
    ):
        search = replace(search, left_out=left_out, leaders=[])
        return emulated_aim(info, table, search, problem, to_go, rng)
    proposal = resolvable(sampler.around(particles, rng.cpu), problem.prior)
    return Aim(proposal, particles, search, _disagreement(target, sample))


def _explored(
    best: Candidate, trials: Tensor | slice, power: float, start: Start, generator: torch.Generator
) -> tuple[EmulatedPosterior, Particles, Sample]:
    """Return prior × likelihood^power for these trials, its particles, and those as a sample."""
    training_set, prior = best.training_set, start.prior
    data, offsets = training_set.data[trials], training_set.offsets[trials]
    likelihood, cost = best.emulator.likelihood(data[None], offsets[None]), best.emulator.cost(data)
    target = EmulatedPosterior(prior, likelihood, power, training_set.device, True, cost)
    target = target.with_tail_penalty(training_set)
    effort = target.effort_for_a_proposal()
    if effort.is_expensive:
        particles = sampler.draw(target, start, effort, generator).particles
    else:
        particles = sampler.anneal(target, start, effort, generator)
    return target, particles, Sample.of(with_prior(prior, particles.points[0])[0], generator)


def _disagreement(target: EmulatedPosterior, sample: Sample) -> float:
    """Return the mean divergence, in nats, of the members' posteriors from their joint one."""
    points, weights = some(sample.points, _COMPARED_POINTS), some(sample.weights, _COMPARED_POINTS)
    each, shares = target.power * target.likelihood(points), weights / weights.sum()
    own = (each - each.mean(0) + shares.log()).log_softmax(1)
    return float(((shares.log() - own) @ shares).mean()) / target.power**2


def _has_settled(aimed: Aim) -> bool:
    """Whether the members agree, on a proposal much like the last."""
    proposal, _, search, disagreement = aimed
    if (
        len(search.rounds) < 2
        or disagreement > thresholds.SETTLED_DISAGREEMENT * proposal.means.shape[1]
    ):
        return False
    points = proposal.sample(2_000, torch.Generator().manual_seed(0))
    change = (proposal.log_prob(points) - search.rounds[-1].proposal.log_prob(points)).mean()
    return float(change) < thresholds.SETTLED_NATS * math.sqrt(points.shape[1])


def _abc_proposal(
    state: Aiming, table: Table, search: Search, problem: Problem, rng: Randomness
) -> Mixture:
    """Around the ABC posterior so far; at first, around the annealed population too."""
    parts = []
    if abc := kernel_abc(table, search, problem.prior, thresholds.ABC_PROPOSAL_SIZE):
        variance = (thresholds.BROAD_WIDTH * abc.kernel.bandwidth) ** 2
        broad = abc.pool.log_weights - abc.kernel.squares(abc.rows.offsets) / (2 * variance)
        weights = (abc.weights / abc.weights.sum()).lerp(broad.softmax(0), thresholds.BROAD_SHARE)
        parts.append(replace(abc.sample, weights=weights))
    if not parts or not any(r.from_proposal for r in search.rounds):
        parts.append(Sample.of(state.chain.annealing.population.theta.T, rng.cpu))
    return fit_proposal(problem.prior, Sample.joined(parts), 8 if problem.emulates else 16, rng.cpu)


def draw(state: Drawing, problem: Problem, rng: Randomness) -> Drawing | Aiming | Concluding:
    """One step of draws from the prior and the round's proposal."""
    info, search, prior, repeats = state.info, state.search, problem.prior, state.repeats
    latest, size = search.rounds[-1], max(plan.step_size(info, state.table.width), repeats)
    n = min(plan.allowance(info, state.goals[0]), size) // repeats
    if not n or latest.from_proposal > _MOST_TRIES * state.goals[0].rows:
        return _onward(state, state.table, search)
    defensive = math.ceil(thresholds.DEFENSIVE_SHARE * n) if repeats == 1 else 0
    free = info.space.drawn(latest.proposal.sample(n - defensive, rng.cpu))
    free = torch.cat([prior.sample(defensive, rng.cpu), free]) if defensive else free
    free = free[are_worthwhile(free, latest.proposal, prior)]
    latest = Round(
        latest.proposal, latest.from_proposal + n - defensive, latest.from_prior + defensive
    )
    search = replace(search, rounds=[*search.rounds[:-1], latest])
    if not len(free):
        return replace(state, search=search)
    rows = problem.simulate(
        free.repeat_interleave(repeats, 0), info.spent, len(search.rounds), rng.cpu
    )
    rows = problem.measured(rows, search.statistics)
    if repeats > 1:  # every set is held out whole, by the members in turn
        turn = torch.arange(len(rows), device="cpu") // repeats + int(latest.from_proposal) - n
        rows = rows.in_sets(repeats, turn % HALVES)
    table = within_capacity(state.table + rows, search, prior)
    return replace(
        state, info=info.charged(len(rows), int(rows.failed.sum())), table=table, search=search
    )


def _onward(state: Aiming | Drawing, table: Table, search: Search) -> Aiming | Concluding:
    parts = state.info, table, state.chain, search
    return Aiming(*parts, state.goals[1:]) if state.goals[1:] else Concluding(*parts)
