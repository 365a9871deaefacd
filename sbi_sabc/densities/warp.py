"""A smooth map of each coordinate that removes its skew and heavy tails (Jones and Pewsey 2009)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr

from sbi_sabc.densities.sample import Sample


@dataclass(frozen=True)
class Warp:
    """z = sinh(tail · asinh((y − centre) / scale) − skew); every field is (d,)."""

    centre: Tensor
    scale: Tensor
    tail: Tensor
    skew: Tensor

    @classmethod
    def identity(cls, like: Tensor) -> "Warp":
        zero, one = torch.zeros_like(like), torch.ones_like(like)
        return cls(zero, one, one, zero)

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z (n, d) and log |dz / dy| (n,)."""
        unit = (y - self.centre) / self.scale
        # torch's own asinh is not vectorised.
        side, stretch = torch.ones_like(unit).copysign(unit.detach()), (1 + unit.square()).sqrt()
        angle = side * (side * unit + unit.square() / (1 + stretch)).log1p()
        z = (self.tail * angle - self.skew).sinh()
        slopes = z.square().log1p() / 2 - stretch.log() + (self.tail / self.scale).log()
        return z, slopes.sum(1)

    def inverse(self, z: Tensor) -> Tensor:
        return self.centre + self.scale * ((z.asinh() + self.skew) / self.tail).sinh()


def fit_warp(sample: Sample, skip: Tensor) -> Warp:
    """Match each column's quantiles to a normal's. Columns of other shapes are left alone."""
    z = torch.linspace(-2.4, 2.4, 17, dtype=torch.float64, device="cpu")
    y = sample.quantiles(ndtr(z))
    tails = torch.linspace(0.3, 1.5, 25, dtype=torch.float64, device="cpu")
    tails, skews = torch.cartesian_prod(
        tails, torch.linspace(-1.5, 1.5, 61, device="cpu").double()
    ).T
    shapes = ((z.asinh() + skews[:, None]) / tails[:, None]).sinh()
    # Weighted least squares of y on each shape; the weights turn errors of y into errors of z.
    weights = (-z.square() / 4).exp() / torch.gradient(y, dim=1)[0].square().clamp_min(1e-200)
    weights = weights / weights.sum(1, keepdim=True)
    middle = (weights * y).sum(1, keepdim=True)
    mean, covariance = weights @ shapes.T, (weights * (y - middle)) @ shapes.T
    slope = covariance / (weights @ shapes.square().T - mean.square()).clamp_min(1e-200)
    best = (slope * covariance).argmax(1, keepdim=True)
    scale = slope.gather(1, best)[:, 0]
    fields = (
        middle[:, 0] - scale * mean.gather(1, best)[:, 0],
        scale,
        tails[best[:, 0]],
        skews[best[:, 0]],
    )
    good = ((Warp(*fields)(y.T)[0].T - z).square().mean(1) < 0.15**2) & ~skip
    plain = vars(Warp.identity(scale)).values()
    return Warp(*(new.where(good, old) for new, old in zip(fields, plain, strict=True)))
