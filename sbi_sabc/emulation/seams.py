"""Columns that lie on a circle, such as angles and times of day.

Such a column has a *seam*: its highest and its lowest value are the same point. A distribution that
crosses the seam falls into two pieces with sharp ends, which a network learns poorly. So each value
is measured from a centre that turns with θ, the short way round. That difference has no seam where
its distribution has mass. The period and the place of the seam are found from the simulations.

The *predictors* of a value are its θ in free coordinates, its conditions and a one, in that order.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.statistics.ordering import ordered
from sbi_sabc.statistics.scaling import quantiles, some

_AT_THE_ENDS = 40  # the values nearest to a column's ends, which show whether those ends meet
_FEWEST_AT_ONE_END = 7  # of those; a fair coin gives fewer once in 100,000 times
# Where the density is level, their mean distance from the ends is half the largest one. This range
# is four standard errors to either side. A density that fades towards the ends gives more.
_LEVEL_DISTANCES = 0.32, 0.68
_FEWEST_STEPS = 12  # around the circle, for values on a lattice
_ROWS, _NEIGHBOURS = 1_000, 8  # the rows that are each compared with their nearest ones in θ
_FITTED_ROWS = 20_000
_LEAST_RESULTANT = 0.2  # the mean cosine of the angles from their centres
_SLACK = 0.02  # of the period; a value further beyond the simulated range is not on the circle


@dataclass(frozen=True)
class Seam:
    """The map from a column on a circle to its differences from a centre that is linear in θ.

    Attributes:
        column: The column's index.
        low: Where the column's range begins.
        period: The length of that range.
        step: The spacing of the column's lattice, or zero if it is continuous.
        centre: (p,). The coefficients of the predictors.
    """

    column: int
    low: float
    period: float
    step: float
    centre: Tensor

    def __call__(self, predictors: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the differences of the values (...) and the log Jacobian, which is zero.

        A value outside the column's range gets a difference larger than any simulation's.
        """
        half = self.period / 2
        differences = (values - predictors @ self.centre + half) % self.period - half
        from_middle = values - self.low - half
        is_inside = from_middle.abs() <= half + _SLACK * self.period
        return differences.where(is_inside, from_middle), torch.zeros_like(differences)

    def inverse(self, predictors: Tensor, differences: Tensor) -> Tensor:
        """Return the values (...) that have these differences, on their lattice if there is one."""
        offsets = (predictors @ self.centre + differences - self.low) % self.period
        if self.step:
            offsets = ((offsets / self.step).floor() + 0.5) * self.step
        return self.low + offsets


def have_meeting_ends(values: Tensor, steps: Tensor) -> Tensor:
    """Return a mask (D,) of the columns whose density is level, and the same, at both ends.

    Any column with a seam passes this quick test, and few others do.

    Args:
        values: (n, D). Simulated values.
        steps: (D,). The spacing of each column's lattice, or zero.
    """
    if len(values) < 2 * _AT_THE_ENDS:
        return torch.zeros_like(steps, dtype=torch.bool)
    generator = torch.Generator().manual_seed(0)
    within_cells = steps * torch.rand(len(values), 1, generator=generator, device="cpu")
    ascending = ordered(values + within_cells)
    from_low = ascending[1 : _AT_THE_ENDS + 1] - ascending[0]
    from_high = ascending[-1] - ascending[-_AT_THE_ENDS - 1 : -1]
    distances, places = torch.cat([from_low, from_high]).topk(_AT_THE_ENDS, 0, largest=False)
    at_low_end, mean = (places < _AT_THE_ENDS).sum(0), (distances / distances[-1]).mean(0)
    is_balanced = at_low_end.minimum(_AT_THE_ENDS - at_low_end) >= _FEWEST_AT_ONE_END
    is_level = (mean > _LEVEL_DISTANCES[0]) & (mean < _LEVEL_DISTANCES[1])
    return is_balanced & is_level & (ascending[-1] - ascending[0] > (_FEWEST_STEPS - 1) * steps)


