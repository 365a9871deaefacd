"""Putting labelled data back into the kind of container that they came in."""

from collections import namedtuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Fields


def rebuilt(fields: Fields) -> Any:
    """Return the data in the container that their layout names, with the labels of every axis."""
    layout, entries = fields.layout, fields.layout.entries
    if layout.is_one_array:
        return _array(fields[WHOLE], entries[WHOLE])
    if layout.kind in ("series", "frame") and len({len(e.axes) for e in entries.values()}) == 1:
        return _table(fields)
    if layout.kind == "records":
        return _records(fields)
    keys = (layout.columns and layout.columns.labels) or list(fields)
    parts = {key: _array(fields[n], entries[n]) for key, n in zip(keys, fields, strict=True)}
    if layout.kind == "dataset":
        import xarray

        return xarray.Dataset(parts)
    if layout.kind == "named tuple":
        return namedtuple("Simulations", list(fields))(*parts.values())  # type: ignore[misc]
    return parts


def with_complex(values: Tensor, entry: Entry) -> Tensor:
    """Return the values, with their real and imaginary parts joined if the entry is complex."""
    return torch.complex(values[..., 0], values[..., 1]) if entry.is_complex else values


def _as_numpy(values: Tensor, entry: Entry) -> np.ndarray:
    return with_complex(values, entry).detach().cpu().numpy()


def _array(values: Tensor, entry: Entry) -> Any:
    if entry.kind == "tensor":
        return with_complex(values, entry)
    array = _as_numpy(values, entry)
    if entry.kind == "array":
        return array
    if entry.kind == "data array":
        return _data_array(array, entry.axes)
    import pandas as pd

    if array.ndim == 1:
        return pd.Series(array, as_index(entry.axes[0]))
    *rows, columns = entry.axes
    return pd.DataFrame(array.reshape(-1, columns.size), _row_index(rows), as_index(columns))


def _data_array(array: np.ndarray, axes: list[Axis]) -> Any:
    import xarray

    dims = [axis.name or f"dim_{place}" for place, axis in enumerate(axes)]
    result = xarray.DataArray(array, dims=dims)
    for dim, axis in zip(dims, axes, strict=True):
        if len(axis.levels or ()) > 1:
            coordinates = xarray.Coordinates.from_pandas_multiindex(as_index(axis), dim)
            result = result.assign_coords(coordinates)
        elif axis.labels:
            result = result.assign_coords({dim: as_index(axis).rename(dim)})
    return result


def _table(fields: Fields) -> Any:
    import pandas as pd

    entries = fields.layout.entries
    columns = {name: _as_numpy(fields[name], entries[name]).ravel() for name in fields}
    table = pd.DataFrame(columns, _row_index(fields.first.axes))
    return (
        table.set_axis(as_index(fields.layout.columns), axis=1) if fields.layout.columns else table
    )


def _records(fields: Fields) -> np.ndarray:
    parts = {name: _as_numpy(fields[name], e) for name, e in fields.layout.entries.items()}
    shape = min((part.shape for part in parts.values()), key=len)
    dtype = [(name, part.dtype, part.shape[len(shape) :]) for name, part in parts.items()]
    return np.rec.fromarrays(list(parts.values()), dtype=np.dtype(dtype), shape=shape)


def as_index(axis: Axis) -> Any:
    """Return the pandas index that has the labels of `axis`, or else numbers its positions."""
    import pandas as pd

    if axis.labels is None:
        return pd.RangeIndex(axis.size, name=axis.name)
    if axis.levels is None:
        return pd.Index(axis.labels, name=axis.name)
    columns = [axis.labels] if len(axis.levels) == 1 else zip(*axis.labels, strict=True)
    levels = [
        pd.Index(list(column), name=name, tupleize_cols=False).astype(dtype)
        for column, (name, dtype) in zip(columns, axis.levels, strict=True)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _row_index(axes: list[Axis]) -> Any:
    """Return an index with a row for each combination of positions along the `axes`."""
    import pandas as pd

    if len(axes) == 1:
        return as_index(axes[0])
    positions = np.indices([axis.size for axis in axes]).reshape(len(axes), -1)
    indexes = [as_index(axis)[own] for axis, own in zip(axes, positions, strict=True)]
    levels = [index.get_level_values(i) for index in indexes for i in range(index.nlevels)]
    return pd.MultiIndex.from_arrays(levels)
