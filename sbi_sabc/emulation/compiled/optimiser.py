"""The twin of one step of `emulation.optimiser`, between two changes of its bases."""

import numpy as np

from sbi_sabc.emulation.compiled.layers import Array
from sbi_sabc.emulation.compiled.vectors import kernel


@kernel
def step(
    weights: Array,
    gradient: Array,
    moments: tuple[Array, Array],
    bases: tuple[Array, Array],
    covariances: tuple[Array, Array],
    memory: float,
    rate: float,
) -> None:
    """All are stacks of M matrices. A basis or covariance that is empty is passed over."""
    for m in range(len(weights)):
        slopes, mean, square = gradient[m], moments[0][m], moments[1][m]
        if covariances[0].size:
            _blend(covariances[0][m], np.dot(slopes, slopes.T), memory)
        if covariances[1].size:
            _blend(covariances[1][m], np.dot(slopes.T, slopes), memory)
        slopes = np.dot(bases[0][m].T, slopes) if bases[0].size else slopes.copy()
        slopes = np.dot(slopes, bases[1][m]) if bases[1].size else slopes
        keeps, tenth, tiny = np.float32(memory), np.float32(0.1), np.float32(1e-8)
        for i in range(len(slopes)):
            for j in range(slopes.shape[1]):
                mean[i, j] += tenth * (slopes[i, j] - mean[i, j])
                square[i, j] = keeps * square[i, j] + (np.float32(1) - keeps) * slopes[i, j] ** 2
                slopes[i, j] = mean[i, j] / (np.sqrt(square[i, j]) + tiny)
        slopes = np.dot(bases[0][m], slopes) if bases[0].size else slopes
        slopes = np.dot(slopes, bases[1][m].T) if bases[1].size else slopes
        for i in range(len(slopes)):
            for j in range(slopes.shape[1]):
                weights[m, i, j] -= np.float32(rate) * slopes[i, j]


@kernel
def _blend(old: Array, new: Array, memory: float) -> None:
    for i in range(len(old)):
        for j in range(len(old)):
            old[i, j] = np.float32(memory) * old[i, j] + new[i, j]
