"""How far log weights can be applied before too few draws stay effective."""

import torch
from torch import Tensor

LOG_ZERO = -1e30  # a log density of zero that arithmetic keeps finite
_SMALLEST_LOG_POWER, _BISECTIONS = -70.0, 10


def finite(log_density: Tensor) -> Tensor:
    """Return the log density with `LOG_ZERO` in the place of NaN and infinity."""
    return log_density.nan_to_num(LOG_ZERO, LOG_ZERO, LOG_ZERO)


def largest_power(log_weights: Tensor, most: Tensor, wanted_size: Tensor | float) -> Tensor:
    """Return the largest power of the weights that leaves the wanted effective sample size.

    Args:
        log_weights: (B, N), finite, for B sets of N draws.
        most: (B,), the power that is returned if it leaves enough.
        wanted_size: One effective sample size for all sets, or (B,).
    """

    def leaves_enough(power: Tensor) -> Tensor:
        weights = (power[:, None] * log_weights).softmax(1)
        return weights.square().sum(1) * wanted_size <= 1

    is_enough = leaves_enough(most)
    if is_enough.is_cpu and is_enough.all():  # to ask a GPU would make the host wait
        return most
    low, high = torch.full_like(most, _SMALLEST_LOG_POWER), torch.zeros_like(most)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        passes = leaves_enough(most * middle.exp())
        low, high = middle.where(passes, low), high.where(passes, middle)
    return most.where(is_enough, most * low.exp())
