"""A smooth map of each coordinate that removes its skew and heavy tails (Jones and Pewsey 2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from sbi_sabc.densities.sample import Sample

_MOST_ERROR = 0.15  # the RMS error of the warped quantiles, beyond which a column is not warped


@dataclass(frozen=True)
class Warp:
    """The sinh-arcsinh map z = sinh(tail · asinh((y − centre) / scale) − skew).

    Every field has the shape (d,).
    """

    centre: Tensor
    scale: Tensor
    tail: Tensor
    skew: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Warp":
        """Return the warp that changes nothing, with fields shaped like `like` (d,)."""
        zero, one = torch.zeros_like(like), torch.ones_like(like)
        return cls(zero, one, one, zero)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return z (n, d) and the log Jacobian log |dz / dy| (n,) at y (n, d)."""
        unit = (y - self.centre) / self.scale
        # `angle` is asinh(unit), written out because torch's own asinh is not vectorised.
        side = torch.ones_like(unit).copysign(unit.detach())
        stretch = (1 + unit.square()).sqrt()
        angle = side * (side * unit + unit.square() / (1 + stretch)).log1p()
        z = (self.tail * angle - self.skew).sinh()
        log_derivatives = z.square().log1p() / 2 - stretch.log() + (self.tail / self.scale).log()
        return z, log_derivatives.sum(1)

    def inverse(self, z: Tensor) -> Tensor:
        """Return the y (n, d) that are mapped to z (n, d)."""
        return self.centre + self.scale * ((z.asinh() + self.skew) / self.tail).sinh()


def fit_warp(sample: Sample, skip: Tensor) -> Warp:
    """Return the warp that best maps each column's quantiles to those of a standard normal.

    The tail and the skew are searched on a grid, and the centre and the scale follow by regression.
    A column that no such warp fits well is left as it is.

    Args:
        sample: The weighted points (n, d).
        skip: A mask (d,) of the columns to leave as they are in any case.
    """
    z = torch.linspace(-2.4, 2.4, 17, dtype=torch.float64, device="cpu")
    y = sample.quantiles(ndtr(z))
    tail_grid = torch.linspace(0.3, 1.5, 25, dtype=torch.float64, device="cpu")
    skew_grid = torch.linspace(-1.5, 1.5, 61, device="cpu").double()
    tails, skews = torch.cartesian_prod(tail_grid, skew_grid).T
    shapes = ((z.asinh() + skews[:, None]) / tails[:, None]).sinh()
    # Weighted least squares of y on each shape; the weights turn errors of y into errors of z.
    weights = (-z.square() / 4).exp() / torch.gradient(y, dim=1)[0].square().clamp_min(1e-200)
    weights = weights / weights.sum(1, keepdim=True)
    middle = (weights * y).sum(1, keepdim=True)
    mean, covariance = weights @ shapes.T, (weights * (y - middle)) @ shapes.T
    slope = covariance / (weights @ shapes.square().T - mean.square()).clamp_min(1e-200)
    explained_variance = slope * covariance
    best = explained_variance.argmax(1, keepdim=True)
    scale = slope.gather(1, best)[:, 0]
    fields = (
        middle[:, 0] - scale * mean.gather(1, best)[:, 0],
        scale,
        tails[best[:, 0]],
        skews[best[:, 0]],
    )
    warped_quantiles = Warp(*fields)(y.T)[0].T
    good = ((warped_quantiles - z).square().mean(1) < _MOST_ERROR**2) & ~skip
    plain = vars(Warp.identity(scale)).values()
    return Warp(*(new.where(good, old) for new, old in zip(fields, plain, strict=True)))
