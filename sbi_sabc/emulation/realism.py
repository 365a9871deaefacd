"""Whether an emulator's draws can be told from the simulator's at the same θ.

Each real row is put among several draws. If the emulator is right, the row's rank in any feature
is uniform, whatever θ is.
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

_DRAWS = 11  # for each real row
_VALUES = 10_000  # real ones that a member is tested on at most, unless they are too few rows
_FEWEST_ROWS = 20
_FALSE_ALARMS = 0.01  # over all features
_MOST_COLUMNS = 32  # that are tested singly and in pairs


def mismatch(emulator: Emulator, rows: Table, generator: torch.Generator) -> float:
    """How far the `rows` lie from the draws of the members that held them out, in the feature
    where they lie furthest: in sds, less what chance explains. Zero if none tells them apart."""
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
    values, fits = torch.cat(drawn, 1), torch.cat(likelihoods, 1)
    z = _normal_scores(values[..., factor.conditions :], generator)
    scores = _normal_scores(torch.cat([fits.float(), _features(z)], 2), generator)
    squares = scores.square() - scores.square().mean(0)
    scores = torch.cat([scores, squares / squares.std()], 2)[0]
    chance = stats.norm.isf(_FALSE_ALARMS / 2 / scores.shape[1]) / math.sqrt(len(scores))
    return max(0.0, float(scores.mean(0).abs().max()) - chance)


def unexplained(emulator: Emulator, rows: Table, generator: torch.Generator) -> float:
    """The share of the emulator's noise that is really its error, from `rows` that repeat their θ;
    less two standard errors.

    Simulations at one θ lie on the same side of the emulator's draws only as far as it is wrong.
    An emulator that is too coarse for its simulator hides this from every other test, by a noise
    that is wide enough to cover the error.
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
    members = (group == torch.arange(len(sizes), device="cpu")[:, None]).double()[sizes > 1]
    pairs = (sizes * (sizes - 1))[sizes > 1]
    shares = ((members @ z).square() - members @ z.square()).mean(1) / pairs
    return max(0.0, float(shares.mean() - 2 * shares.std() / math.sqrt(len(shares))))


def _among_draws(
    factor: LikelihoodFactor, member: int, free: Tensor, real: Tensor, generator: torch.Generator
) -> Tensor:
    """(1 + draws, n, D): the real values first."""
    drawn = factor.generate(member, free.repeat(_DRAWS, 1), real.repeat(_DRAWS, 1), generator)
    return torch.cat([real, drawn.to(real)]).unflatten(0, (-1, len(real)))


def _normal_scores(values: Tensor, generator: torch.Generator) -> Tensor:
    """Ranks along the first axis, with ties broken by lot, on a normal scale of variance one."""
    lots = torch.rand(values.shape, generator=generator, device="cpu").numpy()
    numbers, below = values.numpy(), np.zeros(values.shape, np.uint8)
    for number, lot in zip(numbers, lots, strict=True):  # among so few, counting beats sorting
        below += (number < numbers) | ((number == numbers) & (lot < lots))
    places = torch.arange(len(values), dtype=torch.float32, device="cpu")
    scale = torch.special.ndtri((places + 0.5) / len(values))
    return (scale / scale.square().mean().sqrt())[torch.from_numpy(below).long()]


def _features(z: Tensor) -> Tensor:
    """(..., F) for scores (..., D): columns, pairs, and the memory of their sequence."""
    size = z.shape[-1]
    few = z[..., :: -(-size // _MOST_COLUMNS)]
    parts = [few, z.mean(-1, keepdim=True), z.square().mean(-1, keepdim=True)]
    centred = z.square() - 1
    for lag in (lag for lag in (1, 2, 3) if lag < size):
        for earlier in (z, centred):
            for later in (z, centred):
                products = earlier[..., :-lag] * later[..., lag:]
                parts.append(products if size <= 12 else products.mean(-1, keepdim=True))
    return torch.cat(parts, -1)
