"""The likelihood of the observation, for simulators that return a distribution of their data."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from sbi_sabc.simulation.laws import has_library_density, log_density


def is_law(output: Any) -> bool:
    """Return whether a simulator's output is a distribution: it has `sample` and `log_prob`."""
    return callable(getattr(output, "sample", None)) and callable(getattr(output, "log_prob", None))


def log_likelihood(law: Any, drawn: Any, rows: int, observed: Tensor) -> Tensor:
    """Return the log likelihood (rows,) of the observation, for each row of θ in one call.

    Missing values are integrated out. Where the law does not allow that, or has no density for
    each row, the result is NaN, and the run learns from the draws alone.

    Args:
        law: What the simulator returned.
        drawn: One draw from it, which holds the data of all the rows.
        rows: The number of rows of θ.
        observed: (T, D), the flattened trials, with NaN where a value is missing.
    """
    unknown = observed.new_full((rows,), math.nan)
    is_numpy = isinstance(drawn, np.ndarray | np.generic | float | int)
    if not (is_numpy or isinstance(drawn, Tensor)) or is_point_mass(law):
        return unknown
    drawn = torch.as_tensor(drawn, device="cpu") if is_numpy else drawn
    while isinstance(law, td.Independent):
        law = law.base_dist

    # From here on, each trial has the shape of the draw, and the draw fills its gaps.
    observed = observed.to(drawn.device)[:, None].expand(-1, rows, -1).reshape(-1, *drawn.shape)
    is_seen = observed.isfinite()
    dtype = drawn.dtype if drawn.is_floating_point() else observed.dtype
    values = observed.where(is_seen, drawn).to(dtype)
    if isinstance(law, td.MultivariateNormal) and not is_seen.all():
        terms = _log_density_of_seen(law, values, is_seen)
        return terms.reshape(len(values), rows, -1).sum((0, 2))
    try:
        terms = _log_densities(law, values, drawn, is_numpy)
    except NotImplementedError:  # a distribution that can only be drawn from
        return unknown
    if terms[0].numel() % rows or drawn.numel() % terms[0].numel():  # summed over the rows
        return unknown

    terms = terms.nan_to_num(-math.inf, -math.inf, -math.inf).reshape(len(values), rows, -1)
    is_seen = is_seen.reshape(*terms.shape, -1)  # the last axis has the values of one term
    terms = terms.where(is_seen.all(-1), math.nan)
    return terms.where(is_seen.any(-1), 0).sum((0, 2))


def is_point_mass(law: Any) -> bool:
    """Return whether the law is Pyro's `Delta`, which only wraps a value and has no density."""
    while hasattr(law, "base_dist"):
        law = law.base_dist
    return type(law).__module__ == "pyro.distributions.delta"


def _log_densities(law: Any, values: Tensor, drawn: Tensor, is_numpy: bool) -> Tensor:
    """Return the terms (T, ...) of the log density of the trials `values` (T, *drawn.shape).

    A user's own `log_prob` need not broadcast, so it gets one trial at a time, in the form in which
    its `sample` gave the draw.
    """
    if has_library_density(law):
        return log_density(law, values, drawn)
    if isinstance(law, td.Distribution) and not is_numpy:
        return torch.stack([log_density(law, trial, drawn) for trial in values])
    with np.errstate(all="ignore"):
        terms = [law.log_prob(trial.numpy() if is_numpy else trial) for trial in values]
    return torch.stack([torch.as_tensor(term, device=values.device) for term in terms])


def _log_density_of_seen(law: td.MultivariateNormal, values: Tensor, is_seen: Tensor) -> Tensor:
    """Return the marginal log density of the values that are not missing.

    Each missing value is made independent of the others and put at its mean, with the variance
    1 / 2π, at which its density is one.
    """
    both = is_seen[..., None] & is_seen[..., None, :]
    covariance = law.covariance_matrix * both + torch.diag_embed(~is_seen / math.tau)
    return td.MultivariateNormal(law.loc, covariance).log_prob(values.where(is_seen, law.loc))
