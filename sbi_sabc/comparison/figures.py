"""The figures of the benchmarks."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from sbi_sabc.comparison.methods import METHODS
from sbi_sabc.diagnostics.plots import Picture

_SCORES = {
    "c2st": "C2ST (0.5 is perfect)",
    "error": "error to the true parameters",
    "predictive": "posterior predictive distance",
}


def _style(method: str) -> dict:
    marker = "*" if method == "sabc" else "s" if "abc" in method else "o"
    return {
        "color": f"C{METHODS.index(method)}",
        "marker": marker,
        "markersize": 15 if marker == "*" else 7,
    }


def accuracy_against_time(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each table of `compare`, and a point for each run."""
    columns = min(len(tables), 3)
    rows = -(-len(tables) // columns)
    figure = Picture((2 + 3.3 * columns, 0.5 + 3 * rows), layout="constrained")
    handles = {}
    for i, (title, table) in enumerate(tables.items()):
        ax = figure.add_subplot(rows, columns, i + 1)
        score = next(name for name in _SCORES if name in table)
        for method, runs in table[table["status"] == "ok"].groupby("method", sort=False):
            (handles[method],) = ax.plot(
                runs["seconds"], runs[score], linestyle="", **_style(str(method))
            )
        if score == "c2st":
            ax.axhline(0.5, color="0.7", linewidth=1, zorder=0)
        ax.set(title=title, xscale="log", xlabel="seconds", ylabel=_SCORES[score])
    figure.legend(handles.values(), handles, loc="outside right center")
    return figure


def accuracy_against_budget(table: pd.DataFrame, published: pd.DataFrame) -> Figure:
    """From the accuracy benchmark: a panel for each task that has `published` scores, or all."""
    known = table[table["task"].isin(published["task"])]
    tasks = (known if len(known) else table).groupby("task", sort=False)
    columns = min(len(tasks), 4)
    rows = -(-len(tasks) // columns)
    figure, handles = Picture((2.9 * columns, 0.7 + 2.5 * rows), layout="constrained"), {}
    for i, (task, runs) in enumerate(tasks):
        ax = figure.add_subplot(rows, columns, i + 1)
        for algorithm, scores in published[published["task"] == task].groupby("algorithm"):
            label = "NPE, published" if algorithm == "NPE" else "other published methods"
            colour = "black" if algorithm == "NPE" else "0.75"
            (handles[label],) = ax.plot(scores["budget"], scores["C2ST"], color=colour, lw=1.2)
        for method, own in runs.groupby("method", sort=False):
            means, style = own.groupby("budget")["c2st"].mean(), _style(str(method))
            (handles[method],) = ax.plot(means, **style | {"markersize": style["markersize"] * 0.7})
        ax.set(title=task, xscale="log", xlabel="simulations", ylim=(0.48, 1.01))
        ax.set(ylabel=_SCORES["c2st"] if i % columns == 0 else None)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4)
    return figure


def width_against_budget(table: pd.DataFrame) -> Figure:
    """From the accuracy benchmark: the posterior sd over the true one."""
    figure = Picture((6, 3.8), layout="constrained")
    ax = figure.subplots()
    for method, runs in table.groupby("method", sort=False):
        ax.plot(runs.groupby("budget")["sd_ratio"].mean(), label=method, **_style(str(method)))
    ax.axhspan(0.9, 1.1, color="0.9", zorder=0, label="within 10%")
    ax.set(xscale="log", xlabel="simulations", ylabel="posterior sd / true sd", ylim=(0, None))
    ax.legend()
    return figure
