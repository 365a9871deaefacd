"""What can be amiss with a table that passes for independent draws from the prior."""

from itertools import combinations

import torch
from torch import Tensor

_FEWEST_GROUPS = 5  # of rows with one θ, from which on equal data in all of them are no chance
_BINS, _PAIRED_BINS, _MOST_PAIRED = 20, 5, 12
_MOST_UNCOVERED = 0.1  # of the prior's mass


def copies(theta: Tensor, x: Tensor) -> Tensor:
    """(n,): the rows that repeat an earlier one, unless chance can explain that."""
    none = torch.zeros(len(x), dtype=torch.bool, device="cpu")
    group = theta.unique(dim=0, return_inverse=True)[1]
    repeated = (group.bincount()[group] > 1).nonzero()[:, 0]
    if not len(repeated):
        return none
    values = x[repeated].reshape(len(repeated), -1)
    is_valid, values = values.isfinite().any(1), values.nan_to_num(0, 0, 0).double()
    both = torch.cat([group[repeated, None].double(), values], 1)
    distinct, which = both.unique(dim=0, return_inverse=True)
    first = torch.full_like(distinct[:, 0], len(x), dtype=torch.long).scatter_reduce_(
        0, which, repeated, "amin"
    )
    is_copy = (repeated != first[which]) & is_valid
    # Discrete data repeat by chance, but not in every group. Others seldom share a single value.
    groups = len(group[repeated].unique())
    is_whole = (
        groups >= _FEWEST_GROUPS and len(distinct) <= 1.02 * groups and bool((theta % 1).any())
    )
    is_continuous = max(len(column.unique()) for column in distinct.T[1:65]) > max(
        0.9 * len(distinct), 10
    )
    none[repeated] = is_copy if is_whole or is_continuous else False
    return none


def uncovered(free: Tensor, prior_draws: Tensor) -> float:
    """The share of the prior in which no row lies, as far as single parameters and pairs show it;
    zero if it is small."""
    ordered = prior_draws.T.double().sort(1).values.contiguous()
    places = [
        torch.searchsorted(ordered, z.T.double().contiguous()).clamp_max(len(prior_draws) - 1)
        for z in (free, prior_draws)
    ]
    cells = [tuple(z[j] * _BINS // len(prior_draws) for z in places) for j in range(len(ordered))]
    for i, j in combinations(range(min(len(ordered), _MOST_PAIRED)), 2):
        coarse = ((z[[i, j]] * _PAIRED_BINS // len(prior_draws)) for z in places)
        cells.append(tuple(a * _PAIRED_BINS + b for a, b in coarse))
    share = max(float((~torch.isin(own, rows)).double().mean()) for rows, own in cells)
    return share if share > _MOST_UNCOVERED else 0.0
