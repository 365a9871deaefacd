"""Descriptions of labelled data: their entries, their axes, and the labels along each axis.

These records hold only text and numbers, so they go into files and to workers without pandas or
xarray.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

WHOLE = ""  # the name of the only entry of data that are one array, such as a DataArray


@dataclass(frozen=True)
class Axis:
    """One axis of an array.

    Attributes:
        size: Its length.
        name: The name of the xarray dimension or of the pandas index, if it has one.
        labels: A number, a text or a tuple of these for each position. Dates are kept as text.
        levels: The name and the dtype of each level of the index, from which it can be rebuilt.
        is_numbered: Whether it is pandas' default index 0, 1, 2, ... Such an axis has no `labels`.
    """

    size: int
    name: str | None = None
    labels: list | None = None
    levels: list[tuple[str | None, str]] | None = None
    is_numbered: bool = False


@dataclass(frozen=True)
class Entry:
    """One array of the data: a column of a table, a value of a dictionary, or all the data.

    Attributes:
        axes: Its axes.
        kind: What held it: "tensor", "array", "series", "frame" or "data array".
        dtype: The name of the dtype that it was given in.
    """

    axes: list[Axis]
    kind: str = "tensor"
    dtype: str = "float32"

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    @property
    def shape(self) -> list[int]:
        """The shape of its real numbers. Complex values have a last axis for their two parts."""
        return [axis.size for axis in self.axes] + ([2] if self.is_complex else [])


@dataclass(frozen=True)
class Layout(Mapping[str, int]):
    """The entries of labelled data in their order. As a mapping, it gives the size of each.

    Attributes:
        entries: The description of each entry, by its name.
        kind: What held the entries: "dict", "named tuple", "records", "series", "frame" or
            "dataset". It is "array" if the data are one array.
        columns: The entries' names as they were given, which need not be text.
        row_name: The name of the axis that counted the simulations, if it had one.
    """

    entries: dict[str, Entry]
    kind: str = "dict"
    columns: Axis | None = None
    row_name: str | None = None

    @classmethod
    def of(cls, sizes: Mapping[str, int]) -> "Layout":
        """Return the layout of flat entries of these sizes, or `sizes` if it is a layout."""
        if isinstance(sizes, Layout):
            return sizes
        return cls({name: Entry([Axis(n)] if n != 1 else []) for name, n in sizes.items()})

    def __getitem__(self, name: str) -> int:
        return math.prod(self.entries[name].shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def is_one_array(self) -> bool:
        return self.kind == "array"

    @property
    def is_table(self) -> bool:
        """Whether the entries are several series of one length, which become channels."""
        sizes = set(self.values())
        return len(self) > 1 and len(sizes) == 1 and min(sizes) > 1

    @property
    def shape(self) -> list[int]:
        """The shape of the one tensor into which the entries are packed."""
        if self.is_one_array:
            return self.entries[WHOLE].shape
        return [min(self.values()), len(self)] if self.is_table else [sum(self.values())]


class Fields(dict[str, Tensor]):
    """Labelled data: a real tensor for each entry, and the `layout` that describes them."""

    def __init__(self, tensors: Mapping[str, Tensor], layout: Layout) -> None:
        super().__init__(tensors)
        self.layout = layout

    @classmethod
    def of_array(cls, values: Tensor, entry: Entry) -> "Fields":
        return cls({WHOLE: values}, Layout({WHOLE: entry}, "array"))

    @property
    def tensors(self) -> dict[str, Tensor]:
        return dict(self)

    @property
    def first(self) -> Entry:
        """The description of the first entry."""
        return next(iter(self.layout.entries.values()))
