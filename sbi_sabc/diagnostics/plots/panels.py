"""Single panels of predicted data. Each function returns what draws its panel on given axes.

NaN stands for a value that was not observed, or for a simulation that failed.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from sbi_sabc.diagnostics.plots.picture import drawable
from sbi_sabc.diagnostics.plots.series import Channel

_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_COLOUR = "tab:blue"
_MOST_DOTS = 150  # observed values of a series, beyond which they are a line
_MOST_TRIALS = 20  # series that are drawn
_MOST_GROUPS = 12  # of trials with the same or a similar condition


def _quantiles(values: np.ndarray) -> np.ndarray:
    """Return the five `_LEVELS` of the values (n, ...) that are finite; NaN where none is."""
    finite = torch.from_numpy(np.where(np.isfinite(values), values, np.nan)).sort(0).values.numpy()
    last = np.isfinite(finite).sum(0, keepdims=True) - 1
    places = np.concatenate([(level * last).round().astype(int) for level in _LEVELS])
    return np.take_along_axis(finite, places, 0)


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    return torch.from_numpy(values).nanmean(axis).numpy()


def _bands(ax: Axes, at: np.ndarray, quantiles: np.ndarray, step: bool = False) -> None:
    for i, alpha, label in ((0, 0.18, "95% predicted"), (1, 0.35, "50% predicted")):
        low, high = quantiles[i], quantiles[-1 - i]
        if len(at) == 1:
            ax.vlines(at, low, high, color=_COLOUR, alpha=alpha, lw=14, label=label)
            continue
        steps: Literal["post"] | None = "post" if step else None
        ax.fill_between(at, low, high, step=steps, color=_COLOUR, alpha=alpha, lw=0, label=label)
    ax.spines[["top", "right"]].set_visible(False)


def series(
    channel: Channel, observed: np.ndarray, predicted: np.ndarray, misfits: np.ndarray
) -> Callable[[Axes], None]:
    """Bands over time, for trials `observed` (T, D) and `predicted` (n, T, D).

    The `misfits` (D,) are red. A channel of zeros and ones is drawn as the probability of a one.
    """
    order = np.argsort(channel.times, kind="stable")
    times, places = channel.times[order], channel.places[order]
    seen, draws = observed[:, places], predicted[..., places].reshape(-1, len(places))

    def draw(ax: Axes) -> None:
        quantiles, finite = _quantiles(draws), draws[np.isfinite(draws)]
        if len(finite) and np.isin(finite, (0, 1)).all():
            ax.plot(times, _mean(draws, 0), color="tab:green", lw=1.4, label="probability of 1")
            ax.spines[["top", "right"]].set_visible(False)
        else:
            _bands(ax, times, quantiles)
            ax.plot(times, quantiles[2], color=_COLOUR, linewidth=1.2, label="median")
        if len(seen) > 1:
            ax.plot(
                times, seen[:_MOST_TRIALS].T, color="black", lw=0.5, alpha=0.5, label="observed"
            )
        elif len(times) > _MOST_DOTS:
            ax.plot(times, seen[0], ".-", color="black", lw=0.5, markersize=1, label="observed")
        else:
            ax.plot(times, seen[0], "o", color="black", markersize=3.5, label="observed")
        if (wrong := misfits[places]).any():
            ax.plot(times[wrong], seen[0, wrong], "o", color="tab:red", ms=5, label="misfit")
        shown = np.concatenate([quantiles, seen])
        shown = shown[np.isfinite(shown)]
        if (
            len(shown)
            and shown.min() > 0
            and np.nanmax(quantiles[2]) > 300 * np.nanmin(quantiles[2])
        ):
            ax.set_yscale("log")
        xlabel, ylabel = drawable([channel.time_name, channel.name])
        ax.set(xlabel=xlabel, ylabel=ylabel)
        if times.dtype.kind == "M":
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        if len(times) == 1:
            ax.set(xlabel=None, xticks=[])

    return draw


def distribution(name: str, observed: np.ndarray, predicted: np.ndarray) -> Callable[[Axes], None]:
    """The histogram of a sample (m,), with bands from the histograms of `predicted` ones (n, m)."""
    samples = [row[np.isfinite(row)] for row in predicted]
    seen, samples = observed[np.isfinite(observed)], [row for row in samples if len(row)]

    def draw(ax: Axes) -> None:
        ax.set(xlabel=drawable([name])[0], ylabel="share in each bin")
        if not samples:
            return
        edges = _edges(seen, np.concatenate(samples))
        shares = np.array([np.histogram(row, edges)[0] / len(row) for row in samples])
        _bands(ax, edges, _quantiles(shares)[:, [*range(len(edges) - 1), -1]], step=True)
        own = np.histogram(seen, edges)[0] / max(1, len(seen))
        ax.stairs(own, edges, color="black", linewidth=1.4, label="observed")
        if edges[0] > 0 and edges[-1] - edges[-2] > 2 * (edges[1] - edges[0]):
            ax.set_xscale("log")

    return draw


def _edges(seen: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return bins that hold all observed values and nearly all predicted ones."""
    ends = np.concatenate([seen, np.quantile(predicted, [0.002, 0.998], method="nearest")])
    low, high, count = ends.min(), ends.max(), int(np.clip(1.5 * len(seen) ** 0.5, 8, 40))
    if (ends == ends.round()).all() or low == high:
        width = np.ceil((high - low + 1) / max(count, 20))
        return np.arange(low - 0.5, high + width, width)
    is_skewed = low > 0 and high > 20 * np.median(predicted)
    return (np.geomspace if is_skewed else np.linspace)(low, high, count + 1)


