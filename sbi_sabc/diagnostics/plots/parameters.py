"""Figures of a posterior: marginals and pairs of a few parameters, or intervals of many."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from torch import Tensor

from sbi_sabc.diagnostics.plots.picture import Picture, drawable
from sbi_sabc.simulation.containers import as_tensor

PRIOR, REFERENCE = "prior", "reference"  # the labels of samples that have a style of their own
_MOST_PAIRED = 12  # parameters
_BINS = 50
_PRIOR_REACH = 3  # posterior widths on each side, beyond which the prior is cut off
_ROWS_IN_A_COLUMN, _MOST_COLUMNS = 36, 6
_SHARED_AXIS = 10  # intervals share an axis that is at most so many times as long as the shortest

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Range:
    """The axis of one parameter."""

    low: float
    high: float
    is_log: bool
    is_whole: bool

    @classmethod
    def of(cls, draws: Arrays, truth: float | None) -> "_Range":
        """Return an axis that holds all samples (n,), the truth, and the prior near them."""
        own = [values for label, values in draws.items() if label != PRIOR]
        own += [] if truth is None else [np.array([truth])]
        is_whole = all((values == values.round()).all() for values in own)
        is_log = all(values.min() > 0 for values in own)
        is_log &= any(_spans_decades(values) for values in draws.values())
        forth, back = (np.log, np.exp) if is_log else (np.asarray, np.asarray)
        ends = forth([np.quantile(values, [0.001, 0.999]) for values in own])
        low, high = ends.min(), ends.max()
        if PRIOR in draws:
            reach = _PRIOR_REACH * max(high - low, is_whole)
            floor = 1e-300 if is_log else -np.inf
            wide = forth(np.quantile(draws[PRIOR], [0.002, 0.998]).clip(floor))
            low, high = wide[0].clip(low - reach, low), wide[1].clip(high, high + reach)
        is_whole &= not is_log
        margin = 0.04 * (high - low) + (0.5 if is_whole or high == low else 0)
        return cls(float(back(low - margin)), float(back(high + margin)), is_log, is_whole)

    @property
    def edges(self) -> np.ndarray:
        """The edges of a histogram's bins. Whole numbers lie in the middle of theirs."""
        if self.is_whole:
            width = np.ceil((self.high - self.low) / _BINS)
            return np.arange(np.floor(self.low) - 0.5, self.high + width, width)
        return (np.geomspace if self.is_log else np.linspace)(self.low, self.high, _BINS + 1)

    def apply(self, ax: Axes, side: str) -> None:
        """Give the "x" or the "y" axis this scale and these limits."""
        ax.set(**{f"{side}scale": "log" if self.is_log else "linear"})
        ax.set(**{f"{side}lim": (self.low, self.high)})
        axis = ax.xaxis if side == "x" else ax.yaxis
        if not self.is_log:
            axis.set_major_locator(MaxNLocator(4, integer=self.is_whole))
        elif self.high > 100 * self.low:
            axis.set_major_locator(LogLocator(numticks=5))
            axis.set_minor_locator(NullLocator())


