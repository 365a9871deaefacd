"""The density behind `sample` and `log_prob`: a Gaussian mixture in warped coordinates."""

import math
from dataclasses import dataclass

import torch
from scipy.stats import qmc
from torch import Tensor
from torch.special import ndtr, ndtri

from sbi_sabc.densities.fitting import Fit, affordable_rows
from sbi_sabc.densities.mixture import Mixture, log_sum_exp
from sbi_sabc.densities.sample import Sample
from sbi_sabc.densities.warp import Warp, fit_warp
from sbi_sabc.priors.space import Space


@dataclass(frozen=True)
class Density:
    """A distribution of the free coordinates of `space`."""

    space: Space
    warp: Warp
    mixture: Mixture

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """(n, f) in float64. Integers may fall beyond their bounds."""
        return self.space.bound(self.warp.inverse(self.mixture.sample(n, generator)))

    def log_prob(self, free: Tensor) -> Tensor:
        z, log_slope = self._warped(free)
        return self.mixture.log_prob(z) + log_slope

    def log_mass(self, free: Tensor) -> Tensor:
        """As `log_prob`, but integrated over each integer's cell; end cells take what is beyond."""
        discrete = self.space.discrete
        if not discrete.any():
            return self.log_prob(free)
        z, log_slope = self._warped(free)
        low, high = self.space.bounds[:, discrete]
        cell = free[:, discrete].detach().double().floor()
        ends = torch.stack([cell.where(cell > low, -1e18), (cell + 1).where(cell + 1 < high, 1e18)])
        mixture = self.mixture.marginal(discrete.int().argsort(stable=True))
        parts = zip(z[:, ~discrete].split(512), ends.split(512, 1), strict=True)
        return torch.cat([_log_cells(mixture, *part) for part in parts]) + log_slope

    def _warped(self, free: Tensor) -> tuple[Tensor, Tensor]:
        y, first = self.space.unbound(free)
        z, second = self.warp(y)
        return z, first + second


def fit_density(space: Space, sample: Sample, generator: torch.Generator) -> Density:
    """A density for a weighted sample of free coordinates."""
    sample = sample.thinned(affordable_rows(sample.points.shape[1], 30_000), generator)
    sample = sample.at(space.unbound(sample.points)[0])

    def scored(warp: Warp) -> tuple[float, Warp, Sample]:
        z, log_slope = warp(sample.points)
        log_prob = Fit(sample.at(z), 1).validated.log_prob(z) + log_slope
        return float(sample.mean(log_prob)), warp, sample.at(z)

    # A warp straightens the margins, but bends a straight ridge.
    plain, bent = scored(Warp.identity(sample.points[0])), scored(fit_warp(sample, space.discrete))
    _, warp, warped = bent if bent[0] > plain[0] + 0.01 else plain
    return Density(space, warp, Fit(warped, 64).complete())


def centred(space: Space, free: Tensor, generator: torch.Generator) -> Tensor:
    """Gather the points of each integer near the middle of its cell.

    A smooth density would spill over the edges of a full cell, into values that have no mass.
    """
    jitter = torch.empty_like(free).normal_(0.5, 0.12, generator=generator).clamp(0.01, 0.99)
    return (free.floor() + jitter).where(space.discrete, free)


def _log_cells(mixture: Mixture, real: Tensor, ends: Tensor) -> Tensor:
    """The density of the first columns at `real` (n, c), times the mass between `ends` (2, n, m).

    This is the Geweke-Hajivassiliou-Keane recursion on fixed Sobol points; exact for m = 1.
    """
    c, m = real.shape[1], ends.shape[2]
    factors, means = mixture.factors, mixture.means[..., None]
    white = torch.linalg.solve_triangular(factors[:, :c, :c], real.T - means[:, :c], upper=False)
    scale = (factors.diagonal(0, 1, 2)[:, :c] * math.tau**0.5).log().sum(1)
    total = (mixture.weights.log() - scale)[:, None] - white.square().sum(1) / 2
    count = 1 if m == 1 else 16
    uniform = torch.from_numpy(qmc.Sobol(m, scramble=False).random(count) + 0.5 / count)
    centres = (means[:, c:] + factors[:, c:, :c] @ white)[None].expand(count, -1, -1, -1)
    for j in range(m):
        column = factors[:, c + j :, c + j, None]
        a, b = (ends[:, None, None, :, j] - centres[:, :, 0]) / column[:, 0]
        side = 1 - 2.0 * (a + b > 0)  # work in the lower tail, where the CDF is precise
        start, stop = ndtr(side * a), ndtr(side * b)
        total = total + (stop - start).abs().clamp_min(1e-300).log()
        drawn = side * ndtri(start.lerp(stop, uniform[:, j, None, None]).clamp(1e-300, 1 - 1e-15))
        centres = centres[:, :, 1:] + column[:, 1:] * drawn[:, :, None]
    return log_sum_exp(total.flatten(0, 1)) - math.log(count)
