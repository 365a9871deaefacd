"""Rank tests of whether an emulator's draws can be told from the simulator's at the same θ.

Each real simulation is ranked among several draws of the emulator at its θ. If the emulator is
right, that rank is uniform for any feature of the data, whatever θ is.
"""

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.emulation.emulator import Emulator, LikelihoodFactor
from sbi_sabc.emulation.views import MaskedValues
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.scaling import some

_DRAWS = 11  # draws of the emulator for each real simulation
_VALUES = 10_000  # the most real values that a member is tested on, unless that leaves too few rows
_FEWEST_ROWS = 20  # with fewer held-out rows, no test is made
_FALSE_ALARMS = 0.01  # the probability of a false alarm, over all features together
_MOST_COLUMNS = 32  # the most columns that are tested one by one


def mismatch(emulator: Emulator, rows: Table, generator: torch.Generator) -> float:
    """Return how far the simulations `rows` are from the emulator's draws, in standard deviations.

    Each row is compared with draws of the member that held it out. Only the first part of the view
    is tested, on the first three members, or on one if the emulator is autoregressive. The features
    are the log likelihood and those of `_features`, and each is tested for a shift in location and
    in spread.

    The result is the largest shift, less what chance explains. It is zero if no feature tells the
    simulations from the draws, or if there are too few rows.
    """
    factor, drawn, likelihoods = emulator.factors[0], [], []
    for m in range(1 if emulator.is_sequential else min(emulator.members, 3)):
        held = rows[rows.folds == m]
        if not len(held):
            continue
        part = emulator.view(held.data, held.offsets)[0]
        free = held.free[:, None].expand(-1, part.present.shape[1], -1)[part.present]
        count = max(2 * _FEWEST_ROWS, min(_VALUES // part.values.shape[2], 1_000))
        free, real = some(free, count), some(part.values[part.present], count)
        if len(real):
            drawn.append(_among_draws(factor, m, free, real, generator))
            flat = MaskedValues.single(drawn[-1].flatten(0, 1))
            likelihoods.append(
                factor.own(m, free.repeat(1 + _DRAWS, 1), flat).view(-1, len(real), 1)
            )
    if sum(each.shape[1] for each in drawn) < _FEWEST_ROWS:
        return 0.0
    values, fits = torch.cat(drawn, 1), torch.cat(likelihoods, 1).cpu()
    z = _normal_scores(values[..., factor.conditions :], generator)
    scores = _normal_scores(torch.cat([fits.float(), _features(z)], 2), generator)
    squares = scores.square() - scores.square().mean(0)
    scores = torch.cat([scores, squares / squares.std()], 2)[0]
    noise_allowance = stats.norm.isf(_FALSE_ALARMS / 2 / scores.shape[1]) / math.sqrt(len(scores))
    return max(0.0, float(scores.mean(0).abs().max()) - noise_allowance)


def unexplained(emulator: Emulator, rows: Table, generator: torch.Generator) -> float:
    """Return the share of the emulator's noise variance that is really its own error.

    Simulations at one θ fall on the same side of the emulator's draws only to the extent that the
    emulator is wrong, so the share is estimated by the correlation of their normal scores. No other
    test shows this: an emulator that is too coarse for its simulator learns a noise that is wide
    enough to cover its error.

    Args:
        emulator: The emulator, whose first member is tested.
        rows: Simulations in which consecutive rows repeat their θ.
        generator: The source of the random draws.

    Returns:
        The estimate less three standard errors, but at least zero. It is also zero if fewer than
            five θ are repeated.
    """
    part = emulator.view(rows.data, rows.offsets)[0]
    has = part.present[:, 0]
    free, real = rows.free[has], part.values[has, 0]
    _, group, sizes = free.unique_consecutive(dim=0, return_inverse=True, return_counts=True)
    if (sizes > 1).sum() < 5:
        return 0.0
    factor = emulator.factors[0]
    values = _among_draws(factor, 0, free, real, generator)[..., factor.conditions :]
    z = _normal_scores(values, generator)[0].double()
    in_group = (group == torch.arange(len(sizes), device="cpu")[:, None]).double()[sizes > 1]
    pairs = (sizes * (sizes - 1))[sizes > 1]
    # For each repeated θ, the mean product of the scores of two different simulations.
    shares = ((in_group @ z).square() - in_group @ z.square()).mean(1) / pairs
    return max(0.0, float(shares.mean() - 3 * shares.std() / math.sqrt(len(shares))))


def _among_draws(
    factor: LikelihoodFactor, member: int, free: Tensor, real: Tensor, generator: torch.Generator
) -> Tensor:
    """Return the `real` values (n, D), followed by a member's draws at their θ (n, f).

    The result is (1 + `_DRAWS`, n, D).
    """
    drawn = factor.generate(member, free.repeat(_DRAWS, 1), real.repeat(_DRAWS, 1), generator)
    return torch.cat([real, drawn.to(real)]).unflatten(0, (-1, len(real)))


def _normal_scores(values: Tensor, generator: torch.Generator) -> Tensor:
    """Return the ranks along the first axis as normal quantiles, scaled to variance one.

    Ties are broken at random.
    """
    tie_breakers = torch.rand(values.shape, generator=generator, device="cpu").numpy()
    numbers, below = values.numpy(), np.zeros(values.shape, np.uint8)
    # Among so few values, counting the smaller ones is faster than sorting.
    for number, tie_breaker in zip(numbers, tie_breakers, strict=True):
        below += (number < numbers) | ((number == numbers) & (tie_breaker < tie_breakers))
    places = torch.arange(len(values), dtype=torch.float32, device="cpu")
    scale = torch.special.ndtri((places + 0.5) / len(values))
    return (scale / scale.square().mean().sqrt())[torch.from_numpy(below).long()]


def _features(z: Tensor) -> Tensor:
    """Return the features (..., F) that are tested, given the columns' normal scores (..., D).

    They are evenly spaced single columns, the mean and the mean square of all columns, and products
    of the scores and of their squares at lags 1 to 3. With more than 12 columns, the products at
    each lag are averaged, as in an autocorrelation.
    """
    size = z.shape[-1]
    few = z[..., :: math.ceil(size / _MOST_COLUMNS)]
    parts = [few, z.mean(-1, keepdim=True), z.square().mean(-1, keepdim=True)]
    centred = z.square() - 1
    for lag in (lag for lag in (1, 2, 3) if lag < size):
        for earlier in (z, centred):
            for later in (z, centred):
                products = earlier[..., :-lag] * later[..., lag:]
                parts.append(products if size <= 12 else products.mean(-1, keepdim=True))
    return torch.cat(parts, -1)
