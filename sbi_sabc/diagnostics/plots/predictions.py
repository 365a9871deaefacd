"""Figures of predicted data beside the observation, in a form that suits their structure."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from sbi_sabc.checks.misfit import Misfit, Predictive
from sbi_sabc.diagnostics.plots import panels
from sbi_sabc.diagnostics.plots.picture import Picture, drawable
from sbi_sabc.diagnostics.plots.series import Channel, channels_by_axes, labelled_channels
from sbi_sabc.prediction.observed import ObservedData
from sbi_sabc.statistics.structure import Structure

_MOST_PANELS = 24
_MOST_COLUMNS_OF_TRIALS = 12  # beyond these, a trial is drawn as a whole

Panel = Callable[[Axes], None]


def predictive(
    data: ObservedData,
    draws: Tensor | None,
    structure: Structure,
    misfit: Misfit,
    times: Any = None,
) -> Figure:
    """Draw predictions beside the observation.

    Args:
        data: The observation.
        draws: (n, T, D): the predictions, or None to draw the run's statistics alone.
        structure: That of one trial.
        misfit: The run's check. If it is of the user's statistics, those are drawn too.
        times: Those of the steps. They make any data a series.
    """
    if draws is None:
        return _of_columns(misfit)
    observed, predicted = data.values.double().numpy(), draws.double().numpy()
    is_series = times is not None or bool(labelled_channels(data))
    if data.conditions is not None and data.size <= _MOST_COLUMNS_OF_TRIALS and not is_series:
        return _in_grid(_by_conditions(data, observed, predicted), (4.4, 3))
    if len(observed) > 1 and data.size <= _MOST_COLUMNS_OF_TRIALS and not is_series:
        each = [(name, observed[:, i], predicted[..., i]) for i, name in enumerate(data.names)]
        return _in_grid([panels.distribution(*column) for column in each], (4.4, 3))
    statistics = misfit if data.has_statistics and not misfit.table.empty else None
    is_sample = structure.kind in ("sample", "list") and structure.channels <= _MOST_PANELS
    if is_sample and times is None:
        return _in_grid(_samples(data, structure, draws), (4.4, 3), statistics)
    channels = _channels(data, structure, times)
    if (structure.kind == "image" and not is_series) or len(channels) > _MOST_PANELS:
        if structure.kind == "image":
            places = np.arange(data.size).reshape(-1, structure.channels)
        else:
            places = np.array([c.places for c in channels if len(c.places) > 1], dtype=object)
        if places.ndim == 2:
            places = places.astype(int)
            pictures = panels.images(observed[0, places], predicted[:, 0][:, places])
            return _in_grid(pictures, (3.4, 3), statistics)
    if 0 < len(channels) <= _MOST_PANELS:
        misfits = data.marked(misfit.names).numpy()
        has_values = np.isfinite(observed).any(0) | np.isfinite(predicted).any((0, 1))
        channels = [channel for channel in channels if has_values[channel.places].any()]
        bands = [panels.series(c, observed, predicted, misfits) for c in channels]
        return _in_grid(bands, (7.5, 3.4 if len(bands) == 1 else 2.3), statistics, in_rows=True)
    if data.has_statistics or len(observed) > 1:
        return _of_columns(misfit)
    known = draws[:, 0].isfinite().any(0)
    complete = draws[:, 0, known][draws[:, 0, known].isfinite().all(1)]
    names = [name for name, is_known in zip(data.names, known, strict=True) if is_known]
    values = data.values[0, known]
    own = Predictive(complete, values.where(values.isfinite(), complete.nanmean(0)), names).misfit
    if not own.table.empty:
        own.table.loc[values.isnan().numpy(), ["observed", "score"]] = np.nan
    return _of_columns(replace(own, names=misfit.names))


def _channels(data: ObservedData, structure: Structure, times: Any) -> list[Channel]:
    """Return the series that the data hold; none if they are separate quantities."""
    channels = labelled_channels(data)
    entries = data.labels.entries.values()
    is_vector = data.labels.is_one_array and sum(side > 1 for side in data.labels.shape) < 2
    has_words = data.given_names or any(axis.labels for e in entries for axis in e.axes)
    looks_like_series = structure.kind in ("series", "stationary") and not has_words
    if not channels and (times is not None or looks_like_series or not is_vector):
        channels = channels_by_axes(data)
    if times is None:
        return channels
    name, times = getattr(times, "name", None), np.asarray(times)
    steps = max((len(channel.places) for channel in channels), default=data.size)
    if times.shape != (steps,):
        raise ValueError(f"times must have {steps} entries, one for each step, not {times.shape}.")
    channels = channels or [Channel("x", np.arange(steps), times, "time")]
    return [
        replace(c, times=times, time_name=str(name or "time")) if len(c.places) == steps else c
        for c in channels
    ]


def _by_conditions(data: ObservedData, observed: np.ndarray, predicted: np.ndarray) -> list[Panel]:
    """Return a panel for each number of a trial and each condition that varies."""
    assert data.conditions is not None
    conditions = data.conditions.double().numpy()
    varying = np.flatnonzero(np.ptp(conditions, axis=0) > 0).tolist()
    return [
        panels.trials(
            name, observed[:, i], predicted[..., i], data.condition_names[j], conditions[:, j]
        )
        for i, name in enumerate(data.names)
        for j in varying or [0]
    ]


def _samples(data: ObservedData, structure: Structure, draws: Tensor) -> list[Panel]:
    """Return a panel for each number of a sample's items."""

    def items(x: Tensor) -> np.ndarray:
        """Return (n, items, channels) for x (n, T, D), with NaN for padding."""
        each = structure.items(x.flatten(0, 1).double())
        each = each.where(structure.present(each)[..., None], np.nan)
        return each.reshape(len(x), -1, structure.channels).numpy()

    observed, predicted = items(data.values[None])[0], items(draws)
    names = [channel.name for channel in channels_by_axes(data)]
    if len(names) != structure.channels:
        names = [f"channel {i}" for i in range(structure.channels)]
    return [panels.distribution(n, observed[:, i], predicted[..., i]) for i, n in enumerate(names)]


