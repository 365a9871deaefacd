"""A sparse linear prediction of each missing value, from θ and the values that are known.

It finds the few values that bear on a missing one wherever they stand in the data, and leaves
only the nonlinear part to a network.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_SMALLEST_VARIANCE = 1e-8  # of a standardised column; float32 resolves no more


@dataclass(frozen=True)
class LinearPrediction:
    """A regression on some of the columns of a design matrix.

    Attributes:
        columns: (k,): the chosen columns, in the order in which they were chosen.
        slopes: (k,).
        means: (k,): those of the chosen columns.
        sd: That of the residuals.
    """

    columns: Tensor
    slopes: Tensor
    means: Tensor
    sd: float

    def terms(self, design: Tensor) -> Tensor:
        """Return each chosen column's share (n, k) of the prediction, for a design (n, P)."""
        return (design[:, self.columns] - self.means) * self.slopes


class ForwardSelection:
    """Regressions of one column of a design matrix (n, P) on a few of the others."""

    def __init__(self, design: Tensor) -> None:
        self._rows, self._means = len(design), design.mean(0)
        centred = (design - self._means).double()
        self._covariance = centred.T @ centred / len(design)

    def fit(self, target: int, candidates: Tensor, most: int) -> LinearPrediction:
        """Add the column that explains most, until what it explains could be chance.

        Args:
            target: The column to predict.
            candidates: (P,): which columns may be used.
            most: The largest number of columns to choose.
        """
        covariance = self._covariance
        chance = 2 * math.log(10 * len(covariance)) / self._rows
        # What the chosen columns leave of each column's variance and of its covariance with the
        # target. Each choice adds a column to a Cholesky factor.
        variances, with_target = covariance.diagonal().clone(), covariance[target].clone()
        factor, chosen = covariance[:, :0], list[int]()
        while len(chosen) < most:
            usable = candidates & (variances > _SMALLEST_VARIANCE)
            gains = (with_target.square() / variances).where(usable, 0)
            best = int(gains.argmax())
            if gains[best] <= max(chance * float(variances[target]), _SMALLEST_VARIANCE):
                break
            direction = (covariance[best] - factor @ factor[best]) / variances[best].sqrt()
            variances = variances - direction.square()
            with_target = with_target - direction * direction[target]
            factor = torch.cat([factor, direction[:, None]], 1)
            chosen.append(best)
        columns = torch.tensor(chosen, dtype=torch.long, device="cpu")
        slopes = torch.linalg.solve(covariance[columns][:, columns], covariance[columns, target])
        sd = math.sqrt(max(float(variances[target]), _SMALLEST_VARIANCE))
        return LinearPrediction(columns, slopes.to(self._means), self._means[columns], sd)
