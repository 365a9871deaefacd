"""The choice between ABC and the emulators, and the posterior's density."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.outliers import outlying_trials
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.emulation import sampling
from sbi_sabc.emulation.emulator import FittedEmulator, Likelihood, TrainingSet, pooled
from sbi_sabc.emulation.selection import Candidate, select_final, with_rival_first
from sbi_sabc.emulation.tempering import Particles
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.stages import exact, learning, plan
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.state import Answer, Checking, Concluding, Emulation, Started, Weighing
from sbi_sabc.stages.weighing import Abc, kernel_abc
from sbi_sabc.weighting.kernel import excess_variance, pareto_k

_ABC_SIZE = 1 / 3  # of the usual sample size: as the answer, a narrower kernel is worth that
# An observation of more numbers, or fewer appended rows, get fewer draws, down to a third.
_CHEAP_NUMBERS, _MANY_APPENDED, _MOST_THRIFT = 100, 30_000, 3


def conclude(state: Concluding, problem: Problem, rng: Randomness) -> Checking:
    answer, particles = best_answer(state, problem, rng)
    chain = state.chain
    if particles and state.info.observation.by_trial:
        chain = chain_of(particles, problem.prior, state.info.spent)
    return Checking(state.info, state.table, chain, state.search, answer)


def best_answer(
    state: Started, problem: Problem, rng: Randomness
) -> tuple[Answer, Particles | None]:
    """From exact weights, an emulator or ABC; and an emulator's particles."""
    info, table, search = state.info, state.table, state.search
    if not problem.settings.refine:
        return Answer("none (the paper's algorithm)"), None
    weighted = exact.Weighted.of(info, table, search, problem)
    if weighted and weighted.size >= thresholds.EXACT_SIZE:
        return weighted.answer(problem.prior, rng.cpu), None
    abc = kernel_abc(table, search, problem.prior, _ABC_SIZE)
    if not problem.emulates or not len(table):
        reason = "a custom distance" if problem.settings.adjust else "switched off"
        return _plain(abc, problem, reason, rng), None
    options = learning.options(problem, table, search)
    best = select_final(
        options, search.leaders, plan.deadline(info), plan.deadline(info, 3), rng.cpu
    )
    if abc and search.left_out is None and _abc_wins(abc, best, options[0][1]):
        return _plain(abc, problem, "plain ABC did best on held-out simulations", rng), None
    best = learning.beside_data(problem, best, plan.deadline(info))
    start = sampling.InitialDensity(problem.prior, [r.proposal for r in search.rounds[-1:]])
    observed = best.training_set.data, best.training_set.offsets
    other = learning.on_other_statistics(problem, table, search, best, plan.deadline(info), rng.cpu)
    answer, particles = emulated_answer(
        problem, best.fitted(), *observed, start, rng.cpu, other.likelihood() if other else None
    )
    if weighted and weighted.size >= thresholds.EXACT_IF_IN_DOUBT and _is_in_doubt(answer, problem):
        return weighted.answer(problem.prior, rng.cpu), None
    return replace(answer, weighing=_weighing(abc) if abc else None), particles


def _abc_wins(abc: Abc, best: Candidate, training_set: TrainingSet) -> bool:
    """It cannot, against an emulator of the data that is like the simulator and not too sure."""
    if (
        not best.emulator.view.loses(training_set.data)
        and not best.mismatch
        and best.score.power == 1
    ):
        return False
    return best.validation.score_kernel(abc.kernel, training_set).lead_over(best.score) > 0


def _is_in_doubt(answer: Answer, problem: Problem) -> bool:
    """Whether its emulator is likely to be further off than a few hundred exact draws are."""
    emulation, f = answer.emulation, len(problem.prior.space.discrete)
    assert emulation
    is_unlike = emulation.mismatch > thresholds.PLAIN_MISMATCH or emulation.is_summarised
    return is_unlike or emulation.disagreement > thresholds.most_disagreement(f) / 3


def emulated_answer(
    problem: Problem,
    fitted: FittedEmulator,
    data: Tensor,
    offsets: Tensor,
    start: sampling.InitialDensity,
    generator: torch.Generator,
    more_members: Likelihood | None = None,
) -> tuple[Answer, Particles]:
    """For the observed trials' `data` (T, ...) and `offsets` (T, k), but for a few wild ones."""
    answer, particles = _given_all(problem, fitted, data, offsets, start, generator, more_members)
    if rival := _rival_to_try(fitted, answer, len(data)):
        other = _given_all(problem, rival, data, offsets, start, generator)
        if _disagreement(other[0]) < _disagreement(answer):
            (answer, particles), fitted = other, rival
    free = sampling.with_prior(problem.prior, particles.points[0])[0]
    wild = outlying_trials(fitted.emulator, fitted.training_set, data, free)
    if not wild.any():
        return answer, particles
    rest, particles = _given_all(problem, fitted, data[~wild], offsets[~wild], start, generator)
    names = [f"trial {i}" for i in wild.nonzero()[:, 0].tolist()]
    return replace(rest, left_out=names, with_all=answer), particles


