"""Columns whose support ends at an edge that moves with θ, as that of U(0, θ) does.

A network blurs such an edge, and over many trials the blur puts much of the posterior on θ that the
data rule out. But the simulations locate an edge far more exactly than they do a smooth shape: n of
them, to about 1/n. So an edge that is linear in θ is found as the tightest plane that no simulation
passes, and the values are measured from it on a scale that has no end there.

The *predictors* of a value are its θ in free coordinates, its conditions and a one, in that order.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from scipy.optimize import linprog
from torch import Tensor

from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.scaling import some

_TESTED_ROWS = 2_000
# With fewer, a plane fits so closely that any tail seems an edge.
_FEWEST_VALUES, _ROWS_FOR_EACH_PREDICTOR = 800, 40
_NEAREST_SHARE = 0.1  # of the tested values, those nearest to the plane
# If the density reaches the edge without fading, their mean distance from it is at most half of the
# largest one. If it fades linearly, that share is two thirds, and for a normal tail three quarters.
_MOST_DISTANCE = 0.58
_SLICES, _STANDARD_ERRORS = 4, 3.5  # of the rows along a predictor, and the leeway in each slice
_MOST_REFITS = 20
# Of the usual distance of the values from it. An edge that moves less is left to the network.
_LEAST_TRAVEL = 0.25
# An edge stands still unless a tilt brings it closer to the values by this many times its error.
_CLEAR_TILT = 5.0
# Beyond an edge, the density falls with this power of the distance. That is steep enough to rule
# out θ, and yet one value that no θ can explain does not outweigh all the others.
_POWER = 6.0


@dataclass(frozen=True)
class Support:
    """The map from a column with one or two edges to the whole real line.

    With one edge, a value becomes the logarithm of its distance from it. With two, it becomes the
    normal quantile of its place between them.

    Attributes:
        column: The column's index.
        planes: (1 or 2, p). Each edge's coefficients of the predictors, the lower edge first.
        sides: (1 or 2,). It is 1 for a lower edge and −1 for an upper one.
        blur: The error of the edges, as a share of the usual distance from them.
        reach: (p,). The coefficients of that usual distance.
        least_reach: A lower bound for it.
        is_logarithmic: Whether all of this applies to the logarithms of the values.
    """

    column: int
    planes: Tensor
    sides: Tensor
    blur: float
    reach: Tensor
    least_reach: float
    is_logarithmic: bool = False

    step: ClassVar[float] = 0.0  # the column is continuous

    def __call__(self, predictors: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mapped values (...), and the log Jacobian (...).

        A value within the blur of an edge counts as one at that distance from it. For a value
        beyond an edge, the Jacobian includes the fall of the density there.
        """
        reach = (predictors @ self.reach).clamp_min(self.least_reach)
        blur = self.blur * reach[..., None]
        values = values.clamp_min(1e-300).log() if self.is_logarithmic else values
        distances = self.sides * (values[..., None] - predictors @ self.planes.T)
        fall = _POWER * (-distances / (_POWER * blur)).clamp_min(0).log1p().sum(-1)
        distances = distances.maximum(blur)
        log_slope = -distances.sum(-1).log() - fall - self.is_logarithmic * values
        if len(self.planes) == 1:
            return (distances[..., 0] / reach).log(), log_slope
        nearer, which = distances.min(-1)
        scores = self.sides[which] * torch.special.ndtri(nearer / distances.sum(-1))
        return scores, log_slope + (scores.square() + math.log(math.tau)) / 2

    def inverse(self, predictors: Tensor, mapped: Tensor) -> Tensor:
        """Return the values (...) that are mapped to these."""
        edges = predictors @ self.planes.T
        if len(self.planes) == 2:
            values = edges[..., 0].lerp(edges[..., 1], torch.special.ndtr(mapped))
        else:
            reach = (predictors @ self.reach).clamp_min(self.least_reach)
            values = edges[..., 0] + self.sides * reach * mapped.clamp_max(60).exp()
        return values.clamp_max(80).exp() if self.is_logarithmic else values


def find_support(predictors: Tensor, values: Tensor, column: int) -> Support | None:
    """Return the support of a continuous column, or None if it has no edge that moves with θ.

    Args:
        predictors: (n, p). Those of each simulation, in float64.
        values: (n, T). Each simulation's values of the column, in float64.
        column: The column's index.
    """
    has_few_rows = len(values) < _ROWS_FOR_EACH_PREDICTOR * predictors.shape[1]
    if has_few_rows or values.numel() < _FEWEST_VALUES:
        return None
    found = _linear_support(predictors, values, column)
    if found is None and (values > 0).all():  # θ may be the logarithm of a scale
        found = _linear_support(predictors, values.log(), column)
        return replace(found, is_logarithmic=True) if found else None
    return found


