"""The likelihood of the observation, for simulators that return a distribution of their data."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import pad

from sbi_sabc.simulation.autoregressive import NormalAR1
from sbi_sabc.simulation.deviance import covariance_of_seen, residuals_and_scales
from sbi_sabc.simulation.laws import has_library_density, log_density

_MOST_RESIDUALS = 10_000  # of a larger observation, a row keeps only the log likelihood


def is_law(output: Any) -> bool:
    """Return whether a simulator's output is a distribution: it has `sample` and `log_prob`."""
    return callable(getattr(output, "sample", None)) and callable(getattr(output, "log_prob", None))


def fit_width(observed: Any) -> int:
    """Return the number of columns that `fit_of` gives for these trials (T, D)."""
    count = observed.shape[0] * observed.shape[-1]
    return 2 * count + 1 if count <= _MOST_RESIDUALS else 1


def fit_of(law: Any, drawn: Any, rows: int, observed: Tensor) -> Tensor:
    """Return all that a table keeps of how a law fits the observation, for `Problem.rows`.

    The arguments are those of `log_likelihood`.

    Returns:
        (rows, `fit_width`). The last column is the log likelihood. Before it stand a residual for
        each observed value and then a log scale for each, as `deviance` defines them. They are
        zero for a missing value, and NaN if the law is of no known family.
    """
    fit = without_residuals(log_likelihood(law, drawn, rows, observed).detach(), observed)
    if fit.shape[1] > 1 and isinstance(drawn, Tensor) and not fit[:, -1].isnan().all():
        values, is_seen = _like_the_draw(observed, drawn, rows)
        if parts := residuals_and_scales(law, values, is_seen):
            both = torch.stack([part.detach().to(fit).where(is_seen, 0) for part in parts])
            fit[:, :-1] = both.reshape(2 * len(values), rows, -1).transpose(0, 1).flatten(1)
    return fit


def without_residuals(log_likelihoods: Tensor, observed: Tensor) -> Tensor:
    """Return what `fit_of` would, where only the log likelihoods (n,) are known."""
    return pad(log_likelihoods.double()[:, None], (fit_width(observed) - 1, 0), value=math.nan)


def log_likelihood(law: Any, drawn: Any, rows: int, observed: Tensor) -> Tensor:
    """Return the log likelihood (rows,) of the observation, for each row of θ in one call.

    Missing values are integrated out. Where the law does not allow that, or has no density for
    each row, the result is NaN, and the run learns from the draws alone.

    Args:
        law: What the simulator returned.
        drawn: One draw from it, which holds the data of all the rows.
        rows: The number of rows of θ.
        observed: (T, D), the flattened trials, with NaN where a value is missing. It is
            (T, rows, D) if the rows have different ones.
    """
    unknown = observed.new_full((rows,), math.nan)
    is_numpy = isinstance(drawn, np.ndarray | np.generic | float | int)
    if not (is_numpy or isinstance(drawn, Tensor)) or is_point_mass(law):
        return unknown
    drawn = torch.as_tensor(drawn, device="cpu") if is_numpy else drawn
    while isinstance(law, td.Independent):
        law = law.base_dist

    values, is_seen = _like_the_draw(observed, drawn, rows)
    if isinstance(law, td.MultivariateNormal | NormalAR1) and not is_seen.all():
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


def _like_the_draw(observed: Tensor, drawn: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """Return the trials (T, *drawn.shape), with the draw in their gaps, and a mask of the rest."""
    observed = observed.to(drawn.device).reshape(len(observed), -1, observed.shape[-1])
    observed = observed.expand(-1, rows, -1).reshape(-1, *drawn.shape)
    is_seen = observed.isfinite()
    dtype = drawn.dtype if drawn.is_floating_point() else observed.dtype
    return observed.where(is_seen, drawn).to(dtype), is_seen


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


def _log_density_of_seen(law: Any, values: Tensor, is_seen: Tensor) -> Tensor:
    """Return the marginal log density of the values that are not missing, under a normal law."""
    if isinstance(law, NormalAR1):
        return law.log_prob(values.where(is_seen, math.nan)).nan_to_num(-math.inf, neginf=-math.inf)
    marginal = td.MultivariateNormal(law.loc, covariance_of_seen(law, is_seen))
    return marginal.log_prob(values.where(is_seen, law.loc))
