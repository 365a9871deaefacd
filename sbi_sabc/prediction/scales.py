"""The scale on which each value of the data is compared with its neighbours."""

from dataclasses import dataclass

import torch
from torch import Tensor

CONSTANT, CONTINUOUS, WHOLE, RECURRING = range(4)
_RECURRING_SHARE, _FEWEST_RECURRENCES = 0.01, 5


@dataclass(frozen=True)
class ValueScales:
    """Standard units for D columns, after a root of counts or a logarithm of skewed values.

    Attributes:
        kinds: (D,): `CONSTANT`, `CONTINUOUS`, `WHOLE` for whole numbers, or `RECURRING` for a
            column in which some other value has a probability of its own.
        low, high: (D,): the ends that the simulations pile up at or never pass, or else ∓∞.
    """

    kinds: Tensor
    root: Tensor
    logarithm: Tensor
    mean: Tensor
    sd: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def fit(cls, x: Tensor) -> "ValueScales":
        """Return the scales of the simulations x (n, D)."""
        x = x.double()
        lowest, highest = x.amin(0), x.amax(0)
        often = max(_FEWEST_RECURRENCES, _RECURRING_SHARE * len(x))
        kinds = torch.full_like(lowest, CONTINUOUS, dtype=torch.long)
        kinds[(x == x.mode(0).values).sum(0) >= often] = RECURRING
        kinds[(x == x.round()).all(0)] = WHOLE
        kinds[lowest == highest] = CONSTANT
        root = (kinds > CONTINUOUS) & (lowest >= 0)
        is_positive = (kinds == CONTINUOUS) & (lowest > 0)
        logarithm = is_positive & (_skewness(x.clamp_min(1e-300).log()) < _skewness(x))
        bent = _bent(x, root, logarithm)
        has_low = ((x == lowest).sum(0) >= often) | (is_positive & ~logarithm)
        low = lowest.where(has_low, -torch.inf)
        high = highest.where((x == highest).sum(0) >= often, torch.inf)
        return cls(kinds, root, logarithm, bent.mean(0), bent.std(0), low, high)

    def standard(self, x: Tensor, columns: int | slice = slice(None)) -> Tensor:
        """Return values of these columns in standard units, as float32."""
        bent = _bent(x.double(), self.root[columns], self.logarithm[columns])
        z = (bent - self.mean[columns]) / self.sd[columns]
        return z.where(self.kinds[columns] != CONSTANT, 0).float()

    def continuous_values(self, z: Tensor, column: int) -> Tensor:
        """Return standard values (n,) of a continuous column in the data's units."""
        bent = z.double() * self.sd[column] + self.mean[column]
        return bent.exp() if self.logarithm[column] else bent


def _bent(x: Tensor, root: Tensor, logarithm: Tensor) -> Tensor:
    x = x.clamp_min(0).sqrt().where(root, x)
    return x.clamp_min(1e-300).log().where(logarithm, x)


def _skewness(x: Tensor) -> Tensor:
    """Return the size (D,) of each column's skewness."""
    return ((x - x.mean(0)) / x.std(0)).pow(3).mean(0).abs()
