"""Robust posteriors, which leave out the few observed values that the model cannot produce."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.checks.outliers import are_few, outlying_values, without_outliers
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.emulation.selection import Candidate
from sbi_sabc.problem.problem import Problem
from sbi_sabc.stages.state import Answer, Findings
from sbi_sabc.statistics.learners import Learner

_DRAWS = 300  # from an emulator, for a misfit check


def obstacle(problem: Problem) -> str:
    """Return why single values cannot be left out, or an empty string if they can.

    To leave values out, the misfit check and an emulator must see the same numbers, which are those
    of one simulation.
    """
    observation = problem.observation
    causes = {
        "the run has no emulator": not problem.emulates,
        "there are several trials, of which only whole ones can go": observation.trials > 1,
        "the data are padded": observation.padded,
        "the data have conditions": observation.conditions is not None,
        "a network of yours mixes the values": isinstance(
            problem.settings.statistics, Learner | torch.nn.Module
        ),
        "the data have too many values": problem.data_o.numel() > thresholds.MOST_EMULATED_COLUMNS,
    }
    return next((text for text, holds in causes.items() if holds), "")


def can_leave_out(problem: Problem, predictive: Predictive) -> bool:
    """Return whether these predictions can point to single values for an emulator to leave out."""
    return not obstacle(problem) and len(predictive.observed) == problem.data_o.numel()


def predicted(
    emulator: Emulator | None, free: Tensor, before: Predictive, generator: torch.Generator
) -> Predictive | None:
    """Return the posterior predictive `before`, with the emulator's draws as its simulations.

    Args:
        emulator: The emulator to draw from.
        free: Posterior draws of θ (n, f), in free coordinates.
        before: An earlier posterior predictive. It supplies the columns that the emulator does not
            model.
        generator: The source of randomness.

    Returns:
        None if there is no emulator, or if it cannot generate data.
    """
    rows = torch.arange(_DRAWS, device="cpu")
    like = before.simulated[rows % len(before.simulated)]
    drawn = emulator.generate(free[rows % len(free)], like, generator) if emulator else None
    return None if drawn is None else replace(before, simulated=drawn)


def early_outliers(
    problem: Problem,
    findings: Findings,
    best: Candidate,
    sample: Sample,
    generator: torch.Generator,
) -> Tensor | None:
    """Return a new mask (D,) of values to leave out, if a round's emulator shows more outliers.

    The rounds can then aim where the robust posterior will be. The final choice is made later, from
    real simulations. The result is None if there are no new outliers, or too many.

    Args:
        problem: The inference problem.
        findings: The search so far, with the values that it already leaves out.
        best: The round's emulator.
        sample: Draws of θ from that emulator's tempered posterior.
        generator: The source of randomness.
    """
    if obstacle(problem):
        return None
    observed, rows = best.training_set.data.flatten(), best.training_set.valid.data[-_DRAWS:]
    before = Predictive(rows.flatten(1), observed, problem.data_names())
    order = torch.randperm(len(sample.points), generator=generator, device="cpu")
    if (predictive := predicted(best.emulator, sample.points[order], before, generator)) is None:
        return None
    known = known_outliers(findings, observed)
    # The emulator does not model the known outliers, so they must not set the threshold.
    predictive = replace(predictive, simulated=predictive.simulated.where(~known, observed))
    found = known | outlying_values(predictive, known, best.emulator.view, thresholds.EARLY_MARGIN)
    # One more value may be left out than in the final answer, because the first may only have
    # looked like an outlier while the second was pulling the posterior away.
    is_few = are_few(found, best.emulator.view, spare=1)
    return found if is_few and (found != known).any() else None


def known_outliers(findings: Findings, observed: Tensor) -> Tensor:
    """Return a mask (D,) of the `observed` values that the rounds already leave out."""
    return (
        torch.zeros_like(observed, dtype=torch.bool)
        if findings.left_out is None
        else findings.left_out
    )


def robust_answer(
    problem: Problem,
    answer: Answer,
    predictive: Predictive,
    known: Tensor,
    refit: Callable[[Tensor | None], Answer],
    generator: torch.Generator,
) -> tuple[Answer, Predictive] | None:
    """Return the posterior without the outlying values, and its posterior predictive.

    Args:
        problem: The inference problem.
        answer: The posterior so far, which leaves out the `known` values.
        predictive: The posterior predictive of that answer.
        known: A mask (D,) of the values that are left out so far.
        refit: Returns the answer without the values of a mask (D,), or with all values for None.
        generator: The source of randomness.

    Returns:
        None if the misfit is spread over too many values. Otherwise the given answer if it leaves
        out the right values, or else a new one.
    """

    def fitted(left_out: Tensor) -> tuple[Answer, Predictive]:
        new = refit(left_out if left_out.any() else None)
        assert new.approximation
        free = new.approximation.sample_free(_DRAWS, problem.prior, generator)
        return new, predicted(new.emulator, free, predictive, generator) or predictive

    if not known.any() and not predictive.misfit.names:
        return answer, predictive
    view = answer.emulator.view if answer.emulator else None
    if (found := without_outliers(predictive, known, view, fitted)) is None:
        return None
    left_out, new, last = found
    if not left_out.any():
        return new or answer, predictive
    with_all = refit(None) if known.any() else answer
    return replace(new or answer, left_out=last.of(left_out).names, with_all=with_all), last