def _linear_support(predictors: Tensor, values: Tensor, column: int) -> Support | None:
    """Return the support of the values as they are, or None if they have no moving edge."""
    blur = predictors.shape[1] / values.numel()
    planes, sides = [], []
    for side in (1.0, -1.0):
        if (plane := _lower_edge(predictors, side * values, blur)) is not None:
            planes.append(side * plane)
            sides.append(side)
    heights = [predictors @ plane for plane in planes]
    if not any(
        edge.max() - edge.min() > _LEAST_TRAVEL * (values[:, 0] - edge).abs().median()
        for edge in heights
    ):
        return None
    distances = sides[-1] * (values[:, 0] - heights[-1])
    reach = _reach(some(predictors, _TESTED_ROWS), some(distances, _TESTED_ROWS))
    return Support(column, torch.stack(planes), values.new_tensor(sides), blur, *reach)


def _lower_edge(predictors: Tensor, values: Tensor, blur: float) -> Tensor | None:
    """Return the plane (p,) at which the density of the values (n, T) begins abruptly, or None."""
    lowest = values.amin(1)
    tested = some(torch.arange(len(values), device="cpu"), _TESTED_ROWS)
    plane = _plane_below(predictors[tested], lowest[tested])
    if plane is None or not _is_abrupt(predictors[tested], values[tested], plane):
        return None
    plane = _plane_below(predictors, lowest)
    # An edge that curves may pass the test in a sample, and then be far from the plane of all rows.
    if plane is None or not _is_abrupt(predictors[tested], values[tested], plane):
        return None
    level = torch.cat([torch.zeros_like(plane[:-1]), lowest.min()[None]])
    heights = predictors[tested] @ plane
    error = blur * (values[tested, 0] - heights).median()
    return plane if (heights - level[-1]).median() > _CLEAR_TILT * error else level


def _plane_below(predictors: Tensor, values: Tensor) -> Tensor | None:
    """Return the plane (p,) that is highest on average without passing above any value (n,).

    This is a linear program, and only a few rows bind. So it is solved for some rows, and then
    again with those that the solution violates most. The result is None if the solver fails.
    """
    scales = predictors.abs().mean(0).clamp_min(1e-300)
    unit = (values - values.median()).abs().median().clamp_min(1e-300)
    left, right = predictors / scales, (values - values.median()) / unit
    rows = some(torch.arange(len(values), device="cpu"), 20 * len(scales))
    # The mean of the first rows lies among them, so that the program always has an optimum.
    costs = -left[rows].mean(0).numpy()
    for _ in range(_MOST_REFITS):
        solved = linprog(costs, left[rows].numpy(), right[rows].numpy(), bounds=(None, None))
        if not solved.success:
            return None
        plane = torch.from_numpy(solved.x)
        excess, worst = (left @ plane - right).topk(10 * len(scales))
        if excess[0] < 1e-6:
            plane[-1] += values.median() / unit
            return plane * unit / scales
        rows = torch.cat([rows, worst])
    return None


def _is_abrupt(predictors: Tensor, values: Tensor, plane: Tensor) -> bool:
    """Return whether the density of the values (n, T) comes up to the plane without fading.

    The distances are divided by their usual size at each θ. Otherwise the rows with little noise
    would pass for an edge. The test is repeated in slices along each predictor, because a plane
    that touches a curved surface does so only in one place.
    """
    distances = values[:, : 2 * _TESTED_ROWS // len(values)] - (predictors @ plane)[:, None]
    reach, least_reach = _reach(predictors, distances.mean(1))
    distances = distances / (predictors @ reach).clamp_min(least_reach)[:, None]
    slices = [
        distances[rows]
        for order in predictors[:, :-1].T.argsort(stable=True)
        for rows in order.tensor_split(_SLICES)
    ]
    for part in (distances, *slices):
        nearest = ordered(part.flatten())[: round(_NEAREST_SHARE * part.numel())]
        if nearest[len(nearest) // 2] < 1e-6:  # this is a point mass, and not an edge
            return False
        noise = 0 if part is distances else _STANDARD_ERRORS / math.sqrt(12 * len(nearest))
        if (nearest / nearest[-1]).mean() > max(_MOST_DISTANCE, 0.5 + noise):
            return False
    return True


def _reach(predictors: Tensor, distances: Tensor) -> tuple[Tensor, float]:
    """Return the coefficients (p,) of the mean of the distances (n,), and a lower bound for it.

    The regression is reweighted, so that its relative error is small where the distances are.
    """
    least = max(float(distances.median()) / 100, 1e-300)
    means = torch.ones_like(distances)
    for _ in range(4):
        fit = torch.linalg.lstsq(
            predictors / means[:, None], (distances / means)[:, None], driver="gelsd"
        )
        means = (predictors @ fit.solution[:, 0]).abs().clamp_min(10 * least)
    return fit.solution[:, 0], least
