"""The tolerance of the importance stage: a Gaussian kernel, as narrow as the draws allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.simulation.table import Table


@dataclass(frozen=True)
class Kernel:
    """exp(−½ Σ_i ((ρ_i − nearest_i) / (bandwidth · scale_i))²), over the `relevant` statistics.

    `scale` is each offset's spread in the last round, so the units of the statistics cancel.
    `nearest` is its minimum, so a statistic that cannot be matched still pulls.
    """

    nearest: Tensor
    scale: Tensor
    relevant: Tensor
    bandwidth: float

    def squares(self, offsets: Tensor) -> Tensor:
        gaps = (offsets.abs() - self.nearest) / self.scale
        return gaps.clamp_(0, 1e12).square_().double() @ self.relevant.double()


def weigh(
    rows: Table, log_weights: Tensor, relevant: Tensor, target: float
) -> tuple[Kernel, Tensor]:
    """The narrowest kernel that leaves the effective sample size `target`, and the weights."""
    fair = rows.fair(30_000)
    fair = fair if len(fair) else rows
    latest = fair.offsets[fair.origin == fair.origin[-1]]
    latest = latest if len(latest) >= 30 else fair.offsets
    low, high = (latest.kthvalue(1 + int(q * len(latest)), 0).values for q in (0.25, 0.75))
    scale = latest.abs().median(0).values
    scale = scale.minimum((high - low) / 2).where(high > low, scale)
    distances = rows.offsets.abs()
    if not (scale > 0).all():  # most are exact matches: the unit is the smallest miss
        scale = scale.where(scale > 0, distances.where(distances > 0, 1e30).amin(0))
    nearest = distances.amin(0)
    squares = Kernel(nearest, scale, relevant, 1).squares(rows.offsets)
    squares -= squares.min()

    def weights(variance: float) -> Tensor:
        total = torch.add(log_weights, squares, alpha=-0.5 / variance)
        return total.sub_(total.max()).clamp_min_(-100).exp_()

    variance = _narrowest(squares, lambda v: effective_size(weights(v)), target)
    return Kernel(nearest, scale, relevant, variance**0.5), weights(variance)


def _narrowest(squares: Tensor, size_at: Callable[[float], float], target: float) -> float:
    """The first variance, going up, whose size reaches the target; or else the best on the way.

    The size may dip as the kernel outgrows the proposals, and recover only at the prior. So the
    search ends while the kernel is still narrow against the draws.
    """
    positive = squares[squares > 0]
    if not len(positive):
        return 1.0

    def ranked(rank: float) -> float:
        value = squares.kthvalue(max(1, min(int(rank), len(squares)))).values
        return float(value.maximum(positive.min()))

    variance, last = ranked(target) / 256, ranked(min(6 * target, 0.6 * len(squares)))
    tried = []
    while (size := size_at(variance)) < target:
        tried.append((size, variance))
        if variance > last:
            return max(tried)[1]
        variance *= max(2, (last / variance) ** (1 / 16))
    if not tried:
        return variance
    low = tried[-1][1]
    for _ in range(4):
        middle = math.sqrt(low * variance)
        low, variance = (low, middle) if size_at(middle) >= target else (middle, variance)
    return variance


def pareto_k(weights: Tensor) -> float:
    """The shape of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009).

    Above 0.7, a few draws dominate every estimate (Vehtari et al. 2024).
    """
    count = min(int(3 * effective_size(weights) ** 0.5) + 5, len(weights) - 1)
    top = weights.topk(count + 1).values.flip(0)
    excess = (top[1:] - top[0]) / top[-1]
    if count < 5 or excess[count // 4] < 1e-9:  # equal weights have no tail
        return -math.inf
    steps = torch.arange(1, 41, dtype=torch.float64, device="cpu")
    rates = 1 / excess[-1] + (1 - (40 / (steps - 0.5)).sqrt()) / (3 * excess[count // 4])
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    rate = (count * ((-rates / shapes).log() - shapes - 1)).softmax(0) @ rates
    return (count * float((-rate * excess).log1p().mean()) + 5) / (count + 10)


def excess_variance(table: Table, kernel: Kernel, weights: Tensor) -> float:
    """The largest share of a parameter's variance that is seen to come from the tolerance.

    It shows in what the offsets still explain, and in how a narrower kernel shrinks it.
    """
    rows = Sample(torch.arange(len(weights), device="cpu"), weights, table.failed)
    rows = rows.thinned(5_000, torch.Generator().manual_seed(0))
    size, offsets = effective_size(rows.weights), table.offsets[rows.points]
    theta = table.free[rows.points].double()
    theta = theta - rows.mean(theta)
    variance = rows.mean(theta.square()).clamp_min(1e-300)
    s = (offsets / kernel.scale).double()[:, kernel.relevant].clamp(-100, 100)
    s, root = s - rows.mean(s), (rows.weights / rows.weights.sum()).sqrt()[:, None]
    fitted = root * s @ torch.linalg.lstsq(root * s, root * theta, driver="gelsd").solution
    by_chance = s.shape[1] / size  # as in the adjusted R²
    explained = (fitted.square().sum(0) / variance - by_chance) / max(1 - by_chance, 0.25)
    squares = kernel.squares(offsets)
    inner = rows[squares <= rows.at(squares[:, None]).quantiles(squares.new_tensor([0.25]))[0]]
    centred = table.free[inner.points].double()
    shrunk = inner.mean((centred - inner.mean(centred)).square()) / variance
    noise = 3 * (2 / effective_size(inner.weights)) ** 0.5
    return float(explained.maximum(1 - shrunk - noise).max())
