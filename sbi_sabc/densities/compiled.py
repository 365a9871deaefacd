"""The twin of the iterations in `fitting`, compiled by Numba.

It takes the points a block at a time through both steps, so that they stay in the cache.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    borrowing_kernel,
    exp,
    get,
    inner,
    put,
    summing,
)
from sbi_sabc.densities.mixture import RIDGE, Mixture

_BLOCK = 128  # points


class _Work(NamedTuple):
    """The kernel's temporary arrays. The number F of features is rounded up to a multiple of 4."""

    factor: Array  # (d, d)
    inverse: Array  # (d, d)
    coefficients: Array  # (K, F)
    moments: Array  # (K, F)
    squares: Array  # (K,)
    block: Array  # (F, block)
    terms: Array  # (K + 1, block)
    shares: Array  # (K, block), in float32
    weights: Array  # (1, block), in float32


def _room(count: int, d: int, features: int) -> _Work:
    """For `count` components. Torch makes the blocks, because it aligns them with the cache."""
    width = -(-features // 4) * 4
    doubles = torch.zeros(width + count + 1, _BLOCK, dtype=torch.float64, device="cpu").numpy()
    floats = torch.zeros(count + 1, _BLOCK, dtype=torch.float32, device="cpu").numpy()
    return _Work(
        factor=np.zeros((d, d)),
        inverse=np.zeros((d, d)),
        coefficients=np.zeros((count, width)),
        moments=np.zeros((count, width)),
        squares=np.zeros(count),
        block=doubles[:width],
        terms=doubles[width:],
        shares=floats[:count],
        weights=floats[count:],
    )


def iterate(
    mixture: Mixture, features: Tensor, weights: Tensor, iterations: int
) -> tuple[Mixture, Tensor, int]:
    """The mixture, its components' effective sizes, and the iterations that it took. It stops
    before one in which a component has too few points to fill the dimensions."""
    parts = mixture.weights, mixture.means, mixture.covariances, mixture.weights
    # Copies that torch makes are aligned alike, and the rounding of its products depends on that.
    *fields, sizes = (part.clone(memory_format=torch.contiguous_format) for part in parts)
    shares = (weights / weights.max()).float()
    arrays = [part.contiguous().numpy() for part in (*fields, sizes, features, shares)]
    count, d = mixture.means.shape
    done = _iterate(*arrays, _room(count, d, len(features)), iterations)
    return Mixture(*fields), sizes, done


@inner
def _whiten(covariance: Array, factor: Array, inverse: Array) -> bool:
    """Fill the lower triangles of its Cholesky factor and of that's inverse, if it has one."""
    for i in range(len(covariance)):
        for j in range(i + 1):
            rest = covariance[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i == j and not rest > 0:
                return False
            factor[i, j] = math.sqrt(rest) if i == j else rest / factor[j, j]
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= factor[i, k] * inverse[k, j]
            inverse[i, j] = rest / factor[i, i]
    return True


@inner
def _coefficients(weight: float, mean: Array, inverse: Array, out: Array) -> None:
    """As `Mixture.coefficients`, up to a constant that all components share."""
    d = len(mean)
    out[0], place = math.log(weight), d + 1
    for i in range(d):
        out[0] += math.log(inverse[i, i])
        out[1 + i] = 0
    for i in range(d):
        for j in range(i, d):
            precision = 0.0
            for k in range(j, d):
                precision += inverse[k, i] * inverse[k, j]
            precision *= 0.5 if i == j else 1.0
            out[0] -= precision * mean[i] * mean[j]
            out[1 + i] += precision * mean[j]
            out[1 + j] += precision * mean[i]
            out[place] = -precision
            place += 1


@summing
def _expect(coefficients: Array, block: Array, terms: Array, shares: Array) -> None:
    """Fill `shares` (K, block) with each component's term over the largest. The last row of `terms`
    is for that one."""
    count = len(coefficients)
    for k in range(count):
        for j in range(_BLOCK):
            terms[k, j] = 0
        for f in range(0, len(block), 4):
            a, b = coefficients[k, f], coefficients[k, f + 1]
            c, d = coefficients[k, f + 2], coefficients[k, f + 3]
            for j in range(_BLOCK):
                terms[k, j] += (
                    a * block[f, j]
                    + b * block[f + 1, j]
                    + c * block[f + 2, j]
                    + d * block[f + 3, j]
                )
    for j in range(_BLOCK):
        terms[count, j] = -math.inf
    for k in range(count):
        for j in range(_BLOCK):
            terms[count, j] = terms[k, j] if terms[k, j] > terms[count, j] else terms[count, j]
    for k in range(count):
        for j in range(_BLOCK):
            shares[k, j] = terms[k, j] - terms[count, j]
    for i in range(shares.size // LANES):
        put(shares, i, exp(get(shares, i)))


@inner
def _weigh(shares: Array, weights: Array) -> None:
    """So that each point's shares sum to its weight."""
    width = _BLOCK // LANES
    for i in range(width):
        summed = get(shares, i)
        for k in range(1, len(shares)):
            summed = summed + get(shares, k * width + i)
        factor = get(weights, i) / summed
        for k in range(len(shares)):
            put(shares, k * width + i, get(shares, k * width + i) * factor)


@summing
def _add_moments(shares: Array, block: Array, row: Array, moments: Array, squares: Array) -> None:
    for k in range(len(shares)):
        square = 0.0
        for j in range(_BLOCK):
            row[j] = shares[k, j]
            square += row[j] * row[j]
        squares[k] += square
        for f in range(0, len(block), 4):
            a = b = c = d = 0.0
            for j in range(_BLOCK):
                a, b = a + row[j] * block[f, j], b + row[j] * block[f + 1, j]
                c, d = c + row[j] * block[f + 2, j], d + row[j] * block[f + 3, j]
            moments[k, f] += a
            moments[k, f + 1] += b
            moments[k, f + 2] += c
            moments[k, f + 3] += d


@inner
def _maximise(moments: Array, size: float, mean: Array, covariance: Array) -> None:
    d = len(mean)
    for i in range(d):
        mean[i] = moments[1 + i] / moments[0]
    place = d + 1
    for i in range(d):
        for j in range(i, d):
            entry = moments[place] / moments[0] - mean[i] * mean[j]
            if i == j:
                entry *= 1 + min(1.0, d * d / (size * size))
                entry += RIDGE * (1 + mean[i] * mean[i] + entry)
            covariance[i, j] = covariance[j, i] = entry * (1 + 1 / size)
            place += 1


@inner
def _load(features: Array, weights: Array, first: int, block: Array, own: Array) -> None:
    """The block of points from `first` on. Those beyond the end have no weight."""
    count = min(_BLOCK, len(weights) - first)
    for f in range(len(features)):
        row = features[f, first:]
        for j in range(count):
            block[f, j] = row[j]
    for j in range(_BLOCK):
        own[0, j] = weights[first + j] if j < count else 0


@borrowing_kernel
def _iterate(
    masses: Array,
    means: Array,
    covariances: Array,
    sizes: Array,
    features: Array,
    weights: Array,
    work: _Work,
    iterations: int,
) -> int:
    count, d = means.shape
    factor, inverse, coefficients, moments, squares, block, terms, shares, own = work
    for done in range(iterations):
        for k in range(count):
            if not _whiten(covariances[k], factor, inverse):
                return done
            _coefficients(masses[k], means[k], inverse, coefficients[k])
            squares[k] = 0
            for f in range(moments.shape[1]):
                moments[k, f] = 0
        mass = 0.0
        for first in range(0, len(weights), _BLOCK):
            _load(features, weights, first, block, own)
            _expect(coefficients, block, terms, shares)
            _weigh(shares, own)
            _add_moments(shares, block, terms[0], moments, squares)
        for k in range(count):
            if not moments[k, 0] * moments[k, 0] / squares[k] >= d + 2:
                return done
            mass += moments[k, 0]
        for k in range(count):
            masses[k], sizes[k] = moments[k, 0] / mass, moments[k, 0] * moments[k, 0] / squares[k]
            _maximise(moments[k], sizes[k], means[k], covariances[k])
    return iterations
