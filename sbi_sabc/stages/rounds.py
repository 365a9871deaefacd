"""The rounds: each fits a proposal closer to the posterior, and simulates draws from it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.outliers import outlying_trials
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import fit_proposal, resolvable
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.designs import VIEWS
from sbi_sabc.emulation.law import AUTOREGRESSIVE
from sbi_sabc.emulation.selection import Candidate, Options, among, everything, select
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.views import CourseView, StatisticView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages import known_law, learning, plan, robust
from sbi_sabc.stages.anneal import following
from sbi_sabc.stages.draws import proposed
from sbi_sabc.stages.search import cooled
from sbi_sabc.stages.state import Aiming, Concluding, Drawing, Goal, RunInfo, Search
from sbi_sabc.stages.weighing import kernel_abc, within_capacity
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.relevance import relevant
from sbi_sabc.statistics.scaling import some
from sbi_sabc.uncertainty.halves import HALVES
from sbi_sabc.weighting.pool import Round

_RELEARN_BEFORE = (4, 1)  # the statistics are trained further when so many rounds are left
_FEWEST_TO_HAND_OVER = 1_000  # rows of the search's last step, for emulators to need no more
_ABC_COMPONENTS = 16
_RELEVANCE_ROWS = 20_000  # about the most in which informative columns are looked for
_COMPARED_POINTS = 600  # values of θ at which the ensemble's members are compared
_DIVERGENCE_DRAWS = 2_000  # to estimate the KL divergence between two proposals
# Draws outside the prior's support cost no simulations, so the budget alone might never end a
# round. It ends after this many draws for each row of its goal.
_MOST_TRIES = 20


class Aim(NamedTuple):
    """A proposal that was fitted with an emulator.

    Attributes:
        proposal: The mixture, in unbounded coordinates.
        particles: The draws from the emulator's tempered posterior, to which it was fitted.
        search: The search, with its leading designs and left-out values brought up to date.
        disagreement: How far the posteriors of the ensemble's members differ, in nats, scaled to
            what it would be without tempering.
    """

    proposal: Mixture
    particles: Particles
    search: Search
    disagreement: float


def aim(state: Aiming, problem: Problem, rng: Randomness) -> Aiming | Drawing | Concluding:
    """Fit the next round's proposal and set its size, or skip it if too little budget is left.

    If the simulator returns a law, its exact weights or an emulator of it place the proposal.
    Otherwise the search does for as long as it gains, and then an emulator. Plain ABC has neither.
    """
    if drawing := known_law.aim(state, problem, rng.cpu):
        return drawing
    info, table, search, goals = state.info, state.table, state.search, state.goals
    if plan.allowance(info, goals[0]) < MIN_ROWS:
        return _next_stage(state, table, search)
    if not problem.emulates:
        if search.statistics.weights and len(goals) in _RELEARN_BEFORE:
            state = _relearned(state, problem, rng)
        state = _with_relevant_columns(state)
        return _drawing(state, _abc_proposal(state, problem, rng), goals)
    if info.observation.by_trial:
        return _aimed_at_trials(state, problem, rng)
    if search.is_searching and thresholds.SEARCH_SHARE:
        state = _with_search_step(state, problem, rng)
        search = state.search
        assert search.found
        if search.is_searching and plan.may_search(info):
            return _drawing(state, search.found, plan.search_step(info, goals[-1]))
        _require_valid_rows(state)
        if len(search.rounds) < 1 or search.rounds[-1].from_proposal < _FEWEST_TO_HAND_OVER:
            # One larger round gives the first emulators enough rows to be compared on.
            state = replace(state, search=replace(search, is_searching=False))
            goals = plan.round_of(info, goals[-1], thresholds.MOVING_ROUND)
            return _drawing(state, search.found, goals)
    return _aimed_by_emulator(state, problem, rng)


def _drawing(state: Aiming, proposal: Mixture, goals: list[Goal], repeats: int = 1) -> Drawing:
    """Return the state that draws a new round from the proposal."""
    search = replace(state.search, rounds=[*state.search.rounds, Round(proposal)])
    return Drawing(state.info, state.table, state.chain, search, goals, repeats)


def _with_search_step(state: Aiming, problem: Problem, rng: Randomness) -> Aiming:
    """Return the state with the search's next proposal, and with its last round in the chain."""
    table, chain = state.table, state.chain
    latest = table[table.origin == len(state.search.rounds)]
    if state.search.rounds and len(latest) and not math.isfinite(state.info.limits[-1].max_sweeps):
        chain = following(chain, latest[-len(latest) * 9 // 10 :], problem, state.info.spent)
    return replace(state, chain=chain, search=cooled(table, state.search, problem, rng.cpu))


def _require_valid_rows(state: Aiming) -> None:
    """Raise a ValueError if the search has not got beyond simulations that overflow."""
    if (valid := int((~state.table.failed).sum())) < MIN_ROWS:
        raise ValueError(
            f"Only {valid} of {len(state.table):,} simulations were free of NaN and infinity, even "
            "where the others overflowed latest. Narrow the prior to where the model is stable, "
            "or raise num_simulations."
        )


def _aimed_by_emulator(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Aim a round with an emulator. The less the proposal has moved, the larger the round is."""
    info, search = state.info, replace(state.search, is_searching=False)
    may_learn = all(VIEWS[design.view] is StatisticView for design in search.leaders[:1])
    state, options = _with_options(replace(state, search=search), problem, may_learn, rng)
    aimed = emulated_aim(info, state.table, state.search, problem, options, None, rng)
    proposal, dimensions = aimed.proposal, len(info.space.discrete)
    if search.found:
        share = thresholds.FOUND_SHARE
        proposal = blend((1 - share, proposal), (share, search.found))
    if any(VIEWS[design.view] is CourseView for design in aimed.search.leaders[:1]):
        share = thresholds.COURSE_SHARE
        proposal = blend((1 - share, proposal), (share, proposal.widened(thresholds.COURSE_WIDTH)))
    change = _change(proposal, search)
    if _has_settled(aimed, change):
        share = 1.0
    elif change > thresholds.MOVING_NATS * dimensions:
        share = thresholds.MOVING_ROUND
    else:
        share = thresholds.STEADY_ROUND
    goals = plan.round_of(info, state.goals[-1], share)
    return _drawing(replace(state, search=aimed.search), proposal, goals)


def _aimed_at_trials(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Aim a round of single trials. The rounds narrow step by step, on a fixed plan."""
    info, goals = state.info, state.goals
    state, options = _with_options(state, problem, len(goals) in _RELEARN_BEFORE, rng)
    aimed = emulated_aim(info, state.table, state.search, problem, options, len(goals), rng)
    leaders = aimed.search.leaders
    if len(goals) > 2 and _has_settled(aimed, _change(aimed.proposal, state.search)):
        goals = goals[-2:]
    elif len(goals) > 3 and leaders and leaders[0].family == AUTOREGRESSIVE:
        # An autoregressive fit costs as much as several others, so it gets fewer rounds.
        goals = [goals[-4], *goals[-2:]]
    repeats = 1
    if len(goals) == 1 and not info.is_exact:
        # The last round simulates sets of trials at each θ, to check the product of likelihoods.
        most = plan.allowance(info, goals[0]) // thresholds.WHOLE_SETS
        repeats = max(1, min(info.observation.trials, most))
    return _drawing(replace(state, search=aimed.search), aimed.proposal, goals, repeats)


def _relearned(state: Aiming, problem: Problem, rng: Randomness) -> Aiming:
    """Return the state with a summary network that is trained near the posterior."""
    deadline = plan.deadline(state.info, 2)
    table, search = learning.relearned(problem, state.table, state.search, deadline, rng.cpu)
    return replace(state, table=table, search=search)


def _with_options(
    state: Aiming, problem: Problem, may_learn: bool, rng: Randomness
) -> tuple[Aiming, Options]:
    """Return the views that an emulator could take, and the state with the statistics for them.

    The summary network is trained if `may_learn` and it can still be of use.
    """
    state = _with_relevant_columns(state)
    options = learning.options(problem, state.table, state.search)
    if not (may_learn and learning.wants_statistics(problem, state.table, state.search, options)):
        return state, options
    state = _relearned(state, problem, rng)
    if not state.search.statistics.weights:
        return state, options
    return state, learning.with_new_statistics(options, problem, state.table, state.search)


def _with_relevant_columns(state: Aiming) -> Aiming:
    """Return the state in which columns count again that matter only near the posterior."""
    table, search = state.table, state.search
    if not search.relevant.all():
        fair = table.fair(_RELEVANCE_ROWS)
        found = relevant(fair.free[~fair.failed], fair.offsets[~fair.failed])
        search = replace(search, relevant=search.relevant | found)
    return replace(state, search=search)


def emulated_aim(
    info: RunInfo,
    table: Table,
    search: Search,
    problem: Problem,
    options: Options,
    rounds_left: int | None,
    rng: Randomness,
) -> Aim:
    """Return a proposal around prior × likelihood^½, from the best quickly trained emulator.

    The first fits use the most general designs. All designs compete once there are rows near the
    posterior, again after the statistics were retrained, and again before the last round. In
    between, only the best design is trained.

    Args:
        info: The run's observation and limits.
        table: The simulations so far.
        search: What the rounds have found so far.
        problem: The inference problem.
        options: The views to choose from.
        rounds_left: With trials, the number of rounds to come, this one included. It is 0 for the
            first guess, which is made from the prior draws. Without trials it is None.
        rng: The source of randomness.
    """
    rounds_done = len(search.rounds)
    is_last_chance = rounds_left == 1 and all(
        d.family != AUTOREGRESSIVE for d in search.leaders[:1]
    )
    has_new_statistics = search.statistics.rounds == rounds_done
    rows_near_posterior = options[0][1].focus.sum().item()
    can_compare = (
        rounds_done >= 2 or search.found
    ) and rows_near_posterior >= thresholds.FEWEST_TO_ELIMINATE
    all_compete = can_compare and (not search.leaders or is_last_chance)
    shortlist = among(search.leaders if has_new_statistics else search.leaders[:1])
    shortlist = everything if all_compete else shortlist
    best, leaders = select(options, shortlist, False, plan.deadline(info), rng.cpu)
    search = (
        replace(search, leaders=leaders)
        if all_compete or (can_compare and has_new_statistics)
        else search
    )
    power = thresholds.PROPOSAL_POWER * best.score.power
    if info.observation.by_trial and rounds_left != 1:
        # A single trial shows how the likelihood changes with θ only over a range far wider than
        # the posterior. So early proposals are tempered further.
        total = len(thresholds.ROUND_ENDS)
        later_rounds = (rounds_left or total) - 1
        power /= info.observation.trials ** max(later_rounds / total, thresholds.TRIAL_SPREAD)
    start = Start(problem.prior, [each.proposal for each in search.rounds[-1:]])
    target, particles, sample = _tempered_posterior(best, slice(None), power, start, rng.cpu)
    wild = outlying_trials(best.emulator, best.training_set, best.training_set.data, sample.points)
    if wild.any():
        target, particles, sample = _tempered_posterior(best, ~wild, power, start, rng.cpu)
    left_out = None
    if rounds_done:
        left_out = robust.early_outliers(problem, search, best, sample, rng.cpu)
    if left_out is not None:  # start again without those values
        search = replace(search, left_out=left_out, leaders=[])
        options = learning.options(problem, table, search)
        return emulated_aim(info, table, search, problem, options, rounds_left, rng)
    proposal = resolvable(sampler.around(particles, rng.cpu), problem.prior)
    return Aim(proposal, particles, search, _disagreement(target, sample))


def _tempered_posterior(
    best: Candidate, trials: Tensor | slice, power: float, start: Start, generator: torch.Generator
) -> tuple[EmulatedPosterior, Particles, Sample]:
    """Return prior × likelihood^power for these trials, its particles, and those as a sample."""
    training_set, prior = best.training_set, start.prior
    data, offsets = training_set.data[trials], training_set.offsets[trials]
    likelihood, cost = best.emulator.likelihood(data[None], offsets[None]), best.emulator.cost(data)
    target = EmulatedPosterior(prior, likelihood, power, training_set.device, True, cost)
    target = replace(target.with_tail_penalty(training_set), beyond_reach=training_set.beyond_reach)
    effort = target.effort_for_a_proposal()
    if effort.is_expensive:
        particles = sampler.draw(target, start, effort, generator).particles
    else:
        particles = sampler.anneal(target, start, effort, generator)
    return target, particles, Sample.of(with_prior(prior, particles.points[0])[0], generator)


def _disagreement(target: EmulatedPosterior, sample: Sample) -> float:
    """Return the mean KL divergence, in nats, between the joint posterior and each member's.

    It is divided by the square of the likelihood's power, to undo the effect of tempering.
    """
    points, weights = some(sample.points, _COMPARED_POINTS), some(sample.weights, _COMPARED_POINTS)
    log_likelihoods = target.power * target.likelihood(points)  # (members, points)
    shares = weights / weights.sum()
    member_log_shares = (log_likelihoods - log_likelihoods.mean(0) + shares.log()).log_softmax(1)
    divergences = (shares.log() - member_log_shares) @ shares
    return float(divergences.mean()) / target.power**2


def _change(proposal: Mixture, search: Search) -> float:
    """Return the KL divergence of the proposal from the last one that was drawn from, in nats."""
    if not (search.rounds and search.rounds[-1].from_proposal):
        return math.inf
    points = proposal.sample(_DIVERGENCE_DRAWS, torch.Generator().manual_seed(0))
    return float((proposal.log_prob(points) - search.rounds[-1].proposal.log_prob(points)).mean())


def _has_settled(aimed: Aim, change: float) -> bool:
    """Return whether the ensemble's members agree, and the proposal is much like the last one."""
    dimensions = aimed.proposal.means.shape[1]
    members_agree = aimed.disagreement <= thresholds.SETTLED_DISAGREEMENT * dimensions
    return members_agree and change < thresholds.SETTLED_NATS * math.sqrt(dimensions)


def _abc_proposal(state: Aiming, problem: Problem, rng: Randomness) -> Mixture:
    """Return a proposal around the kernel ABC posterior so far.

    A share of the weight comes from a broader kernel, since a faint mode may have no draw in the
    narrow one yet. The annealed population is included until a round has drawn from its proposal,
    and whenever ABC has too few rows.
    """
    table, search, parts = state.table, state.search, []
    if abc := kernel_abc(table, search, problem.prior, thresholds.ABC_PROPOSAL_SIZE):
        variance = (thresholds.BROAD_WIDTH * abc.kernel.bandwidth) ** 2
        broad = abc.pool.log_weights - abc.kernel.squares(abc.rows.offsets) / (2 * variance)
        weights = (abc.weights / abc.weights.sum()).lerp(broad.softmax(0), thresholds.BROAD_SHARE)
        parts.append(replace(abc.sample, weights=weights))
    if not parts or not any(r.from_proposal for r in search.rounds):
        parts.append(Sample.of(state.chain.annealing.population.theta.T, rng.cpu))
    return fit_proposal(problem.prior, Sample.joined(parts), _ABC_COMPONENTS, rng.cpu)


def draw(state: Drawing, problem: Problem, rng: Randomness) -> Drawing | Aiming | Concluding:
    """Simulate one step of the round, or go on to the next stage if the round is over.

    Most θ come from the round's proposal. Unless each θ is repeated, a small defensive share comes
    from the prior.
    """
    info, search, prior, repeats = state.info, state.search, problem.prior, state.repeats
    latest, size = search.rounds[-1], max(plan.step_size(info, state.table.width), repeats)
    n = min(plan.allowance(info, state.goals[0]), size) // repeats
    if not n or latest.from_proposal > _MOST_TRIES * state.goals[0].rows:
        return _next_stage(state, state.table, search)
    earlier = int(latest.from_proposal)
    free, latest = proposed(latest, n, repeats == 1, prior, rng.cpu)
    search = replace(search, rounds=[*search.rounds[:-1], latest])
    if not len(free):
        return replace(state, search=search)
    rows = problem.simulate(
        free.repeat_interleave(repeats, 0), info.spent, len(search.rounds), rng.cpu
    )
    rows = problem.measured(rows, search.statistics)
    if repeats > 1:
        # The trials of one θ share a fold, so they are held out together. The folds take turns.
        turn = torch.arange(len(rows), device="cpu") // repeats + earlier
        rows = rows.in_sets(repeats, turn % HALVES)
    table = within_capacity(state.table + rows, search, prior)
    return replace(
        state, info=info.charged(len(rows), int(rows.failed.sum())), table=table, search=search
    )


def _next_stage(state: Aiming | Drawing, table: Table, search: Search) -> Aiming | Concluding:
    """Return the state that starts the next round, or concludes if this was the last."""
    parts = state.info, table, state.chain, search
    return Aiming(*parts, state.goals[1:]) if state.goals[1:] else Concluding(*parts)
