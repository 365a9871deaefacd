"""The classifier of C2ST: scikit-learn's `MLPClassifier`, trained on all folds at once.

`cross_val_score(MLPClassifier(...))` takes about six times as long, which is often longer than the
run that is being scored. A test holds the two to the same scores.
"""

import math
from itertools import pairwise

import numpy as np

_BATCH, _RATE, _DECAY = 200, 1e-3, 1e-4
_TOLERANCE, _PATIENCE, _MAX_EPOCHS = 1e-4, 10, 10_000


def cross_validated_accuracy(data: np.ndarray, labels: np.ndarray, width: int) -> float:
    """Return the accuracy of an MLP over five shuffled folds, with scikit-learn's seed 1.

    Args:
        data: Points (n, d) in float32, where n is a multiple of five.
        labels: Their classes (n,), 0 or 1.
        width: The number of units in each of the two hidden layers.
    """
    tests = np.random.RandomState(1).permutation(len(data)).reshape(5, -1)
    trains = np.stack([np.setdiff1d(np.arange(len(data)), test) for test in tests])
    sizes = [data.shape[1], width, width, 1]
    layers = _layers(_fit(data, labels.astype(np.float32), trains, sizes), sizes)
    return float(((_forward(data[tests], layers)[-1][..., 0] > 0) == labels[tests]).mean())


def _layers(flat: np.ndarray, sizes: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return views of the parameters (folds, P) as weights (folds, a, b) and biases."""
    ends = np.cumsum([(a + 1) * b for a, b in pairwise(sizes)])
    parts = zip(np.split(flat, ends[:-1], 1), sizes[1:], strict=True)
    blocks = [part.reshape(len(flat), -1, b) for part, b in parts]
    return [(block[:, :-1], block[:, -1:]) for block in blocks]


def _forward(x: np.ndarray, layers: list) -> list[np.ndarray]:
    """Return the input, the activations of each hidden layer, and the logits."""
    values = [x]
    for i, (weights, biases) in enumerate(layers, 1):
        z = values[-1] @ weights
        z += biases
        values.append(z if i == len(layers) else np.multiply(z, z > 0, out=z))
    return values


def _gradient(x: np.ndarray, y: np.ndarray, layers: list, gradients: list) -> np.ndarray:
    """Return each fold's summed cross-entropy, and write its gradient into `gradients`."""
    *values, logits = _forward(x, layers)
    softplus = np.log1p(np.exp(-np.abs(logits))) + np.maximum(logits, 0)
    delta, ones = np.exp(logits - softplus) - y, np.ones((1, x.shape[1]), np.float32)
    for i in reversed(range(len(layers))):
        np.matmul(values[i].swapaxes(1, 2), delta, out=gradients[i][0])
        np.matmul(ones, delta, out=gradients[i][1])
        if i:
            back = np.ascontiguousarray(layers[i][0].swapaxes(1, 2))
            delta = delta @ back if delta.shape[2] > 1 else delta * back
            delta *= values[i] > 0
    return (softplus - y * logits).sum((1, 2))


def _fit(data: np.ndarray, labels: np.ndarray, trains: np.ndarray, sizes: list[int]) -> np.ndarray:
    """Train with Adam on the rows `trains` (folds, n), and return the parameters (folds, P).

    A fold's training ends when its loss stops falling.
    """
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
        rows, gradient, loss = trains[folds][:, order], np.empty_like(flat), np.zeros(len(folds))
        x, y, layers, gradients = (
            data[rows],
            labels[rows, None],
            _layers(flat, sizes),
            _layers(gradient, sizes),
        )
        for start in range(0, n, _BATCH):
            batch, step, penalty = slice(start, start + _BATCH), step + 1, decay * flat
            loss += (
                _gradient(x[:, batch], y[:, batch], layers, gradients)
                + np.einsum("fp,fp->f", penalty, flat) / 2
            )
            gradient += penalty
            gradient /= min(_BATCH, n - start)
            mean += 0.1 * (gradient - mean)
            square += 0.001 * (gradient * gradient - square)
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
