"""The choice between ABC and the emulators, and the posterior's density."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.emulation import sampling
from sbi_sabc.emulation.emulator import FittedEmulator
from sbi_sabc.emulation.selection import select_final
from sbi_sabc.emulation.tempering import Particles
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.problem import Problem
from sbi_sabc.stages import learning, plan
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.state import Answer, Checking, Concluding, Emulation, Started, Weighing
from sbi_sabc.stages.weighing import Abc, kernel_abc
from sbi_sabc.weighting.kernel import excess_variance, pareto_k

_ABC_SIZE = 1 / 3  # of the usual sample size: as the answer, a narrower kernel is worth that


def conclude(state: Concluding, problem: Problem, rng: Randomness) -> Checking:
    info, table, chain, search = state.info, state.table, state.chain, state.search
    if not problem.settings.refine:
        return Checking(info, table, chain, search, Answer("none (the paper's algorithm)"))
    abc = kernel_abc(table, search, problem.prior, _ABC_SIZE)
    if not problem.emulates or not len(table):
        reason = "a custom distance" if problem.settings.adjust else "switched off"
        return Checking(info, table, chain, search, _plain(abc, problem, reason, rng))
    options = learning.options(problem, table, search)
    best = select_final(
        options, search.leaders, plan.deadline(info), plan.deadline(info, 3), rng.cpu
    )
    if abc and best.validation.score_kernel(abc.kernel, options[0][1]).lead_over(best.score) > 0:
        reason = "plain ABC did best on held-out simulations"
        return Checking(info, table, chain, search, _plain(abc, problem, reason, rng))
    best = learning.beside_data(problem, best, plan.deadline(info))
    start = sampling.InitialDensity(problem.prior, [r.proposal for r in search.rounds[-1:]])
    observed = best.training_set.data, best.training_set.offsets
    answer, particles = emulated_answer(problem, best.fitted(), *observed, start, rng.cpu)
    if info.observation.by_trial:
        chain = chain_of(particles, problem.prior, info.spent)
    return Checking(
        info, table, chain, search, replace(answer, weighing=_weighing(abc) if abc else None)
    )


def emulated_answer(
    problem: Problem,
    fitted: FittedEmulator,
    data: Tensor,
    offsets: Tensor,
    start: sampling.InitialDensity,
    generator: torch.Generator,
) -> tuple[Answer, Particles]:
    """For the observed trials' `data` (T, ...) and `offsets` (T, k)."""
    emulator, prior = fitted.emulator, problem.prior
    likelihood = emulator.likelihood(data[None], offsets[None])
    target = sampling.TemperedPosterior(
        prior, likelihood, fitted.power, problem.device, cost=emulator.cost(data)
    )
    has_statistics = isinstance(emulator.view, StatisticView)
    numbers = 0 if has_statistics else data.numel()
    sample, particles = sampling.draw(target.around(fitted.training_set), start, numbers, generator)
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
    )
    return Answer(str(emulator), approximation, None, emulation, emulator), particles


def fallen_back(state: Checking, problem: Problem, rng: Randomness) -> Answer:
    """ABC, which does not extrapolate, in the place of an emulator; if there is a distance."""
    abc = kernel_abc(state.table, state.search, problem.prior, _ABC_SIZE)
    reason = "the model does not fit, so no emulator is trusted"
    return _plain(abc, problem, reason, rng) if abc else state.answer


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
