"""Six overlapping halves of the table's ten folds.

An estimate from half of the rows differs from the estimate from all by as much as that one differs
from the truth. So the root mean square distance of the halves' posteriors to their joint one is its
standard error (balanced repeated replication).

Every fold is in three halves, and any two halves share two folds. So no row counts more than
another, and the distances have five degrees of freedom. Half m lacks fold m, which validates it.
"""

import torch
from torch import Tensor

from sbi_sabc.devices import moved

HALVES = 6
# The halves that each fold is in.
_DESIGN = "125 024 013 045 235 134 012 035 145 234".split()


def in_halves(folds: Tensor) -> Tensor:
    """Return a mask (6, n) of the rows in each half, given the rows' folds (n,)."""
    table = [[str(half) in halves for halves in _DESIGN] for half in range(HALVES)]
    return moved(torch.tensor(table, device="cpu"), folds.device)[:, folds]


def halves_without(fold: int) -> list[int]:
    """Return the three halves that lack this fold."""
    return [half for half in range(HALVES) if str(half) not in _DESIGN[fold]]
