"""Sorted values and ranks. On the CPU they are NumPy's, whose vectorised sort is several times as
fast as torch's."""

import numpy as np
import torch
from torch import Tensor


def ordered(values: Tensor, dim: int = 0) -> Tensor:
    """`values.sort(dim).values`"""
    if not values.is_cpu or values.requires_grad or values.dtype == torch.bfloat16:
        return values.sort(dim).values
    return torch.from_numpy(np.sort(values.numpy(), dim))


def order_of(rows: Tensor) -> Tensor:
    """`rows.argsort(1)`, on the CPU."""
    return torch.from_numpy(rows.contiguous().numpy().argsort(1))


def ranks(x: Tensor) -> Tensor:
    """Each column's mid-ranks, scaled to (−1, 1), for x (n, k) on the CPU."""
    columns, n = x.T.contiguous().numpy(), len(x)
    order = (columns.argsort(1) + n * np.arange(len(columns))[:, None]).ravel()
    values = columns.ravel()[order]
    is_first = np.ones(len(values), bool)  # of a run of ties, in its column
    is_first[1:] = values[1:] != values[:-1]
    is_first[::n] = True
    doubled = np.empty(len(values))
    if is_first.all():
        doubled[order] = np.tile(np.arange(1.0, 2 * n, 2), len(columns))
    else:
        starts = np.flatnonzero(is_first)
        lengths = np.diff(starts, append=len(values))
        doubled[order] = (2 * (starts % n) + lengths).repeat(lengths)
    return torch.from_numpy(doubled.reshape(columns.shape)).T / n - 1