def _rival_to_try(fitted: FittedEmulator, answer: Answer, trials: int) -> FittedEmulator | None:
    """If the winner's members are as far apart as unlike designs may be. Held-out rows could not
    part the two, so the one that is steadier at the observation is the better bet."""
    f = len(fitted.training_set.space.discrete)
    most = thresholds.RIVAL_LEEWAY * thresholds.most_disagreement(f, trials)
    return with_rival_first(fitted) if fitted.rival and _disagreement(answer) > most else None


def _disagreement(answer: Answer) -> float:
    assert answer.emulation
    return answer.emulation.disagreement


def _given_all(
    problem: Problem,
    fitted: FittedEmulator,
    data: Tensor,
    offsets: Tensor,
    start: sampling.InitialDensity,
    generator: torch.Generator,
    more_members: Likelihood | None = None,
) -> tuple[Answer, Particles]:
    emulator, prior = fitted.emulator, problem.prior
    likelihood = emulator.likelihood(data[None], offsets[None])
    if more_members:
        likelihood = pooled(likelihood, more_members)
    target = sampling.TemperedPosterior(
        prior, likelihood, fitted.power, problem.device, cost=emulator.cost(data)
    )
    thrift = _thrift(problem, fitted, data)
    sample, particles = sampling.draw(target.around(fitted.training_set), start, thrift, generator)
    approximation = Approximation.fit(prior, sample, generator, emulator.success)
    rival = fitted.rival and fitted.rival.likelihood(data[None], offsets[None])
    emulation = Emulation(
        str(emulator),
        fitted.information,
        fitted.power,
        sampling.disagreement(target, sample, generator),
        fitted.optimism,
        fitted.lost,
        fitted.mismatch,
        is_summarised=emulator.view.loses(data),
        rivalry=sampling.rivalry(target, rival, sample, generator) if rival else 0.0,
        effective_size=effective_size(sample.weights),
    )
    return Answer(str(emulator), approximation, None, emulation, emulator), particles


def _thrift(problem: Problem, fitted: FittedEmulator, data: Tensor) -> float:
    """The factor by which the posterior's draws are fewer: if each is dear, or if the emulator of a
    few appended rows errs by far more than they will."""
    has_statistics = isinstance(fitted.emulator.view, StatisticView)
    thrift = 1.0 if has_statistics else data.numel() / _CHEAP_NUMBERS
    if problem.setup.simulator is None:
        thrift = max(thrift, _MANY_APPENDED / len(fitted.training_set.valid))
    return min(max(thrift, 1), _MOST_THRIFT)


def fallen_back(state: Checking, problem: Problem, rng: Randomness) -> Answer:
    """ABC, which does not extrapolate, in the place of an emulator; if there is a distance.

    It stands only where `energies.robust_to_misfit` has no annealing to put in its place.
    """
    abc = kernel_abc(state.table, replace(state.search, left_out=None), problem.prior, _ABC_SIZE)
    reason = "the model does not fit, so no emulator is trusted"
    if abc is None:
        return state.answer
    return replace(_plain(abc, problem, reason, rng), was_coarse=state.answer.is_coarse)


def _plain(abc: Abc | None, problem: Problem, reason: str, rng: Randomness) -> Answer:
    if abc is None:
        return Answer("none (too few simulations; these are the annealed particles)")
    return Answer(
        f"none ({reason})", Approximation.fit(problem.prior, abc.sample, rng.cpu), _weighing(abc)
    )


def _weighing(abc: Abc) -> Weighing:
    log_weights = abc.weights.new_full((len(abc.members),), -math.inf)
    log_weights[abc.members] = abc.pool.log_weights
    excess = excess_variance(abc.pool, abc.kernel, abc.weights)
    return Weighing(
        abc.kernel,
        log_weights,
        abc.tried,
        effective_size(abc.weights),
        pareto_k(abc.weights),
        excess,
    )


def approximation(state: Started, answer: Answer, prior: Prior | None) -> Approximation:
    """The density of an answer. That of bare particles is fitted on first use, and kept."""
    if answer.approximation is not None:
        return answer.approximation
    assert prior, "a stored run has its density"
    generator = torch.Generator().manual_seed(state.info.seed)
    sample = Sample.of(state.chain.annealing.population.theta.T, generator)
    fitted = Approximation.fit(prior, sample, generator)
    object.__setattr__(answer, "approximation", fitted)
    return fitted
