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
from sbi_sabc.emulation import sampling
from sbi_sabc.emulation.law import AUTOREGRESSIVE
from sbi_sabc.emulation.selection import among, everything, select
from sbi_sabc.emulation.tempering import Particles
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import exact, learning, plan, robust
from sbi_sabc.stages.state import Aiming, Concluding, Drawing, RunInfo, Search
from sbi_sabc.stages.weighing import kernel_abc, within_capacity
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.weighting.pool import Round

_RELEARN_BEFORE = (4, 1)  # rounds to go when the statistics are learned again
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
    weighted = exact.Weighted.of(info, table, search, problem)
    if weighted and weighted.size >= thresholds.EXACT_TO_AIM:
        latest = Round(weighted.proposal(problem.prior, rng.cpu))
        if weighted.size > thresholds.EXACT_SETTLED * sum(r.from_proposal for r in search.rounds):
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
        power /= info.observation.trials ** max(((to_go or 6) - 1) / 6, thresholds.TRIAL_SPREAD)
    start = sampling.InitialDensity(problem.prior, [r.proposal for r in search.rounds[-1:]])

    def scouted(trials: Tensor | slice) -> tuple[sampling.TemperedPosterior, Particles, Sample]:
        data, offsets = best.training_set.data[trials], best.training_set.offsets[trials]
        likelihood, cost = (
            best.emulator.likelihood(data[None], offsets[None]),
            best.emulator.cost(data),
        )
        target = sampling.TemperedPosterior(
            problem.prior, likelihood, power, problem.device, True, cost
        )
        target = target.around(best.training_set)
        particles = sampling.scout(target, start, rng.cpu)
        free = sampling.with_prior(problem.prior, particles.points[0])[0]
        return target, particles, Sample.of(free, rng.cpu)

    target, particles, sample = scouted(slice(None))
    wild = outlying_trials(best.emulator, best.training_set, best.training_set.data, sample.points)
    if wild.any():
        target, particles, sample = scouted(~wild)
    if (
        count
        and (left_out := robust.early_outliers(problem, search, best, sample, rng.cpu)) is not None
    ):
        search = replace(search, left_out=left_out, leaders=[])
        return emulated_aim(info, table, search, problem, to_go, rng)
    disagreement = sampling.disagreement(target, sample, rng.cpu) / power**2
    proposal = resolvable(sampling.outline(particles, rng.cpu), problem.prior)
    return Aim(proposal, particles, search, disagreement)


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
    if abc := kernel_abc(table, search, problem.prior, thresholds.ABC_SCOUTING):
        variance = (thresholds.BROAD_WIDTH * abc.kernel.bandwidth) ** 2
        broad = abc.pool.log_weights - abc.kernel.squares(abc.pool.rows.offsets) / (2 * variance)
        weights = (abc.weights / abc.weights.sum()).lerp(broad.softmax(0), thresholds.BROAD_SHARE)
        parts.append(abc.pool.sample(weights))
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
        rows = rows.in_sets(repeats, turn % thresholds.FINAL_MEMBERS)
    table = within_capacity(state.table + rows, search, prior)
    return replace(
        state, info=info.charged(len(rows), int(rows.failed.sum())), table=table, search=search
    )


def _onward(state: Aiming | Drawing, table: Table, search: Search) -> Aiming | Concluding:
    parts = state.info, table, state.chain, search
    return Aiming(*parts, state.goals[1:]) if state.goals[1:] else Concluding(*parts)
