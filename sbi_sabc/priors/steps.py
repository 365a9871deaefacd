"""Finding, from a prior's draws, that a parameter takes only certain values.

They may be evenly spaced, as those of a Binomial times 0.1 are, or any finite list. Torch has no
constraint for either, so no prior declares them.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.priors.factors import Factor
from sbi_sabc.priors.space import Block, listed_block

_FEWEST_REPEATS = 20  # among the first draws, for a closer look to be worth while
_CLOSER_DRAWS = 20_000
_OFTEN = 5  # if every value is drawn so often, there is no tail of rarer ones
_MOST_SINGLE = 20  # values drawn once; they estimate the mass never drawn, here 0.1%
_SHORT_LIST = 64  # values; a person may have written so many
_MOST_STEPS = 50_000  # between the smallest and the largest draw
_STEPS_BEYOND = 200  # past the last draw, at which the density is tried
_MOST_MISSED = 30  # draws that the density expects past the last one; more is no chance


class StepFinder:
    """Looks for steps in the columns of one factor, given its `draws` (n, size)."""

    def __init__(self, factor: Factor, draws: Tensor) -> None:
        self._factor, self._draws = factor, draws

    @cached_property
    def _more_draws(self) -> Tensor:
        more = self._factor.sample(_CLOSER_DRAWS).cpu().double()
        return torch.cat([self._draws, more])

    def block(self, column: int) -> Block | None:
        """Return the block of this column, or None if it is continuous or a plain integer."""
        values = self._draws[:, column].unique()
        if len(values) < 2 or len(self._draws) - len(values) < _FEWEST_REPEATS:
            return None
        if _are_consecutive_integers(values) and values[-1] - values[0] < 10 * len(values):
            return None
        values, counts = self._more_draws[:, column].unique(return_counts=True)
        if self._is_rounding(values):
            return None

        grid = _even_grid(values)
        has_true_gaps = grid is not None and len(grid) > len(values) and counts.min() >= _OFTEN
        if grid is None or has_true_gaps:
            is_list = (counts == 1).sum() <= _MOST_SINGLE and self._has_masses(column, values)
            return listed_block(values.tolist()) if is_list else None
        if _are_consecutive_integers(grid):
            return None
        below, above = (self._steps_beyond(column, grid, side) for side in (-1, 1))
        return Block("steps", 1, [0.0 - below], [len(grid) + above], grid.tolist())

    def _is_rounding(self, values: Tensor) -> bool:
        """Return whether some of the sorted values are as close as the factor's dtype allows."""
        if not self._factor.dtype.is_floating_point:
            return False
        spacing = torch.finfo(self._factor.dtype).eps * values[1:].abs()
        return bool((values.diff() <= 8 * spacing).any())

    def _has_masses(self, column: int, values: Tensor) -> bool:
        """Return whether `log_prob` gives the masses of these uneven values, and not a density.

        A long list with a density between its values is a stored sample of a continuous prior.
        """
        if len(values) <= _SHORT_LIST:
            return True
        rows = self._draws[:1].repeat(len(values) - 1, 1)
        rows[:, column] = (values[1:] + values[:-1]) / 2
        return not self._factor.log_prob(rows).isfinite().any()

    def _steps_beyond(self, column: int, grid: Tensor, side: int) -> float:
        """Return how many steps the support goes on below (−1) or above (+1) the draws."""
        end, step = grid[0 if side < 0 else -1], (grid[-1] - grid[0]) / (len(grid) - 1)
        at_end = self._more_draws[self._more_draws[:, column] == end]
        offsets = torch.arange(_STEPS_BEYOND + 1, device="cpu")
        rows = at_end[:8, None].repeat(1, len(offsets), 1)
        rows[..., column] = end + side * step * offsets
        log_prob = self._factor.log_prob(rows.flatten(0, 1)).view(len(rows), -1)

        odds = (log_prob[:, 1:].logsumexp(1) - log_prob[:, 0]).exp().min()
        if len(at_end) * odds > _MOST_MISSED:  # the density goes on where nothing is drawn
            return 0.0
        last = int((offsets * log_prob.isfinite().any(0)).max())
        return math.inf if last == _STEPS_BEYOND else float(last)


def _are_consecutive_integers(values: Tensor) -> bool:
    """Return whether the sorted values are whole numbers, of which some are neighbours."""
    return bool((values == values.round()).all() and values.diff().min() == 1)


def _even_grid(values: Tensor) -> Tensor | None:
    """Return all the steps from the first of the sorted values to the last, if they are even.

    The values themselves stand in the grid, as a density may compare with them exactly.
    """
    gaps = values.diff()
    places = torch.cat([gaps.new_zeros(1), (gaps / gaps.min()).round().cumsum(0)])
    if not places[-1] <= _MOST_STEPS:
        return None
    step = (values[-1] - values[0]) / places[-1]
    if ((values[0] + step * places - values).abs() > 0.01 * step).any():
        return None
    grid = values[0] + step * torch.arange(int(places[-1]) + 1, device="cpu")
    grid[places.long()] = values
    return grid
