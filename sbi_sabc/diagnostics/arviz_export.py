"""A result as ArviZ's groups of variables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from sbi_sabc.prediction.observed import ObservedData
from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Layout
from sbi_sabc.simulation.packing import unpacked
from sbi_sabc.simulation.rebuilding import as_index

_RESERVED = ("chain", "draw")  # ArviZ's own dimensions


def import_arviz() -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'sbi_sabc[arviz]'.") from error
    return arviz


class _Names:
    """Hands out names that ArviZ can hold, no two of them alike.

    A name that is `wanted` as it stands is never given to another.
    """

    def __init__(self, wanted: Sequence[str]) -> None:
        self._wanted, self._taken = set(wanted), set(_RESERVED)

    def new(self, name: str) -> str:
        safe = name.replace("/", "∕")  # a slash parts the paths of ArviZ's tree
        while safe in self._taken or (safe != name and safe in self._wanted):
            safe += "_"
        self._taken.add(safe)
        return safe


def inference_data(
    names: Sequence[str],
    posterior: Tensor,
    prior: Tensor | None,
    data: ObservedData,
    predictions: Tensor | None,
) -> Any:
    """Return ArviZ's container, with one chain.

    Args:
        names: (d,): of the parameters.
        posterior: Draws (n, d).
        prior: Draws (m, d), if there are any.
        data: The observation.
        predictions: (k, T, D), if there are any.
    """
    layout = _labelled(data)
    fresh = _Names([*names, *layout, *data.condition_names])
    parameters = [fresh.new(name) for name in names]
    variables = {name: fresh.new(name or "x") for name in layout}
    groups: dict[str, dict] = {
        group: dict(zip(parameters, draws.numpy().T[:, None], strict=True))
        for group, draws in (("posterior", posterior), ("prior", prior))
        if draws is not None
    }

    trials = [Axis(len(data.values), "trial")] if data.has_trials else []
    observed = unpacked(data.values, layout, trials)
    dimensions: list[tuple[Axis, str]] = []  # entries that have the same axis share a dimension

    def dimension(axis: Axis, default: str) -> str:
        is_shared = axis.name or axis.labels or axis.is_numbered
        known = [name for other, name in dimensions if is_shared and other == axis]
        if not known:
            dimensions.append((axis, fresh.new(axis.name or default)))
        return known[0] if known else dimensions[-1][1]

    dims = {}
    for name, entry in observed.layout.entries.items():
        axes = entry.axes + ([Axis(2, "part", ["real", "imag"])] if entry.is_complex else [])
        own = variables[name]
        dims[own] = [dimension(axis, f"{own}_dim_{i}") for i, axis in enumerate(axes or [Axis(1)])]
    # ArviZ's checks fail on a variable without any value, such as a hidden state.
    groups["observed_data"] = {
        variables[name]: np.atleast_1d(values.numpy())
        for name, values in observed.items()
        if values.isfinite().any()
    }
    if predictions is not None:
        predicted = unpacked(predictions, layout, [Axis(len(predictions)), *trials])
        groups["posterior_predictive"] = {
            variables[name]: values.numpy().reshape(1, len(values), *observed[name].shape or [1])
            for name, values in predicted.items()
        }
    if data.conditions is not None:
        columns = zip(data.condition_names, data.conditions.numpy().T, strict=True)
        groups["constant_data"] = {fresh.new(name): column for name, column in columns}
        dims |= {name: [dimension(trials[0], "trial")] for name in groups["constant_data"]}
    coords = {name: _coordinate(axis) for axis, name in dimensions if axis.labels}
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)


def _labelled(data: ObservedData) -> Layout:
    """Return the data's layout, in which the user's names label a plain vector."""
    if data.layout is None and data.given_names and len(data.shape) == 1:
        axis = Axis(data.size, "statistic", data.given_names)
        return replace(data.labels, entries={WHOLE: Entry([axis])})
    return data.labels


def _coordinate(axis: Axis) -> np.ndarray:
    """Return an axis' labels, as numbers or dates where they are those, and else as text."""
    index = as_index(axis)
    is_plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufmM"
    return index.to_numpy() if is_plain else np.array([str(label) for label in index])