def _spans_decades(values: np.ndarray) -> bool:
    """Return whether a linear axis would squeeze most of these values into its first bins."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(low > 0 and high > 30 * low and high > 5 * middle)


def corner(
    samples: Mapping[str, Tensor],
    names: Sequence[str],
    truth: Any = None,
    chosen: Sequence[int] | None = None,
) -> Figure:
    """Draw marginals and pairs of up to 12 parameters, or the intervals of more.

    Args:
        samples: Draws (n, d) by their label. Those labelled "reference" or "prior" are grey.
        names: (d,).
        truth: (d,): a point to mark.
        chosen: The places of the parameters to draw; by default all.
    """
    arrays = {label: draws.detach().cpu().double().numpy() for label, draws in samples.items()}
    point = None if truth is None else as_tensor(truth).cpu().flatten().numpy()
    shapes = [a.shape[1:] for a in arrays.values()] + ([] if point is None else [point.shape])
    if any(shape != (len(names),) for shape in shapes):
        raise ValueError(
            f"Draws must have the shape (n, {len(names)}), and true parameters one row."
        )
    places = list(range(len(names)) if chosen is None else chosen)
    arrays = {label: a[:, places] for label, a in arrays.items()}
    point, labels = None if point is None else point[places], drawable(names[i] for i in places)
    ranges = [
        _Range.of({k: a[:, i] for k, a in arrays.items()}, None if point is None else point[i])
        for i in range(len(places))
    ]
    others = [label for label in arrays if label not in (PRIOR, REFERENCE)]
    colours = {PRIOR: "0.78", REFERENCE: "0.5"} | {k: f"C{i}" for i, k in enumerate(others)}
    is_few = len(places) <= _MOST_PAIRED
    figure = (_pairs if is_few else _intervals)(arrays, colours, labels, ranges, point)
    handles = [Line2D([], [], color=colours[k], lw=2.5, label=k) for k in arrays]
    if point is not None:
        style: dict[str, Any] = {"ls": "--"} if is_few else {"ls": "", "marker": "x"}
        handles.append(Line2D([], [], color="black", label="true parameters", **style))
    if is_few and len(places) > 1:
        figure.legend(handles=handles, loc="upper right", frameon=False)
    else:
        title = None if is_few else "medians, with 50% and 95% intervals"
        figure.legend(
            handles=handles, loc="outside upper center", ncols=4, frameon=False, title=title
        )
    return figure


def _pairs(
    arrays: Arrays,
    colours: dict[str, str],
    names: list[str],
    ranges: list[_Range],
    point: np.ndarray | None,
) -> Figure:
    d = len(names)
    side = min(max(2.1 * d, 5.5), 15)
    figure = Picture((side, side if d > 1 else 3.5), layout="constrained")
    grid = figure.add_gridspec(d, d)
    for j, i in combinations_with_replacement(range(d), 2):
        ax = figure.add_subplot(grid[i, j])
        ranges[j].apply(ax, "x")
        ax.set(xlabel=names[j] if i == d - 1 else None)
        ax.tick_params(which="both", labelbottom=i == d - 1, labelleft=j == 0)
        if i == j:
            _marginal(ax, {k: a[:, i] for k, a in arrays.items()}, colours, ranges[i].edges)
            if point is not None:
                ax.axvline(point[i], color="black", linestyle="--", linewidth=1)
            continue
        ranges[i].apply(ax, "y")
        ax.set(ylabel=names[i] if j == 0 else None)
        for label, a in arrays.items():
            dots = a[:2_000, [j, i]].T
            ax.plot(*dots, ".", color=colours[label], ms=2.5, mew=0, alpha=0.5, rasterized=True)
        if point is not None:
            ax.plot(point[j], point[i], "+", color="black", markersize=10)
    return figure


def _marginal(ax: Axes, draws: Arrays, colours: dict[str, str], edges: np.ndarray) -> None:
    """Draw each sample's share in each bin, so that a prior that is cut off keeps its height."""
    for label, values in draws.items():
        shares = np.histogram(values, edges)[0] / len(values)
        if label in (PRIOR, REFERENCE):
            ax.stairs(shares, edges, fill=True, color=colours[label], alpha=0.55, linewidth=0)
        else:
            ax.stairs(shares, edges, color=colours[label], linewidth=1.4)
    ax.set_yticks([])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _intervals(
    arrays: Arrays,
    colours: dict[str, str],
    names: list[str],
    ranges: list[_Range],
    point: np.ndarray | None,
) -> Figure:
    """Draw a row for each parameter. Neighbours of a similar scale share an axis."""
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    quantiles = {label: np.quantile(a, levels, axis=0) for label, a in arrays.items()}
    count = min(_MOST_COLUMNS, -(-len(names) // _ROWS_IN_A_COLUMN))
    columns = [_blocks(rows, ranges) for rows in np.array_split(np.arange(len(names)), count)]
    row = 0.12 + 0.06 * len(arrays)  # in inches
    height = max(sum(row * len(block) + 0.36 for block in blocks) for blocks in columns)
    figure = Picture((2 + 4 * count, 0.8 + height), layout="constrained")
    parts = figure.subfigures(1, count, squeeze=False)[0]
    for part, blocks in zip(parts, columns, strict=True):
        axes = part.subplots(len(blocks), squeeze=False, height_ratios=list(map(len, blocks)))
        for ax, block in zip(axes[:, 0], blocks, strict=True):
            at = np.arange(len(block))
            for k, (label, q) in enumerate(quantiles.items()):
                y, colour = at + 0.7 * ((k + 0.5) / len(arrays) - 0.5), colours[label]
                ax.hlines(y, q[0, block], q[4, block], color=colour, linewidth=1)
                ax.hlines(y, q[1, block], q[3, block], color=colour, linewidth=3)
                ax.plot(q[2, block], y, "o", color=colour, markersize=4, markerfacecolor="white")
            if point is not None:
                ax.plot(point[block], at, "x", color="black", markersize=5)
            _joined([ranges[i] for i in block]).apply(ax, "x")
            ax.set_yticks(at, [names[i] for i in block])
            ax.set_ylim(len(block) - 0.5, -0.5)
            ax.spines[["top", "right"]].set_visible(False)
    return figure


def _joined(ranges: list[_Range]) -> _Range:
    low, high = min(r.low for r in ranges), max(r.high for r in ranges)
    return _Range(low, high, ranges[0].is_log, all(r.is_whole for r in ranges))


def _blocks(rows: np.ndarray, ranges: list[_Range]) -> list[np.ndarray]:
    """Split the rows into runs of parameters that can be read on one axis."""

    def length(r: _Range) -> float:
        return np.log(r.high / r.low) if r.is_log else r.high - r.low

    starts = [0]
    for end in range(1, len(rows)):
        own = [ranges[i] for i in rows[starts[-1] : end + 1]]
        is_alike = own[0].is_log == own[-1].is_log
        if not is_alike or length(_joined(own)) > _SHARED_AXIS * min(map(length, own)):
            starts.append(end)
    return [rows[start:end] for start, end in pairwise([*starts, len(rows)])]
