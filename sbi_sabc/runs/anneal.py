"""The paper's algorithm as a stage of a run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.annealing.sweep import Annealing, Record, Target, start, sweep
from sbi_sabc.runs import plan
from sbi_sabc.runs.problem import Problem
from sbi_sabc.runs.state import Log, State

_PATIENCE = 50  # sweeps for each one that the budget pays in full; a stuck one spends nothing


class _Meter:
    """The distances of the annealing, with a count of the rows that they cost."""

    def __init__(self, state: State, problem: Problem) -> None:
        self.spent, self._statistics, self._problem = state.spent, state.statistics[0], problem
        self.target = Target(problem.prior.log_prob, self._distances)

    def _reduce(self, x: Tensor) -> Tensor:
        return self._problem.offsets(self._problem.data(x), self._statistics).abs_()

    def _distances(self, free: Tensor) -> Tensor:
        distances = self._problem.simulate(free, self.spent, self._reduce, axis=1)
        self.spent += len(free) * self._problem.trials
        return distances


def first_population(
    state: State, problem: Problem, free: Tensor, offsets: Tensor, rng: Randomness
) -> State:
    """From the prior draws `free` (M, f) and their offsets (M, k)."""
    budget = plan.affordable(state, state.limits[-1])
    size = plan.population_size(problem.settings, free.shape[1], budget)
    rows = slice(max(size, 100_000))
    theta, distances = free[rows].to(problem.device), offsets[rows].T.abs().contiguous()
    target, rules = _Meter(state, problem).target, problem.settings.rules
    annealing, record = start(theta, distances.to(problem.device), size, target, rules, rng)
    log = Log(torch.empty(0, 2 + 3 * len(distances), dtype=torch.float64, device="cpu"))
    return replace(state, annealing=annealing, log=_logged(log, state.spent, annealing, record))


def anneal(state: State, problem: Problem, rng: Randomness) -> State:
    """One sweep. If `max_sweeps` ends the stage early, the later ones shrink in proportion."""
    assert state.annealing and state.log
    stage, size = state.agenda[0], len(state.annealing.population.log_prior)
    budget = plan.allowance(state, stage)
    if not budget or state.sweeps > _PATIENCE * (state.spent / size + 2):
        return replace(state, agenda=state.agenda[1:])
    if state.sweeps >= state.limits[-1].max_sweeps:
        share = min(1, max(state.spent, 4 * size * state.trials) / stage.rows)
        return replace(state, agenda=plan.shortened(state.agenda[1:], share))
    meter = _Meter(state, problem)
    annealing, record = sweep(state.annealing, meter.target, problem.settings.rules, rng, budget)
    return replace(
        state,
        annealing=annealing,
        log=_logged(state.log, meter.spent, annealing, record),
        spent=meter.spent,
        failed=state.failed + record.failed * state.trials,
    )


def _logged(log: Log, spent: int, annealing: Annealing, record: Record) -> Log:
    counts = spent, record.accepted / len(annealing.population.log_prior)
    parts = counts, record.energies, record.distances, annealing.beta.numpy()
    return log.with_row(np.concatenate(parts))
