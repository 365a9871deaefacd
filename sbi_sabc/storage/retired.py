"""Kinds of emulator that are no longer trained, but that old files hold and must still evaluate."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.emulation.views import MaskedValues, View
from sbi_sabc.statistics.structure import Structure

_LAGS = 2


@dataclass(frozen=True)
class TwoLagView(View):
    """A series as format version 2 modelled it, in two parts.

    The first part has a window for each step: the two steps before it, on which the density is
    conditioned, and the step itself. One density serves all windows. The second part is the first
    two steps of the series.
    """

    structure: Structure

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        items = self.structure.items(data)
        windows = items.unfold(1, _LAGS + 1, 1).mT.flatten(2)
        present = torch.ones_like(windows[..., 0], dtype=torch.bool)
        return [MaskedValues(windows, present), MaskedValues.single(items[:, :_LAGS].flatten(1))]

    def covers(self, data: Tensor) -> bool:
        return False  # this view cannot generate a whole series

    def loses(self, data: Tensor) -> bool:
        return True

    def __str__(self) -> str:
        return f"single steps of {self.structure}"
