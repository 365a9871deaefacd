"""Which statistics are more than independent noise."""

import torch
from scipy import stats
from torch import Tensor

_ROWS = 4_000
_MOST_STATISTICS = 64  # many weak statistics can matter together though each fails the test


def relevant(theta: Tensor, s: Tensor) -> Tensor:
    """(k,): False for the columns of s (n, k) that depend neither on θ nor on another column.

    Dropping such a column leaves the posterior as it is. With too few rows, none is dropped.
    """
    n, k = min(len(s), _ROWS), s.shape[1]
    everything = torch.ones(k, dtype=torch.bool, device="cpu")
    if n < 500 or not 1 < k <= _MOST_STATISTICS:
        return everything
    u, v = _ranks(theta[-n:]), _ranks(s[-n:])
    targets = torch.cat([v, v.square()], 1)
    targets = (targets - targets.mean(0)) / targets.std(0).clamp_min(1e-12) / (n - 1) ** 0.5

    generator = torch.Generator().manual_seed(0)
    waves = u.new_empty(u.shape[1] + 1, 24).normal_(generator=generator)
    phases = u @ waves[1:] * 4 / u.shape[1] ** 0.5 + 10 * waves[0]
    smooth = torch.cat([u, u.square()], 1)
    p = torch.ones(2 * k, dtype=torch.float64, device="cpu")
    for features in (smooth, torch.cat([smooth, phases.cos()], 1)):
        basis = torch.linalg.qr(features - features.mean(0)).Q
        explained = (basis.T @ targets).square().sum(0).numpy()
        p = p.minimum(torch.from_numpy(stats.chi2.sf(n * explained, basis.shape[1])))
    on_theta = (p < 5e-5).view(2, k).any(0)

    links = (targets.T @ targets).abs().view(2, k, 2, k).amax((0, 2)).fill_diagonal_(0)
    linked = links.amax(1) * n**0.5 > stats.norm.isf(2e-5 / k)
    found = on_theta | linked
    return found if found.any() else everything


def _ranks(x: Tensor) -> Tensor:
    """Each column's mid-ranks, scaled to (−1, 1)."""
    columns = x.T.contiguous()
    ordered = columns.sort(1).values
    both = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return both.T.double() / len(x) - 1
