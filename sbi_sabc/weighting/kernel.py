"""The tolerance of kernel ABC: a Gaussian kernel, as narrow as the simulations allow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.simulation.table import Table

_SCALE_ROWS = 30_000  # about the most rows from which the scales are found
_FEWEST_LATEST_ROWS = 30  # with fewer in the last round, all rounds set the scales
_BISECTIONS = 4  # that refine the kernel's variance, once it is bracketed
_PARETO_GRID = 40  # candidate values of the rate in the generalised Pareto fit
_REGRESSION_ROWS = 5_000  # about the most rows on which the excess variance is measured


@dataclass(frozen=True)
class Kernel:
    """A Gaussian ABC kernel on the distances ρ_i = |s_i − s_o,i| of k statistics.

    Its value is exp(−½ Σ_i ((ρ_i − nearest_i) / (bandwidth · scale_i))²), where the sum is over the
    relevant statistics.

    Attributes:
        nearest: (k,). The smallest distance of each statistic. It is subtracted so that a statistic
            that cannot be matched still favours the closest simulations.
        scale: (k,). Each statistic's spread in the last round, so that their units cancel.
        relevant: (k,). A mask of the statistics that count.
        bandwidth: The kernel's width, in units of the scales.
    """

    nearest: Tensor
    scale: Tensor
    relevant: Tensor
    bandwidth: float

    def squares(self, offsets: Tensor) -> Tensor:
        """Return the sum in the exponent (n,) at a bandwidth of one, for offsets s − s_o (n, k)."""
        gaps = (offsets.abs() - self.nearest) / self.scale
        return gaps.clamp_(0, 1e12).square_().double() @ self.relevant.double()


def weigh(
    rows: Table, log_weights: Tensor, relevant: Tensor, target: float
) -> tuple[Kernel, Tensor]:
    """Return the narrowest kernel that leaves enough effective draws, and the weights under it.

    Args:
        rows: The n simulations, with their offsets s − s_o (n, k).
        log_weights: Their log importance weights (n,) before the kernel is applied.
        relevant: A mask (k,) of the statistics that count.
        target: The effective sample size to reach.

    Returns:
        The kernel, and the importance weights times the kernel (n,), scaled so that the largest is
        one.
    """
    fair = rows.fair(_SCALE_ROWS)
    fair = fair if len(fair) else rows
    latest = fair.offsets[fair.origin == fair.origin[-1]]
    latest = latest if len(latest) >= _FEWEST_LATEST_ROWS else fair.offsets
    # The scale is the median distance, or half the interquartile range if that is smaller.
    low, high = (latest.kthvalue(1 + int(q * len(latest)), 0).values for q in (0.25, 0.75))
    scale = latest.abs().median(0).values
    scale = scale.minimum((high - low) / 2).where(high > low, scale)
    distances = rows.offsets.abs()
    if not (scale > 0).all():
        # Where most simulations match a statistic exactly, its scale is the smallest miss.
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
    """Return the smallest kernel variance found whose effective sample size reaches `target`.

    The search goes upwards. The size may dip as the kernel outgrows the proposals, and recover only
    at the prior. So the search ends while the kernel is still narrow compared with the draws, and
    then returns the variance that gave the largest size.

    Args:
        squares: The rows' squared distances (n,), less the smallest.
        size_at: Returns the effective sample size at a variance.
        target: The effective sample size to reach.
    """
    positive = squares[squares > 0]
    if not len(positive):
        return 1.0

    def ranked(rank: float) -> float:
        """Return the squared distance of this rank, or the smallest positive one if it is zero."""
        value = squares.kthvalue(max(1, min(int(rank), len(squares)))).values
        return float(value.maximum(positive.min()))

    variance = ranked(target) / 256
    widest = ranked(min(6 * target, 0.6 * len(squares)))
    tried = []
    while (size := size_at(variance)) < target:
        tried.append((size, variance))
        if variance > widest:
            return max(tried)[1]
        variance *= max(2, (widest / variance) ** (1 / 16))
    if not tried:
        return variance
    low = tried[-1][1]
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * variance)
        if size_at(middle) >= target:
            variance = middle
        else:
            low = middle
    return variance


def pareto_k(weights: Tensor) -> float:
    """Return the shape k of a generalised Pareto distribution fitted to the largest weights.

    The fit is that of Zhang and Stephens (2009). Above 0.7, a few draws dominate every estimate
    (Vehtari et al. 2024). The result is −inf if the weights have no tail to fit.
    """
    count = min(int(3 * effective_size(weights) ** 0.5) + 5, len(weights) - 1)
    top = weights.topk(count + 1).values.flip(0)
    excess = (top[1:] - top[0]) / top[-1]
    if count < 5 or excess[count // 4] < 1e-9:  # equal weights have no tail
        return -math.inf
    steps = torch.arange(1, _PARETO_GRID + 1, dtype=torch.float64, device="cpu")
    rates = 1 / excess[-1] + (1 - (_PARETO_GRID / (steps - 0.5)).sqrt()) / (3 * excess[count // 4])
    shapes = (-rates[:, None] * excess).log1p().mean(1)
    log_likelihoods = count * ((-rates / shapes).log() - shapes - 1)
    rate = log_likelihoods.softmax(0) @ rates
    shape = float((-rate * excess).log1p().mean())
    # A weak prior, worth ten draws, pulls the shape towards 0.5.
    return (count * shape + 5) / (count + 10)


def excess_variance(table: Table, kernel: Kernel, weights: Tensor) -> float:
    """Return the largest share of a parameter's variance that is seen to come from the tolerance.

    It is measured in two ways, and the larger counts: as the share of the variance that a linear
    regression on the offsets still explains, and as the share by which the variance shrinks in the
    quarter of the weight that is nearest to the observation.

    Args:
        table: The n weighted simulations.
        kernel: The kernel that weighted them.
        weights: Their weights (n,), kernel included.
    """
    # The points of this sample are row numbers, so that thinning it picks rows of the table.
    rows = Sample(torch.arange(len(weights), device="cpu"), weights, table.failed)
    rows = rows.thinned(_REGRESSION_ROWS, torch.Generator().manual_seed(0))
    size, offsets = effective_size(rows.weights), table.offsets[rows.points]
    theta = table.free[rows.points].double()
    theta = theta - rows.mean(theta)
    variance = rows.mean(theta.square()).clamp_min(1e-300)
    s = (offsets / kernel.scale).double()[:, kernel.relevant].clamp(-100, 100)
    s = s - rows.mean(s)
    root = (rows.weights / rows.weights.sum()).sqrt()[:, None]
    fitted = root * s @ torch.linalg.lstsq(root * s, root * theta, driver="gelsd").solution
    by_chance = s.shape[1] / size  # as in the adjusted R²
    explained = (fitted.square().sum(0) / variance - by_chance) / max(1 - by_chance, 0.25)
    squares = kernel.squares(offsets)
    lower_quartile = rows.at(squares[:, None]).quantiles(squares.new_tensor([0.25]))[0]
    inner = rows[squares <= lower_quartile]
    inner_theta = table.free[inner.points].double()
    shrunk = inner.mean((inner_theta - inner.mean(inner_theta)).square()) / variance
    noise = 3 * (2 / effective_size(inner.weights)) ** 0.5  # three standard errors of `shrunk`
    return float(explained.maximum(1 - shrunk - noise).max())
