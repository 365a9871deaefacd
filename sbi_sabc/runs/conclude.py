"""The choice between ABC and the emulators, and the posterior's density."""

import math
from dataclasses import replace

import torch

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.emulation.tempering import Cloud
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.refinement import emulated
from sbi_sabc.refinement.approximation import Approximation
from sbi_sabc.refinement.candidates import Entry, final_entry
from sbi_sabc.refinement.kernel import excess_variance, pareto_k
from sbi_sabc.refinement.sample import Sample, effective_size
from sbi_sabc.runs import learning, plan
from sbi_sabc.runs.anneal import chain_of
from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.state import Answer, Checking, Concluding, Emulation, Started, Weighing
from sbi_sabc.runs.weighing import Abc, kernel_abc
from sbi_sabc.simulation.prior import Prior

_ABC_SIZE = 1 / 3  # of the usual sample size: as the answer, a narrower kernel is worth that


def conclude(state: Concluding, problem: Problem, rng: Randomness) -> Checking:
    ledger, table, chain, search = state.ledger, state.table, state.chain, state.search
    if not problem.settings.refine:
        return Checking(ledger, table, chain, search, Answer("none (the paper's algorithm)"))
    abc = kernel_abc(table, search, problem.prior, _ABC_SIZE)
    if not problem.emulates or not len(table):
        reason = "a custom distance" if problem.settings.adjust else "switched off"
        return Checking(ledger, table, chain, search, _plain(abc, problem, reason, rng))
    options = learning.options(problem, table, search)
    best = final_entry(
        options, search.leaders, plan.deadline(ledger), plan.deadline(ledger, 3), rng.cpu
    )
    if abc and best.exam.score_kernel(abc.kernel, options[0][1]).lead_over(best.score) > 0:
        reason = "plain ABC did best on held-out simulations"
        return Checking(ledger, table, chain, search, _plain(abc, problem, reason, rng))
    best = learning.beside_data(problem, best, plan.deadline(ledger))
    start = emulated.Start(problem.prior, [r.proposal for r in search.rounds[-1:]])
    target = emulated.Target(problem.prior, best.likelihood(), best.score.power, problem.device)
    answer, cloud = emulated_answer(best, target, start, rng.cpu)
    if ledger.observation.by_trial:
        chain = chain_of(cloud, problem.prior, ledger.spent)
    return Checking(
        ledger, table, chain, search, replace(answer, weighing=_weighing(abc) if abc else None)
    )


def emulated_answer(
    entry: Entry, target: emulated.Target, start: emulated.Start, generator: torch.Generator
) -> tuple[Answer, Cloud]:
    numbers = entry.lesson.data.numel() * (not isinstance(entry.emulator.view, StatisticView))
    sample, cloud = emulated.draw(target.around(entry.lesson), start, numbers, generator)
    approximation = Approximation.fit(target.prior, sample, generator, entry.emulator.success)
    description, score = str(entry.emulator), entry.score
    disagreement = emulated.disagreement(target, sample, generator)
    emulation = Emulation(
        description, score.value, score.power, disagreement, entry.optimism, entry.lost
    )
    return Answer(description, approximation, None, emulation), cloud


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
    generator = torch.Generator().manual_seed(state.ledger.seed)
    sample = Sample.of(state.chain.annealing.population.theta.T, generator)
    fitted = Approximation.fit(prior, sample, generator)
    object.__setattr__(answer, "approximation", fitted)
    return fitted