def _in_grid(
    drawings: list[Panel],
    size: tuple[float, float],
    statistics: Misfit | None = None,
    in_rows: bool = False,
) -> Figure:
    """Lay out panels of this size in inches, above the check of any `statistics`."""
    count = len(drawings)
    columns = -(-count // 6) if in_rows else 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    width, height = max(6.4, size[0] * columns), size[1] * rows + 0.4
    figure = Picture((width, height + (4 if statistics else 0)), layout="constrained")
    top: Figure | SubFigure = figure
    if statistics:
        top, bottom = figure.subfigures(2, height_ratios=[height, 4], squeeze=False)[:, 0]
        _draw_columns(bottom, statistics)
    handles: dict[str, Any] = {}
    for number, draw in enumerate(drawings):
        draw(ax := top.add_subplot(rows, columns, number + 1))
        handles |= {label: art for art, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if handles:
        place: Any = "outside upper center"
        top.legend(handles.values(), handles.keys(), loc=place, ncols=5, frameon=False)
    return figure


def _of_columns(misfit: Misfit) -> Figure:
    if misfit.table.empty:
        raise ValueError(
            "There are too few simulations from the posterior to draw. Pass some, as in "
            "plot_predictive(result.predict(200))."
        )
    figure = Picture((min(max(6, 0.35 * len(misfit.table)), 12), 6.5), layout="constrained")
    _draw_columns(figure, misfit)
    return figure


def _draw_columns(figure: Figure | SubFigure, misfit: Misfit) -> None:
    """Draw each quantity's predicted interval and observed value, and its score below them."""
    table = misfit.table
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    at, few = np.arange(len(table)), len(table) <= 40
    colours = np.where(table.index.isin(misfit.names), "tab:red", "black")
    top.vlines(
        at, table["low"], table["high"], alpha=0.4, lw=7 if few else 2, label="95% predicted"
    )
    top.plot(at, table["median"], "_", color="tab:blue", label="predicted median")
    top.scatter(at, table["observed"], 18 if few else 6, colours, zorder=3, label="observed")
    values = table[["observed", "low", "high"]].to_numpy()
    if np.nanmin(values) > 0 and np.nanmax(values) > 50 * np.nanmin(values):
        top.set_yscale("log")
    top.set(ylabel="value")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    bottom.axhspan(-misfit.threshold, misfit.threshold, color="0.9")
    bottom.bar(at, table["score"].clip(-1e6, 1e6), color=colours, width=0.6)
    bottom.set(ylabel="score\n(grey: no misfit)", xlim=(-0.7, len(table) - 0.3))
    ticks = at[:: -(-len(table) // 40)]
    bottom.set_xticks(ticks, drawable(table.index[ticks]), rotation=90 if len(table) > 6 else 0)
