"""The training loop that all emulators share."""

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
from sbi_sabc.devices import chunk_size, moved, on_host, running_sums
from sbi_sabc.emulation.optimiser import Pace
from sbi_sabc.emulation.steps import Batches, Steps, TorchSteps, Trainable
from sbi_sabc.statistics.scaling import some
from sbi_sabc.threads import borrowed_threads, in_turns
from sbi_sabc.uncertainty.halves import in_halves

_FEWEST_TO_HALVE = 40  # half of fewer rows would not even fit a line
_EARLY_CHECKS = 15, 35  # steps; a network may begin to overfit a small table soon after
HELD_ROWS = 2_000  # the most held-out rows on which a member is validated
# Initial weights that all members share are fitted to the folds from this one on.
FIRST_SHARED_FOLD = 3
_HELD_BATCHES = 8  # a validation uses no more rows than this many batches have
_CHECKS = 12  # the most validations of each member in the course of a training
# Later weights are steadier, so they replace the kept ones unless their loss, summed over the
# held-out rows, exceeds the lowest so far by more than this allowance for noise.
_SLACK_NATS = 3.0
_STEPS_PER_TURN = 10  # steps that a member takes before its thread moves on to another member


@dataclass(frozen=True)
class Dataset:
    """Standardised simulations to learn from.

    Attributes:
        inputs: (n, f). The standardised θ.
        values: (n, T, 1 or 3, D). The standardised data of T trials or items. The third axis holds
            the value and, if the columns have cells, the two ends of its cell (see
            `scales.Columns`).
        present: (n, T). Which trials each row has.
        weights: (n,). The relative chance of each row to be drawn into a batch. It depends on the
            inputs alone. Only rows of weight one are used for validation.
        folds: (n,). Each row's fold. Member m holds out the rows of fold m.
    """

    inputs: Tensor
    values: Tensor
    present: Tensor
    weights: Tensor
    folds: Tensor


@dataclass(frozen=True)
class TrainingBudget:
    """The size of an emulator, and how long it is trained.

    Attributes:
        members: The number of networks in the ensemble.
        steps: The number of gradient steps.
        batch: The batch size, which a model may adapt to its data (`Trainable.batch_shape`).
        deadline: The value of `time.perf_counter()` at which training stops early.
        growth: A factor on the usual width of a network.
        is_final: Whether the emulator gives the posterior, and not just the next proposal.
        decay: A factor on the usual weight decay.
    """

    members: int
    steps: int
    batch: int
    deadline: float = math.inf
    growth: float = 1.0
    is_final: bool = False
    decay: float = 1.0

    def training_rows(self, folds: Tensor) -> Tensor:
        """Return a mask (M, n) of the rows that each member learns from, given their folds (n,).

        Member m never sees fold m. In the last training each sees only half of the rows, so that
        the members' spread shows the error of their mean.
        """
        if self.is_final and len(folds) >= _FEWEST_TO_HALVE:
            return in_halves(folds)[: self.members]
        return folds != torch.arange(self.members, device=folds.device)[:, None]


class Check(NamedTuple):
    """The losses at one validation during a training, and the time at which it ended."""

    losses: Tensor  # the held-out one, summed over the members and their rows, and the batch's
    time: float


def train(
    model: Trainable, examples: Dataset, effort: TrainingBudget, generator: torch.Generator
) -> float:
    """Train the model in place, and return its lowest held-out loss, as a mean over the rows.

    Each member ends with its best weights on its own fold, which may be those that it began with.
    The losses along the way are appended to `model.history`. With compiled kernels the members
    train separately, on several threads. In torch they take their steps together.
    """
    began = time.perf_counter()
    batch, taken = model.batch_shape(examples.values.shape[1], effort.batch)
    loss_factors = examples.present.float() / -taken
    batches = Batches(examples.inputs, examples.values, loss_factors, taken)
    compiled = model.twin(examples.inputs) and kernels("emulation.compiled.steps", examples.inputs)
    with borrowed_threads() if compiled else nullcontext(1) as threads:
        groups: list[Steps] = (
            [compiled.CompiledSteps(model, m, batches) for m in range(model.members)]
            if compiled
            else [TorchSteps(model, batches)]
        )
        seed_buffer = examples.folds.new_empty(len(groups), dtype=torch.long)
        seeds, near_folds, size = on_host(
            seed_buffer.random_(2**31, generator=generator),
            examples.folds.where(examples.weights == 1, -1),
            examples.weights.sum() * examples.present.float().sum(1).mean().sqrt(),
        )
        # The weight decay falls as the data grow, as it would under a fixed prior on the weights.
        decay = effort.decay * model.decay(float(size))
        trainings = [
            _GroupTraining(*pair, examples, near_folds, batch)
            for pair in zip(groups, seeds.tolist(), strict=True)
        ]
        in_turns([training.turns(model, effort, decay) for training in trainings], threads)
    for training in trainings:
        for m, best in zip(training.steps.members, training.best, strict=True):
            for weights, kept in zip(model.member_weights(m), best, strict=True):
                weights.copy_(kept)
    held = max(1, sum(training.num_held for training in trainings))
    rounds = list(zip(*(training.checks for training in trainings), strict=False))
    lowest, *losses = on_host(
        torch.stack([training.lowest.sum() for training in trainings]),
        *(torch.stack([check.losses for check in checks], 1) for checks in rounds),
    )
    for checks, (held_losses, training_losses) in zip(rounds, losses, strict=True):
        history, ended = model.history, max(check.time for check in checks)
        history["validation_loss"].append(sum(held_losses.tolist()) / held)
        history["training_loss"].append(fmean(training_losses.tolist()))
        history["seconds"].append(ended - began)
        began = ended
    return sum(lowest.tolist()) / held


