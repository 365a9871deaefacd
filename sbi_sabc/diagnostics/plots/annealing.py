"""The figure of an annealing."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from sbi_sabc.diagnostics.plots.picture import Picture, drawable

_MAX_LABELS = 10


def history(logged: Mapping[str, Tensor], names: Sequence[str], by_sweep: bool) -> Figure:
    """Draw the energies, distances, temperatures and acceptance of each sweep.

    Of many statistics, only those that end at the highest energies get colours and names.
    """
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
        lines, drawable(names[i] for i in named), loc="outside right upper", title=heading
    )
    return figure
