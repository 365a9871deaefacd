"""Posteriors given all but the few values that the model cannot have made."""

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
from sbi_sabc.stages.state import Answer, Search
from sbi_sabc.statistics.learners import Learner

_DRAWS = 300  # of an emulator, for a misfit check


def obstacle(problem: Problem) -> str:
    """Return why single values cannot be left out, or nothing if they can.

    The misfit check and an emulator must see the same numbers, of one simulation.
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
    """Return whether these predictions can show single values that an emulator may do without."""
    return not obstacle(problem) and len(predictive.observed) == problem.data_o.numel()


def predicted(
    emulator: Emulator | None, free: Tensor, before: Predictive, generator: torch.Generator
) -> Predictive | None:
    """The emulator's draws at θ from the posterior, with other columns as `before`."""
    rows = torch.arange(_DRAWS, device="cpu")
    like = before.simulated[rows % len(before.simulated)]
    drawn = emulator.generate(free[rows % len(free)], like, generator) if emulator else None
    return None if drawn is None else replace(before, simulated=drawn)


def early_outliers(
    problem: Problem, search: Search, best: Candidate, sample: Sample, generator: torch.Generator
) -> Tensor | None:
    """More values to leave out, if a round's emulator shows any. The rounds can then aim where the
    posterior will be; real simulations have the last word."""
    if obstacle(problem):
        return None
    observed, rows = best.training_set.data.flatten(), best.training_set.valid.data[-_DRAWS:]
    before = Predictive(rows.flatten(1), observed, problem.data_names())
    order = torch.randperm(len(sample.points), generator=generator, device="cpu")
    if (predictive := predicted(best.emulator, sample.points[order], before, generator)) is None:
        return None
    known = known_outliers(search, observed)
    # The emulator has no draws of the known ones, so those must not set the threshold.
    predictive = replace(predictive, simulated=predictive.simulated.where(~known, observed))
    found = known | outlying_values(predictive, known, best.emulator.view, thresholds.EARLY_MARGIN)
    # One more may go than in the end: the first to go may only have been pulled off by the second.
    is_few = are_few(found, best.emulator.view, spare=1)
    return found if is_few and (found != known).any() else None


def known_outliers(search: Search, observed: Tensor) -> Tensor:
    return (
        torch.zeros_like(observed, dtype=torch.bool) if search.left_out is None else search.left_out
    )


def robust_answer(
    problem: Problem,
    answer: Answer,
    predictive: Predictive,
    known: Tensor,
    refit: Callable[[Tensor | None], Answer],
    generator: torch.Generator,
) -> tuple[Answer, Predictive] | None:
    """The `answer`, which lacks the `known` values, or a new one without the right ones; None if
    the misfit is spread over many. `refit` gives the answer without some values."""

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
