"""The prior of a script that names none: the density of the θ that it appended."""

from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import (
    Distribution,
    ExpTransform,
    Independent,
    LogNormal,
    Normal,
    TransformedDistribution,
    Uniform,
)

from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior, needs_double
from sbi_sabc.priors.space import Block
from sbi_sabc.statistics.ordering import ranks

_UNLIKE = 1e-3  # the p-value below which a column is not taken to be uniform
_NEAR_ZERO = 3.0  # sds, within which a normal law would have shown a negative value


@dataclass(frozen=True)
class FittedPrior:
    """A density that was fitted to draws, with the interface of a prior."""

    approximation: Approximation

    @property
    def sabc_blocks(self) -> list[Block]:
        return self.approximation.density.space.blocks

    def sample(self, sample_shape: Any = ()) -> Tensor:
        count = torch.Size(sample_shape).numel()
        return self.approximation.sample(count, None, torch.default_generator).reshape(
            *sample_shape, -1
        )

    def log_prob(self, theta: Tensor) -> Tensor:
        return self.approximation.log_prob(theta, None)


def empirical_prior(theta: Tensor) -> Any:
    """A box if θ (n, d), or their logarithms, fill one evenly; and else a fitted density, which is
    bounded in even columns and positive in those that crowd against zero."""
    theta = theta.unique(dim=0) if (theta % 1).any() else theta
    theta = theta if needs_double(theta) else theta.float()
    if not (theta.amax(0) > theta.amin(0)).all():
        raise ValueError(
            "Without a prior, every column of the appended theta must vary. Give a prior."
        )
    parts = [_marginal(column) for column in theta.T]
    links = (
        torch.atleast_2d(ranks(theta).T.corrcoef()) - torch.eye(len(parts), device="cpu")
    ).abs()
    is_even = all(isinstance(getattr(part, "base_dist", part), Uniform) for part in parts)
    if is_even and links.max() * len(theta) ** 0.5 < 4.5:
        if not all(isinstance(part, Uniform) for part in parts):
            return parts
        low, high = (torch.stack([vars(part)[end] for part in parts]) for end in ("low", "high"))
        return Independent(Uniform(low, high), 1)
    generator, outline = torch.Generator().manual_seed(0), Prior(parts)
    free = outline.space.to_free(theta.double())
    return FittedPrior(Approximation.fit(outline, Sample.of(free, generator), generator))


def _marginal(values: Tensor) -> Distribution:
    """A law with the support of the values (n,), and their scale."""
    if box := _box(values):
        return box
    if values.min() > 0 and (box := _box(values.log())):
        return TransformedDistribution(box, ExpTransform())
    if values.min() > 0 and values.mean() < _NEAR_ZERO * values.std():
        return LogNormal(values.log().mean(), values.log().std())
    return Normal(values.mean(), values.std())


def _box(values: Tensor) -> Uniform | None:
    margin = (values.max() - values.min()) / max(1, len(values) - 1)
    low, high = values.min() - margin, values.max() + margin
    is_even = stats.kstest(((values - low) / (high - low)).numpy(), "uniform").pvalue > _UNLIKE
    return Uniform(low, high) if is_even else None
