"""The training loop of every emulator."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from sbi_sabc.emulation.compiled import kernels
from sbi_sabc.emulation.optimiser import Soap, step_all
from sbi_sabc.emulation.threads import threads_for_kernels
from sbi_sabc.statistics.scaling import some

HELD_ROWS = 2_000
_HELD_BATCHES = 8  # a check of the held-out rows costs no more than so many batches
_CHECKS = 12  # times in a training that each member is scored on its held-out rows
_SLACK_NATS = 3.0  # on all of them: later weights are steadier, and lose only by more than noise
_LARGEST_GRADIENT = 2.0  # times the usual norm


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


class Trainable(Protocol):
    """M members, whose weights are stacks of matrices."""

    rate: float
    clips: bool  # whether a gradient far larger than usual is scaled down
    history: defaultdict[str, list[float]]

    def parameters(self) -> Iterator[nn.Parameter]: ...

    def batch_shape(self, examples: Dataset, batch: int) -> tuple[int, int]: ...

    def log_probs(
        self, inputs: Tensor, values: Tensor, step: int, weights: Tensor | None
    ) -> tuple[Tensor, list[Tensor]]:
        """(M, n, T) for each member's own inputs (M, n, f) and values (M, n, T, 1 or 3, D); and
        with `weights` like that, the gradients of the weighted sum."""

    def prepare(self, rows: float) -> float: ...

    def shrink(self, factor: float) -> None: ...

    def by_member(self, mask: Tensor, stack: Tensor) -> Tensor: ...


def with_gradients(
    model: nn.Module, log_probs: Callable[[], Tensor], weights: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """`Trainable.log_probs` by automatic differentiation."""
    if weights is None:
        return log_probs(), []
    own = [w.requires_grad_() for w in model.parameters() if w.numel()]
    with torch.enable_grad():
        found = log_probs()
        gradients = torch.autograd.grad((found * weights).sum(), own)
    model.requires_grad_(False)
    return found.detach(), list(gradients)


def train(
    model: Trainable, examples: Dataset, effort: TrainingBudget, generator: torch.Generator
) -> float:
    """Change the weights in place, and return their loss on the held-out rows.

    Each member keeps its best weights on its own fold.
    """
    with threads_for_kernels() if kernels("optimiser", examples.inputs) else nullcontext():
        return _train(model, examples, effort, generator)


def _train(
    model: Trainable, examples: Dataset, effort: TrainingBudget, generator: torch.Generator
) -> float:
    weights = [w for w in model.parameters() if w.numel()]
    members = torch.arange(effort.members, device=examples.folds.device)[:, None]
    chances = (examples.weights * (examples.folds != members)).double().cumsum(1)
    batch, taken = model.batch_shape(examples, effort.batch)
    held, shares = _held_out(examples, effort.members, min(HELD_ROWS, _HELD_BATCHES * batch))
    spare_trials = examples.values.shape[1] - taken + 1

    def losses(rows: Tensor, step: int, learns: bool) -> tuple[Tensor, list[Tensor]]:
        """(M, n) for each member's rows (M, n), from a window of their trials; and if it `learns`,
        the gradients of their mean."""
        trials = slice(step * taken % spare_trials, step * taken % spare_trials + taken)
        signs = examples.present[:, trials][rows].float() / -taken
        batch = examples.inputs[rows], examples.values[:, trials][rows]
        each, gradients = model.log_probs(*batch, step, signs / rows.shape[1] if learns else None)
        return (each * signs).sum(2), gradients

    best, lowest = [w.clone() for w in weights], shares.new_full((effort.members,), math.inf)

    @torch.no_grad()
    def keep_if_better() -> Tensor:
        loss = (
            torch.cat([losses(part, 0, False)[0] for part in held.split(2 * batch, 1)], 1) * shares
        ).sum(1)
        better = loss <= lowest + _SLACK_NATS
        lowest.copy_(lowest.fmin(loss))
        for kept, w in zip(best, weights, strict=True):
            kept.copy_(w.where(model.by_member(better, w), kept))
        return loss.sum() / shares.sum().clamp_min(1)

    keep_if_better()
    # As under a fixed prior on the weights, the pull towards smoothness fades with the data.
    decay = effort.decay * model.prepare(
        float(examples.weights.sum() * examples.present.float().sum(1).mean().sqrt())
    )
    optimisers, began, usual = [Soap(w) for w in weights], time.perf_counter(), None
    checks = min(_CHECKS, max(3, effort.steps // 40))
    for step in range(effort.steps):
        uniform = chances.new_empty(effort.members, batch).uniform_(generator=generator)
        rows = torch.searchsorted(chances, uniform * chances[:, -1:])
        loss, gradients = losses(rows.clamp_max_(chances.shape[1] - 1), step, True)
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0).clamp_(-1e6, 1e6)
        if model.clips:
            usual = _clip(gradients, usual)
        rate = model.rate * min((step + 1) / 10, 1, 1.3 * (1 - step / effort.steps))
        step_all(optimisers, gradients, rate)
        model.shrink(1 - rate * decay)
        is_late = time.perf_counter() > effort.deadline
        if (effort.steps - 1 - step) % -(-effort.steps // checks) == 0 or is_late:
            history = model.history
            history["validation_loss"].append(float(keep_if_better()))
            history["training_loss"].append(float(loss.mean()))
            history["seconds"].append(time.perf_counter() - began - sum(history["seconds"]))
        if is_late:
            break
    for w, kept in zip(weights, best, strict=True):
        w.copy_(kept)
    return float(lowest.sum() / shares.sum().clamp_min(1))


def _held_out(examples: Dataset, members: int, most: int) -> tuple[Tensor, Tensor]:
    """Each member's rows (M, n), and which of them count; the others only fill the matrix."""
    is_near = examples.weights == 1
    held = [some((is_near & (examples.folds == m)).nonzero()[:, 0], most) for m in range(members)]
    size = max(1, *map(len, held))
    shares = examples.weights.new_zeros(members, size)
    padded = examples.folds.new_zeros(members, size, dtype=torch.long)
    for m, rows in enumerate(held):
        padded[m, : len(rows)], shares[m, : len(rows)] = rows, 1
    return padded, shares


def _clip(gradients: list[Tensor], usual: Tensor | None) -> Tensor:
    """Scale down in place the gradients of a member that has met a wild row; and give the new
    usual norms (M,)."""
    norms = torch.stack([g.flatten(1).norm(dim=1) for g in gradients]).norm(dim=0).clamp_min(1e-12)
    usual = norms if usual is None else usual
    allowed = norms.minimum(_LARGEST_GRADIENT * usual)
    for gradient in gradients:
        gradient.mul_((allowed / norms)[:, None, None])
    return usual.lerp(allowed, 0.1)
