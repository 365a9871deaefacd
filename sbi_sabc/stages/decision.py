"""The one place that decides which method gives the posterior, with or without a simulator.

`first_answer` decides from the table. Its posterior is then checked against the observation, and
`checked_answer` decides what to do about a misfit.
"""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import CHECK
from sbi_sabc.stages import answers, energies, known_law, robust
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.emulators import Emulators
from sbi_sabc.stages.exact import exact_weights
from sbi_sabc.stages.state import Answer, Chain, Checking, Concluding, Finished
from sbi_sabc.stages.weighing import Abc, kernel_abc

# As the answer, ABC aims at this share of its usual sample size, which allows a narrower kernel.
_ABC_SIZE = 1 / 3


class Decision(NamedTuple):
    """An answer, and the annealing that led to it."""

    answer: Answer
    chain: Chain


def conclude(
    state: Concluding, problem: Problem, emulators: Emulators, rng: Randomness
) -> Checking:
    """Take the step from the table to the first answer."""
    answer, chain = first_answer(state, problem, emulators, rng)
    return Checking(state.info, state.table, chain, state.findings, answer)


def first_answer(
    state: Concluding | Checking, problem: Problem, emulators: Emulators, rng: Randomness
) -> Decision:
    """Return the posterior by the best method that the request and the table allow.

    Only a run with a simulator comes with a chain, and only its rows have known weights.
    """
    info, chain, prior = state.info, state.chain, problem.prior
    if not problem.settings.refine:
        if chain:
            return Decision(Answer("none (the paper's algorithm)"), chain)
        chain = energies.in_the_place_of_a_run(state.table, problem, emulators, rng)
        return Decision(Answer("none (the paper's algorithm, against an emulator)"), chain)

    exact = exact_weights(info, state.table, state.findings, problem)
    if chain and exact and exact.pool.size >= thresholds.EXACT_SIZE:
        return Decision(answers.by_exact_weights(exact, prior, rng.cpu), chain)

    if chain and (rows := known_law.usable_rows(info, state.table, problem)):
        answer = answers.by_emulated_law(rows, known_law.start(state.findings, prior), rng.cpu)
        if exact and _are_better(exact.pool.size, answer, problem):
            answer = answers.by_exact_weights(exact, prior, rng.cpu)
        return Decision(answer, chain)

    abc = _abc(state, problem)
    if chain and (not problem.emulates or not len(state.table)):
        if abc is None:
            too_few = Answer("none (too few simulations; these are the annealed particles)")
            return Decision(too_few, chain)
        reason = "a custom distance" if problem.settings.adjust else "switched off"
        return Decision(answers.by_kernel_abc(abc, reason, prior, rng.cpu), chain)

    if chain and abc and info.has_no_noise:
        return Decision(answers.by_kernel_abc(abc, "there is no noise", prior, rng.cpu), chain)

    emulator = emulators.final(state.findings.left_out, rng.cpu)
    answer, particles = answers.by_emulator(emulator, rng.cpu)
    if chain is None or info.observation.by_trial:
        chain = chain_of(particles, prior, info.spent)
    if exact and _are_better(exact.pool.size, answer, problem):
        return Decision(answers.by_exact_weights(exact, prior, rng.cpu), chain)
    return Decision(replace(answer, weighing=answers.weighing_of(abc) if abc else None), chain)


def _abc(state: Concluding | Checking | Finished, problem: Problem) -> Abc | None:
    """Return kernel ABC on a run's table. Appended rows alone have no known density."""
    if problem.setup.simulator is None:
        return None
    return kernel_abc(state.table, state.findings, problem.prior, _ABC_SIZE)


def _are_better(exact_size: float, emulated: Answer, problem: Problem) -> bool:
    """Return whether so many effective draws with exact weights beat the emulator's answer."""
    assert emulated.uncertainty
    if exact_size < thresholds.FEWEST_EXACT:
        return False
    if checks := emulated.emulation:
        has_unseen_error = checks.mismatch > thresholds.PLAIN_MISMATCH or checks.is_summarised
    else:
        assert emulated.exact and emulated.exact.miss is not None
        has_unseen_error = emulated.exact.miss > thresholds.most_miss(problem.prior.draws.shape[1])
    return has_unseen_error or exact_size**-0.5 < emulated.uncertainty.relative_error


