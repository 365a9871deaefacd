"""Simulators that give the law of their data, and not a draw from it."""

import math

import torch
from torch import Tensor
from torch import distributions as td


def log_likelihood(law: td.Distribution, drawn: Tensor, rows: int, observed: Tensor) -> Tensor:
    """(rows,): of the trials `observed` (T, D), under the law from which `drawn` is a draw.

    Missing values are integrated out. Where the law does not allow that, the result is NaN.
    """
    while isinstance(law, td.Independent):
        law = law.base_dist
    observed = observed.to(drawn.device)[:, None].expand(-1, rows, -1).reshape(-1, *drawn.shape)
    is_seen = observed.isfinite()
    values = observed.where(is_seen, drawn).to(
        drawn.dtype if drawn.is_floating_point() else observed.dtype
    )
    if isinstance(law, td.MultivariateNormal) and not is_seen.all():
        return _marginal(law, values, is_seen).reshape(len(values), rows, -1).sum((0, 2))
    try:
        is_possible = law.support.check(values)  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError, ValueError):  # it declares no support
        is_possible = values.new_ones(values.shape[: values.ndim - len(law.event_shape)]) > 0
    each = is_possible.view(*is_possible.shape, *[1] * len(law.event_shape))
    terms = law.log_prob(values.where(each, drawn)).where(is_possible, -math.inf)
    is_seen = is_seen.reshape(*terms.shape, -1)
    terms = terms.nan_to_num(-math.inf, -math.inf, -math.inf).where(is_seen.all(-1), math.nan)
    return terms.where(is_seen.any(-1), 0).reshape(len(values), rows, -1).sum((0, 2))


def _marginal(law: td.MultivariateNormal, values: Tensor, is_seen: Tensor) -> Tensor:
    """A missing value becomes independent of the others, at its mean, with density one."""
    both = is_seen[..., None] & is_seen[..., None, :]
    covariance = law.covariance_matrix * both + torch.diag_embed(~is_seen / math.tau)
    return td.MultivariateNormal(law.loc, covariance).log_prob(values.where(is_seen, law.loc))
