"""Gaussian mixtures, in float64. They are fitted and drawn from on the CPU."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.devices import chunk_size, moved

# This share of a second moment is added to a fitted variance, so that rounding leaves it positive.
RIDGE = 1e-11


def monomials(x: Tensor) -> Tensor:
    """Return 1, x_i and x_i x_j for i ≤ j, as the rows (F, n) of a matrix, for points x (n, d).

    A Gaussian's log density is linear in these, and its moments are their means. So one matrix
    product serves all components, for both steps of expectation maximisation.
    """
    columns = torch.cat([x.new_ones(1, len(x)), x.T])
    return torch.cat([columns, *(columns[i] * columns[i:] for i in range(1, len(columns)))])


def log_sum_exp(terms: Tensor) -> Tensor:
    """Return log Σ exp(terms) over the first axis.

    The terms are clamped, because `exp` is slow where it underflows.
    """
    top = terms.amax(0).detach()
    return (terms - top).clamp_min(-60).exp().sum(0).log() + top


@dataclass(frozen=True)
class Mixture:
    """A mixture of K Gaussians in d dimensions."""

    weights: Tensor  # (K,), summing to one
    means: Tensor  # (K, d)
    covariances: Tensor  # (K, d, d)

    @cached_property
    def factors(self) -> Tensor:
        """The lower Cholesky factors (K, d, d) of the covariances."""
        return torch.linalg.cholesky(self.covariances)

    @cached_property
    def precisions(self) -> Tensor:
        return torch.cholesky_inverse(self.factors)

    @cached_property
    def log_determinants(self) -> Tensor:
        return 2 * self.factors.diagonal(0, 1, 2).log().sum(1)

    def coefficients(self, centre: Tensor | float = 0.0) -> Tensor:
        """Return the coefficients (K, F) of each component's log(weight × density).

        Their matrix product with `monomials(x − centre)` gives those values at x.
        """
        means, d = self.means - centre, self.means.shape[1]
        linear = (self.precisions @ means[..., None])[..., 0]
        constant = (linear * means).sum(1) + self.log_determinants + d * math.log(math.tau)
        i, j = torch.triu_indices(d, d, device=means.device)
        # A square has the coefficient −P_ii / 2. A cross term appears twice, so it has −P_ij.
        quadratic = self.precisions[:, i, j] / (-1 - (i == j).double())
        return torch.cat([(self.weights.log() - constant / 2)[:, None], linear, quadratic], 1)

    @cached_property
    def _centred(self) -> tuple[Tensor, Tensor]:
        """The mixture's mean, and the coefficients around it, which lose least to rounding."""
        centre = self.weights @ self.means
        return centre, self.coefficients(centre)

    def log_prob(self, x: Tensor) -> Tensor:
        """Return the log density (n,) at x (n, d)."""
        centre, coefficients = self._centred
        parts = (x - centre).split(chunk_size(max(256, 2**17 // max(coefficients.shape)), x))
        return torch.cat([log_sum_exp(coefficients @ monomials(part)) for part in parts])

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """Return n draws (n, d)."""
        x = self.means.new_empty(n, self.means.shape[1]).normal_(generator=generator)
        chosen = choose(self.weights, n, generator)
        for k, rows in enumerate(chosen.argsort().split(chosen.bincount().tolist())):
            x[rows] = torch.addmm(self.means[k], x[rows], self.factors[k].T)
        return x

    def to(self, device: torch.device | str) -> "Mixture":
        """Return the mixture on a device, where its `log_prob` then has nothing to factorise."""
        parts = self.weights, self.means, self.covariances
        there = Mixture(*(moved(part, device) for part in parts))
        vars(there)["_centred"] = tuple(moved(part, device) for part in self._centred)
        return there

    def marginal(self, columns: slice | Tensor) -> "Mixture":
        """Return the mixture of these columns, in the order in which they are given."""
        covariances = self.covariances[:, columns][:, :, columns]
        return Mixture(self.weights, self.means[:, columns], covariances)

    def widened(self, factor: float) -> "Mixture":
        """Return the mixture with every standard deviation multiplied by `factor`."""
        return Mixture(self.weights, self.means, self.covariances * factor**2)

    def merged(self) -> "Mixture":
        """Return the same density, with each set of identical components as one."""
        both = torch.cat([self.means[:, None], self.covariances], 1)
        distinct, which = both.unique(dim=0, return_inverse=True)
        weights = self.weights.new_zeros(len(distinct)).index_add_(0, which, self.weights)
        return Mixture(weights, distinct[:, 0].contiguous(), distinct[:, 1:].contiguous())


def blend(*parts: tuple[float, Mixture]) -> Mixture:
    """Return one mixture from pairs of a share and a mixture. The shares are normalised."""
    weights = torch.cat([share * mixture.weights for share, mixture in parts])
    means = torch.cat([mixture.means for _, mixture in parts])
    return Mixture(weights / weights.sum(), means, torch.cat([m.covariances for _, m in parts]))


def choose(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Return n indices, drawn with replacement in proportion to `weights`."""
    cumulative = weights.double().cumsum(0)
    uniform = cumulative.new_empty(n).uniform_(generator=generator) * cumulative[-1]
    return torch.searchsorted(cumulative, uniform).clamp_max_(len(weights) - 1)
