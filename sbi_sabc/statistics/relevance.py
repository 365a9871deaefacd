"""Tests for which columns of the data carry information about θ."""

import torch
from scipy import stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from sbi_sabc.statistics.ordering import ranks

_ROWS = 4_000
_FEWEST_ROWS = 400  # with fewer, a column that matters would too often pass for noise
_MOST_COLUMNS = 256  # beyond, many weak columns can matter together though each fails the test
_DEPENDENCE_LEVEL = 2e-4  # the chance that any column of noise is taken to depend on θ
_LINK_LEVEL = 1e-4  # and that it is taken to depend on another column


def relevant(theta: Tensor, s: Tensor) -> Tensor:
    """Return a mask (k,) of the columns of s (n, k) that may say something about θ (n, d).

    A column is kept if it depends on θ, or on another column that is kept. Dropping the others
    leaves the posterior as it is. With too few rows or too many columns to tell, all are kept.
    """
    k, everything = s.shape[1], torch.ones(s.shape[1], dtype=torch.bool, device="cpu")
    if len(s) < _FEWEST_ROWS or not 1 < k <= _MOST_COLUMNS:
        return everything
    targets = _rank_scores(s[-_ROWS:])
    p = dependence(theta, s)
    on_theta = p < _DEPENDENCE_LEVEL / k
    links = (targets.T @ targets).abs().view(2, k, 2, k).amax((0, 2)) * len(targets) ** 0.5
    # Only links to a column that depends on θ, and those among the others, can join them to it.
    groups = connected_components((links > stats.norm.isf(_LINK_LEVEL / 8 / k**2)).numpy())[1]
    groups = torch.from_numpy(groups)
    found = torch.isin(groups, groups[on_theta])
    others = p[~found]
    has_weak_signal = (
        len(others) and stats.combine_pvalues(others.numpy()).pvalue < _DEPENDENCE_LEVEL
    )
    return found if found.any() and not has_weak_signal else everything


def dependence(theta: Tensor, s: Tensor) -> Tensor:
    """Return a p-value (k,) for each column of s (n, k) being independent of θ (n, d).

    The column's ranks and their squares are regressed on quadratic and on random Fourier features
    of the ranks of θ. That finds changes both in its location and in its spread.
    """
    u, targets = ranks(theta[-_ROWS:]), _rank_scores(s[-_ROWS:])
    waves = u.new_empty(u.shape[1] + 1, 24).normal_(generator=torch.Generator().manual_seed(0))
    phases = u @ waves[1:] * 4 / u.shape[1] ** 0.5 + 10 * waves[0]
    smooth, p = torch.cat([u, u.square()], 1), []
    for features in (smooth, torch.cat([smooth, phases.cos()], 1)):
        basis = torch.linalg.qr(features - features.mean(0)).Q
        explained = (basis.T @ targets).square().sum(0).numpy()
        p.append(torch.from_numpy(stats.chi2.sf(len(u) * explained, basis.shape[1])))
    return (4 * torch.cat(p).view(4, -1).amin(0)).clamp(1e-300, 1)


def _rank_scores(s: Tensor) -> Tensor:
    """Return the ranks of s (n, k) and their squares, as centred unit vectors (n, 2k)."""
    v = ranks(s)
    targets = torch.cat([v, v.square()], 1)
    targets = targets - targets.mean(0)
    return targets / targets.norm(dim=0).clamp_min(1e-9)
