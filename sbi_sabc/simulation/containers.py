"""Reading numbers and their labels from whatever holds them.

That can be a tensor, an array, a masked array, a pandas or xarray object, a dictionary, a named
tuple, or a list of these. `in_container` goes the other way.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Fields, Layout
from sbi_sabc.simulation.matching import reordered
from sbi_sabc.simulation.packing import (
    aligned,
    check_names,
    distinct_names,
    packed,
    split,
    split_by_names,
    unpacked,
)
from sbi_sabc.simulation.rebuilding import rebuilt, with_complex

_MOST_AXES = 16
_NUMBER = int | float | complex
_RAGGED = (
    "The rows have different lengths. Every simulation must have the same shape: pad the short "
    "ones with zeros at the end, up to a fixed length."
)


def as_tensor(value: Any) -> Tensor:
    """Return numbers of any kind as a float32 or float64 tensor, without their labels.

    Missing and masked values become NaN. Complex values get a last axis, which holds the real and
    the imaginary part.
    """
    return _as_real(_numbers(value))


def _as_real(values: Tensor) -> Tensor:
    if values.is_complex():
        parts = torch.view_as_real(values.resolve_conj())
        values = parts.masked_fill(values.isnan()[..., None], torch.nan)
    return values if values.dtype in (torch.float32, torch.float64) else values.double()


def _numbers(value: Any) -> Tensor:
    """Return the numbers in `value` as a tensor of their own dtype, if that can hold them all."""
    if isinstance(value, Tensor):
        if hasattr(value, "get_mask"):
            return _with_gaps(_numbers(value.get_data()), ~value.get_mask())  # type: ignore[attr-defined]
        return value.detach() if value.requires_grad else value
    _refuse_deep(value)
    if isinstance(value, list | tuple) and not all(isinstance(v, _NUMBER) for v in value):
        return _stacked([None if item is None else _numbers(item) for item in value])
    if is_from("pandas", value, "DataFrame", "Series") or is_from("xarray", value, "DataArray"):
        value = value.to_numpy()
    elif value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        value = np.nan
    array = np.asanyarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return _numbers(list(array))
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"Expected numbers, but got {type(value).__name__} of {array.dtype}. Give a tensor, "
            "an array, a table or a dictionary of them, with text and dates coded as numbers."
        )
    # torch lacks long doubles and foreign byte orders, and can do little with wide unsigned types.
    kind, size = array.dtype.kind, array.dtype.itemsize
    dtype = f"{kind}{min(size, 16 if kind == 'c' else 8)}"
    if kind == "u" and size > 1:
        dtype = "f8" if array.max(initial=0) >= 2**63 else "i8"
    values = torch.from_numpy(np.array(np.ma.getdata(array), dtype=dtype, order="C"))
    if np.ma.is_masked(array):
        return _with_gaps(values, torch.from_numpy(np.ma.getmaskarray(array).copy()))
    return values


def _with_gaps(values: Tensor, is_missing: Tensor) -> Tensor:
    holds_nan = values.is_floating_point() or values.is_complex()
    return (values if holds_nan else values.double()).masked_fill(is_missing, torch.nan)


def _refuse_deep(value: Any) -> None:
    for _ in range(_MOST_AXES + 1):
        if not (isinstance(value, list | tuple) and value):
            return
        value = value[0]
    raise ValueError(f"These lists are nested more than {_MOST_AXES} deep. Flatten them.")


def _stacked(items: Sequence[Tensor | None]) -> Tensor:
    """Stack rows of one shape. None, or a lone NaN among longer rows, becomes a row of NaN."""
    given = [item for item in items if item is not None]
    known = [item for item in given if not _is_lone_nan(item)]
    known = known or given[:1] or [_numbers(np.nan)]
    if any(item.shape != known[0].shape for item in known):
        raise ValueError(_RAGGED)
    first = known[0]
    rows = [item if item is not None and item.shape == first.shape else None for item in items]
    gap = _with_gaps(first, torch.ones_like(first, dtype=torch.bool))
    filled = [gap if row is None else row.to(first.device) for row in rows]
    if len({row.dtype for row in filled}) > 1:  # torch would round integers to float32
        filled = [
            row if row.is_floating_point() or row.is_complex() else row.double() for row in filled
        ]
    return torch.stack(filled)


def _is_lone_nan(values: Tensor) -> bool:
    return values.numel() == 1 and bool(values.isnan())


def is_from(library: str, value: Any, *classes: str) -> bool:
    """Return whether `value` is of one of these classes of a library, without importing that."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def as_data(value: Any) -> Tensor | Fields:
    """Return real numbers without labels as a tensor, and any other data as `Fields`."""
    if isinstance(value, Tensor) and not value.is_complex():
        return as_tensor(value)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":  # spare a cheap simulator the rest
        return as_tensor(value)
    fields = as_fields(value)
    return fields if _has_labels(fields) or fields.first.is_complex else fields[WHOLE]


def _has_labels(fields: Fields) -> bool:
    return not fields.layout.is_one_array or fields.first.kind not in ("tensor", "array")


