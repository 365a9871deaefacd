"""The ways in which an emulator can look at a simulation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.emulation.recurrent import Sequence
from sbi_sabc.statistics.features import coarse
from sbi_sabc.statistics.structure import Structure


class MaskedValues(NamedTuple):
    """Values (n, T, D) that are independent given θ, along T and of every other part."""

    values: Tensor
    present: Tensor  # (n, T)

    @classmethod
    def single(cls, columns: Tensor) -> "MaskedValues":
        return cls(columns[:, None], torch.ones_like(columns[:, :1], dtype=torch.bool))


class View(ABC):
    """A way to turn simulations into the parts that an emulator models."""

    structure: Structure

    @abstractmethod
    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        """For data (n, ...) and their offsets (n, k)."""

    def covers(self, data: Tensor) -> bool:
        """Whether the parts hold every number of data like these."""
        return True

    def loses(self, data: Tensor) -> bool:
        """Whether what they leave out may tell about θ."""
        return False

    def places(self, size: int) -> Tensor | None:
        """(T, D): where the values of the first part stand among the `size` numbers of a
        simulation; None if they are not numbers of it."""
        return None


@dataclass(frozen=True)
class ColumnView(View):
    """The columns that are `used`, all at once.

    Where observed trials lack some values, each pattern of values is a part of its own, and the
    simulations are shared out among the patterns as the trials are.
    """

    structure: Structure
    used: Tensor  # (D,)
    patterns: Tensor  # (T, D): which columns each observed trial has; one row if all have all

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        columns = coarse(self.structure, data)
        if self.patterns.all():
            return [MaskedValues.single(columns[:, self.used])]
        patterns = self.patterns & self.used
        own = patterns[torch.arange(len(data), device="cpu") % len(patterns)]
        return [
            MaskedValues(columns[:, None, kind].nan_to_num(0), (own == kind).all(1, keepdim=True))
            for kind in patterns.unique(dim=0)
            if kind.any()
        ]

    def covers(self, data: Tensor) -> bool:
        return int(self.used.sum()) == data[0].numel()

    def loses(self, data: Tensor) -> bool:
        return len(self.used) < data[0].numel()

    def places(self, size: int) -> Tensor | None:
        return self.used.nonzero().T if len(self.used) == size and self.patterns.all() else None

    def __str__(self) -> str:
        if self.used.all():
            return "the data"
        return f"{int(self.used.sum())} of {len(self.used)} columns (the rest is noise or left out)"


@dataclass(frozen=True)
class ItemView(View):
    """The items of a sample or a list one by one, and the list's length if that tells of θ."""

    structure: Structure
    counts: bool
    kept: Tensor | None = None  # the items of a sample, if some are left out

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        items = self._items(data)
        present = self.structure.present(items)
        length = MaskedValues.single(present.sum(1, keepdim=True).to(items))
        return (
            [MaskedValues(items, present), length]
            if self.counts
            else [MaskedValues(items, present)]
        )

    def _items(self, data: Tensor) -> Tensor:
        items = self.structure.items(data)
        return items if self.kept is None else items[:, self.kept]

    def covers(self, data: Tensor) -> bool:
        return self.kept is None

    def places(self, size: int) -> Tensor | None:
        is_sample = self.structure.kind == "sample"
        return self._items(torch.arange(size, device="cpu")[None])[0] if is_sample else None

    def __str__(self) -> str:
        return f"single items of {self.structure}"


@dataclass(frozen=True)
class SeriesView(View):
    """All values of a series, in the `order` (D,) of their steps."""

    structure: Structure
    order: Tensor
    sequence: Sequence

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        return [MaskedValues.single(data.flatten(1)[:, self.order])]

    def covers(self, data: Tensor) -> bool:
        return len(self.order) == data[0].numel()

    def places(self, size: int) -> Tensor | None:
        return self.order[None]

    def __str__(self) -> str:
        return f"single steps of {self.structure}"


@dataclass(frozen=True)
class StatisticView(View):
    """The learned statistics."""

    structure: Structure

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        return [MaskedValues.single(offsets)]

    def covers(self, data: Tensor) -> bool:
        return False

    def loses(self, data: Tensor) -> bool:
        return True

    def __str__(self) -> str:
        return f"statistics learned from {self.structure}"
