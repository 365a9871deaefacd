"""Figures. They bypass pyplot, so they open no window and change no global state."""

import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from torch import Tensor

from sbi_sabc.checks.misfit import Misfit
from sbi_sabc.simulation.containers import as_tensor

_MAX_LABELS = 10
_MAX_PARAMETERS = 12


class Picture(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=80)
        return buffer.getvalue()


def _drawable(names: Iterable[str]) -> list[str]:
    """As mathematics where a name parses as that, and else as text."""
    parser, labels = MathTextParser("path"), []
    for name in names:
        try:
            if name.count("$") > 1:
                parser.parse(name)
            labels.append(name)
        except ValueError:
            labels.append(name.replace(r"\$", "$").replace("$", r"\$"))
    return labels


def history(logged: Mapping[str, Tensor], names: Sequence[str], by_sweep: bool) -> Figure:
    """With many statistics, those that end at the highest energies have colours and names."""
    figure = Picture((11, 6.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True).ravel()
    rows = np.unique(np.geomspace(1, len(logged["simulations"]), 600).round().astype(int)) - 1
    spent = rows + 1 if by_sweep else logged["simulations"].numpy()[rows]
    label = "sweeps against the emulator" if by_sweep else "simulations"
    named = sorted(logged["energies"][-1].argsort(descending=True)[:_MAX_LABELS].tolist())
    others = [i for i in range(len(names)) if i not in named][:200]
    titles = {
        "energies": "mean energy",
        "distances": "mean distance",
        "temperatures": "temperature",
    }
    for ax, (key, title) in zip(axes, titles.items(), strict=False):
        values = logged[key].numpy()[rows]
        values = np.where((values > 0) & np.isfinite(values), values, np.nan)
        if others:
            ax.plot(spent, values[:, others], color="0.8", linewidth=0.7)
        lines = ax.plot(spent, values[:, named], linewidth=1.3)
        ax.set(ylabel=title, xscale="log", yscale="log" if np.isfinite(values).any() else "linear")
    axes[3].plot(spent[1:], logged["acceptance"].numpy()[rows][1:], color="0.2")
    axes[3].set(ylabel="acceptance", xlabel=label, ylim=(0, None))
    axes[2].set(xlabel=label)
    heading = "highest final energies" if others else None
    figure.legend(
        lines, _drawable(names[i] for i in named), loc="outside right upper", title=heading
    )
    return figure


def corner(samples: Mapping[str, Tensor], names: Sequence[str], truth: Any = None) -> Figure:
    """Histograms and pairs of the first 12 parameters. A sample named "reference" is grey."""
    d, names = min(len(names), _MAX_PARAMETERS), _drawable(names)
    arrays = {label: draws.cpu().double().numpy() for label, draws in samples.items()}
    point = None if truth is None else as_tensor(truth).cpu().flatten().numpy()
    shapes = [a.shape[1:] for a in arrays.values()] + ([] if point is None else [point.shape])
    if any(shape != (len(names),) for shape in shapes):
        raise ValueError(
            f"Draws must have the shape (n, {len(names)}), and true parameters one row."
        )
    ends = np.concatenate([np.quantile(a, [0.001, 0.999], axis=0) for a in arrays.values()])
    ends = ends if point is None else np.vstack([ends, point])
    low, high = ends.min(0), ends.max(0)
    margin = np.where(high > low, 0.04 * (high - low), 0.5)
    low, high = low - margin, high + margin
    side = min(max(2.1 * d, 5.5), 15)
    figure = Picture((side, side if d > 1 else 3.5), layout="constrained")
    axes = figure.subplots(d, d, sharex="col", squeeze=False)
    palette = iter(colormaps["tab10"](np.arange(len(arrays)) % 10))
    colours = {label: "0.55" if label == "reference" else next(palette) for label in arrays}
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.set_visible(False)
            continue
        for label, a in arrays.items():
            if i == j:
                kind = "stepfilled" if label == "reference" else "step"
                style = {"color": colours[label], "alpha": 0.5 if label == "reference" else 1}
                ax.hist(a[:, i], 60, range=(low[i], high[i]), density=True, histtype=kind, **style)
            else:
                ax.plot(*a[:2_000, [j, i]].T, ".", color=colours[label], ms=2, mew=0, alpha=0.5)
        if point is not None and i == j:
            ax.axvline(point[i], color="black", linestyle="--", linewidth=1)
        elif point is not None:
            ax.plot(point[j], point[i], "+", color="black", markersize=10)
        ax.set(xlim=(low[j], high[j]), xlabel=names[j] if i == d - 1 else None)
        ax.locator_params(nbins=4)
        if i == j:
            ax.set_yticks([])
        else:
            ax.set(ylim=(low[i], high[i]), ylabel=names[i] if j == 0 else None)
            ax.tick_params(labelleft=j == 0)
    handles = [Line2D([], [], color=colour, label=label) for label, colour in colours.items()]
    if point is not None:
        handles.append(Line2D([], [], color="black", linestyle="--", label="true parameters"))
    figure.legend(handles=handles, loc="upper right")
    return figure


def predictive(misfit: Misfit) -> Figure:
    table = misfit.table
    if table.empty:
        raise ValueError("This run has too few simulations from its posterior. Raise its limits.")
    figure = Picture((min(max(6, 0.35 * len(table)), 12), 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    at, few = np.arange(len(table)), len(table) <= 40
    colours = np.where(table.index.isin(misfit.names), "tab:red", "black")
    top.vlines(
        at, table["low"], table["high"], alpha=0.4, lw=7 if few else 2, label="95% predicted"
    )
    top.plot(at, table["median"], "_", color="tab:blue", label="predicted median")
    top.scatter(at, table["observed"], 18 if few else 6, colours, zorder=3, label="observed")
    values = table[["observed", "low", "high"]].to_numpy()
    if values.min() > 0 and values.max() > 50 * values.min():
        top.set_yscale("log")
    top.set(ylabel="value")
    figure.legend(loc="outside upper center", ncols=3)
    bottom.axhspan(-misfit.threshold, misfit.threshold, color="0.9")
    bottom.bar(at, table["score"].clip(-1e6, 1e6), color=colours, width=0.6)
    bottom.set(ylabel="score (grey: no misfit)", xlim=(-0.7, len(table) - 0.3))
    ticks = at[:: -(-len(table) // 40)]
    bottom.set_xticks(ticks, _drawable(table.index[ticks]), rotation=90 if len(table) > 6 else 0)
    return figure


def probabilities(table: pd.DataFrame) -> Figure:
    """A bar for each model, with two standard errors, and a mark for its prior probability."""
    figure = Picture((6, 1.2 + 0.45 * len(table)), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(table))
    ax.barh(places, table["probability"], xerr=2 * table["probability_error"], label="posterior")
    ax.plot(table["prior"], places, "|", color="tab:orange", markersize=18, mew=2, label="prior")
    ax.set_yticks(places, _drawable(map(str, table.index)))
    ax.set(xlim=(0, 1), xlabel="probability", ylim=(len(table) - 0.5, -0.5))
    figure.legend(loc="outside right upper")
    return figure
