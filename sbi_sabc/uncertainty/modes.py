"""The modes of a fitted density: groups of its components with a deep valley between them."""

import math

import torch
from torch import Tensor

from sbi_sabc.densities.density import Density
from sbi_sabc.densities.mixture import Mixture, monomials

_VALLEY_NATS = math.log(20)  # by which the density must dip below the lower of two peaks
_POINTS_ON_A_LINE = 11


def mode_numbers(density: Density, free: Tensor) -> Tensor:
    """Return the mode (n,) that each of the points (n, f) belongs to. Integers make no modes."""
    is_real = ~density.space.discrete
    if not is_real.any() or len(density.mixture.weights) == 1:
        return torch.zeros(len(free), dtype=torch.long, device="cpu")
    mixture = density.mixture.marginal(is_real)
    warped = density.warp(density.space.unbound(free)[0])[0][:, is_real]
    coefficients = mixture.coefficients()
    nearest = [(coefficients @ monomials(part)).argmax(0) for part in warped.split(2_048)]
    return _groups(mixture)[torch.cat(nearest)]


def _groups(mixture: Mixture) -> Tensor:
    """Return a group for each component (K,).

    Two groups merge across the highest pass between them, unless both peaks stand far above it.
    """
    count = len(mixture.weights)
    first, second = torch.triu_indices(count, count, 1, device="cpu")
    shares = torch.linspace(0, 1, _POINTS_ON_A_LINE, dtype=torch.float64, device="cpu")
    lines = mixture.means[first].lerp(mixture.means[second], shares[:, None, None])
    passes = mixture.log_prob(lines.flatten(0, 1)).view(len(shares), -1).amin(0)
    peaks, group = mixture.log_prob(mixture.means).tolist(), list(range(count))
    pairs = zip(passes.tolist(), first.tolist(), second.tolist(), strict=True)
    for height, i, j in sorted(pairs, reverse=True):
        lower, higher = sorted((group[i], group[j]), key=peaks.__getitem__)
        if lower != higher and peaks[lower] - height < _VALLEY_NATS:
            group = [higher if own == lower else own for own in group]
    return torch.tensor(group, device="cpu").unique(return_inverse=True)[1]
