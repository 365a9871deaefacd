"""One step of a training, in torch for any device. `compiled.steps` is its twin."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from sbi_sabc.emulation.optimiser import Pace, Soap

LARGEST_ENTRY = 1e6  # of a gradient, so that its square stays finite
LARGEST_NORM = 2.0  # times the usual one
NORM_MEMORY = 0.9


class Trainable(Protocol):
    """M members, whose weights are stacks of matrices."""

    rate: float
    clips: bool  # whether a gradient far larger than usual is scaled down
    history: defaultdict[str, list[float]]

    @property
    def members(self) -> int: ...

    def parameters(self) -> Iterator[nn.Parameter]: ...

    def member_weights(self, m: int) -> list[Tensor]:
        """Views of one member's matrices, for each of the `parameters`."""

    def decaying(self) -> list[int]:
        """For each of those, how many first columns the weight decay acts on."""

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        """The rows in a batch, and how many of their `trials` are taken."""

    def decay(self, rows: float) -> float:
        """The weight decay for so many rows."""

    def before_training(self, weights: list[Tensor]) -> None:
        """Change a member's weights so that a training's first errors do not throw it."""

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        """(M, n, T) for each member's own inputs (M, n, f) and values (M, n, T, 1 or 3, D)."""

    def twin(self, inputs: Tensor) -> ModuleType | None:
        """The module of its compiled kernel, if that can take these inputs."""


class Batches(NamedTuple):
    """Rows to pick from, as tensors or as arrays. A step sees a window of their trials."""

    inputs: Any  # (n, f)
    values: Any  # (n, T, 1 or 3, D)
    signs: Any  # (n, T): each trial's factor in the loss of its row
    taken: int

    def trials(self, step: int | None) -> slice:
        first = (step or 0) * self.taken % (self.values.shape[1] - self.taken + 1)
        return slice(first, first + self.taken)

    def losses(self, log_probs: Tensor, rows: Tensor, step: int) -> Tensor:
        """(M, n) for the log probabilities (M, n, taken) of the rows (M, n)."""
        return (log_probs * self.signs[rows, self.trials(step)]).sum(2)


class Steps(Protocol):
    """The steps of M of a model's members, each on its own rows (M, n)."""

    members: range
    weights: list[list[Tensor]]  # of each, as they stand

    def losses(self, rows: Tensor) -> Tensor:
        """(M, n)"""

    def take(self, rows: Tensor, step: int, pace: Pace) -> Callable[[], float]:
        """Learn from the rows. The result reads their mean loss, for which a device must wait."""


class TorchSteps:
    """Of all members at once, by automatic differentiation."""

    def __init__(self, model: Trainable, batches: Batches) -> None:
        self._model, self._batches, self.members = model, batches, range(model.members)
        self.weights = [model.member_weights(m) for m in self.members]
        self._optimisers = [
            Soap(stack, decaying)
            for stack, decaying in zip(model.parameters(), model.decaying(), strict=True)
            if stack.numel()
        ]
        self._usual_norms: Tensor | None = None

    def losses(self, rows: Tensor, step: int = 0) -> Tensor:
        batches = self._batches
        inputs, values = batches.inputs[rows], batches.values[rows, batches.trials(step)]
        return batches.losses(self._model.log_probs(inputs, values, step), rows, step)

    def gradients(self, rows: Tensor, step: int) -> tuple[Tensor, list[Tensor]]:
        """Each member's mean loss, and its gradients in the stacks that are not empty."""
        stacks = [optimiser.weights.requires_grad_() for optimiser in self._optimisers]
        with torch.enable_grad():
            loss = self.losses(rows, step).mean(1)
            gradients = torch.autograd.grad(loss.sum(), stacks)
        for stack in stacks:
            stack.requires_grad_(False)
        return loss.detach(), list(gradients)

    def take(self, rows: Tensor, step: int, pace: Pace) -> Callable[[], float]:
        loss, gradients = self.gradients(rows, step)
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0).clamp_(-LARGEST_ENTRY, LARGEST_ENTRY)
        if self._model.clips:
            self._clip(gradients)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient, pace)
        return lambda: float(loss.mean())

    def _clip(self, gradients: list[Tensor]) -> None:
        """Scale down in place the gradients of a member that has met a wild row."""
        norms = torch.stack([g.flatten(1).norm(dim=1) for g in gradients]).norm(dim=0)
        norms = norms.clamp_min(1e-12)
        usual = norms if self._usual_norms is None else self._usual_norms
        allowed = norms.minimum(LARGEST_NORM * usual)
        for gradient in gradients:
            gradient.mul_((allowed / norms)[:, None, None])
        self._usual_norms = usual.lerp(allowed, 1 - NORM_MEMORY)
