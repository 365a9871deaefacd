"""The rounds that an emulator aims: each draws around its quickly fitted posterior."""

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
from sbi_sabc.emulation.designs import Design, suits_a_first_look
from sbi_sabc.emulation.selection import Candidate, Options, select
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.views import CourseView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.stages import learning, plan, robust, views
from sbi_sabc.stages.state import Aiming, Drawing, Findings, Goal, RunInfo, State


class Aim(NamedTuple):
    """A round that an emulator has aimed.

    Attributes:
        proposal: The mixture to draw from, in unbounded coordinates.
        goals: The end of this round, and that of the last if this is not the last.
        repeats: How often each θ is simulated.
        particles: The draws from the emulator's tempered posterior, around which the proposal lies.
        findings: The rounds' findings, with the leading design and the left-out values up to date.
    """

    proposal: Mixture
    goals: list[Goal]
    repeats: int
    particles: Particles
    findings: Findings

    def drawing(self, state: Aiming) -> Drawing:
        """Return the state that draws this round."""
        return replace(state, findings=self.findings).drawing(
            self.proposal, self.goals, self.repeats
        )


def aim(state: Aiming, problem: Problem, rng: Randomness) -> Drawing:
    """Train the statistics if they can be of use, and aim a round with an emulator."""
    state = replace(state, findings=replace(state.findings, is_searching=False))
    state, options = _with_options(state, problem, rng)
    aimed = fitted_aim(state, state.findings, problem, options, state.goals[-1], rng)
    return aimed.drawing(state)


def _with_options(state: Aiming, problem: Problem, rng: Randomness) -> tuple[Aiming, Options]:
    """Return the views that an emulator could take, and the state with the statistics for them."""
    state = learning.with_relevant_columns(state)
    options = views.options(problem, state.table, state.findings)
    if not views.wants_statistics(problem, state.table, state.findings, options):
        return state, options
    is_first = not state.findings.statistics.weights
    state = learning.relearned(state, problem, rng.cpu)
    if not state.findings.statistics.weights:
        return state, options
    if is_first:  # the leader has not met these statistics
        state = replace(state, findings=replace(state.findings, leader=None))
    return state, views.with_new_statistics(options, problem, state.table, state.findings)


def fitted_aim(
    state: State, findings: Findings, problem: Problem, options: Options, end: Goal, rng: Randomness
) -> Aim:
    """Return a round around prior × likelihood^½, from the best quickly trained emulator.

    Args:
        state: The run's record and its simulations so far.
        findings: What the rounds have found so far.
        problem: The inference problem.
        options: The views to choose from.
        end: The goal at which the last round ends.
        rng: The source of randomness.
    """
    info, goals = state.info, plan.round_of(state.info, end)
    best, findings = _best_emulator(info, findings, options, rng.cpu)
    power = thresholds.PROPOSAL_POWER * best.score.power / _tempering_of_trials(info, goals)
    start = Start(problem.prior, [each.proposal for each in findings.rounds[-1:]])
    particles, sample = _tempered_posterior(best, slice(None), power, start, rng.cpu)
    wild = outlying_trials(best.emulator, best.training_set, best.training_set.data, sample.points)
    if wild.any():
        particles, sample = _tempered_posterior(best, ~wild, power, start, rng.cpu)

    left_out = None
    if findings.rounds:
        left_out = robust.early_outliers(problem, findings, best, sample, rng.cpu)
    if left_out is not None:  # start again without those values
        findings = replace(findings, left_out=left_out, leader=None)
        options = views.options(problem, state.table, findings)
        return fitted_aim(state, findings, problem, options, end, rng)

    proposal = resolvable(sampler.around(particles, rng.cpu), problem.prior)
    if isinstance(best.emulator.view, CourseView):
        share = thresholds.COURSE_SHARE
        proposal = blend((1 - share, proposal), (share, proposal.widened(thresholds.COURSE_WIDTH)))
    repeats = _repeats(info, goals)
    if findings.rounds and repeats == 1:
        # Each holds those before it, so without merging every round would double the components.
        earlier = blend(*((1, each.proposal) for each in findings.rounds)).merged()
        share = thresholds.EARLIER_SHARE
        proposal = blend((1 - share, proposal), (share, earlier))
    return Aim(proposal, goals, repeats, particles, findings)


def _best_emulator(
    info: RunInfo, findings: Findings, options: Options, generator: torch.Generator
) -> tuple[Candidate, Findings]:
    """Return a quickly trained emulator, and the findings with its design if that has won.

    All designs compete once, as soon as there are enough rows near the posterior. From then on,
    only the winner is trained.
    """
    is_near = len(findings.rounds) >= 2 or findings.search_proposal is not None
    can_compare = is_near and options[0][1].focus.sum() >= thresholds.FEWEST_TO_COMPARE

    def is_wanted(design: Design) -> bool:
        if findings.leader:
            return design == findings.leader
        return bool(can_compare) or suits_a_first_look(design)

    best = select(options, is_wanted, plan.deadline(info), generator)
    return best, replace(findings, leader=best.design) if can_compare else findings


def _tempering_of_trials(info: RunInfo, goals: list[Goal]) -> float:
    """Return by how much the likelihood's power is divided in the round with these goals.

    A single trial shows how the likelihood changes with θ only over a range far wider than the
    posterior. So the earlier a round is, the fewer of the trials count. In the last, all do.
    """
    if not info.observation.by_trial or len(goals) == 1:
        return 1.0
    share_left = 1 - goals[0].rows / info.observation.cost / plan.total(info, goals[-1])
    return info.observation.trials ** max(share_left, thresholds.TRIAL_SPREAD)


def _repeats(info: RunInfo, goals: list[Goal]) -> int:
    """Return how often the round with these goals simulates each θ.

    The last round on single trials simulates whole sets, to check the product of likelihoods.
    """
    if not info.observation.by_trial or len(goals) > 1 or info.is_exact:
        return 1
    most = plan.allowance(info, goals[0]) // thresholds.WHOLE_SETS
    return max(1, min(info.observation.trials, most))


def _tempered_posterior(
    best: Candidate, trials: Tensor | slice, power: float, start: Start, generator: torch.Generator
) -> tuple[Particles, Sample]:
    """Return particles from prior × likelihood^power for these trials, and those as a sample."""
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
    return particles, Sample.of(with_prior(prior, particles.points[0])[0], generator)
