"""Distances to energies in [0, 1], by each statistic's distribution under the prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

SHIFT = 16  # float32 bits that the table ignores: it has 128 cells for each octave
_CELLS = 2 ** (31 - SHIFT)
_MAX_TABLE_STATISTICS = 256  # beyond, the table outgrows every cache


@dataclass(frozen=True)
class Energy:
    """u(ρ): piecewise linear, from u(0) = 0 to 1 at 1.5 times the largest prior distance.

    At each positive prior distance v it is (1 + the number of distances below v) / (M + 1). So
    tied distances share one energy, and an exact match has none. NaN and infinity give NaN.

    Attributes:
        distances: (k, M) float32, each row sorted: the distances of M draws from the prior.
    """

    distances: Tensor

    @classmethod
    def from_prior(cls, distances: Tensor) -> "Energy":
        return cls(distances.sort(1).values.contiguous())

    @cached_property
    def varies(self) -> np.ndarray:
        """(k,): the statistics whose distance is not always the same."""
        return (self.distances[:, -1] > self.distances[:, 0]).cpu().numpy()

    def __call__(self, distances: Tensor) -> Tensor:
        """Energies (k, n) of non-negative float32 distances (k, n)."""
        return self.exact(distances) if self.table is None else _look_up(self.table, distances)

    def exact(self, distances: Tensor) -> Tensor:
        """The same by binary search, several times slower."""
        knots, heights = self._knots
        clipped = distances.minimum(knots[:, -1:]).contiguous()
        upper = torch.searchsorted(knots, clipped).clamp_(1, knots.shape[1] - 1)
        left, right = knots.gather(1, upper - 1), knots.gather(1, upper)
        share = ((clipped - left) / (right - left)).nan_to_num_(0.0)
        return heights.gather(1, upper - 1).lerp(heights.gather(1, upper), share) + 0 * distances

    @cached_property
    def _knots(self) -> tuple[Tensor, Tensor]:
        rho = self.distances
        heights = (torch.searchsorted(rho, rho) + 1) / (rho.shape[1] + 1) * (rho > 0)
        top = (1.5 * rho[:, -1:]).where(rho[:, -1:] > 0, 1).clamp_max(3e38)
        zero = torch.zeros_like(top)
        return torch.cat([zero, rho, top], 1), torch.cat([zero, heights.float(), zero + 1], 1)

    @cached_property
    def table(self) -> Tensor | None:
        """(k, cells): the energy by a distance's top bits; None where those are too coarse."""
        rho = self.distances
        if len(rho) > _MAX_TABLE_STATISTICS:
            return None
        cells = torch.arange(_CELLS, dtype=torch.int32, device=rho.device)
        table = self.exact((cells << SHIFT).view(torch.float32).expand(len(rho), -1))
        exact = self.exact(rho)
        close = (_look_up(table, rho) - exact).abs() <= 0.05 * exact + 4 / rho.shape[1]
        return table if close.all(1).cpu().numpy()[self.varies].all() else None


def _look_up(table: Tensor, rho: Tensor) -> Tensor:
    return table.gather(1, (rho.view(torch.int32) >> SHIFT).long())
