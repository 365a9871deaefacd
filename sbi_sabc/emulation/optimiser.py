"""Adam in the eigenbases of each layer's gradients (SOAP; Vyas et al. 2024).

On networks this small it needs several times fewer steps than Adam for a fit as exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

MEMORY = 0.95  # of the squared gradient, and of the covariances of its rows and columns
MOMENTUM = 0.9
LARGEST_SIDE = 300  # a longer side of a matrix is not rotated: its eigenbasis costs too much
JITTER = 1e-6  # of the largest variance, so that the search for eigenvectors converges
_REFRESH = 40  # steps between new eigenbases, once they have settled


class Pace(NamedTuple):
    """What one step does."""

    rate: float
    kept: float  # the share of a decaying weight that stays
    is_watched: bool  # whether the covariances take in its gradient
    is_due: bool  # whether new bases follow it

    @classmethod
    def of(cls, step: int, rate: float, decay: float) -> "Pace":
        count = step + 1
        return cls(
            rate * (1 - MEMORY**count) ** 0.5 / (1 - MOMENTUM**count),
            1 - rate * decay,
            count % 2 == 0 or count < _REFRESH,
            count % _REFRESH == 0 or count in (5, 10, 20),
        )


class Soap:
    """Updates one stack of matrices (M, a, b) in place. So many first columns are `decaying`."""

    def __init__(self, weights: Tensor, decaying: int) -> None:
        self.weights, self._decaying = weights, decaying
        self._mean, self._square = torch.zeros_like(weights), torch.zeros_like(weights)
        self._covariances: dict[int, Tensor] = {}
        self._bases: dict[int, Tensor] = {}
        for side in (1, 2):
            if 1 < (size := weights.shape[side]) <= LARGEST_SIDE:
                self._covariances[side] = weights.new_zeros(len(weights), size, size)
                self._bases[side] = weights.new_zeros(len(weights), size, size)
                self._bases[side].diagonal(0, 1, 2).fill_(1)

    def _rotated(self, matrices: Tensor, back: bool = False) -> Tensor:
        if (basis := self._bases.get(1)) is not None:
            matrices = torch.bmm(basis if back else basis.mT, matrices)
        if (basis := self._bases.get(2)) is not None:
            matrices = torch.bmm(matrices, basis.mT if back else basis)
        return matrices

    @torch.no_grad()
    def step(self, gradient: Tensor, pace: Pace) -> None:
        for side, covariance in self._covariances.items() if pace.is_watched else ():
            rows = gradient if side == 1 else gradient.mT
            covariance.baddbmm_(rows, rows.mT, beta=MEMORY)
        rotated = self._rotated(gradient)
        self._mean.lerp_(rotated, 1 - MOMENTUM)
        self._square.lerp_(rotated.square(), 1 - MEMORY)
        update = self._rotated(self._mean / self._square.sqrt().add_(1e-8), back=True)
        self.weights.sub_(update, alpha=pace.rate)
        if self._decaying:
            self.weights[..., : self._decaying].mul_(pace.kept)
        if pace.is_due:
            self._refresh()

    def _refresh(self) -> None:
        """New bases, with both moments carried over into them."""
        for side, covariance in self._covariances.items():
            scaled = covariance / covariance.amax((1, 2), keepdim=True).clamp_min_(1e-30)
            scaled.diagonal(0, 1, 2).add_(JITTER)
            basis = torch.linalg.eigh(scaled).eigenvectors
            turn = torch.bmm(self._bases[side].mT, basis)
            for moment, mixing in ((self._mean, turn), (self._square, turn.square())):
                moment.copy_(mixing.mT.bmm(moment) if side == 1 else moment.bmm(mixing))
            self._bases[side].copy_(basis)
