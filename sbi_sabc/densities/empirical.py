"""The prior of a script that names none: the density of the θ that it appended."""

from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, Uniform

from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.priors.space import Block

_UNLIKE = 1e-3  # the p-value below which a column is not taken to be uniform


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
    """A box if θ (n, d) fill one evenly, and else a fitted density, bounded in even columns."""
    theta = theta.float()
    margin = (theta.amax(0) - theta.amin(0)) / max(1, len(theta) - 1)
    low, high = theta.amin(0) - margin, theta.amax(0) + margin
    if not (high > low).all():
        raise ValueError(
            "Without a prior, every column of the appended theta must vary. Give a prior."
        )
    unit = ((theta - low) / (high - low)).numpy()
    is_even = [stats.kstest(column, "uniform").pvalue > _UNLIKE for column in unit.T]
    links = (torch.atleast_2d(theta.T.corrcoef()) - torch.eye(len(low), device="cpu")).abs()
    if all(is_even) and links.max() * len(theta) ** 0.5 < 4.5:
        return Independent(Uniform(low, high), 1)
    parts: list[Distribution] = [
        Uniform(low[i], high[i]) if even else Normal(theta[:, i].mean(), theta[:, i].std())
        for i, even in enumerate(is_even)
    ]
    generator = torch.Generator().manual_seed(0)
    return FittedPrior(Approximation.fit(Prior(parts), Sample.of(theta, generator), generator))
