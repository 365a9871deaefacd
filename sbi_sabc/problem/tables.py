"""Ways in which appended rows fall short of independent simulations from the prior."""

import math
from itertools import combinations, combinations_with_replacement

import torch
from scipy.spatial import KDTree
from torch import Tensor

from sbi_sabc.simulation.table import FOLDS, finite_rows

_FEWEST_GROUPS = 5  # of rows with one θ, from which on equal data in all of them are no chance
_BINS, _PAIRED_BINS, _MOST_PAIRED = 20, 5, 12
_MOST_UNCOVERED = 0.1  # of the prior's mass
_COVERED_BY_CHANCE = 0.5  # of the prior's mass on the rows' θ, from which on θ repeats by chance

# The search for noise: local polynomials are fitted around the closest pairs of rows.
_PAIRS, _SEARCHED_COLUMNS = 32, 64
_HIGHEST_DEGREE, _MOST_TERMS = 6, 130
_ROUNDING = 4 * 2.0**-24  # of a column's sd: what a few operations in float32 leave
_FAINTEST_NOISE = 1e-3  # of a column's sd: a larger difference within a pair is taken for noise
_SMOOTH = 0.25  # the most that residuals differ within a pair, over their size; noise gives 1


def copies(theta: Tensor, x: Tensor) -> Tensor:
    """Return a mask (n,) of the rows that repeat an earlier one, unless chance explains that."""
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


def repeat_groups(theta: Tensor, prior_draws: Tensor) -> Tensor:
    """Return a number (n,) for each row, which is the same for rows that were made with one θ.

    Such rows are not independent: they may share a costly run and differ only in added noise.
    But if the rows hold most of the values that a discrete prior draws, θ repeats by chance, and
    every row gets a number of its own.

    Args:
        theta: (n, d).
        prior_draws: (m, d). Parameters that were drawn from the prior.
    """
    both = torch.cat([theta.double(), prior_draws.double()])
    groups, drawn = both.unique(dim=0, return_inverse=True)[1].split([len(theta), len(prior_draws)])
    if torch.isin(drawn, groups).double().mean() >= _COVERED_BY_CHANCE:
        return torch.arange(len(theta), device="cpu")
    return groups


def earlier_repeats(groups: Tensor) -> Tensor:
    """Return for each row (n,) how many earlier rows are in its group."""
    ordered, order = groups.sort(stable=True)
    counts = torch.arange(len(groups), device="cpu") - torch.searchsorted(ordered, ordered)
    return torch.empty_like(counts).scatter_(0, order, counts)


def shared_folds(groups: Tensor, folds: Tensor, tickets: Tensor) -> Tensor:
    """Return folds (n,) in which the rows of each group stay together.

    A row that is alone in its group keeps its fold. The other groups are dealt out among the folds
    in turn, so that each fold gets its share even of a few. The largest go first, and those of one
    size go in the random order of their `tickets`.
    """
    sizes = groups.bincount()
    shuffled = tickets.new_zeros(len(sizes)).index_add_(0, groups, tickets) % 1
    turns = (sizes + shuffled).argsort(descending=True).argsort()
    return (turns % FOLDS)[groups].where(sizes[groups] > 1, folds)


def lacks_noise(theta: Tensor, x: Tensor) -> bool:
    """Return whether x (n, D) is a smooth function of θ (n, d), with no noise of its own.

    A polynomial is fitted around each of the closest pairs of rows. Noise, however faint, makes
    the two residuals of a pair differ by about their own size. Without noise they are nearly equal,
    or as small as rounding. A curved function of more than two parameters seldom has rows
    close enough together to show this, and then passes for noisy.
    """
    rows, precision = finite_rows(x).nonzero()[:, 0], torch.finfo(x.dtype).eps
    theta, x = theta[rows].double(), x[rows, :: max(1, x.shape[1] // _SEARCHED_COLUMNS)].double()
    if len(rows) < 4 * _PAIRS:
        return False
    theta, x = (z[:, z.std(0) > 0] for z in (theta, x))
    is_continuous = any(len(column.unique()) > 0.9 * len(x) for column in x.T)
    terms = min(_MOST_TERMS, len(x) // 6)
    d = theta.shape[1]
    degrees = [p for p in range(1, _HIGHEST_DEGREE + 1) if math.comb(d + p, p) <= terms]
    if not (is_continuous and d and degrees):
        return False
    first, second = _residuals_of_pairs(theta / theta.std(0), x, degrees[-1])
    difference = ((first - second).abs() / 2**0.5).quantile(0.75, 0)
    size = first.abs().quantile(0.75, 0)
    is_rounding = difference <= _ROUNDING * x.std(0) + precision * x.abs().median(0).values
    is_smooth = (difference < _SMOOTH * size) & (difference < _FAINTEST_NOISE * x.std(0))
    return bool((is_rounding | is_smooth).all())


def _residuals_of_pairs(theta: Tensor, x: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """Return the residuals (pairs, D) of both rows of each of the closest pairs.

    They are those from a polynomial in θ of this degree, fitted to the rows around the pair.
    """
    d, tree = theta.shape[1], KDTree(theta.numpy())
    gaps = torch.from_numpy(tree.query(theta.numpy(), 2)[0][:, 1])
    centres = theta[gaps.argsort(stable=True)[: 2 * _PAIRS : 2]]  # each pair comes twice
    near = torch.from_numpy(tree.query(centres.numpy(), 3 * math.comb(d + degree, d) + 2)[1])
    local = theta[near] - centres[:, None]
    local = local / local.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    factors = torch.cat([torch.ones_like(local[..., :1]), local], 2)
    products = combinations_with_replacement(range(d + 1), degree)
    design = torch.stack([factors[..., list(each)].prod(2) for each in products], 2)
    fit = torch.linalg.lstsq(design[:, 2:], x[near[:, 2:]], driver="gelsd").solution
    first, second = (x[near[:, :2]] - design[:, :2] @ fit).unbind(1)
    return first, second


def uncovered(free: Tensor, prior_draws: Tensor) -> float:
    """Return the share of the prior in which no row lies, or zero if that is small.

    It is judged from histograms of single parameters and of pairs.

    Args:
        free: (n, f). The rows' θ in free coordinates.
        prior_draws: (m, f). Draws from the prior, in the same coordinates.
    """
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
