"""One training step in torch, on any device. `compiled.steps` does the same with Numba."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from sbi_sabc.emulation.optimiser import Pace, Soap, refresh

LARGEST_ENTRY = 1e6  # a gradient's entries are clamped to this, so that their squares stay finite
LARGEST_NORM = 2.0  # a clipped gradient's norm is at most this many times the running mean norm
NORM_MEMORY = 0.9  # the factor by which that running mean decays at each step


class Trainable(Protocol):
    """What `training.train` needs of an ensemble of M members, whose weights are stacked matrices.

    Attributes:
        clips: Whether a gradient that is far larger than usual is scaled down.
        starts_fitted: Whether the initial weights are a fit of their own, which may be kept.
        history: The losses and times of the training, by name.
    """

    clips: bool
    starts_fitted: bool
    history: defaultdict[str, list[float]]

    @property
    def members(self) -> int: ...

    @property
    def rate(self) -> float:
        """The peak learning rate."""

    def parameters(self) -> Iterator[nn.Parameter]: ...

    def member_weights(self, m: int) -> list[Tensor]:
        """Return member m's share of each of the `parameters`, without copying it."""

    def decaying(self) -> list[int]:
        """Return for each of the `parameters` how many leading columns get weight decay."""

    def batch_shape(self, trials: int, batch: int) -> tuple[int, int]:
        """Return the number of rows in a batch, and how many of each row's `trials` are used."""

    def decay(self, rows: float) -> float:
        """Return the weight decay for a training set of this effective size."""

    def before_training(self, weights: list[Tensor]) -> None:
        """Adjust one member's weights in place, so that large early errors do not derail it."""

    def log_probs(self, inputs: Tensor, values: Tensor, step: int) -> Tensor:
        """Return the log likelihoods (M, n, T) of each member's own batch.

        Args:
            inputs: (M, n, f). The standardised θ.
            values: (M, n, T, 1 or 3, D). The standardised data, as in `training.Dataset`.
            step: The number of the training step, which selects the window of a long sequence.
        """

    def twin(self, inputs: Tensor) -> ModuleType | None:
        """Return the module with the model's compiled kernel, or None if torch is to be used."""


class Batches(NamedTuple):
    """The rows from which batches are drawn, as tensors or as NumPy arrays.

    Attributes:
        inputs: (n, f). The standardised θ.
        values: (n, T, 1 or 3, D). The standardised data, as in `training.Dataset`.
        signs: (n, T). The factor of each trial's log likelihood in the loss of its row: −1 /
            `taken`, or zero if the trial is absent.
        taken: The number of consecutive trials that one step uses.
    """

    inputs: Any
    values: Any
    signs: Any
    taken: int

    def trials(self, step: int | None) -> slice:
        """Return the window of trials that this step uses. It moves on from step to step."""
        first = (step or 0) * self.taken % (self.values.shape[1] - self.taken + 1)
        return slice(first, first + self.taken)

    def losses(self, log_probs: Tensor, rows: Tensor, step: int) -> Tensor:
        """Return the losses (M, n) of the `rows` (M, n), given their `log_probs` (M, n, taken)."""
        return (log_probs * self.signs[rows, self.trials(step)]).sum(2)


class Steps(Protocol):
    """Takes the gradient steps of M of a model's members, each on rows of its own.

    Attributes:
        members: The indices of these members in the model.
        weights: The current weights of each of them.
    """

    members: range
    weights: list[list[Tensor]]

    def search(self, cumulative: Tensor, values: Tensor) -> Tensor:
        """Return the first rows (M, n) whose `cumulative` weights (M, N) reach the values."""

    def losses(self, rows: Tensor) -> Tensor:
        """Return each member's losses (M, n) on its rows, given their indices (M, n)."""

    def take(self, rows: Tensor, step: int, pace: Pace) -> Callable[[], Tensor]:
        """Take one step on the rows (M, n), and return a function that gives their mean loss.

        The loss is computed only on demand, because most steps do not need it.
        """


class TorchSteps:
    """The `Steps` of all members at once, with gradients by automatic differentiation."""

    def __init__(self, model: Trainable, batches: Batches) -> None:
        self._model, self._batches, self.members = model, batches, range(model.members)
        self.weights = [model.member_weights(m) for m in self.members]
        self._optimisers = [
            Soap(stack, decaying)
            for stack, decaying in zip(model.parameters(), model.decaying(), strict=True)
            if stack.numel()
        ]
        self._usual_norms: Tensor | None = None

    @staticmethod
    def search(cumulative: Tensor, values: Tensor) -> Tensor:
        return torch.searchsorted(cumulative, values).clamp_max_(cumulative.shape[1] - 1)

    def losses(self, rows: Tensor, step: int = 0) -> Tensor:
        batches = self._batches
        inputs, values = batches.inputs[rows], batches.values[rows, batches.trials(step)]
        return batches.losses(self._model.log_probs(inputs, values, step), rows, step)

    def gradients(self, rows: Tensor, step: int) -> tuple[Tensor, list[Tensor]]:
        """Return each member's mean loss (M,), and the gradient of each non-empty weight stack."""
        stacks = [optimiser.weights.requires_grad_() for optimiser in self._optimisers]
        with torch.enable_grad():
            loss = self.losses(rows, step).mean(1)
            gradients = torch.autograd.grad(loss.sum(), stacks)
        for stack in stacks:
            stack.requires_grad_(False)
        return loss.detach(), list(gradients)

    def take(self, rows: Tensor, step: int, pace: Pace) -> Callable[[], Tensor]:
        loss, gradients = self.gradients(rows, step)
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0).clamp_(-LARGEST_ENTRY, LARGEST_ENTRY)
        if self._model.clips:
            self._clip(gradients)
        for optimiser, gradient in zip(self._optimisers, gradients, strict=True):
            optimiser.step(gradient, pace)
        if pace.is_due:
            refresh(self._optimisers)
        return loss.mean

    def _clip(self, gradients: list[Tensor]) -> None:
        """Scale down, in place, the gradients of each member whose norm is far above its usual one.

        That happens when a batch holds an outlier.
        """
        norms = torch.stack([g.flatten(1).norm(dim=1) for g in gradients]).norm(dim=0)
        norms = norms.clamp_min(1e-12)
        usual = norms if self._usual_norms is None else self._usual_norms
        allowed = norms.minimum(LARGEST_NORM * usual)
        for gradient in gradients:
            gradient.mul_((allowed / norms)[:, None, None])
        self._usual_norms = usual.lerp(allowed, 1 - NORM_MEMORY)
