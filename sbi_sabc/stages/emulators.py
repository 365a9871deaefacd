"""Where the last two stages get their emulators: from a run's table, or an earlier training."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sbi_sabc.emulation.emulator import Emulator, FittedEmulator
from sbi_sabc.emulation.selection import select_final
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling.starts import Start
from sbi_sabc.stages import plan, views
from sbi_sabc.stages.answers import ObservedEmulator
from sbi_sabc.stages.state import Checking, Concluding

_CHEAP_NUMBERS = 100  # an observation of more numbers gets fewer draws from its posterior
SMALLEST_SHARE_OF_DRAWS = 1 / 3


class Emulators(Protocol):
    """The emulators for one observation."""

    def final(self, left_out: Tensor | None, generator: torch.Generator) -> ObservedEmulator:
        """Return the best emulator of the data without the values that are `left_out` (D,)."""

    def surrogate(self, generator: torch.Generator) -> Emulator:
        """Return a quick emulator that draws all the data, in the simulator's place."""


@dataclass(frozen=True)
class RunEmulators:
    """The emulators of a run, which are trained on its table when they are asked for."""

    state: Concluding | Checking
    problem: Problem

    def final(self, left_out: Tensor | None, generator: torch.Generator) -> ObservedEmulator:
        problem, info = self.problem, self.state.info
        table, findings = self.state.table, self.state.findings
        if left_out is not findings.left_out:  # the rounds chose their designs for other values
            findings = replace(findings, left_out=left_out, leader=None)
        soon, late = plan.deadline(info), plan.deadline(info, 3)
        options = views.options(problem, table, findings)
        best = select_final(options, findings.leader, soon, late, generator)
        best = views.with_information_loss(problem, best, plan.deadline(info))
        other = views.on_other_statistics(
            problem, table, findings, best, plan.deadline(info), generator
        )
        fitted, data = best.fitted(), best.training_set.data
        return ObservedEmulator(
            fitted,
            data,
            best.training_set.offsets,
            Start(problem.prior, [each.proposal for each in findings.rounds[-1:]]),
            share_of_draws(fitted, data),
            other.likelihood() if other else None,
        )

    def surrogate(self, generator: torch.Generator) -> Emulator:
        return views.surrogate(
            self.state.table, self.problem.data_o, self.state.info.space, generator
        )


def share_of_draws(fitted: FittedEmulator, data: Tensor) -> float:
    """Return the share of the usual draws from the posterior that these observed data afford."""
    if isinstance(fitted.emulator.view, StatisticView):
        return 1.0
    return min(max(_CHEAP_NUMBERS / data.numel(), SMALLEST_SHARE_OF_DRAWS), 1.0)
