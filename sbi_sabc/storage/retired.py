"""Designs that no run chooses any more, and that stored emulators still have."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.emulation.views import MaskedValues, View
from sbi_sabc.statistics.structure import Structure

_LAGS = 2


@dataclass(frozen=True)
class TwoLagView(View):
    """Each step of a series given the two before it, by one law for all times; and its start."""

    structure: Structure

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        items = self.structure.items(data)
        windows = items.unfold(1, _LAGS + 1, 1).mT.flatten(2)
        present = torch.ones_like(windows[..., 0], dtype=torch.bool)
        return [MaskedValues(windows, present), MaskedValues.single(items[:, :_LAGS].flatten(1))]

    def covers(self, data: Tensor) -> bool:
        return False  # it cannot generate them

    def loses(self, data: Tensor) -> bool:
        return True

    def __str__(self) -> str:
        return f"single steps of {self.structure}"
