"""Which columns are more than noise."""

import torch
from scipy import stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from sbi_sabc.statistics.ordering import ranks

_ROWS = 4_000
_FEWEST_ROWS = 400  # with fewer, a column that matters would too often pass for noise
_MOST_COLUMNS = 256  # beyond, many weak columns can matter together though each fails the test
_FALSE_FIND = 2e-4  # the chance that any column of noise is taken to depend on θ
_FALSE_LINK = 1e-4  # and that it is taken to depend on another column


def relevant(theta: Tensor, s: Tensor) -> Tensor:
    """(k,): False for the columns of s (n, k) with no link to θ, direct or through other columns.

    Dropping them leaves the posterior as it is. With too few rows, none is dropped.
    """
    k, everything = s.shape[1], torch.ones(s.shape[1], dtype=torch.bool, device="cpu")
    if len(s) < _FEWEST_ROWS or not 1 < k <= _MOST_COLUMNS:
        return everything
    targets = _targets(s[-_ROWS:])
    p = dependence(theta, s)
    on_theta = p < _FALSE_FIND / k
    links = (targets.T @ targets).abs().view(2, k, 2, k).amax((0, 2)) * len(targets) ** 0.5
    # Only links to a column that depends on θ, and those among the others, can join them to it.
    groups = connected_components((links > stats.norm.isf(_FALSE_LINK / 8 / k**2)).numpy())[1]
    groups = torch.from_numpy(groups)
    found = torch.isin(groups, groups[on_theta])
    others = p[~found]
    has_weak_signal = len(others) and stats.combine_pvalues(others.numpy()).pvalue < _FALSE_FIND
    return found if found.any() and not has_weak_signal else everything


def dependence(theta: Tensor, s: Tensor) -> Tensor:
    """(k,): p-values for each column's location and spread being independent of θ."""
    u, targets = ranks(theta[-_ROWS:]), _targets(s[-_ROWS:])
    waves = u.new_empty(u.shape[1] + 1, 24).normal_(generator=torch.Generator().manual_seed(0))
    phases = u @ waves[1:] * 4 / u.shape[1] ** 0.5 + 10 * waves[0]
    smooth, p = torch.cat([u, u.square()], 1), []
    for features in (smooth, torch.cat([smooth, phases.cos()], 1)):
        basis = torch.linalg.qr(features - features.mean(0)).Q
        explained = (basis.T @ targets).square().sum(0).numpy()
        p.append(torch.from_numpy(stats.chi2.sf(len(u) * explained, basis.shape[1])))
    return (4 * torch.cat(p).view(4, -1).amin(0)).clamp(1e-300, 1)


def _targets(s: Tensor) -> Tensor:
    """The ranks and their squares, as centred columns of length one."""
    v = ranks(s)
    targets = torch.cat([v, v.square()], 1)
    targets = targets - targets.mean(0)
    return targets / targets.norm(dim=0).clamp_min(1e-9)
