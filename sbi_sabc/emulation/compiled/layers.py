"""Layers and activations on panels, forwards and backwards."""

from typing import Any

from torch import Tensor

from sbi_sabc.compiling.products import product, transpose, wide_product
from sbi_sabc.compiling.vectors import LANES, Array, allocating, get, inner, put, sigmoid, zeros


def numbers(tensor: Tensor) -> Array:
    return tensor.detach().float().contiguous().numpy()


@allocating
def panel(rows: int) -> Array:
    return zeros(rows, LANES)


@allocating
def panels(count: int, rows: int) -> Array:
    return panel(count * rows).reshape(count, rows, LANES)


@inner
def clear(x: Array) -> None:
    for i in range(x.size // LANES):
        put(x, i, 0)


@inner
def backward(
    weights: Array, slopes: Array, x: Array, out: Array, gradient: Array, spare: Array
) -> None:
    """From the `slopes` of weights @ x: add those of x to as many rows as `out` has, and those of
    the weights to their `gradient`. `spare` has 16 rows, at least as wide as those of that."""
    product(weights[:, : len(out)].T, slopes, out)
    transpose(x[: weights.shape[1]], spare)
    wide_product(slopes[: len(weights)], spare, gradient)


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
def gather(table: Any, rows: Array, first: int, out: Array) -> None:
    """The 16 of the `rows` of a table from `first` on, as a panel. Beyond their end, the last
    repeats. A table of one row gives that for all."""
    if len(table) == 1:
        for k in range(table.shape[1]):
            put(out, k, table[0, k])
        return
    for lane in range(LANES):
        row = rows[min(first + lane, len(rows) - 1)]
        for k in range(table.shape[1]):
            out[k, lane] = table[row, k]
