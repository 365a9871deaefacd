"""A test of an imputer on simulations that it has not seen, whose missing values are known."""

import math

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.prediction.imputer import Imputer
from sbi_sabc.simulation.table import Table

_DRAWS = 9  # for each simulation
_FALSE_ALARMS = 0.002  # over all values
# What is tolerated beyond chance: a shift of 0.3 sds, or an sd that is about 20% off.
_MOST_SHIFT, _MOST_EXCESS_SQUARE = 0.3, 0.25


def is_calibrated(
    imputer: Imputer, held: Table, missing: Tensor, generator: torch.Generator
) -> bool:
    """Return whether the true values of the `held` rows rank among their draws as if by lot.

    Each of the `missing` (D,) values is tested. So are all together and their sum, which shows
    whether they go together as they should.
    """
    truth = held.data.flatten(1).double()
    drawn = imputer.fill(held.free.repeat(_DRAWS, 1), truth.repeat(_DRAWS, 1), generator)
    values = torch.cat([truth, drawn]).view(1 + _DRAWS, *truth.shape)[..., missing]
    scores = _normal_scores(values, generator)
    of_sum = _normal_scores(scores.sum(2, keepdim=True), generator)[0]
    for offsets, tolerance in (
        (torch.cat([scores[0], of_sum], 1), _MOST_SHIFT),
        (torch.cat([scores[0], of_sum], 1).square() - 1, _MOST_EXCESS_SQUARE),
    ):
        offsets = torch.cat([offsets, offsets.mean(1, keepdim=True)], 1)
        errors = offsets.std(0) / math.sqrt(len(offsets))
        chance = stats.norm.isf(_FALSE_ALARMS / 2 / offsets.shape[1]) * errors
        if (offsets.mean(0).abs() > tolerance + chance).any():
            return False
    return True


def _normal_scores(values: Tensor, generator: torch.Generator) -> Tensor:
    """Return the ranks along the first axis on a normal scale of variance one, with ties by lot."""
    lots = torch.rand(values.shape, generator=generator, device="cpu").argsort(0)
    order = lots.gather(0, values.gather(0, lots).argsort(dim=0, stable=True))
    scale = torch.special.ndtri((torch.arange(len(values), device="cpu") + 0.5) / len(values))
    return (scale / scale.square().mean().sqrt())[order.argsort(0)]
