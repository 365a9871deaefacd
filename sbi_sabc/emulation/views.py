"""The views: the forms in which an emulator can see a simulation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.emulation.recurrent import Sequence
from sbi_sabc.emulation.scales import Columns
from sbi_sabc.statistics.course import Course
from sbi_sabc.statistics.features import coarse
from sbi_sabc.statistics.structure import Structure

_NUMBERS = 2**18  # of data that are worked on at a time, so that they stay in the CPU cache


class MaskedValues(NamedTuple):
    """One part of a view of n simulations.

    Given θ, its T items are modelled as independent of each other and of every other part.

    Attributes:
        values: (n, T, D). T items of D columns each.
        present: (n, T). Which items each simulation has.
    """

    values: Tensor
    present: Tensor

    @classmethod
    def single(cls, columns: Tensor) -> "MaskedValues":
        """Return the columns (n, D) as a part in which each simulation has exactly one item."""
        return cls(columns[:, None], torch.ones_like(columns[:, :1], dtype=torch.bool))


class View(ABC):
    """A way to turn simulations into the parts that an emulator models."""

    structure: Structure

    @abstractmethod
    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        """Return the parts, given the data (n, ...) and their statistics (n, k) as `offsets`."""

    def covers(self, data: Tensor) -> bool:
        """Return whether the parts hold every value of simulations shaped like `data` (n, ...)."""
        return True

    def loses(self, data: Tensor) -> bool:
        """Return whether the view summarises such data, and so may lose information about θ."""
        return False

    def places(self, size: int) -> Tensor | None:
        """Return the indices (T, D) of the first part's values in a flattened simulation.

        `size` is the number of values in a simulation. Return None if the part's values have no
        fixed places in it, as with averages or statistics.
        """
        return None


@dataclass(frozen=True)
class ColumnView(View):
    """The data as one vector of columns. Neighbours in a large series or image are averaged.

    If observed trials have missing values, each pattern of missing values is a part of its own. The
    simulations are then divided among the patterns in the same proportions as the trials.

    Attributes:
        structure: The layout of one simulation.
        used: (D,). Which columns are modelled.
        patterns: (T, D). Which columns each observed trial has. One row is enough if no value is
            missing.
    """

    structure: Structure
    used: Tensor
    patterns: Tensor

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
    """The items of a sample or a list, as independent draws from one distribution.

    Attributes:
        structure: The layout of one simulation.
        counts: Whether the number of items is modelled too, as a second part.
        kept: A mask of the items of a sample that are modelled, or None if none is left out.
    """

    structure: Structure
    counts: bool
    kept: Tensor | None = None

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
    """The values of a series as one sequence, for an autoregressive emulator.

    Attributes:
        structure: The layout of one simulation.
        order: (D,). The indices of the values in a flattened simulation, in the order of time.
        sequence: The channel and the time step of each of these values.
    """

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
class CourseView(View):
    """A smooth course with noise around it, as the few statistics of a `Course`.

    Attributes:
        structure: The layout of one simulation.
        order: (D,). The indices of the values in a flattened simulation, in the order of time.
        columns: Their scales, of which only the roots and logarithms are used.
        course: The map to the statistics.
        is_enough: Whether no other features of the data were found to tell more about θ.
    """

    structure: Structure
    order: Tensor
    columns: Columns
    course: Course
    is_enough: bool

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        parts = data.flatten(1).split(max(1, _NUMBERS // len(self.order)))
        values = (self.columns.transformed(part[:, self.order].double()) for part in parts)
        return [MaskedValues.single(torch.cat([self.course(each) for each in values]).to(data))]

    def covers(self, data: Tensor) -> bool:
        return False

    def loses(self, data: Tensor) -> bool:
        return not self.is_enough

    def __str__(self) -> str:
        count = self.course.basis.shape[1]
        return f"a smooth course in {count} directions, and the noise around it"


@dataclass(frozen=True)
class StatisticView(View):
    """The learned summary statistics in the place of the data."""

    structure: Structure

    def __call__(self, data: Tensor, offsets: Tensor) -> list[MaskedValues]:
        return [MaskedValues.single(offsets)]

    def covers(self, data: Tensor) -> bool:
        return False

    def loses(self, data: Tensor) -> bool:
        return True

    def __str__(self) -> str:
        return f"statistics learned from {self.structure}"