def as_fields(value: Any) -> Fields:
    """Return data of any kind with a description of their entries, axes, labels and dtypes."""
    if isinstance(value, Fields):
        return value
    _refuse_deep(value)
    if hasattr(value, "_asdict"):
        return _named(value._asdict(), "named tuple")
    if getattr(getattr(value, "dtype", None), "names", None):
        return _named({name: value[name] for name in value.dtype.names}, "records")
    if is_from("pandas", value, "DataFrame", "Series"):
        if any(isinstance(label, str | tuple) for label in value.keys()):  # noqa: SIM118
            return _columns(value)
    elif isinstance(value, Mapping):
        return _named(value, "dataset" if is_from("xarray", value, "Dataset") else "dict")
    elif isinstance(value, list | tuple) and value and not isinstance(value[0], _NUMBER):
        return _rows(value)
    return Fields.of_array(*read_array(value))


def read_array(value: Any) -> tuple[Tensor, Entry]:
    """Return the real numbers in one array, and its description."""
    values = _numbers(value)
    if is_from("pandas", value, "DataFrame", "Series"):
        kind = "series" if value.ndim == 1 else "frame"
        axes = [_axis_of_index(index) for index in value.axes]
    elif is_from("xarray", value, "DataArray"):
        kind, axes = "data array", [_axis_of_dimension(value, dim) for dim in value.dims]
    else:
        kind = "tensor" if isinstance(value, Tensor) else "array"
        axes = []
    axes += [Axis(size) for size in values.shape[len(axes) :]]
    return _as_real(values), Entry(axes, kind, _dtype_name(values))


def _dtype_name(values: Tensor) -> str:
    return str(values.dtype).removeprefix("torch.")


def _named(items: Mapping, kind: str) -> Fields:
    """Read a mapping of arrays."""
    tensors, entries = {}, {}
    for name, item in zip(distinct_names(list(items)), items.values(), strict=True):
        is_list = isinstance(item, list | tuple) and item and not isinstance(item[0], _NUMBER)
        if is_list and (rows := _rows(item)).layout.is_one_array:
            tensors[name], entries[name] = rows[WHOLE], rows.first
        else:
            tensors[name], entries[name] = read_array(item)
    columns = Axis(len(entries), labels=[_plain(key) for key in items])
    return Fields(tensors, Layout(entries, kind, columns))


def _columns(table: Any) -> Fields:
    """Read a DataFrame or a Series whose keys are names, with an entry for each of them."""
    rows = [_axis_of_index(table.index)] if table.ndim == 2 else []
    kind, tensors, entries = "frame" if rows else "series", {}, {}
    for name, (_, item) in zip(distinct_names(table.keys()), table.items(), strict=True):
        values = _numbers(item)
        axes = rows + [Axis(size) for size in values.shape[len(rows) :]]
        tensors[name], entries[name] = _as_real(values), Entry(axes, "series", _dtype_name(values))
    return Fields(tensors, Layout(entries, kind, _axis_of_index(table.keys())))


def _rows(items: Sequence) -> Fields:
    """Read a list of simulations or trials, each in the order of the first that has labels."""
    rows = [as_fields(item) for item in items]
    is_failure = [all(map(_is_lone_nan, row.values())) for row in rows]
    complete = [row for row, failed in zip(rows, is_failure, strict=True) if not failed]
    template = next(filter(_has_labels, [*complete, *rows]), None)
    if template is None:
        values = _stacked([with_complex(row[WHOLE], row.first) for row in rows])
        dtype = _common_dtype([row.first for row in complete], values.is_complex())
        entry = Entry([Axis(size) for size in values.shape], rows[0].first.kind, dtype)
        return Fields.of_array(_as_real(values), entry)
    layout, tensors, entries = template.layout, {}, {}
    parts = [
        {} if failed else aligned(row, layout)[0]
        for row, failed in zip(rows, is_failure, strict=True)
    ]
    for name, entry in layout.entries.items():
        gap = torch.full_like(template[name], torch.nan)
        if any(part[name].numel() != gap.numel() for part in parts if part):
            raise ValueError(_RAGGED)
        tensors[name] = _stacked([part.get(name, gap).reshape(gap.shape) for part in parts])
        given = [row.layout.entries.get(name, row.first) for row in complete]
        dtype = _common_dtype(given, entry.is_complex)
        entries[name] = Entry([Axis(len(rows)), *entry.axes], entry.kind, dtype)
    return Fields(tensors, replace(layout, entries=entries))


def _common_dtype(entries: list[Entry], is_complex: bool) -> str:
    """Return the name of a dtype that holds the values of all these entries."""
    dtypes = {entry.dtype for entry in entries}
    if len(dtypes) == 1 and entries[0].is_complex == is_complex:
        return entries[0].dtype
    return "complex128" if is_complex else "float64"


