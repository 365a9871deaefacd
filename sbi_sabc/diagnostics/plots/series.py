"""Finding the channels and the times of data that are drawn as series."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from sbi_sabc.prediction.observed import ObservedData
from sbi_sabc.simulation.labels import Axis
from sbi_sabc.simulation.packing import unpacked
from sbi_sabc.simulation.rebuilding import as_index

_FEWEST_STEPS = 4
_NAME_AND_TIME = re.compile(r"(.*?)(?: at| in)?[ _\[]*(-?\d+(?:\.\d+)?)\]?")


@dataclass(frozen=True)
class Channel:
    """One series: the `places` of its values in a flattened simulation, and their `times`."""

    name: str
    places: np.ndarray
    times: np.ndarray
    time_name: str


def labelled_channels(data: ObservedData) -> list[Channel]:
    """Return the channels if the user's names or labels give their times, and else none.

    Names give them if they are like "day 3" or "prey at 0.5".
    """
    if data.given_names is None:
        entries = data.labels.entries.values()
        has_times = any(_times(axis) is not None for entry in entries for axis in entry.axes)
        return channels_by_axes(data) if has_times else []
    groups = defaultdict(list)
    for place, name in enumerate(data.given_names):
        if not (match := _NAME_AND_TIME.fullmatch(name)):
            return []
        groups[match[1]].append((place, float(match[2])))
    if min(map(len, groups.values())) < _FEWEST_STEPS:
        return []
    channels = []
    for stem, pairs in groups.items():
        places, times = map(np.array, zip(*pairs, strict=True))
        name, time_name = (stem, "time") if len(groups) > 1 else ("x", stem)
        channels.append(Channel(name, places, times, time_name))
    return channels


def channels_by_axes(data: ObservedData) -> list[Channel]:
    """Return a channel for each entry of the data, or for each of its rows or columns.

    There are none if no entry is long enough to be a series.
    """
    places = unpacked(torch.arange(data.size, device="cpu"), data.labels, [])
    channels = []
    for name, entry in data.labels.entries.items():
        axes = [*entry.axes, *([Axis(2, labels=["real", "imag"])] if entry.is_complex else [])]
        axes = axes or [Axis(1)]
        along = max(range(len(axes)), key=lambda i: _claim_to_be_time(axes[i]))
        time = axes.pop(along)
        own = np.moveaxis(np.atleast_1d(places[name].numpy()), along, -1)
        times = np.arange(time.size) if (found := _times(time)) is None else found
        for index in np.ndindex(own.shape[:-1]):
            parts = [
                str(axis.labels[i]) if axis.labels else f"channel {i}"
                for axis, i in zip(axes, index, strict=True)
                if axis.size > 1
            ]
            label = ", ".join(filter(None, [name, *parts])) or "x"
            channels.append(Channel(label, own[index], times, time.name or "step"))
    return channels if max(len(c.places) for c in channels) >= _FEWEST_STEPS else []


def _claim_to_be_time(axis: Axis) -> tuple[bool, int]:
    """Rank an axis: the longest is time, unless its labels are words."""
    return axis.labels is None or _times(axis) is not None, axis.size


def _times(axis: Axis) -> np.ndarray | None:
    """Return an axis' labels if they are numbers, dates or durations."""
    if not axis.labels or axis.size < _FEWEST_STEPS:
        return None
    index = as_index(axis)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    return index.to_numpy() if index.dtype.kind in "iuf" else None