def checked_answer(
    state: Checking,
    predictive: Predictive,
    problem: Problem,
    emulators: Emulators,
    rng: Randomness,
) -> Finished:
    """Return the finished run, given simulations from its first answer.

    A few values that the model cannot have made are left out. If many are such, no emulator is
    trusted, since it would extrapolate to them. Where θ fixes a known law, the posterior stays the
    one given all values, and the verdict names the misfit.
    """

    def answer_without(left_out: Tensor | None) -> Answer:
        findings = replace(state.findings, left_out=left_out, leader=None)
        return first_answer(replace(state, findings=findings), problem, emulators, rng).answer

    answer, are_many_wild = state.answer, bool(predictive.misfit.names)
    has_likelihood = bool(answer.emulation or answer.exact)
    if answer.exact and state.info.is_exact:
        # The check's simulations test an emulator of the law, and then teach it.
        if answer.exact.miss is not None and state.table.origin[-1] == CHECK:
            answer = first_answer(state, problem, emulators, rng).answer
    elif has_likelihood and robust.can_leave_out(problem, predictive):
        known = robust.known_outliers(state.findings, predictive.observed)
        found = robust.robust_answer(problem, answer, predictive, known, answer_without, rng.cpu)
        answer, predictive = found or (answer, predictive)
        are_many_wild = found is None
    elif state.findings.left_out is not None:  # no simulation was left to confirm them
        answer = answer_without(None)

    # An extension must not go on without values that have come back.
    findings = state.findings if answer.left_out else replace(state.findings, left_out=None)
    finished = Finished(state.info, state.table, state.chain, findings, answer, predictive)
    if are_many_wild and answer.emulation and not answer.left_out:
        finished = _without_an_emulators_posterior(finished, problem, emulators, rng)
    finished = energies.prepared(finished, problem, emulators, rng.cpu)
    notes = methods_ruled_out(finished, problem)
    return replace(finished, answer=replace(finished.answer, notes=notes))


def _without_an_emulators_posterior(
    state: Finished, problem: Problem, emulators: Emulators, rng: Randomness
) -> Finished:
    """Return the state with the answer that a misfit of many values pulls least.

    That is the annealing against the emulator's draws: an energy is a rank, so a wild value pulls
    no harder than a mild one. Where that cannot run, it is ABC, which does not extrapolate.
    """
    old = state.answer
    if energies.can_anneal(problem, state.table):
        chain = energies.annealed_now(state, problem, emulators, rng.cpu)
        answer = Answer(
            "none (the model does not fit, so these are the annealing's particles)",
            answers.density_of_particles(chain, problem.prior, state.info.seed),
            old.weighing,
            is_annealed=True,
        )
        state = replace(state, energies=chain)
    elif abc := _abc(state, problem):
        reason = "the model does not fit, so no emulator is trusted"
        answer = answers.by_kernel_abc(abc, reason, problem.prior, rng.cpu)
    else:
        return state
    return replace(state, answer=replace(answer, was_coarse=old.is_coarse))


def methods_ruled_out(state: Finished, problem: Problem) -> list[str]:
    """Return a sentence for each better method that this request could not take, with the cause."""
    answer, observation, notes = state.answer, problem.observation, []
    if problem.convention.has_law and problem.emulates and not answer.exact:
        causes = {
            "the statistics are a function of yours": problem.fixed is not None,
            "whole sets of trials are compared": problem.in_sets,
            "the data are padded": observation.padded,
            "the simulator has hidden randomness, or the budget is too small to simulate each θ "
            "under all conditions": observation.conditions and not problem.knows_noise,
            "values were left out": bool(answer.left_out),
            "the simulator has hidden randomness, and there are several trials": (
                not state.info.is_exact and observation.trials > 1
            ),
            "too few simulations lie in the posterior, or the law cannot leave out its gaps": True,
        }
        cause = next(text for text, holds in causes.items() if holds)
        notes.append(f"The noise is known, but the weights are not exact: {cause}.")
    if state.predictive.misfit.names and problem.emulates and problem.settings.refine:
        if answer.exact and state.info.is_exact:
            notes.append("As the noise is known, nothing is left out. Give NaN for a wild value.")
        elif cause := robust.obstacle(problem):
            notes.append(f"Wild values cannot be left out: {cause}.")
        if answer.emulation and not answer.left_out:
            notes.append("The emulator extrapolates: ABC would need a simulator, and no trials.")
    return notes
