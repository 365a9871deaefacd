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

_FITTED_ROWS = 30_000  # about the most points that a density is fitted to
_MOST_COMPONENTS = 64
_LEAST_WARP_GAIN = 0.01  # in mean log density, for the warp to be used
_SOBOL_POINTS = 16  # for the mass of a cell of several integers


@dataclass(frozen=True)
class Density:
    """A distribution of the free coordinates of a parameter space.

    Attributes:
        space: The space, which maps the free coordinates to unbounded ones.
        warp: The map from those to the coordinates of the mixture.
        mixture: The Gaussian mixture.
    """

    space: Space
    warp: Warp
    mixture: Mixture

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Return n draws (n, f) in float64. Integers may fall beyond their bounds."""
        return self.space.bound(self.warp.inverse(self.mixture.sample(n, generator)))

    def log_prob(self, free: Tensor) -> Tensor:
        """Return the log density (n,) at the points (n, f), with integers treated as real."""
        z, log_jacobian = self._warped(free)
        return self.mixture.log_prob(z) + log_jacobian

    def log_mass(self, free: Tensor) -> Tensor:
        """Return the log density (n,), integrated over the cell [i, i + 1) of each integer.

        The first and last cells of an integer also take all the mass beyond them.
        """
        discrete = self.space.discrete
        if not discrete.any():
            return self.log_prob(free)
        z, log_jacobian = self._warped(free)
        low, high = self.space.bounds[:, discrete]
        cell = free[:, discrete].detach().double().floor()
        ends = torch.stack([cell.where(cell > low, -1e18), (cell + 1).where(cell + 1 < high, 1e18)])
        # This puts the continuous columns first, and the integers last.
        mixture = self.mixture.marginal(discrete.int().argsort(stable=True))
        parts = zip(z[:, ~discrete].split(512), ends.split(512, 1), strict=True)
        return torch.cat([_log_cells(mixture, *part) for part in parts]) + log_jacobian

    def _warped(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points in the mixture's coordinates (n, f), and the log Jacobian (n,)."""
        y, unbounding_log_jacobian = self.space.unbound(free)
        z, warp_log_jacobian = self.warp(y)
        return z, unbounding_log_jacobian + warp_log_jacobian


def fit_density(space: Space, sample: Sample, generator: torch.Generator) -> Density:
    """Return a density fitted to a weighted sample of free coordinates."""
    sample = sample.thinned(affordable_rows(sample.points.shape[1], _FITTED_ROWS), generator)
    sample = sample.at(space.unbound(sample.points)[0])

    def scored(warp: Warp) -> tuple[float, Warp, Sample]:
        """Return how well one Gaussian fits after this warp, the warp, and the warped sample."""
        z, log_jacobian = warp(sample.points)
        log_prob = Fit(sample.at(z), 1).validated.log_prob(z) + log_jacobian
        return float(sample.mean(log_prob)), warp, sample.at(z)

    # A warp makes the marginals more normal, but it bends a straight ridge. So it has to gain.
    plain = scored(Warp.identity(sample.points[0]))
    fitted = scored(fit_warp(sample, space.discrete))
    _, warp, warped = fitted if fitted[0] > plain[0] + _LEAST_WARP_GAIN else plain
    return Density(space, warp, Fit(warped, _MOST_COMPONENTS).complete())


def centred(space: Space, free: Tensor, generator: torch.Generator) -> Tensor:
    """Return the points (n, f) with each integer coordinate moved near the middle of its cell.

    A smooth density fitted to evenly filled cells would spill over their edges, into values that
    have no mass.
    """
    jitter = torch.empty_like(free).normal_(0.5, 0.12, generator=generator).clamp(0.01, 0.99)
    return (free.floor() + jitter).where(space.discrete, free)


def _log_cells(mixture: Mixture, real: Tensor, ends: Tensor) -> Tensor:
    """Return the log (n,) of the mixture's density, with its last columns integrated over a box.

    This is the Geweke-Hajivassiliou-Keane recursion on fixed Sobol points. It is exact for m = 1.

    Args:
        mixture: A mixture in c + m dimensions.
        real: The values (n, c) of the first columns.
        ends: The lower and upper ends (2, n, m) of the box in the last columns.
    """
    c, m = real.shape[1], ends.shape[2]
    factors, means = mixture.factors, mixture.means[..., None]
    white = torch.linalg.solve_triangular(factors[:, :c, :c], real.T - means[:, :c], upper=False)
    scale = (factors.diagonal(0, 1, 2)[:, :c] * math.tau**0.5).log().sum(1)
    total = (mixture.weights.log() - scale)[:, None] - white.square().sum(1) / 2
    count = 1 if m == 1 else _SOBOL_POINTS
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
