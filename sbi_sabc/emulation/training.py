"""The training loop of every emulator."""

import math
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.compiling import kernels
from sbi_sabc.emulation.optimiser import Pace
from sbi_sabc.emulation.steps import Batches, Steps, TorchSteps, Trainable
from sbi_sabc.statistics.scaling import some
from sbi_sabc.threads import borrowed_threads, in_turns
from sbi_sabc.uncertainty.halves import in_halves

HELD_ROWS = 2_000
# What all members start from is fitted to the folds from this one on.
FIRST_SHARED_FOLD = 3
_HELD_BATCHES = 8  # a check of the held-out rows costs no more than so many batches
_CHECKS = 12  # times in a training that each member is scored on its held-out rows
_SLACK_NATS = 3.0  # on all of them: later weights are steadier, and lose only by more than noise
_TURN = 10  # steps that a member takes before its thread turns to another


@dataclass(frozen=True)
class Dataset:
    """Standardised rows to learn from. Member m holds out the rows of fold m."""

    inputs: Tensor  # (n, f)
    values: Tensor  # (n, T, 1 or 3, D)
    present: Tensor  # (n, T): which trials a row has
    weights: Tensor  # (n,): set by the inputs alone; only rows of weight one validate
    folds: Tensor  # (n,)


@dataclass(frozen=True)
class TrainingBudget:
    """How much a training may cost."""

    members: int
    steps: int
    batch: int
    deadline: float = math.inf
    growth: float = 1.0  # times the usual width of a network
    is_final: bool = False  # whether it gives the answer, and not just the next proposal
    decay: float = 1.0  # times the usual weight decay

    def training_rows(self, folds: Tensor) -> Tensor:
        """Return a mask (M, n) of the rows that each member learns from, given their folds (n,).

        Member m never sees fold m. In the last training each sees only half of the rows, so that
        the members' spread shows the error of their mean.
        """
        if self.is_final:
            return in_halves(folds)
        return folds != torch.arange(self.members, device=folds.device)[:, None]


class Check(NamedTuple):
    """A look at the held-out rows."""

    held_loss: float  # summed over the members and their rows
    training_loss: float
    time: float


def train(
    model: Trainable, examples: Dataset, effort: TrainingBudget, generator: torch.Generator
) -> float:
    """Change the weights in place, and return their loss on the held-out rows.

    Each member keeps its best weights on its own fold. Compiled members train side by side.
    """
    began = time.perf_counter()
    batch, taken = model.batch_shape(examples.values.shape[1], effort.batch)
    batches = Batches(examples.inputs, examples.values, examples.present.float() / -taken, taken)
    compiled = model.twin(examples.inputs) and kernels("emulation.compiled.steps", examples.inputs)
    with borrowed_threads() if compiled else nullcontext(1) as threads:
        groups: list[Steps] = (
            [compiled.CompiledSteps(model, m, batches) for m in range(model.members)]
            if compiled
            else [TorchSteps(model, batches)]
        )
        lots = examples.folds.new_empty(len(groups), dtype=torch.long)
        seeds = lots.random_(2**31, generator=generator).tolist()
        descents = [_Descent(*pair, examples, batch) for pair in zip(groups, seeds, strict=True)]
        in_turns([descent.turns(model, effort) for descent in descents], threads)
    for descent in descents:
        for m, best in zip(descent.steps.members, descent.best, strict=True):
            for weights, kept in zip(model.member_weights(m), best, strict=True):
                weights.copy_(kept)
    held = max(1.0, sum(float(descent.counts.sum()) for descent in descents))
    for checks in zip(*(descent.checks for descent in descents), strict=False):
        history, ended = model.history, max(check.time for check in checks)
        history["validation_loss"].append(sum(check.held_loss for check in checks) / held)
        history["training_loss"].append(fmean(check.training_loss for check in checks))
        history["seconds"].append(ended - began)
        began = ended
    return sum(float(descent.lowest.sum()) for descent in descents) / held


class _Descent:
    """The training of the members that take their `steps` together."""

    def __init__(self, steps: Steps, seed: int, examples: Dataset, batch: int) -> None:
        self.steps, self._examples, self._batch = steps, examples, batch
        self._generator = torch.Generator(examples.folds.device).manual_seed(seed)
        most = min(HELD_ROWS, _HELD_BATCHES * batch)
        self._held, self.counts = _held_out(examples, steps.members, most)
        self.best = [[w.clone() for w in weights] for weights in steps.weights]
        self.lowest = self.counts.new_full((len(steps.members),), math.inf)
        self.checks: list[Check] = []

    def turns(self, model: Trainable, effort: TrainingBudget) -> Iterator[None]:
        """It pauses after every few steps."""
        self._keep_if_better()
        examples = self._examples
        # As under a fixed prior on the weights, the pull towards smoothness fades with the data.
        size = float(examples.weights.sum() * examples.present.float().sum(1).mean().sqrt())
        decay = effort.decay * model.decay(size)
        for weights in self.steps.weights:
            model.loosen(weights)
        between_checks = -(-effort.steps // min(_CHECKS, max(3, effort.steps // 40)))
        for step, rows in zip(range(effort.steps), self._drawn_rows(effort), strict=False):
            rate = model.rate * min((step + 1) / 10, 1, 1.3 * (1 - step / effort.steps))
            read_loss = self.steps.take(rows, step, Pace.of(step, rate, decay))
            is_late = time.perf_counter() > effort.deadline
            if (effort.steps - 1 - step) % between_checks == 0 or is_late:
                self.checks.append(Check(self._keep_if_better(), read_loss(), time.perf_counter()))
            if is_late:
                return
            if (step + 1) % _TURN == 0:
                yield

    def _drawn_rows(self, effort: TrainingBudget) -> Iterator[Tensor]:
        """Batches (M, n) without end, by the rows' weights. None has a member's own fold."""
        folds, members = self._examples.folds, self.steps.members
        own = effort.training_rows(folds)[members.start : members.stop]
        chances = (self._examples.weights * own).double().cumsum(1)
        while True:
            uniform = chances.new_empty(len(own), _TURN * self._batch)
            uniform.uniform_(generator=self._generator)
            rows = torch.searchsorted(chances, uniform * chances[:, -1:])
            yield from rows.clamp_max_(len(folds) - 1).split(self._batch, 1)

    @torch.no_grad()
    def _keep_if_better(self) -> float:
        """And give the summed loss of the held-out rows."""
        parts = [self.steps.losses(part) for part in self._held.split(2 * self._batch, 1)]
        loss = (torch.cat(parts, 1) * self.counts).sum(1)
        are_better = (loss <= self.lowest + _SLACK_NATS).tolist()
        self.lowest = self.lowest.fmin(loss)
        for is_better, best, weights in zip(are_better, self.best, self.steps.weights, strict=True):
            if is_better:
                best[:] = [w.clone() for w in weights]
        return float(loss.sum())


def _held_out(examples: Dataset, members: range, most: int) -> tuple[Tensor, Tensor]:
    """Each member's rows (M, n), and which of them count; the others only fill the matrix."""
    is_near = examples.weights == 1
    held = [some((is_near & (examples.folds == m)).nonzero()[:, 0], most) for m in members]
    size = max(1, *map(len, held))
    counts = examples.weights.new_zeros(len(held), size)
    padded = examples.folds.new_zeros(len(held), size, dtype=torch.long)
    for m, rows in enumerate(held):
        padded[m, : len(rows)], counts[m, : len(rows)] = rows, 1
    return padded, counts
