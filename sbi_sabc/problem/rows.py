"""Reading θ, x and conditions as rows, and pairing the rows of one with those of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.notices import warn
from sbi_sabc.simulation.containers import as_data, as_fields, is_from, read_array
from sbi_sabc.simulation.labels import Axis, Fields, Layout
from sbi_sabc.simulation.matching import label_order
from sbi_sabc.simulation.packing import aligned, layout_of, packed
from sbi_sabc.statistics.ordering import ranks

_TESTED_ROWS, _TESTED_COLUMNS = 5_000, 64
_FALSE_DEPENDENCE = 1e-4  # the chance that rows which are paired at random seem to be related


@dataclass(frozen=True)
class Rows:
    """Values (n, ...) on the CPU, the layout of one row, and the axis that labels the rows."""

    values: Tensor
    layout: Layout | None = None
    index: Axis | None = None

    @classmethod
    def of(
        cls,
        fields: Fields,
        layout: Layout | None,
        count: int | None = None,
        side_by_side: bool = False,
    ) -> "Rows":
        """Read `count` rows, or as many as the first axis has, in the order of a known `layout`."""
        data = as_data(fields)
        if not isinstance(data, Fields):
            return cls(data.cpu(), layout)
        if count is None:
            count = data.first.axes[0].size if data.first.axes else 1
        layout = layout or layout_of(data, count)
        parts, leading = aligned(data, layout)
        values = packed(parts, layout, side_by_side).cpu()
        index = next((axis for axis in leading if axis.size == len(values) > 1), None)
        has_labels = index is not None and (index.labels or index.is_numbered)
        return cls(values, layout, index if has_labels else None)


def read_beside(value: Any, others: Sequence[Any], count: int | None = None) -> Fields:
    """Read one of θ, x and conditions.

    A Series whose index is text usually holds the named values of one row. It holds one value for
    each row if it is `count` long, or if one of the `others` has the same index.
    """
    if not is_from("pandas", value, "Series"):
        return as_fields(value)
    tables = [other for other in others if is_from("pandas", other, "Series", "DataFrame")]
    shares_index = any(set(table.index) == set(value.index) for table in tables)
    if len(value) > 1 and (shares_index or len(value) == count):
        return Fields.of_array(*read_array(value))
    return as_fields(value)


def paired(tables: dict[str, Rows]) -> dict[str, Tensor]:
    """Return the values of each table, with the rows in the order of the first that has an index.

    Args:
        tables: By the name of their argument: "theta", "x" or "conditions".

    Raises:
        ValueError: If two indexes have different labels.
    """
    result: dict[str, Tensor] = {}
    first: str | None = None
    for name, rows in tables.items():
        result[name] = rows.values
        if rows.index is None:
            continue
        first = first or name
        index = tables[first].index
        assert index is not None
        order = _row_order(rows.index, index, f"{first} and {name}")
        if order is None:
            continue
        if index.is_numbered or rows.index.is_numbered:
            earlier = [values for other, values in result.items() if other != name]
            by_position, by_label = (
                _are_related(earlier, v) for v in (rows.values, rows.values[order])
            )
            if by_position and not by_label:
                continue
            if by_position == by_label and tables["x"].index and tables["x"].index.is_numbered:
                warn(
                    f"The rows of {first} and {name} have their index in different orders, and "
                    "were matched by it. If they were in the same order already, call "
                    "reset_index(drop=True) on both."
                )
        result[name] = rows.values[order]
    return result


def _row_order(given: Axis, wanted: Axis, which: str) -> list[int] | None:
    """Return where in `given` each row of `wanted` is, or None if they go by position."""
    try:
        order = label_order(replace(given, name=None), replace(wanted, name=None))
    except ValueError as error:
        raise ValueError(f"The rows of {which} cannot be paired. {error}") from None
    if order is None or given.size != wanted.size:
        return None
    if len(set(given.labels or order)) < given.size:
        raise ValueError(
            f"The rows of {which} cannot be paired: their indexes are in different orders, and "
            "some labels occur more than once. Give every row a label of its own."
        )
    return order


def _are_related(tables: list[Tensor], values: Tensor) -> bool:
    """Return whether a rank correlation shows that these rows belong to those of the `tables`.

    This settles what a default index means beside a shuffled one. Data that were simulated from a
    shuffled table get a new default index, and are in that table's order already.
    """
    if any(len(table) != len(values) for table in tables):
        return False
    a, b = torch.cat([_scores(table) for table in tables], 1), _scores(values)
    z = (a.T @ b).abs() / len(b) ** 0.5
    return float(z.max()) > stats.norm.isf(_FALSE_DEPENDENCE / (2 * z.numel()))


def _scores(values: Tensor) -> Tensor:
    """Return the standardised ranks of the columns, and of their distances from the median."""
    columns = values[:_TESTED_ROWS].reshape(min(len(values), _TESTED_ROWS), -1)
    own = ranks(columns[:, :: -(-columns.shape[1] // _TESTED_COLUMNS)].nan_to_num(0)).double()
    own = torch.cat([own, own.abs()], 1)
    return (own - own.mean(0)) / own.std(0).clamp_min(1e-12)