class _GroupTraining:
    """The training of a group of members that take their steps together.

    Attributes:
        steps: What takes the gradient steps of these M members.
        num_held: The number of held-out rows of all members.
        best: The weights that each member will keep.
        lowest: (M,). Each member's lowest loss so far, summed over its held-out rows.
        checks: The validations so far.
    """

    def __init__(
        self, steps: Steps, seed: int, examples: Dataset, near_folds: Tensor, batch: int
    ) -> None:
        self.steps, self._examples, self._batch = steps, examples, batch
        self._generator = torch.Generator(examples.folds.device).manual_seed(seed)
        most = min(HELD_ROWS, _HELD_BATCHES * batch)
        held, counts = _held_out(near_folds, steps.members, most)
        self._held, self._counts = (
            moved(held, examples.folds.device),
            moved(counts, examples.weights),
        )
        self.num_held = int(counts.sum())
        self.best = [[w.clone() for w in weights] for weights in steps.weights]
        self.lowest = self._counts.new_full((len(steps.members),), math.inf)
        self.checks: list[Check] = []

    def turns(self, model: Trainable, effort: TrainingBudget, decay: float) -> Iterator[None]:
        """Run the training, and yield every few steps so that the thread can serve other groups."""
        if model.starts_fitted:
            self._keep_if_better()
        for weights in self.steps.weights:
            model.before_training(weights)
        num_checks = min(_CHECKS, max(3, effort.steps // 40))
        between_checks = math.ceil(effort.steps / num_checks)
        for step, rows in zip(range(effort.steps), self._drawn_rows(effort), strict=False):
            warm_up, cool_down = (step + 1) / 10, 1.3 * (1 - step / effort.steps)
            rate = model.rate * min(warm_up, 1, cool_down)
            read_loss = self.steps.take(rows, step, Pace.of(step, rate, decay))
            is_late = time.perf_counter() > effort.deadline
            if step in _EARLY_CHECKS and not model.starts_fitted:
                self._keep_if_better()
            if (effort.steps - 1 - step) % between_checks == 0 or is_late:
                losses = torch.stack([self._keep_if_better(), read_loss()])
                self.checks.append(Check(losses, time.perf_counter()))
            if is_late:
                return
            if (step + 1) % _STEPS_PER_TURN == 0:
                yield

    def _drawn_rows(self, effort: TrainingBudget) -> Iterator[Tensor]:
        """Yield row indices (M, batch) without end, drawn in proportion to the rows' weights.

        Each member draws from its own training rows, which never include its own fold.
        """
        folds, members = self._examples.folds, self.steps.members
        own = effort.training_rows(folds)[members.start : members.stop]
        cumulative = running_sums((self._examples.weights * own).double(), 1)
        while True:
            uniform = cumulative.new_empty(len(own), _STEPS_PER_TURN * self._batch)
            uniform.uniform_(generator=self._generator)
            rows = self.steps.search(cumulative, uniform * cumulative[:, -1:])
            yield from rows.split(self._batch, 1)

    @torch.no_grad()
    def _keep_if_better(self) -> Tensor:
        """Validate the members, and return their loss, summed over all held-out rows.

        A member's present weights become its `best` unless they are clearly worse than its lowest
        loss so far.
        """
        size = chunk_size(2 * self._batch, self._held)
        parts = [self.steps.losses(part) for part in self._held.split(size, 1)]
        loss = (torch.cat(parts, 1) * self._counts).sum(1)
        are_better = loss <= self.lowest + _SLACK_NATS
        self.lowest = self.lowest.fmin(loss)
        for is_better, best, weights in zip(are_better, self.best, self.steps.weights, strict=True):
            best[:] = [new.where(is_better, old) for new, old in zip(weights, best, strict=True)]
        return loss.sum()


def _held_out(near_folds: Tensor, members: range, most: int) -> tuple[Tensor, Tensor]:
    """Return each member's held-out rows, at most `most` of them, padded to one length.

    `near_folds` has the fold of each row of weight one, and −1 for any other row.

    Returns:
        The row indices (M, n), and a matrix (M, n) that is one for real rows and zero for padding.
    """
    held = [some((near_folds == m).nonzero()[:, 0], most) for m in members]
    size = max(1, *map(len, held))
    counts = near_folds.new_zeros(len(held), size)
    padded = near_folds.new_zeros(len(held), size, dtype=torch.long)
    for m, rows in enumerate(held):
        padded[m, : len(rows)], counts[m, : len(rows)] = rows, 1
    return padded, counts