def _axis_of_index(index: Any) -> Axis:
    """Describe a pandas index."""
    name = None if index.name is None else str(index.name)
    if name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return Axis(len(index), is_numbered=True)
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    columns, dtypes = zip(*map(_labels_of_level, levels), strict=True)
    labels = columns[0] if len(levels) == 1 else list(zip(*columns, strict=True))
    names = [None if level.name is None else str(level.name) for level in levels]
    return Axis(len(index), name, labels, list(zip(names, dtypes, strict=True)))


def _labels_of_level(level: Any) -> tuple[list, str]:
    """Return the labels as numbers or text, and the dtype that turns them back into the index."""
    if level.dtype.kind in "mM" or str(level.dtype).startswith("period"):
        return [_plain(label) for label in level.astype(str).tolist()], str(level.dtype)
    if level.dtype.kind in "biuf" and not level.hasnans:
        return level.tolist(), str(level.dtype)
    return [_plain(label) for label in level.tolist()], "object"


def _plain(label: Any) -> Any:
    """Return a label as a value that equals itself and that a file can hold."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.number):
        label = label.item()
    return label if type(label) in (bool, int, float) and label == label else str(label)


def _axis_of_dimension(array: Any, dim: Any) -> Axis:
    """Describe a dimension of a DataArray. The names that xarray makes up count as none."""
    name = None if str(dim).removeprefix("dim_").isdigit() else str(dim)
    if dim not in array.indexes:
        return Axis(array.sizes[dim], name)
    return replace(_axis_of_index(array.indexes[dim]), name=name)


class HasLayout(Protocol):
    """What `in_container` needs of a `Convention`."""

    @property
    def layout(self) -> Layout | None: ...


def in_container(x: Tensor, convention: HasLayout) -> Any:
    """Return simulations in the kind of container that the simulator gives, with its labels.

    Args:
        x: (n, ...), with one simulation in each row; or (n, T, ...) with T trials.
        convention: The simulator's convention. If it gives real numbers without labels, the result
            is x itself.

    Returns:
        The container, with a first axis for the simulations and, with trials, a second for those.
        pandas objects become one DataFrame, whose index has these as its first levels.
    """
    if (layout := convention.layout) is None:
        return x
    leading = [Axis(len(x), layout.row_name or "simulation")]
    if (trials := x.shape[1:].numel() // sum(layout.values())) > 1:
        leading.append(Axis(trials, "trial"))
    return rebuilt(unpacked(x, layout, leading))


def in_layout(value: Any, layout: Layout | None) -> Tensor:
    """Return values with any leading axes as a tensor (..., *layout.shape), matched by label.

    If the values or the simulations have no labels, the values stay as they are.
    """
    data = as_data(value)
    if layout is None or not isinstance(data, Fields):
        return as_tensor(value)
    parts, leading = aligned(data, layout)
    return packed(parts, layout).reshape([axis.size for axis in leading] + layout.shape)


def by_parameter(theta: Fields, names: Sequence[str] | None) -> Fields:
    """Return θ with an entry for each label of a parameter, or as one array if there are none."""
    theta = split_by_names(theta, names)
    if not theta.layout.is_one_array or not theta.first.axes:
        return theta
    *rows, last = theta.first.axes
    is_text = last.labels is not None and all(isinstance(label, str) for label in last.labels)
    if is_text and (rows or not names or len(names) > 1):
        return split(theta, len(rows))
    if rows and set(last.labels or ()) == set(range(last.size)):  # numbered columns
        numbered = Axis(last.size, is_numbered=True)
        values = reordered(theta[WHOLE], theta.first.axes, [numbered])[0]
        return Fields.of_array(values, replace(theta.first, axes=[*rows, numbered]))
    return theta


def as_parameters(theta: Any, names: Sequence[str] | None) -> Tensor:
    """Return θ as a tensor (..., d) that keeps its gradient.

    Labelled values are put in the order of the parameters' `names`.
    """
    if isinstance(theta, Tensor):
        return theta
    if isinstance(theta, Mapping) and all(isinstance(v, Tensor) for v in theta.values()):
        given = dict(theta)
    else:
        fields = by_parameter(as_fields(theta), names)
        if fields.layout.is_one_array:
            return fields[WHOLE]
        given = _with_rows_in_one_order(fields)
    if names and set(names) & set(given):
        check_names(given, names)
        given = {name: given[name] for name in names}
    parts = list(given.values())
    axes = min(part.ndim for part in parts)
    if axes > 1 and all(part.shape[-1] == 1 for part in parts):
        axes -= 1
    if names and len(parts) != len(names):  # some label holds several parameters
        axes = min(axes, 1)
    return torch.cat([part.reshape(*part.shape[:axes], -1) for part in parts], -1)


def _with_rows_in_one_order(fields: Fields) -> dict[str, Tensor]:
    """Return the entries, with those that have the first one's axes in the first one's order."""

    def described(entry: Entry) -> set[tuple]:
        return {(axis.name, frozenset(axis.labels or range(axis.size))) for axis in entry.axes}

    first, parts = fields.first, dict(fields)
    for name, entry in fields.layout.entries.items():
        if entry.axes != first.axes and described(entry) == described(first):
            parts[name] = reordered(parts[name], entry.axes, first.axes)[0]
    return parts
