"""The twin of `emulation.steps`, for one member. A step is two calls of kernels."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.compiling.vectors import Array, borrowing_kernel
from sbi_sabc.emulation.compiled.layers import numbers
from sbi_sabc.emulation.compiled.members import NO_SIGNS
from sbi_sabc.emulation.compiled.optimiser import CompiledSoap
from sbi_sabc.emulation.optimiser import Pace
from sbi_sabc.emulation.steps import Batches, Trainable


class CompiledSteps:
    """Of member m, on its own copy of the weights."""

    def __init__(self, model: Trainable, m: int, batches: Batches) -> None:
        twin = model.twin(batches.inputs)
        assert twin
        self.optimiser = CompiledSoap(model.member_weights(m), model.decaying(), model.clips)
        self.members, self.weights = range(m, m + 1), [self.optimiser.weights]
        weights, gradients = (
            [stack.numpy() for stack in stacks]
            for stacks in (self.optimiser.weights, self.optimiser.gradients)
        )
        self._kernel = twin.member_kernel(model, weights, gradients)
        self._batches = batches
        inputs, values, signs = map(numbers, batches[:3])
        self._to_learn = Batches(inputs, values, signs, batches.taken)
        self._to_score = self._to_learn._replace(signs=NO_SIGNS)

    @staticmethod
    def search(cumulative: Tensor, values: Tensor) -> Tensor:
        rows = torch.zeros_like(values, dtype=torch.long)
        _search(cumulative.numpy()[0], values.numpy()[0], rows.numpy()[0].view(np.uint64))
        return rows

    def _log_probs(self, arrays: Batches, rows: Tensor, step: int) -> Tensor:
        out = np.empty((rows.shape[1], arrays.taken), np.float32)
        self._kernel(arrays, rows.numpy()[0], step, out)
        return torch.from_numpy(out)

    def losses(self, rows: Tensor) -> Tensor:
        return self._batches.losses(self._log_probs(self._to_score, rows, 0), rows, 0)

    def add_gradients(self, rows: Tensor, step: int) -> Callable[[], Tensor]:
        """To the optimiser's. The result reads the rows' mean loss."""
        log_probs = self._log_probs(self._to_learn, rows, step)
        return lambda: self._batches.losses(log_probs, rows, step).mean()

    def take(self, rows: Tensor, step: int, pace: Pace) -> Callable[[], Tensor]:
        read_loss = self.add_gradients(rows, step)
        self.optimiser.step(pace)
        return read_loss


@borrowing_kernel
def _search(ascending: Array, values: Array, places: Array) -> None:
    """Bisect for all values in step, from `places` of zero. No search then waits for another's
    memory, and no branch is mispredicted."""
    length = len(ascending)
    while length > 1:
        half = length // 2
        for j in range(len(values)):
            is_beyond = ascending[places[j] + np.uint64(half - 1)] < values[j]
            places[j] += np.uint64(half * is_beyond)
        length -= half
