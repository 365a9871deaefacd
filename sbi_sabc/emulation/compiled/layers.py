"""Matrix products and activations on panels, forwards and backwards."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.emulation.compiled.vectors import LANES, add, full, get, inner, put, sigmoid

Array = np.ndarray


def numbers(tensor: Tensor) -> Array:
    return tensor.detach().float().contiguous().numpy()


def gradient_buffer(stack: Array) -> Array:
    """Zeros for the gradient of matrices (M, a, b), with rows of whole vectors."""
    return np.zeros((*stack.shape[:2], -(-stack.shape[2] // LANES) * LANES), np.float32)


def trimmed(buffer: Array, stack: Array) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(buffer[..., : stack.shape[2]]))


@inner
def panel(rows: int) -> Array:
    return np.zeros((rows, LANES), np.float32)


@inner
def clear(x: Array) -> None:
    for i in range(len(x)):
        put(x, i, 0)


@inner
def _product(matrix: Array, x: Array, out: Array, first: int, step: int) -> None:
    """Add matrix @ x to the rows first, first + step, ... of `out`, four at a time."""
    rows, columns = matrix.shape
    for j in range(0, rows - 3, 4):
        a = b = c = d = full(0)
        for k in range(columns):
            v = get(x, k)
            a, b = a + matrix[j, k] * v, b + matrix[j + 1, k] * v
            c, d = c + matrix[j + 2, k] * v, d + matrix[j + 3, k] * v
        add(out, first + j * step, a)
        add(out, first + (j + 1) * step, b)
        add(out, first + (j + 2) * step, c)
        add(out, first + (j + 3) * step, d)
    for j in range(rows - rows % 4, rows):
        a = full(0)
        for k in range(columns):
            a = a + matrix[j, k] * get(x, k)
        add(out, first + j * step, a)


@inner
def forward(weights: Array, x: Array, out: Array) -> None:
    """out += weights @ x"""
    _product(weights, x, out, 0, 1)


@inner
def backward(
    weights: Array, slopes: Array, x: Array, out: Array, gradient: Array, spare: Array
) -> None:
    """From the `slopes` of weights @ x: add those of x to `out`, unless that is empty, and those of
    the weights to their `gradient`. `spare` is a panel of 16 rows."""
    if len(out):
        _product(weights.T, slopes, out, 0, 1)
    columns, own = weights.shape[1], slopes[: len(weights)]
    for first in range(0, columns, LANES):
        for k in range(min(LANES, columns - first)):
            for lane in range(LANES):
                spare[lane, k] = x[first + k, lane]
        _product(own, spare, gradient, first // LANES, gradient.shape[1] // LANES)


@inner
def silu(x: Array, slopes: Array) -> None:
    """In place, for as many rows as its `slopes` have."""
    for i in range(len(slopes)):
        value = get(x, i)
        gate = sigmoid(value)
        put(x, i, value * gate)
        put(slopes, i, gate * (1 + value * (1 - gate)))


@inner
def scale(x: Array, factors: Array) -> None:
    for i in range(len(factors)):
        put(x, i, get(x, i) * get(factors, i))


@inner
def gather(rows: Any, first: int, out: Array) -> None:
    """The 16 of the `rows` (n, k) from `first` on, as a panel. Beyond the end, the last repeats."""
    for lane in range(LANES):
        row = min(first + lane, len(rows) - 1)
        for k in range(rows.shape[1]):
            out[k, lane] = rows[row, k]
