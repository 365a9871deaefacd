"""The figure of a series' one-step residuals."""

from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor

from sbi_sabc.diagnostics.plots.picture import Picture

_MOST_LAGS = 20


def residuals(observed: Tensor, simulated: Tensor, failures: Collection[str]) -> Figure:
    """Draw the residuals' course, quantiles and autocorrelation, each over the simulations' band.

    Args:
        observed: (D,): the residuals of the observation.
        simulated: (n, D): those of simulations from the posterior.
        failures: Which of "mean", "tails" and "memory" are unlike the simulations'.
    """
    rows = np.vstack([observed.double().numpy(), simulated.double().numpy()])
    size = rows.shape[1]
    lags = np.arange(1, min(_MOST_LAGS, size // 4) + 1)
    normal = stats.norm.ppf((np.arange(size) + 0.5) / size)
    views = {
        "mean": (np.arange(size), rows, "step", "residual"),
        "tails": (normal, np.sort(rows), "normal quantile", "sorted residual"),
        "memory": (lags, _autocorrelations(rows, lags), "lag", "autocorrelation"),
    }
    figure = Picture((9, 6), layout="constrained")
    axes = figure.subplot_mosaic([["mean", "mean"], ["tails", "memory"]])
    for name, (at, values, xlabel, ylabel) in views.items():
        ax, fails = axes[name], name in failures
        low, high = np.quantile(values[1:], [0.025, 0.975], axis=0)
        ax.fill_between(
            at, low, high, color="tab:blue", alpha=0.25, lw=0, label="95% of simulations"
        )
        ax.plot(at, values[0], "o", color="black", markersize=3, label="observed")
        title = f"{name}: {'unlike' if fails else 'like'} the simulations"
        ax.set_title(title, color="tab:red" if fails else "black")
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.spines[["top", "right"]].set_visible(False)
    axes["memory"].locator_params(axis="x", integer=True)
    handles = axes["mean"].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    return figure


def _autocorrelations(rows: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return (n, lags) for series (n, D)."""
    centred = rows - rows.mean(1, keepdims=True)
    products = [(centred[:, lag:] * centred[:, :-lag]).sum(1) for lag in lags]
    return np.stack(products, 1) / np.square(centred).sum(1, keepdims=True).clip(1e-300)
