"""Gaussian mixtures, in float64. They are fitted and drawn from on the CPU."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

RIDGE = 1e-11  # of a second moment: what is added to a fitted variance, against its rounding


def monomials(x: Tensor) -> Tensor:
    """1, x_i and x_i x_j for i ≤ j, as rows (F, n).

    A Gaussian's log density is linear in these, and its moments are their means. So one matrix
    product serves all components, for both steps of expectation maximisation.
    """
    columns = torch.cat([x.new_ones(1, len(x)), x.T])
    return torch.cat([columns, *(columns[i] * columns[i:] for i in range(1, len(columns)))])


def log_sum_exp(terms: Tensor) -> Tensor:
    """Over the first axis. The clamp spares `exp` its slow path for underflow."""
    top = terms.amax(0).detach()
    return (terms - top).clamp_min(-60).exp().sum(0).log() + top


@dataclass(frozen=True)
class Mixture:
    """K components in d dimensions."""

    weights: Tensor  # (K,), summing to one
    means: Tensor  # (K, d)
    covariances: Tensor  # (K, d, d)

    @cached_property
    def factors(self) -> Tensor:
        return torch.linalg.cholesky(self.covariances)

    @cached_property
    def precisions(self) -> Tensor:
        return torch.cholesky_inverse(self.factors)

    @cached_property
    def log_determinants(self) -> Tensor:
        return 2 * self.factors.diagonal(0, 1, 2).log().sum(1)

    def coefficients(self, centre: Tensor | float = 0.0) -> Tensor:
        """(K, F): times `monomials(x − centre)`, they give log(weight × density) of each."""
        means, d = self.means - centre, self.means.shape[1]
        linear = (self.precisions @ means[..., None])[..., 0]
        constant = (linear * means).sum(1) + self.log_determinants + d * math.log(math.tau)
        i, j = torch.triu_indices(d, d, device=means.device)
        quadratic = self.precisions[:, i, j] / (-1 - (i == j).double())
        return torch.cat([(self.weights.log() - constant / 2)[:, None], linear, quadratic], 1)

    @cached_property
    def _centred(self) -> tuple[Tensor, Tensor]:
        """The mean, and the coefficients around it, where they lose least to rounding."""
        centre = self.weights @ self.means
        return centre, self.coefficients(centre)

    def log_prob(self, x: Tensor) -> Tensor:
        centre, coefficients = self._centred
        parts = (x - centre).split(max(256, 2**17 // max(coefficients.shape)))
        return torch.cat([log_sum_exp(coefficients @ monomials(part)) for part in parts])

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        x = self.means.new_empty(n, self.means.shape[1]).normal_(generator=generator)
        chosen = choose(self.weights, n, generator)
        for k, rows in enumerate(chosen.argsort().split(chosen.bincount().tolist())):
            x[rows] = torch.addmm(self.means[k], x[rows], self.factors[k].T)
        return x

    def to(self, device: str) -> "Mixture":
        return Mixture(*(part.to(device) for part in (self.weights, self.means, self.covariances)))

    def marginal(self, columns: slice | Tensor) -> "Mixture":
        covariances = self.covariances[:, columns][:, :, columns]
        return Mixture(self.weights, self.means[:, columns], covariances)

    def widened(self, factor: float) -> "Mixture":
        """With every standard deviation times `factor`."""
        return Mixture(self.weights, self.means, self.covariances * factor**2)


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """A mixture of mixtures, each with its share."""
    weights = torch.cat([share * mixture.weights for share, mixture in parts])
    means = torch.cat([mixture.means for _, mixture in parts])
    return Mixture(weights / weights.sum(), means, torch.cat([m.covariances for _, m in parts]))


def choose(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n indices, drawn with replacement in proportion to `weights`."""
    cumulative = weights.double().cumsum(0)
    uniform = cumulative.new_empty(n).uniform_(generator=generator) * cumulative[-1]
    return torch.searchsorted(cumulative, uniform).clamp_max_(len(weights) - 1)
