"""The rounds that an emulator aims: each draws around its quickly fitted posterior."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.outliers import outlying_trials
from sbi_sabc.densities.mixture import Mixture, blend
from sbi_sabc.densities.proposal import resolvable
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
from sbi_sabc.stages import learning, plan, robust, views
from sbi_sabc.stages.state import Aiming, Drawing, RunInfo, Search
from sbi_sabc.statistics.scaling import some

_COMPARED_POINTS = 600  # values of θ at which the ensemble's members are compared
_DIVERGENCE_DRAWS = 2_000  # to estimate the KL divergence between two proposals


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


def aim(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Aim a round with an emulator. The less the proposal has moved, the larger the round is."""
    info, search = state.info, replace(state.search, is_searching=False)
    may_learn = _statistics_lead(search) or not search.statistics.weights
    state, options = _with_options(replace(state, search=search), problem, may_learn, rng)
    aimed = fitted_aim(info, state.table, state.search, problem, options, None, rng)
    proposal, dimensions = aimed.proposal, len(info.space.discrete)
    if any(VIEWS[design.view] is CourseView for design in aimed.search.leaders[:1]):
        share = thresholds.COURSE_SHARE
        proposal = blend((1 - share, proposal), (share, proposal.widened(thresholds.COURSE_WIDTH)))
    change = _change(proposal, search)
    if search.rounds:
        earlier = blend(*((1, each.proposal) for each in search.rounds))
        share = thresholds.EARLIER_SHARE
        proposal = blend((1 - share, proposal), (share, earlier))
    # Learned statistics gain from one more training, on the rows of a larger round.
    statistics_can_gain = bool(search.statistics.weights) and _statistics_lead(aimed.search)
    statistics_can_gain &= 2 * info.spent < plan.affordable(info) * info.observation.cost
    if _has_settled(aimed, change) and not statistics_can_gain:
        share = 1.0
    elif change > thresholds.MOVING_NATS * dimensions:
        share = thresholds.MOVING_ROUND
    else:
        share = thresholds.STEADY_ROUND
    goals = plan.round_of(info, state.goals[-1], share)
    return replace(state, search=aimed.search).drawing(proposal, goals)


def _statistics_lead(search: Search) -> bool:
    """Return whether no view of the data has beaten the statistics so far."""
    return all(VIEWS[design.view] is StatisticView for design in search.leaders[:1])


def aim_at_trials(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Aim a round of single trials. The rounds narrow step by step, on a fixed plan."""
    info, goals = state.info, state.goals
    state, options = _with_options(state, problem, len(goals) in thresholds.RELEARN_BEFORE, rng)
    aimed = fitted_aim(info, state.table, state.search, problem, options, len(goals), rng)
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
    return replace(state, search=aimed.search).drawing(aimed.proposal, goals, repeats)


def _with_options(
    state: Aiming, problem: Problem, may_learn: bool, rng: Randomness
) -> tuple[Aiming, Options]:
    """Return the views that an emulator could take, and the state with the statistics for them.

    The summary network is trained if `may_learn` and it can still be of use.
    """
    state = learning.with_relevant_columns(state)
    options = views.options(problem, state.table, state.search)
    if not (may_learn and views.wants_statistics(problem, state.table, state.search, options)):
        return state, options
    is_first = not state.search.statistics.weights
    state = learning.relearned(state, problem, rng.cpu)
    if not state.search.statistics.weights:
        return state, options
    if is_first:  # the leaders have not met these statistics
        state = replace(state, search=replace(state.search, leaders=[]))
    return state, views.with_new_statistics(options, problem, state.table, state.search)


def fitted_aim(
    info: RunInfo,
    table: Table,
    search: Search,
    problem: Problem,
    options: Options,
    rounds_left: int | None,
    rng: Randomness,
) -> Aim:
    """Return a proposal around prior × likelihood^½, from the best quickly trained emulator.

    The first fits use the most general designs. All designs compete once there are enough rows
    near the posterior, and with trials again before the last round. Otherwise only the best design
    is trained, or after the statistics were retrained, those that came close.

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
    is_near = rounds_done >= 2 or search.found is not None
    can_compare = is_near and options[0][1].focus.sum() >= thresholds.FEWEST_TO_ELIMINATE
    all_compete = can_compare and (not search.leaders or is_last_chance)
    shortlist = among(search.leaders if has_new_statistics else search.leaders[:1])
    shortlist = everything if all_compete else shortlist
    best, leaders = select(options, shortlist, False, plan.deadline(info), rng.cpu)
    if all_compete or (can_compare and has_new_statistics):
        search = replace(search, leaders=leaders)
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
        options = views.options(problem, table, search)
        return fitted_aim(info, table, search, problem, options, rounds_left, rng)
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
