"""Distances between a reference sample X (n, d) and an approximation Y (m, d)."""

import math

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.comparison.classifier import cross_validated_accuracy

_BLOCK = 128  # rows of a distance matrix at a time, so that it stays in the cache


def c2st(reference: Tensor, samples: Tensor) -> float:
    """Accuracy of a classifier that tells the two apart, as sbibm defines it: 0.5 is perfect.

    The larger set is cut to the size of the smaller, or guessing would score above 0.5.
    """
    x, y = _standardised(reference, samples)
    n = min(len(x), len(y)) // 5 * 5
    data, labels = torch.cat([x[:n], y[:n]]).numpy(), np.repeat([0, 1], n)
    return cross_validated_accuracy(data, labels, 10 * x.shape[1])


def mmd(reference: Tensor, samples: Tensor) -> float:
    """Unbiased squared MMD, with a Gaussian kernel as wide as the median distance within X."""
    x, y = _checked(reference, samples)
    scale = torch.pdist(x.float()).median()
    x, y = ((x - x.mean(0)) / scale).float(), ((y - x.mean(0)) / scale).float()

    def total(a: Tensor, b: Tensor) -> float:
        return sum(float(_exponents(part, b).exp_().sum()) for part in a.split(_BLOCK))

    n, m = len(x), len(y)
    within = (total(x, x) - n) / (n * (n - 1)) + (total(y, y) - m) / (m * (m - 1))
    return within - 2 * total(x, y) / (n * m)


def h_min(reference: Tensor, samples: Tensor) -> float:
    """The H-min divergence (Zhao et al. 2022): near 0 if alike, log 2 if they do not overlap.

    With H(S; Z) = −mean log KDE_S(Z), and W half of X with half of Y, it is
    ½[H(W; X) + H(W; Y)] − min(H(X; X), H(Y; Y)), averaged over five draws of W.
    """
    x, y = _standardised(reference, samples)
    generator = torch.Generator().manual_seed(0)

    def shuffled(z: Tensor) -> Tensor:
        return z[torch.randperm(len(z), generator=generator, device="cpu")]

    def entropy(s: Tensor, *targets: Tensor) -> float:
        bandwidth = _bandwidth(shuffled(s))
        return sum(_cross_entropy(s, z, bandwidth) for z in targets) / len(targets)

    half = min(len(x), len(y)) // 2
    mixed = [entropy(torch.cat([shuffled(x)[:half], shuffled(y)[:half]]), x, y) for _ in range(5)]
    return sum(mixed) / 5 - min(entropy(x, x), entropy(y, y))


def _bandwidth(s: Tensor) -> float:
    """Five-fold cross-validation on a grid, scoring at most 100 points of each fold."""
    folds = s.tensor_split(5)
    splits = [(torch.cat(folds[:i] + folds[i + 1 :]), folds[i][:100]) for i in range(5)]
    grid = np.geomspace(0.005, 2, 12).tolist()
    return min(grid, key=lambda h: sum(_cross_entropy(*split, h) for split in splits))


def _cross_entropy(s: Tensor, z: Tensor, bandwidth: float) -> float:
    s, z, total = s / bandwidth, z / bandwidth, 0.0
    for part in z.split(_BLOCK):
        exponents = _exponents(part, s)
        top = exponents.amax(1, keepdim=True)
        total += float((exponents.sub_(top).clamp_min_(-50).exp_().sum(1).log() + top[:, 0]).sum())
    return math.log(len(s)) + s.shape[1] * math.log(math.tau**0.5 * bandwidth) - total / len(z)


def _exponents(a: Tensor, b: Tensor) -> Tensor:
    """−‖a_i − b_j‖² / 2"""
    products = torch.addmm(b.square().sum(1) / -2, a, b.T)
    return products.sub_(a.square().sum(1, keepdim=True) / 2).clamp_(-1e30, 0)


def _checked(reference: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    x, y = (torch.as_tensor(z).detach().cpu().double() for z in (reference, samples))
    if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1] or min(len(x), len(y)) < 10:
        raise ValueError(
            f"Give two samples (n, d) and (m, d) of at least 10 rows, not {tuple(x.shape)} and "
            f"{tuple(y.shape)}."
        )
    if not (x.isfinite().all() and y.isfinite().all()):
        raise ValueError("The samples hold NaN or infinity. Remove those rows.")
    return x, y


def _standardised(reference: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    x, y = _checked(reference, samples)
    mean, sd = x.mean(0), x.std(0)
    sd = sd.where(sd > 0, 1)
    return ((x - mean) / sd).float(), ((y - mean) / sd).float()
