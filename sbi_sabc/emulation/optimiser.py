"""The SOAP optimiser (Vyas et al. 2024): Adam in the eigenbases of each layer's gradients.

On networks this small, it needs several times fewer steps than Adam for an equally exact fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.devices import moved, on_host

# Adam's β₂. The covariances of a gradient's rows and of its columns decay by the same factor.
MEMORY = 0.95
MOMENTUM = 0.9  # Adam's β₁
LARGEST_SIDE = 300  # a longer side of a matrix is not rotated: its eigenbasis costs too much
# This share of the largest variance is added to a covariance's diagonal, so that `eigh` converges.
JITTER = 1e-6
_REFRESH = 40  # steps between updates of the eigenbases, after more frequent ones at the start


class Pace(NamedTuple):
    """The optimiser's settings for one step.

    Attributes:
        rate: The learning rate, including Adam's bias correction.
        kept: The factor by which the weight decay multiplies a weight.
        is_watched: Whether this step's gradient is added to the covariances.
        is_due: Whether the eigenbases are recomputed after this step.
    """

    rate: float
    kept: float
    is_watched: bool
    is_due: bool

    @classmethod
    def of(cls, step: int, rate: float, decay: float) -> "Pace":
        """Return the settings of a step (from 0) with this learning rate and weight decay."""
        count = step + 1
        return cls(
            rate=rate * (1 - MEMORY**count) ** 0.5 / (1 - MOMENTUM**count),
            kept=1 - rate * decay,
            is_watched=count % 2 == 0 or count < _REFRESH,
            is_due=count % _REFRESH == 0 or count in (5, 10, 20),
        )


class Soap:
    """The optimiser of one stack of matrices, which it updates in place.

    Args:
        weights: (M, a, b). The stack.
        decaying: The number of leading columns to which the weight decay applies.

    Attributes:
        covariances: That of the gradient's rows (M, a, a) under the key 1, and that of its columns
            (M, b, b) under 2. A side that is not rotated has none.
    """

    def __init__(self, weights: Tensor, decaying: int) -> None:
        self.weights, self._decaying = weights, decaying
        self._mean, self._square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.covariances: dict[int, Tensor] = {}
        self._bases: dict[int, Tensor] = {}
        for side in (1, 2):
            if 1 < (size := weights.shape[side]) <= LARGEST_SIDE:
                self.covariances[side] = weights.new_zeros(len(weights), size, size)
                self._bases[side] = weights.new_zeros(len(weights), size, size)
                self._bases[side].diagonal(0, 1, 2).fill_(1)

    def _rotated(self, matrices: Tensor, back: bool = False) -> Tensor:
        """Return the matrices (M, a, b) rotated into the eigenbases, or with `back` out of them."""
        if (basis := self._bases.get(1)) is not None:
            matrices = torch.bmm(basis if back else basis.mT, matrices)
        if (basis := self._bases.get(2)) is not None:
            matrices = torch.bmm(matrices, basis.mT if back else basis)
        return matrices

    @torch.no_grad()
    def step(self, gradient: Tensor, pace: Pace) -> None:
        """Update the weights, given their gradient (M, a, b). `refresh` updates the bases."""
        if pace.is_watched:
            for side, covariance in self.covariances.items():
                rows = gradient if side == 1 else gradient.mT
                covariance.baddbmm_(rows, rows.mT, beta=MEMORY)
        rotated = self._rotated(gradient)
        self._mean.lerp_(rotated, 1 - MOMENTUM)
        self._square.lerp_(rotated.square(), 1 - MEMORY)
        update = self._rotated(self._mean / self._square.sqrt().add_(1e-8), back=True)
        self.weights.sub_(update, alpha=pace.rate)
        if self._decaying:
            self.weights[..., : self._decaying].mul_(pace.kept)

    def change_basis(self, side: int, basis: Tensor) -> None:
        """Adopt a new basis for one side, and carry both of Adam's moments over into it."""
        rotation = torch.bmm(self._bases[side].mT, basis)
        for moment, mixing in ((self._mean, rotation), (self._square, rotation.square())):
            moment.copy_(mixing.mT.bmm(moment) if side == 1 else moment.bmm(mixing))
        self._bases[side].copy_(basis)


def refresh(optimisers: list[Soap]) -> None:
    """Recompute the eigenbases of all the optimisers.

    That is done on the CPU, with one copy each way. On a GPU, each `eigh` would make the host wait.
    """
    sides = [(optimiser, side) for optimiser in optimisers for side in optimiser.covariances]
    covariances = on_host(*(optimiser.covariances[side] for optimiser, side in sides))
    bases = []
    for covariance in covariances:
        scaled = covariance / covariance.amax((1, 2), keepdim=True).clamp_min_(1e-30)
        scaled.diagonal(0, 1, 2).add_(JITTER)
        bases.append(torch.linalg.eigh(scaled).eigenvectors.flatten())
    if not bases:
        return
    there = moved(torch.cat(bases), optimisers[0].weights).split(list(map(len, bases)))
    for (optimiser, side), basis in zip(sides, there, strict=True):
        optimiser.change_basis(side, basis.view_as(optimiser.covariances[side]))