def find_seams(
    predictors: Tensor, values: Tensor, steps: Tensor, columns: list[int]
) -> dict[int, Seam]:
    """Return the seam of each of these columns that has one, by the column's index.

    Args:
        predictors: (n, p). Those of each simulation, in float64.
        values: (n, T, D). Each simulation's items.
        steps: (D,). The spacing of each column's lattice, or zero.
        columns: The columns whose ends meet.
    """
    if not columns:
        return {}
    low, middle, high = quantiles(some(predictors), [0.02, 0.5, 0.98])
    middle[-1], spread = 0, ((high - low) / 4).where(high > low, 1)
    standard = (predictors - middle) / spread
    # The tails of a wide prior would have too much leverage.
    usual = some((standard.abs() < 10).all(1).nonzero()[:, 0], _FITTED_ROWS)
    few = some(usual, _ROWS)
    if len(few) <= _NEIGHBOURS:
        return {}
    by_distance = torch.cdist(standard[few], standard[few]).argsort(1)
    found = {}
    for column in columns:
        own, step = values[..., column].double(), float(steps[column])
        start, period = _range(own.flatten(), step)
        angles = math.tau / period * own
        if not _jumps_across(angles[few, 0], by_distance[:, 1 : _NEIGHBOURS + 1]):
            continue
        slopes = _slopes_between_neighbours(standard[few], angles[few, 0], by_distance)
        slopes, resultant = _centre(standard[usual], angles[usual], slopes)
        if resultant > _LEAST_RESULTANT:
            centre = period / math.tau * slopes / spread
            centre[-1] -= middle @ centre
            found[column] = Seam(column, start, period, step, centre)
    return found


def _range(values: Tensor, step: float) -> tuple[float, float]:
    """Return the start and the length of the range, which ends a little beyond the values (n,)."""
    lowest = values.topk(_FEWEST_AT_ONE_END, largest=False).values
    highest = values.topk(_FEWEST_AT_ONE_END).values
    spacing = float(lowest[-1] - lowest[0] + highest[0] - highest[-1]) / (2 * len(lowest) - 2)
    margin = step / 2 if step else spacing
    return float(lowest[0]) - margin, float(highest[0] - lowest[0]) + 2 * margin


def _jumps_across(angles: Tensor, neighbours: Tensor) -> bool:
    """Return whether the angles (n,) of neighbours (n, k) in θ often lie at opposite ends.

    Without a seam, larger differences are rarer. Even for uniform noise, those above three quarters
    of the range are only a third as many as those from a half to three quarters.
    """
    turns = (angles[:, None] - angles[neighbours]).abs() / math.tau
    longest, long = int((turns > 0.75).sum()), int(((turns > 0.5) & (turns <= 0.75)).sum())
    return longest - long / 3 > 3 * math.sqrt(longest + long / 9)


def _slopes_between_neighbours(predictors: Tensor, angles: Tensor, by_distance: Tensor) -> Tensor:
    """Return the slopes (p,) of the angles (n,) on the predictors (n, p), whose last is zero.

    A regression of angles has a local optimum for each number of turns. Near neighbours are less
    than a turn apart, so the fit begins with them, and goes on to pairs that are further apart.
    """
    slopes, rank = torch.zeros_like(predictors[0]), 1
    while rank < len(angles) / 2:
        others = by_distance[:, rank]
        slopes = _improved(predictors - predictors[others], angles - angles[others], slopes, 4)
        rank *= 2
    return slopes


def _centre(predictors: Tensor, angles: Tensor, slopes: Tensor) -> tuple[Tensor, float]:
    """Return the coefficients (p,) of the angles' centre, and their mean cosine from it.

    Args:
        predictors: (n, p).
        angles: (n, T).
        slopes: (p,). A first guess, without the intercept.
    """
    angles = angles[:, : max(1, _FITTED_ROWS // len(angles))]
    predictors, angles = predictors.repeat_interleave(angles.shape[1], 0), angles.flatten()
    left = angles - predictors @ slopes
    start = torch.cat([slopes[:-1], left.sin().sum().atan2(left.cos().sum())[None]])
    coefficients = _improved(predictors, angles, start, 10)
    return coefficients, float((angles - predictors @ coefficients).cos().mean())


def _improved(predictors: Tensor, angles: Tensor, coefficients: Tensor, steps: int) -> Tensor:
    """Return coefficients (p,) that raise the sum of cos(angles − predictors @ coefficients).

    Each step is a weighted ridge regression of the residuals, which cannot lower that sum.
    """
    for _ in range(steps):
        turns = ((angles - predictors @ coefficients) / math.pi + 1) % 2 - 1
        weighted = predictors.T * turns.sinc()
        gram = weighted @ predictors
        gram.diagonal().add_(1.0)
        coefficients = coefficients + torch.linalg.solve(gram, weighted @ (math.pi * turns))
    return coefficients
