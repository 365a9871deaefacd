"""The prior of a script that gives none: a density fitted to the θ that it appended."""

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

_UNIFORM_P_VALUE = 1e-3  # the p-value below which a column is not taken to be uniform
# If the mean of positive values is within so many sds of zero, a normal distribution would have
# given a negative one. So the column is taken to be positive.
_NEAR_ZERO = 3.0
_INDEPENDENT_Z = 4.5  # standard errors within which a rank correlation counts as zero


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
    """Return a prior that could have given the draws θ (n, d).

    If the columns are independent, and each is uniform or log-uniform, the prior says just that.
    Otherwise it is a fitted density. That is bounded in the uniform and log-uniform columns, and
    positive in those that crowd against zero.

    Raises:
        ValueError: If a column does not vary.
    """
    theta = theta.unique(dim=0) if (theta % 1).any() else theta
    theta = theta if needs_double(theta) else theta.float()
    if not (theta.amax(0) > theta.amin(0)).all():
        raise ValueError(
            "Without a prior, every column of the appended theta must vary. Give a prior."
        )
    parts = [_marginal(column) for column in theta.T]
    correlations = torch.atleast_2d(ranks(theta).T.corrcoef())
    off_diagonal = (correlations - torch.eye(len(parts), device="cpu")).abs()
    is_uniform = all(isinstance(getattr(part, "base_dist", part), Uniform) for part in parts)
    if is_uniform and off_diagonal.max() * len(theta) ** 0.5 < _INDEPENDENT_Z:
        if not all(isinstance(part, Uniform) for part in parts):
            return parts
        low, high = (torch.stack([vars(part)[end] for part in parts]) for end in ("low", "high"))
        return Independent(Uniform(low, high), 1)
    generator, marginals = torch.Generator().manual_seed(0), Prior(parts)
    free = marginals.space.to_free(theta.double())
    return FittedPrior(Approximation.fit(marginals, Sample.of(free, generator), generator))


def _marginal(values: Tensor) -> Distribution:
    """Return a distribution with the support and the scale of the values (n,)."""
    if box := _box(values):
        return box
    if values.min() > 0 and (box := _box(values.log())):
        return TransformedDistribution(box, ExpTransform())
    if values.min() > 0 and values.mean() < _NEAR_ZERO * values.std():
        return LogNormal(values.log().mean(), values.log().std())
    return Normal(values.mean(), values.std())


def _box(values: Tensor) -> Uniform | None:
    """Return a uniform distribution around the values (n,), or None if a KS test rejects it."""
    margin = (values.max() - values.min()) / max(1, len(values) - 1)
    low, high = values.min() - margin, values.max() + margin
    is_uniform = (
        stats.kstest(((values - low) / (high - low)).numpy(), "uniform").pvalue > _UNIFORM_P_VALUE
    )
    return Uniform(low, high) if is_uniform else None
