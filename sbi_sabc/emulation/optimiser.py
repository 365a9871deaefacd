"""Adam in the eigenbases of each layer's gradients (SOAP; Vyas et al. 2024).

On networks this small it needs several times fewer steps than Adam for a fit as exact.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.emulation.compiled import kernels
from sbi_sabc.emulation.threads import side_by_side

_MEMORY = 0.95  # of the mean gradient, its square, and the covariances of its rows and columns
_LARGEST_SIDE = 300  # a longer side of a matrix is not rotated: its eigenbasis costs too much
_REFRESH = 40  # steps between new eigenbases, once they have settled
_NOTHING = np.zeros((0, 0, 0), np.float32)


class Soap:
    """Updates one stack of matrices (M, a, b) in place."""

    def __init__(self, weights: Tensor) -> None:
        self._weights, self._steps = weights, 0
        self._mean, self._square = torch.zeros_like(weights), torch.zeros_like(weights)
        sides = [side for side in (1, 2) if 1 < weights.shape[side] <= _LARGEST_SIDE]
        self._covariances = {
            side: weights.new_zeros(len(weights), weights.shape[side], weights.shape[side])
            for side in sides
        }
        self._bases: dict[int, Tensor] = {}

    def _rotated(self, matrices: Tensor, back: bool = False) -> Tensor:
        if (basis := self._bases.get(1)) is not None:
            matrices = torch.bmm(basis if back else basis.mT, matrices)
        if (basis := self._bases.get(2)) is not None:
            matrices = torch.bmm(matrices, basis.mT if back else basis)
        return matrices

    @torch.no_grad()
    def step(self, gradient: Tensor, rate: float) -> None:
        self._steps += 1
        is_due = self._steps % _REFRESH == 0 or self._steps in (5, 10, 20)
        is_watched = self._steps % 2 == 0 or self._steps < _REFRESH
        rate *= (1 - _MEMORY**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        if not is_due and (compiled := kernels("optimiser", gradient)):
            weights, moments, bases, covariances = self._arrays
            covariances = covariances if is_watched else (_NOTHING, _NOTHING)
            compiled.step(
                weights, gradient.contiguous().numpy(), moments, bases, covariances, _MEMORY, rate
            )
            return
        for side, covariance in self._covariances.items() if is_watched else ():
            rows = gradient if side == 1 else gradient.mT
            covariance.baddbmm_(rows, rows.mT, beta=_MEMORY)
        if is_due:
            self._refresh()
        rotated = self._rotated(gradient)
        self._mean.lerp_(rotated, 0.1)
        self._square.lerp_(rotated.square(), 1 - _MEMORY)
        update = self._rotated(self._mean / self._square.sqrt().add_(1e-8), back=True)
        self._weights.sub_(update, alpha=rate)

    @cached_property
    def _arrays(self) -> tuple:
        """The same memory, for the compiled step."""
        bases, covariances = (
            tuple(each[side].numpy() if side in each else _NOTHING for side in (1, 2))
            for each in (self._bases, self._covariances)
        )
        moments = self._mean.numpy(), self._square.numpy()
        return self._weights.detach().numpy(), moments, bases, covariances

    def _refresh(self) -> None:
        """New bases, with both moments carried over into them."""
        for side, covariance in self._covariances.items():
            unit = torch.eye(covariance.shape[1], dtype=covariance.dtype, device=covariance.device)
            size = covariance.diagonal(0, 1, 2).amax(1).clamp_min(1e-30)[:, None, None]
            basis = torch.linalg.eigh(covariance / size + 1e-6 * unit).eigenvectors
            turn = self._bases.get(side, unit).mT @ basis
            if side == 1:
                self._mean, self._square = turn.mT @ self._mean, turn.mT.square() @ self._square
            else:
                self._mean, self._square = self._mean @ turn, self._square @ turn.square()
            self._bases[side] = basis.contiguous()
        vars(self).pop("_arrays", None)


def step_all(optimisers: list[Soap], gradients: list[Tensor], rate: float) -> None:
    """Compiled steps go side by side."""
    is_compiled = kernels("optimiser", gradients[0]) is not None
    values = sum(map(Tensor.numel, gradients)) // len(gradients) if is_compiled else 0
    side_by_side(lambda i: optimisers[i].step(gradients[i], rate), len(optimisers), values)
