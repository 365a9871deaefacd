"""Packing labelled data into one tensor in the order of a layout, and unpacking them again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Fields, Layout
from sbi_sabc.simulation.matching import listed, reordered

COMPLEX_AMONG_REAL = (
    "These data are complex, but the simulations were real. Give both as complex numbers, even "
    "where the imaginary parts are zero, or take the real parts of both."
)


def layout_of(fields: Fields, rows: int) -> Layout:
    """Return the layout of one simulation, from labelled data that hold `rows` simulations."""
    if not fields:
        raise ValueError(f"Each entry of the labelled data must have {rows} row(s).")
    entries, row_name = {}, None
    for name, entry in fields.layout.entries.items():
        axes = list(entry.axes)
        if (place := _row_axis(axes, rows, row_name)) is not None:
            row_name = axes.pop(place).name or row_name
        elif rows > 1:
            raise ValueError(
                f"Each entry of the labelled data must have {rows} row(s), one for each row of "
                f"theta, but {name or 'the array'!r} has the shape {tuple(fields[name].shape)}."
            )
        entries[name] = replace(entry, axes=axes)
    return replace(fields.layout, entries=entries, row_name=row_name)


def _row_axis(axes: list[Axis], rows: int, name: str | None) -> int | None:
    """Return the place of the axis that counts the simulations. A named one need not be first."""
    places = [
        place
        for place, axis in enumerate(axes)
        if axis.size == rows and (place == 0 or (axis.name and rows > 1))
    ]
    return min(places, key=lambda place: not name or axes[place].name != name, default=None)


def aligned(fields: Fields, layout: Layout) -> tuple[dict[str, Tensor], list[Axis]]:
    """Return each entry of `layout` with its values in that layout's order.

    The axes that one simulation does not have come first, and are returned too. They count
    simulations, observations or trials, and are in the same order in every entry.
    """
    fields = _with_entries_of(fields, layout)
    check_names(fields, list(layout))
    parts: dict[str, Tensor] = {}
    leading: list[Axis] = []
    for name, wanted in layout.entries.items():
        given = fields.layout.entries[name]
        values = as_complex_as(fields[name], given.is_complex, wanted.is_complex)
        values, others = reordered(values, given.axes, wanted.axes)
        _check_shape(values, given, wanted, name)
        if others != leading and _sorted_sizes(others) == _sorted_sizes(leading):
            values = reordered(values, others, leading)[0]
        # The first entry whose rows have labels decides their order.
        if not parts or (_has_order(others) and not _has_order(leading)):
            leading = others
        parts[name] = values
    return parts, leading


def _sorted_sizes(axes: list[Axis]) -> list[int]:
    return sorted(axis.size for axis in axes)


def _has_order(axes: list[Axis]) -> bool:
    return any(axis.labels or axis.is_numbered for axis in axes)


def as_complex_as(values: Tensor, is_complex: bool, wants_complex: bool) -> Tensor:
    """Return the values, with imaginary parts of zero if they are real and should be complex."""
    if is_complex and not wants_complex:
        raise ValueError(COMPLEX_AMONG_REAL)
    return values if is_complex == wants_complex else torch.stack([values, values * 0], -1)


def _check_shape(values: Tensor, given: Entry, wanted: Entry, name: str) -> None:
    """Refuse values whose last axes are not those of one simulation, or of its flat form."""
    have = [size for size in values.shape[: len(given.axes)] if size != 1]
    want = [axis.size for axis in wanted.axes if axis.size != 1]
    if not want or have[-len(want) :] == want or have[-1:] == [math.prod(want)]:
        return
    is_flattened = len(want) == 1 and any(math.prod(have[i:]) == want[0] for i in range(len(have)))
    # Trials may stand below each other in a table, and wherever labels tell them apart.
    is_stacked = len(have) >= len(want) and have[len(have) - len(want) + 1 :] == want[1:]
    is_stacked = is_stacked and have[-len(want)] % want[0] == 0
    has_labels = wanted.axes[0].labels and any(axis.labels for axis in given.axes)
    if not (is_flattened or (is_stacked and (name != WHOLE or has_labels))):
        raise ValueError(
            f"{repr(name) if name else 'x'} has the shape {tuple(a.size for a in given.axes)}, but "
            f"in one simulation it has {tuple(a.size for a in wanted.axes)}. Give that shape, or "
            "a first axis for several trials. If a simulation's length varies, pad it with zeros."
        )


def arranged(fields: Fields, layout: Mapping[str, int], side_by_side: bool = False) -> Tensor:
    """Return labelled data as one tensor (rows, *layout.shape), in the order of `layout`.

    Series of one length become the channels of a tensor (rows, length, entries). With
    `side_by_side`, they are joined end to end like all other entries.
    """
    layout = Layout.of(layout)
    return packed(aligned(fields, layout)[0], layout, side_by_side)


def packed(parts: dict[str, Tensor], layout: Layout, side_by_side: bool = False) -> Tensor:
    """Return as one tensor (rows, *layout.shape) the entries that `aligned` has put in order."""
    sizes = dict(layout)
    rows = {parts[name].numel() / max(size, 1) for name, size in sizes.items()}
    if len(rows) > 1 or rows.pop() % 1:
        given = {name: part.numel() for name, part in parts.items()}
        raise ValueError(
            f"One simulation has the sizes {sizes}, but these data have {given}. Give those "
            "sizes, or the same multiple of them for several trials."
        )
    if layout.is_one_array:
        return parts[WHOLE].reshape(-1, *layout.shape)
    flat = [parts[name].reshape(-1, size) for name, size in sizes.items()]
    flat = [part.to(flat[0].device) for part in flat]
    return torch.stack(flat, 2) if layout.is_table and not side_by_side else torch.cat(flat, 1)


def unpacked(x: Tensor, layout: Layout, leading: Sequence[Axis]) -> Fields:
    """Return the labelled data that `arranged` would pack into x. They get the `leading` axes."""
    sizes = [axis.size for axis in leading]
    x = x.reshape(math.prod(sizes), sum(layout.values()))
    if layout.is_table:
        parts = x.unflatten(1, layout.shape).unbind(2)
    else:
        parts = x.split(list(layout.values()), 1)
    entries = {name: replace(e, axes=[*leading, *e.axes]) for name, e in layout.entries.items()}
    tensors = {
        name: part.reshape(entry.shape)
        for (name, entry), part in zip(entries.items(), parts, strict=True)
    }
    return Fields(tensors, replace(layout, entries=entries))


def _with_entries_of(fields: Fields, layout: Layout) -> Fields:
    """Return the data as one array or as named entries, whichever `layout` has.

    This lets a table stand for a DataArray that has its columns as a coordinate, and the reverse.
    """
    if fields.layout.is_one_array == layout.is_one_array:
        return fields
    if layout.is_one_array:
        return merged(fields)
    names, entry = list(layout), fields.first
    if not (by_name := split_by_names(fields, names)).layout.is_one_array:
        return by_name
    if len(names) == 1:
        return Fields({names[0]: fields[WHOLE]}, Layout({names[0]: entry}))
    if entry.axes and entry.axes[-1].labels:  # they are other labels, which the caller will name
        return split(fields, len(entry.axes) - 1)
    if entry.axes and entry.axes[-1].size == len(names):
        return split(fields, len(entry.axes) - 1, names)
    if entry.shape[-1:] != layout.shape:
        raise ValueError(
            f"The simulations have the entries {listed(names)}, but these data are one array of "
            f"the shape {tuple(entry.shape)}. Give a dictionary with those entries."
        )
    return unpacked(fields[WHOLE], layout, entry.axes[:-1])


def split_by_names(fields: Fields, names: Sequence[str] | None) -> Fields:
    """Return one array as named entries, if one of its axes is labelled with any of the `names`."""
    if names and fields.layout.is_one_array:
        for place, axis in reversed(list(enumerate(fields.first.axes))):
            if set(names) & set(map(str, axis.labels or ())):
                return split(fields, place)
    return fields


def split(fields: Fields, place: int, names: Sequence[str] | None = None) -> Fields:
    """Return one array as an entry for each label of its axis number `place`."""
    axes = list(fields.first.axes)
    columns = axes.pop(place)
    names = names or distinct_names(columns.labels or [])
    entries = dict.fromkeys(names, replace(fields.first, axes=axes))
    tensors = dict(zip(names, fields[WHOLE].unbind(place), strict=True))
    kind = "dataset" if fields.first.kind == "data array" else "frame"
    return Fields(tensors, Layout(entries, kind, columns))


def merged(fields: Fields) -> Fields:
    """Return entries of one shape as one array, with their names as the labels of a last axis."""
    first, entries = fields.first, fields.layout.entries
    like = next((entry for entry in entries.values() if entry.is_complex), first)
    parts = [
        reordered(as_complex_as(fields[name], e.is_complex, like.is_complex), e.axes, first.axes)[0]
        for name, e in entries.items()
    ]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(
            f"The simulations are one array, but these data have the entries "
            f"{listed(list(fields))} of different shapes. Give one array like theirs."
        )
    columns = fields.layout.columns or Axis(len(fields), labels=list(fields))
    values = torch.stack(parts, len(first.axes))
    return Fields.of_array(values, replace(like, axes=[*first.axes, columns]))


def row_of(fields: Fields, number: int) -> Fields:
    """Return the data at one position of their first axis."""
    first, tensors, entries = fields.first.axes[0], {}, {}
    for name, entry in fields.layout.entries.items():
        place = _row_axis(entry.axes, first.size, first.name)
        if place is None:
            raise ValueError(f"Each entry of the labelled data must have {first.size} row(s).")
        axes = list(entry.axes)
        own = axes.pop(place)
        values = reordered(fields[name].movedim(place, 0), [own], [first])[0]
        tensors[name], entries[name] = values[number], replace(entry, axes=axes)
    return Fields(tensors, replace(fields.layout, entries=entries))


def distinct_names(labels: Sequence) -> list[str]:
    """Return the labels as text. They must all differ."""
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise ValueError(f"The labels {listed(names)} are not all different. Rename the repeats.")
    return names


def check_names(fields: Mapping[str, object], names: Sequence[str]) -> None:
    """Refuse data whose entries do not have exactly these names."""
    known = set(names)
    missing = [name for name in names if name not in fields]
    unknown = [name for name in fields if name not in known]
    if missing or unknown:
        raise ValueError(
            f"The labels do not match those of the simulations: {listed(missing)} are missing, and "
            f"{listed(unknown)} are unknown. Rename them, and give NaN for a value that was not "
            "observed."
        )


def column_names(layout: Mapping[str, int], unnamed: str = "x") -> list[str]:
    """Return a name for each number of a packed simulation. One array is called `unnamed`."""
    layout = Layout.of(layout)
    names = [_value_names(name, entry, unnamed) for name, entry in layout.entries.items()]
    groups = zip(*names, strict=True) if layout.is_table else names
    return [name for group in groups for name in group]


def _value_names(name: str, entry: Entry, unnamed: str) -> list[str]:
    """Return names such as "a", "a[3]", "x[1990, north]" or "z.imag"."""
    labels = [
        axis.labels if axis.labels and len(set(axis.labels)) == axis.size else range(axis.size)
        for axis in entry.axes
    ]
    count = math.prod(axis.size for axis in entry.axes)
    if name != WHOLE and count == 1:
        names = [name]
    elif name != WHOLE and not any(axis.labels for axis in entry.axes):
        names = [f"{name}[{i}]" for i in range(count)]
    elif name == WHOLE and len(labels) == 1 and isinstance(labels[0][0], str):
        names = [str(label) for label in labels[0]]
    else:
        places = product(*(labels or [range(1)]))
        names = [f"{name or unnamed}[{', '.join(map(str, place))}]" for place in places]
    if entry.is_complex:
        return [f"{each}.{part}" for each in names for part in ("real", "imag")]
    return names
