"""Sorting and ranking. On the CPU, NumPy's sort is several times as fast as torch's."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor


def ordered(values: Tensor, dim: int = 0) -> Tensor:
    """Return `values.sort(dim).values`."""
    if not values.is_cpu or values.requires_grad or values.dtype == torch.bfloat16:
        return values.sort(dim).values
    return torch.from_numpy(np.sort(values.numpy(), dim))


def order_of(rows: Tensor) -> Tensor:
    """Return `rows.argsort(1)`, for a tensor on the CPU."""
    return torch.from_numpy(rows.contiguous().numpy().argsort(1))


def ranks(x: Tensor) -> Tensor:
    """Return the ranks within each column of finite x (n, k) on the CPU, scaled to (−1, 1).

    Ties share their average rank. The result is in float64.
    """
    from_one = torch.from_numpy(stats.rankdata(x.T.contiguous().numpy(), axis=1)).double().T
    return (2 * from_one - 1) / len(x) - 1
