"""Numbers in whatever holds them: tensors, arrays, masked arrays, pandas, dictionaries, lists."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Fields = dict[str, Tensor]  # labelled data
Layout = dict[str, int]  # how many numbers each label has in one simulation, in their order

_MOST_AXES = 16
_RAGGED = (
    "The rows have different lengths. Every simulation must have the same shape: pad the short "
    "ones with zeros at the end, up to a fixed length."
)


def as_tensor(value: Any) -> Tensor:
    """Numbers of any kind as a float32 or float64 tensor. Missing or masked ones become NaN."""
    if isinstance(value, Tensor):
        if hasattr(value, "get_mask"):
            return as_tensor(value.get_data()).where(value.get_mask(), torch.nan)  # type: ignore[attr-defined]
        if value.dtype in (torch.float32, torch.float64):
            return value.detach() if value.requires_grad else value
        if value.is_complex():
            raise TypeError("Expected real numbers. Split complex ones with torch.view_as_real.")
        return value.detach().double()
    _refuse_deep(value)
    if isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        return _stacked([None if item is None else as_tensor(item) for item in value])
    if _is_pandas(value, "DataFrame", "Series"):
        value = value.to_numpy()
    elif value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        value = np.nan
    array = np.asanyarray(value)
    if array.dtype.kind == "O" and array.ndim:
        return as_tensor(list(array))
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"Expected real numbers, but got {type(value).__name__} of {array.dtype}. Give a "
            "tensor, an array, a table or a dictionary of them, with text coded as numbers."
        )
    array = array.astype(np.float32 if array.dtype == np.float32 else np.float64)
    return torch.from_numpy(np.array(np.ma.filled(array, np.nan), order="C"))


def _refuse_deep(value: Any) -> None:
    for _ in range(_MOST_AXES + 1):
        if not (isinstance(value, list | tuple) and value):
            return
        value = value[0]
    raise ValueError(f"These lists are nested more than {_MOST_AXES} deep. Flatten them.")


def _stacked(items: list[Tensor | None]) -> Tensor:
    """None, or a lone NaN among longer rows, stands for a row that is missing."""
    known = [t for t in items if t is not None and (t.numel() != 1 or not t.isnan().all())]
    if not known:
        known = [t for t in items if t is not None][:1] or [as_tensor(np.nan)]
    if any(item.shape != known[0].shape for item in known):
        raise ValueError(_RAGGED)
    gap = torch.full_like(known[0], torch.nan)
    return torch.stack(
        [gap if t is None or t.shape != gap.shape else t.to(gap.device) for t in items]
    )


def _is_pandas(value: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")  # no value can be of its kinds unless it is imported
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def as_data(value: Any) -> Tensor | Fields:
    """A tensor for each label, if `value` has labels."""
    if isinstance(value, Tensor):
        return as_tensor(value)
    _refuse_deep(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif getattr(getattr(value, "dtype", None), "names", None):
        value = {name: value[name] for name in value.dtype.names}
    elif _is_pandas(value, "DataFrame", "Series"):
        labels = list(value.keys())
        if not any(isinstance(label, str | tuple) for label in labels):
            return as_tensor(value)
        if len(set(labels)) < len(labels):
            raise ValueError(f"The labels {labels} are not all different. Rename the repeats.")
        value = dict(value.items())
    elif isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        rows = [None if item is None else as_data(item) for item in value]
        if labelled := [row for row in rows if isinstance(row, dict)]:
            for row in labelled:
                _check_labels(row, list(labelled[0]))
            return {
                label: _stacked([row[label] if isinstance(row, dict) else None for row in rows])
                for label in labelled[0]
            }
        return _stacked(rows)  # type: ignore[arg-type]
    if isinstance(value, Mapping):
        return {str(label): as_tensor(item) for label, item in value.items()}
    return as_tensor(value)


def layout_of(fields: Fields, rows: int) -> Layout:
    """The layout of labelled data that hold so many simulations."""
    if not fields or any(rows > 1 and part.shape[:1] != (rows,) for part in fields.values()):
        raise ValueError(f"Each entry of the labelled data must have {rows} row(s).")
    return {label: part.numel() // rows for label, part in fields.items()}


def arranged(fields: Fields, layout: Layout, side_by_side: bool = False) -> Tensor:
    """(rows, numbers) in the order of `layout`; or (rows, length, labels) for equal series,
    unless they are to stand `side_by_side`."""
    _check_labels(fields, list(layout))
    rows = {fields[label].numel() / max(size, 1) for label, size in layout.items()}
    if len(rows) > 1 or rows.pop() % 1:
        sizes = {label: fields[label].numel() for label in layout}
        raise ValueError(
            f"One simulation has the sizes {layout}, but these data have {sizes}. Give those "
            "sizes, or the same multiple of them for several trials."
        )
    parts = [fields[label].reshape(-1, size) for label, size in layout.items()]
    parts = [part.to(parts[0].device) for part in parts]
    return torch.stack(parts, 2) if _is_table(layout) and not side_by_side else torch.cat(parts, 1)


def _is_table(layout: Layout) -> bool:
    return len(layout) > 1 and len(set(layout.values())) == 1 and min(layout.values()) > 1


def column_names(layout: Layout) -> list[str]:
    """A name for each number of an arranged simulation."""
    names = [
        [label] if size == 1 else [f"{label}[{i}]" for i in range(size)]
        for label, size in layout.items()
    ]
    groups: Any = zip(*names, strict=True) if _is_table(layout) else names
    return [name for group in groups for name in group]


def _check_labels(fields: Fields, labels: Sequence[str]) -> None:
    missing, unknown = (
        [n for n in labels if n not in fields],
        [n for n in fields if n not in labels],
    )
    if missing or unknown:
        raise ValueError(
            f"The labels do not match those of the simulations: {missing} are missing, and "
            f"{unknown} are unknown. Rename them, and give NaN for a value that was not observed."
        )


def as_parameters(theta: Any, names: Sequence[str] | None) -> Tensor:
    """θ (..., d), with its gradient. Labelled values go in the order of the parameters' `names`."""
    if isinstance(theta, Tensor):
        return theta
    is_tensors = isinstance(theta, Mapping) and all(isinstance(v, Tensor) for v in theta.values())
    given = dict(theta) if is_tensors else as_data(theta)
    if not isinstance(given, dict):
        return given
    if names and set(names) & set(given):
        _check_labels(given, names)
        given = {name: given[name] for name in names}
    parts = list(given.values())
    axes = min(part.ndim for part in parts)
    if axes > 1 and all(part.shape[-1] == 1 for part in parts):
        axes -= 1
    if names and len(parts) != len(names):  # some label holds several parameters
        axes = min(axes, 1)
    return torch.cat([part.reshape(*part.shape[:axes], -1) for part in parts], -1)
