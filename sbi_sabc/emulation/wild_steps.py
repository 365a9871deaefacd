"""Drop the steps of a series that follow a value well beyond the observed ones.

The likelihood is only ever evaluated on the observed history, and a few explosive series would
otherwise decide the fit. Whether a step is dropped depends only on the values before it, so the law
of a value given its history stays as it is.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

_MARGIN = 1.5  # times the largest observed value, so a series with heavy tails keeps its spikes
_LEAST_LIMIT = 3.0  # in standard units
_MEMORY = 24  # steps that are dropped after such a value
_WHOLE_LINE = 1e4  # the ends of a cell that holds every value, and so has the probability one


def without_wild_steps(values: Tensor, observed: Tensor) -> Tensor:
    """Return the standardised series with each dropped step as a cell that teaches nothing.

    Args:
        values: (n, T, 1 or 3, D). The simulations, as `Columns` standardises them.
        observed: (m, D). The observed values, in the same units.
    """
    limit = (_MARGIN * observed.abs().max()).clamp_min(_LEAST_LIMIT)
    is_wild = values[:, :, :1].abs() > limit
    # The values can take hundreds of MB. Short integers count to beyond the longest series.
    so_far = pad(is_wild.cumsum(3, dtype=torch.int16), (_MEMORY + 1, 0))
    follows = so_far[..., _MEMORY:-1] > so_far[..., : -_MEMORY - 1]
    if not follows.any():
        return values
    cells = values.expand(-1, -1, 3, -1).clone(memory_format=torch.contiguous_format)
    cells[:, :, 1:2].masked_fill_(follows, -_WHOLE_LINE)
    cells[:, :, 2:].masked_fill_(follows, _WHOLE_LINE)
    return cells


def is_dropped(values: Tensor) -> Tensor:
    """Return a mask (..., D) of the dropped steps among the values (..., 1 or 3, D)."""
    return values[..., -1, :] - values[..., values.shape[-2] // 2, :] == 2 * _WHOLE_LINE
