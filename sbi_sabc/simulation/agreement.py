"""A test of whether a few new simulations follow the same law as many stored ones.

Half of the stored rows predict x from θ by local linear regression. The residuals of the other
half show what is usual. A few rows of that half, chosen at random, are simulated again. If the
simulator is the same, their residuals have uniform ranks among the rest, however poor the
regression is. The ranks are combined by Fisher's method and by their sum.
"""

from collections.abc import Callable

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.simulation.table import finite_rows

_LEVEL = 1e-4  # the most that the same simulator is taken for another
_MOST_RANKED, _MOST_NEIGHBOURS, _MOST_COLUMNS = 2_000, 10_000, 64
_FEWEST_ROWS = 8
_CHUNK = 200  # local regressions that are held in memory at a time


def agrees_with_stored(
    theta: Tensor,
    x: Tensor,
    simulate: Callable[[Tensor], Tensor],
    count: int,
    generator: torch.Generator,
) -> bool:
    """Return False if new simulations show that the stored ones came from another simulator.

    Args:
        theta: (n, d), the stored parameters.
        x: (n, ...), the stored data, with NaN or infinity where a simulation failed.
        simulate: Gives new data (m, ...) for some rows (m, d) of `theta`.
        count: The most rows to simulate.
        generator: Chooses those rows.
    """
    if count < 1 or len(x) < _FEWEST_ROWS:
        return True
    order = torch.randperm(len(x), generator=generator, device="cpu")
    size = min(len(x) // 2, _MOST_RANKED)
    ranked, known = order[:size], order[size : size + _MOST_NEIGHBOURS]
    count = min(count, size // 2)
    new = simulate(theta[ranked[:count]])
    if new[0].numel() != x[0].numel():
        return False
    values = torch.cat([_columns(new), _columns(x[ranked[count:]])])
    residuals = _residuals(
        theta[known].double(), _columns(x[known]), theta[ranked].double(), values
    )

    # Half of the level goes to the size of the residuals as a whole, and half to single columns.
    overall = residuals.square().sum(1, keepdim=True)
    single = torch.cat([residuals, residuals.abs(), residuals.sum(1, keepdim=True)], 1)
    return all(_p_value(scores, count, generator) > _LEVEL / 2 for scores in (overall, single))


def _columns(x: Tensor) -> Tensor:
    """Return evenly spaced columns of x, and a last one that is 1 where the simulation failed."""
    flat = x.reshape(len(x), -1)
    step = -(-flat.shape[1] // _MOST_COLUMNS)
    return torch.cat([flat[:, ::step].double(), ~finite_rows(flat)[:, None]], 1)


def _residuals(known_theta: Tensor, known_x: Tensor, theta: Tensor, x: Tensor) -> Tensor:
    """Return how far each x lies from what its nearest known rows predict, in their local sds."""
    centre = known_x.where(known_x.isfinite(), torch.nan).nanmedian(0).values.nan_to_num(0)
    known_x, is_valid = (known_x - centre).nan_to_num(0, 0, 0), x.isfinite()
    spread = known_x.std(0)
    # Differences below this are rounding, as between two kinds of processor.
    least_sd = (1e-4 * spread).where(spread > 0, 1e-3 * centre.abs()).clamp_min(1e-100)

    middle = known_theta.median(0).values
    scale = (known_theta - middle).abs().mean(0).clamp_min(1e-100)
    known_theta, theta = (known_theta - middle) / scale, (theta - middle) / scale
    d = theta.shape[1]
    neighbours = min(len(known_theta), max(48, 4 * (d + 1)))
    ridge = 1e-6 * torch.eye(d + 1, dtype=torch.float64, device="cpu")

    parts = []
    for points, values in zip(theta.split(_CHUNK), (x - centre).split(_CHUNK), strict=True):
        nearest = torch.cdist(points, known_theta).topk(neighbours, largest=False).indices
        offsets = known_theta[nearest] - points[:, None]
        offsets = offsets / offsets.abs().amax(1, keepdim=True).clamp_min(1e-100)
        design = torch.cat([torch.ones_like(offsets[..., :1]), offsets], 2)
        targets = known_x[nearest]
        weights = torch.linalg.solve(design.mT @ design + ridge, design.mT @ targets)
        sd = (targets - design @ weights).std(1).maximum(least_sd)
        parts.append((values - weights[:, 0]) / sd)
    return torch.cat(parts).where(is_valid, 0).round(decimals=2)


def _p_value(scores: Tensor, count: int, generator: torch.Generator) -> float:
    """Return the p-value that the first `count` rows rank unusually high or low in any column."""
    shuffled = torch.randperm(len(scores), generator=generator, device="cpu")  # breaks ties
    ranks = scores[shuffled].argsort(dim=0, stable=True).argsort(0)[shuffled < count].double()
    tails = torch.cat([ranks + 1, len(scores) - ranks], 1) / len(scores)
    by_fisher = stats.gamma.sf(float(-tails.log().sum(0).min()), count)
    # Fisher's method is the sharper for a few rows among many, and the sum of ranks otherwise.
    others = len(scores) - count
    rank_sum_sd = (count * others * (len(scores) + 1) / 12) ** 0.5
    excess = (ranks.sum(0) - count * (len(scores) - 1) / 2).abs().max()
    by_rank_sum = stats.norm.sf(float(excess) / rank_sum_sd)
    return 2 * tails.shape[1] * float(min(by_fisher, by_rank_sum))
