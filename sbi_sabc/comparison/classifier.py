"""The classifier of C2ST: scikit-learn's default MLP, step for step, for all folds at once.

scikit-learn spends most of its time around the small matrix products, not in them, and took
longer than the runs that it scored. The tests hold the two to the same scores.
"""

import math
from itertools import pairwise

import numpy as np

_BATCH, _RATE, _DECAY = 200, 1e-3, 1e-4
_TOLERANCE, _PATIENCE, _MAX_EPOCHS = 1e-4, 10, 10_000


def cross_validated_accuracy(data: np.ndarray, labels: np.ndarray, width: int) -> float:
    """Over 5 shuffled folds of float32 `data` (n, d), n a multiple of 5, with seed 1."""
    tests = np.random.RandomState(1).permutation(len(data)).reshape(5, -1)
    trains = np.stack([np.setdiff1d(np.arange(len(data)), test) for test in tests])
    sizes = [data.shape[1], width, width, 1]
    layers = _layers(_fit(data, labels.astype(np.float32), trains, sizes), sizes)
    return float(((_forward(data[tests], layers)[-1][..., 0] > 0) == labels[tests]).mean())


def _layers(flat: np.ndarray, sizes: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Views of each fold's parameters as weights (F, a, b) and biases (F, 1, b)."""
    ends = np.cumsum([(a + 1) * b for a, b in pairwise(sizes)])
    parts = zip(np.split(flat, ends[:-1], 1), sizes[1:], strict=True)
    blocks = [part.reshape(len(flat), -1, b) for part, b in parts]
    return [(block[:, :-1], block[:, -1:]) for block in blocks]


def _forward(x: np.ndarray, layers: list) -> list[np.ndarray]:
    values = [x]
    for i, (weights, biases) in enumerate(layers, 1):
        z = values[-1] @ weights
        z += biases
        values.append(z if i == len(layers) else np.multiply(z, z > 0, out=z))
    return values


def _gradient(x: np.ndarray, y: np.ndarray, layers: list, slopes: list) -> np.ndarray:
    """Fill in the `slopes` of the summed cross-entropy, and return it for each fold."""
    *values, logits = _forward(x, layers)
    softplus = np.log1p(np.exp(-np.abs(logits))) + np.maximum(logits, 0)
    delta, ones = np.exp(logits - softplus) - y, np.ones((1, x.shape[1]), np.float32)
    for i in reversed(range(len(layers))):
        np.matmul(values[i].swapaxes(1, 2), delta, out=slopes[i][0])
        np.matmul(ones, delta, out=slopes[i][1])
        if i:
            back = np.ascontiguousarray(layers[i][0].swapaxes(1, 2))
            delta = delta @ back if delta.shape[2] > 1 else delta * back
            delta *= values[i] > 0
    return (softplus - y * logits).sum((1, 2))


def _fit(data: np.ndarray, labels: np.ndarray, trains: np.ndarray, sizes: list[int]) -> np.ndarray:
    """The parameters (F, P) after Adam; a fold leaves when its training loss stops falling."""
    random, n = np.random.RandomState(1), trains.shape[1]
    starts = [random.uniform(-1, 1, (a + 1) * b) * (6 / (a + b)) ** 0.5 for a, b in pairwise(sizes)]
    fitted = np.tile(np.concatenate(starts).astype(np.float32), (len(trains), 1))
    decay = np.concatenate(
        [np.repeat(np.array([_DECAY, 0], np.float32), [a * b, b]) for a, b in pairwise(sizes)]
    )
    folds, order, step = np.arange(len(trains)), np.arange(n), 0
    best, stale = np.full(len(folds), np.inf), np.zeros(len(folds))
    moments = np.zeros((2, *fitted.shape), np.float32)
    for _ in range(_MAX_EPOCHS):
        flat, (mean, square), order = fitted[folds], moments, order[random.permutation(n)]
        rows, slope, loss = trains[folds][:, order], np.empty_like(flat), np.zeros(len(folds))
        x, y, layers, slopes = (
            data[rows],
            labels[rows, None],
            _layers(flat, sizes),
            _layers(slope, sizes),
        )
        for start in range(0, n, _BATCH):
            batch, step, pull = slice(start, start + _BATCH), step + 1, decay * flat
            loss += (
                _gradient(x[:, batch], y[:, batch], layers, slopes)
                + np.einsum("fp,fp->f", pull, flat) / 2
            )
            slope += pull
            slope /= min(_BATCH, n - start)
            mean += 0.1 * (slope - mean)
            square += 0.001 * (slope * slope - square)
            flat -= (
                _RATE
                * math.sqrt(1 - 0.999**step)
                / (1 - 0.9**step)
                * mean
                / (np.sqrt(square) + 1e-8)
            )
        flat[np.abs(flat) < 1e-15] = 0  # the weights of dead units would become slow subnormals
        fitted[folds] = flat
        stale = np.where(loss / n > best - _TOLERANCE, stale + 1, 0)
        going = stale <= _PATIENCE
        folds, best, stale, moments = (
            folds[going],
            np.minimum(best, loss / n)[going],
            stale[going],
            moments[:, going],
        )
        if not len(folds):
            break
    return fitted
