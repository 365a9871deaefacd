"""The standard errors of a posterior's means, sds and modes' masses."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.densities.density import Density
from sbi_sabc.densities.sample import Sample
from sbi_sabc.thresholds import FITTED_DRAWS
from sbi_sabc.uncertainty.modes import mode_numbers

_SMALLEST_MODE = 0.01


@dataclass(frozen=True)
class Uncertainty:
    """What is known of a posterior's own error, for d parameters and K modes.

    Attributes:
        sd: (d,), the posterior's sds.
        error: (d,), the standard errors of its means, in the parameters' units.
        sd_error: (d,), those of its sds.
        mode_means: (K, d), the mean of each mode, the heaviest first.
        masses: (K,), their masses.
        mass_errors: (K,), the standard errors of those.
    """

    sd: Tensor
    error: Tensor
    sd_error: Tensor
    mode_means: Tensor
    masses: Tensor
    mass_errors: Tensor

    @property
    def relative_error(self) -> float:
        """The largest error of a mean, in posterior sds."""
        return float((self.error / self.sd).where(self.sd != 0, 0).max())

    @property
    def relative_sd_error(self) -> float:
        """The largest error of an sd, as a share of it."""
        return float((self.sd_error / self.sd).where(self.sd != 0, 0).max())

    def with_bias(self, shift: Tensor | float, widening: Tensor | float) -> "Uncertainty":
        """Return a copy with errors that all halves share, given in posterior sds."""
        return replace(
            self,
            error=self.error.hypot(shift * self.sd),
            sd_error=self.sd_error.hypot(widening * self.sd),
        )


def estimate(
    sample: Sample, replicates: Tensor, density: Density, factor: float = 1, size: float = math.inf
) -> Uncertainty:
    """Return the errors of a weighted sample of free coordinates.

    Args:
        sample: The posterior's n draws.
        replicates: (M, n), their weights under the posteriors from M halves of the simulations.
        density: The density that was fitted to the sample, which shows its modes.
        factor: The standard error over the root mean square distance of those posteriors.
        size: The draws' effective number, if the halves share them and so miss their noise.
    """
    weights = torch.cat([sample.weights[None], replicates])
    weights = weights[weights.sum(1) > 0]
    weights = weights / weights.sum(1, keepdim=True)
    theta = density.space.to_theta(sample.points).double()
    offsets = theta - theta[0]  # exactly zero for a fixed parameter, so that its sd is too
    offsets = offsets - weights[0] @ offsets
    means = weights @ offsets
    sds = (weights @ offsets.square() - means.square()).clamp_min(0).sqrt()

    def standard_error(values: Tensor) -> Tensor:
        return factor * (values[1:] - values[0]).square().mean(0).sqrt()

    modes = mode_numbers(density, sample.points)
    is_in_mode = (modes == modes.unique()[:, None]).double()
    masses = weights @ is_in_mode.T
    order = masses[0].argsort(descending=True)
    order = order[masses[0, order] >= _SMALLEST_MODE]
    mode_means = (is_in_mode * weights[0]) @ theta / masses[0, :, None]
    uncertainty = Uncertainty(
        sds[0],
        standard_error(means),
        standard_error(sds),
        mode_means[order],
        masses[0, order],
        standard_error(masses)[order],
    )
    return _with_sampling_noise(uncertainty, 1 / (1 / size + 1 / FITTED_DRAWS))


def _with_sampling_noise(uncertainty: Uncertainty, size: float) -> Uncertainty:
    """Return the errors together with the Monte Carlo error of so many independent draws."""
    masses = uncertainty.masses
    mass_errors = uncertainty.mass_errors.hypot((masses * (1 - masses) / size).clamp_min(0).sqrt())
    noisy = uncertainty.with_bias(1 / math.sqrt(size), 1 / math.sqrt(2 * size))
    return replace(noisy, mass_errors=mass_errors)
