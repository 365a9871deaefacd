"""Views for the inner loop, where an operation on a few thousand numbers is mostly overhead.

That overhead is several times lower in NumPy than in torch. So the loop is written once, in the
operators that both share, and sees a tensor on the CPU through a NumPy view of its memory.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a NumPy array on the CPU, and a tensor on any other device


def view(values: Tensor) -> Array:
    return values.numpy() if values.is_cpu else values


def tensor(values: Array) -> Tensor:
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else values


def library(values: Array) -> Any:
    """NumPy or torch, for the functions that have one name and meaning in both."""
    return np if isinstance(values, np.ndarray) else torch


def take(values: Array, columns: Array) -> Array:
    """values[..., columns], but faster."""
    if isinstance(values, np.ndarray):
        return values.take(columns, -1, mode="clip")
    return values.index_select(-1, columns)


def where_true(mask: Array) -> Array:
    """The indices at which a vector is true. On a GPU, the host waits for them."""
    return library(mask).where(mask)[0]


def transposed(values: Array) -> Array:
    """A contiguous copy of values.T. The libraries' own is slow for a few long rows."""
    if not isinstance(values, np.ndarray):
        return values.T.clone(memory_format=torch.contiguous_format)
    if len(values) > 8:
        return values.T.copy()
    copy = np.empty(values.shape[::-1], values.dtype)
    for i, row in enumerate(values):
        copy[:, i] = row
    return copy