def trials(
    name: str, observed: np.ndarray, predicted: np.ndarray, by: str, condition: np.ndarray
) -> Callable[[Axes], None]:
    """Trials `observed` (T,) against their `condition` (T,), for `predicted` ones (n, T).

    Trials with the same or a similar condition form a group. The bands are for a group's mean.
    """
    levels, group = np.unique(condition, return_inverse=True)
    if len(levels) > _MOST_GROUPS:
        inner = np.quantile(condition, np.linspace(0, 1, _MOST_GROUPS + 1)[1:-1])
        group = np.searchsorted(inner, condition)
    members = [group == g for g in np.unique(group)]
    predicted = np.where(np.isfinite(observed), predicted, np.nan)

    def draw(ax: Axes) -> None:
        at = np.array([condition[own].mean() for own in members])
        _bands(ax, at, _quantiles(np.stack([_mean(predicted[:, own], 1) for own in members], 1)))
        ax.plot(condition, observed, ".", color="0.6", ms=3, mew=0, zorder=0, label="trials")
        means = [_mean(observed[own], 0) for own in members]
        ax.plot(at, means, "o", color="black", markersize=4, label="observed mean")
        ax.locator_params(axis="x", nbins=5)
        xlabel, ylabel = drawable([by, name])
        ax.set(xlabel=xlabel, ylabel=ylabel)

    return draw


def images(observed: np.ndarray, predicted: np.ndarray) -> list[Callable[[Axes], None]]:
    """An `observed` image (H, W), and the mean, the sd and three of the `predicted` (n, H, W)."""
    predicted = predicted[np.isfinite(predicted).any((1, 2))]
    mean = _mean(predicted, 0)
    values = np.concatenate([observed[None], predicted[:3]])
    ends = np.quantile(values[np.isfinite(values)], [0.002, 0.998])

    def picture(title: str, image: np.ndarray, is_data: bool = True) -> Callable[[Axes], None]:
        def draw(ax: Axes) -> None:
            low, high = ends if is_data else (0, None)
            aspect = 1 if max(image.shape) <= 3 * min(image.shape) else "auto"
            colours = "viridis" if is_data else "magma"
            shown = ax.imshow(image, colours, vmin=low, vmax=high, aspect=aspect)  # type: ignore[arg-type]
            ax.figure.colorbar(shown, ax=ax, shrink=0.8)
            ax.set(title=title, xticks=[], yticks=[])

        return draw

    return [
        picture("observed", observed),
        picture("predicted mean", mean),
        picture("predicted sd", np.sqrt(_mean((predicted - mean) ** 2, 0)), is_data=False),
        *(picture(f"prediction {i + 1}", image) for i, image in enumerate(predicted[:3])),
    ]
