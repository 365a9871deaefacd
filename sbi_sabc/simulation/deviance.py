"""A law's parameters in one form for all laws: a residual and a scale for each observed value.

    log likelihood = remainder − Σ_j ((residual_j / scale_j)² / 2 + log scale_j)

For a normal law these are x − loc and the sd, and the remainder is a constant. Correlated normal
laws give their innovations. Other laws give the deviance residuals of generalised linear models,
and their remainder depends at most on a parameter of shape. All three vary far more simply with θ
than the likelihood does.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.special import xlogy

from sbi_sabc.simulation.autoregressive import NormalAR1
from sbi_sabc.simulation.laws import untransformed


def residuals_and_scales(law: Any, values: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the residuals and the log scales, or None if the law is of no known family.

    Args:
        law: What the simulator returned.
        values: (T, ...), the observed trials, each in the shape of a draw.
        is_seen: Which of them are not missing.
    """
    if isinstance(law, td.Independent):
        return residuals_and_scales(law.base_dist, values, is_seen)
    if isinstance(law, td.TransformedDistribution):
        inner = untransformed(law, values)
        is_alike = inner.shape == values.shape
        return residuals_and_scales(law.base_dist, inner, is_seen) if is_alike else None
    if isinstance(law, td.Normal):
        return values - law.loc, law.scale.log()
    if isinstance(law, NormalAR1):
        return law.innovations(values.where(is_seen, math.nan))
    if isinstance(law, td.MultivariateNormal | td.LowRankMultivariateNormal):
        return _innovations(law, values, is_seen)
    if (found := _deviance(law, values.double())) is None:
        return None
    centre, deviance, scale = found
    return (values - centre).sign() * deviance.clamp_min(0).sqrt(), scale.log()


def covariance_of_seen(law: Any, is_seen: Tensor) -> Tensor:
    """Return a normal law's covariance, with each missing value independent of the others.

    Such a value has the variance 1 / 2π, at which the density at its mean is one.
    """
    both = is_seen[..., None] & is_seen[..., None, :]
    return law.covariance_matrix * both + torch.diag_embed(~is_seen / math.tau)


def _innovations(law: Any, values: Tensor, is_seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return each value less its mean given the earlier ones, and the log sd of that."""
    factor = law.scale_tril
    if not is_seen.all():
        factor = torch.linalg.cholesky_ex(covariance_of_seen(law, is_seen)).L
    errors = (values - law.loc).where(is_seen, 0).to(factor)
    sds = factor.diagonal(0, -2, -1)
    if not any(factor.stride()[:-2]):  # all rows share one covariance, which is not copied
        shared = factor[(0,) * (factor.ndim - 2)]
        rows = errors.reshape(-1, len(shared))
        scores = torch.linalg.solve_triangular(shared.T, rows, upper=True, left=False)
    else:
        scores = torch.linalg.solve_triangular(factor, errors[..., None], upper=False)
    return scores.reshape(errors.shape) * sds, sds.log()


def _deviance(law: Any, x: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """Return the law's centre, the squared residuals of x, and their scale."""
    one = x.new_ones(())
    if isinstance(law, td.StudentT | td.Cauchy):
        df = getattr(law, "df", 1.0)
        tails = (df + 1) * (((x - law.loc) / law.scale).square() / df).log1p()
        return law.loc, tails * law.scale**2, law.scale
    if isinstance(law, td.Laplace):
        return law.loc, 2 * (x - law.loc).abs() * law.scale, law.scale
    if isinstance(law, td.Gamma | td.Exponential):
        ratio = x / law.mean
        return law.mean, 2 * (ratio - 1 - ratio.log()), getattr(law, "concentration", one) ** -0.5
    if isinstance(law, td.Poisson):
        return law.mean, 2 * (_divergence(x, law.mean) - x + law.mean), one
    if isinstance(law, td.Binomial | td.Bernoulli):
        total, logits = getattr(law, "total_count", one), law.logits.double()
        successes, failures = total * logits.sigmoid(), total * (-logits).sigmoid()
        return successes, 2 * (_divergence(x, successes) + _divergence(total - x, failures)), one
    if isinstance(law, td.NegativeBinomial):
        mean, size = law.mean.double(), law.total_count
        return mean, 2 * (_divergence(x, mean) - _divergence(x + size, mean + size)), one
    return None


def _divergence(count: Tensor, expected: Tensor) -> Tensor:
    """Return count × log(count / expected), which is zero for a count of zero."""
    return xlogy(count, count) - xlogy(count, expected.double())
