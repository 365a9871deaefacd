"""The figure of a comparison of models."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sbi_sabc.diagnostics.plots.picture import Picture, drawable


def probabilities(table: pd.DataFrame) -> Figure:
    """Draw each model's probability with two standard errors, and mark its prior probability."""
    figure = Picture((6, 1.2 + 0.45 * len(table)), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(table))
    ax.barh(places, table["probability"], xerr=2 * table["probability_error"], label="posterior")
    ax.plot(table["prior"], places, "|", color="tab:orange", markersize=18, mew=2, label="prior")
    ax.set_yticks(places, drawable(map(str, table.index)))
    ax.set(xlim=(0, 1), xlabel="probability", ylim=(len(table) - 0.5, -0.5))
    figure.legend(loc="outside right upper")
    return figure
