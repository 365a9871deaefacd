"""The views and families that suit a given kind of data."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.recurrent import Sequence
from sbi_sabc.emulation.scales import has_inner_atoms
from sbi_sabc.emulation.views import ColumnView, ItemView, SeriesView, StatisticView, View
from sbi_sabc.statistics.features import coarse
from sbi_sabc.statistics.relevance import dependence, relevant
from sbi_sabc.statistics.scaling import centre_and_spread, some
from sbi_sabc.statistics.structure import Structure

VIEWS = (ItemView, ColumnView, StatisticView, SeriesView)

_LINEAR = [Family("normal", 1, False, math.inf), Family("correlated normal", 1, True, math.inf)]
_SMOOTH = Family("independent", 1, False, 1.0)
_FLEXIBLE = Family("independent", 1, False, 0.1)
_COUPLED = Family("correlated", 1, True, 0.25)
# A series counts as stationary if, for this share of its steps, both the centre and the spread are
# within this many spreads of their typical values. The other steps may be a transient at its start.
_STATIONARY_SHARE, _STATIONARY_GAP = 0.85, 0.25


@dataclass(frozen=True)
class Design:
    """A kind of view and a family. A run remembers the best designs for its next fit."""

    view: int  # the index of the view's class in `VIEWS`
    family: Family


def families(view: View, training_set: TrainingSet) -> list[Family]:
    """Return the families that suit this view of the simulations, the simplest first."""
    rows = training_set.valid[-2_000:]
    values, present = view(rows.data, rows.offsets)[0]
    columns = values.shape[2]
    if isinstance(view, SeriesView) or training_set.conditions:
        return [AUTOREGRESSIVE]
    can_couple = columns <= thresholds.MOST_COUPLED_COLUMNS
    is_raw = not isinstance(view, StatisticView)
    may_be_autoregressive = (
        is_raw and can_couple and view.structure.kind not in ("series", "stationary", "image")
    )
    # Only the autoregressive family can put a point mass inside the range of a continuous column.
    if may_be_autoregressive and has_inner_atoms(some(values[present])):
        return [AUTOREGRESSIVE]
    found = list(_LINEAR) if can_couple and columns > 1 else _LINEAR[:1]
    if is_raw:
        found.append(_SMOOTH)
    if columns <= thresholds.MOST_MIXED_COLUMNS:
        affords_more_components = (
            1 < columns <= 4 and len(training_set.data) < thresholds.MANY_TRIALS
        )
        found += [_COUPLED, Family("mixed", 8 if affords_more_components else 4, True, 0.1)]
    else:
        found += [_COUPLED, _FLEXIBLE] if can_couple else [_FLEXIBLE]
    return [*found, AUTOREGRESSIVE] if may_be_autoregressive else found


def data_views(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None = None,
    is_whole: bool = False,
) -> list[View]:
    """Return the views that suit the raw data, and so need no learned statistics.

    Args:
        training_set: The simulations and the observation.
        structure: The layout of one simulation.
        observed: If missing values were removed from x, a mask in the original shape of x of the
            values that remain. Otherwise None.
        left_out: (D,). A mask of the values that the views must not hold, or None.
        is_whole: Whether the views must hold all other values, even those that are pure noise.
    """
    rows, views = training_set.valid, list[View]()
    patterns = coarse(structure, training_set.data).isfinite()
    is_series = structure.kind in ("series", "stationary") and bool(patterns.all())
    is_series &= rows.data.shape[1:].numel() <= thresholds.MOST_SERIES_VALUES
    series = [_series_view(training_set, structure, observed, left_out)] if is_series else []
    if structure.kind in ("sample", "list") and patterns.all():
        lengths = structure.present(structure.items(rows.data[-4_000:])).sum(1, keepdim=True)
        length_depends_on_theta = bool(dependence(rows.free, lengths.double()) < 0.01)
        counts = length_depends_on_theta or (is_whole and structure.kind == "list")
        kept = None if left_out is None else ~structure.items(left_out[None])[0].any(1)
        views.append(ItemView(structure, counts, kept))
        if structure.length > thresholds.MOST_MIXED_COLUMNS:
            return views
    # A column may depend on θ only near the posterior, or only over the whole prior. So the columns
    # are tested on the latest rows together with as many from the whole table.
    evenly_spaced = torch.linspace(0, len(rows) - 1, 2_000, device="cpu").long()
    chosen = torch.cat([evenly_spaced, torch.arange(len(rows), device="cpu")[-2_000:]]).unique()
    columns = coarse(structure, rows.data[chosen])
    used = (columns != columns[0]).any(0)
    is_averaged = len(used) < rows.data[0].numel()
    if is_averaged and (is_whole or left_out is not None):
        return [*views, *series]
    if is_whole:
        used = torch.ones_like(used)
    if left_out is not None:
        used &= ~left_out
    if not 0 < used.sum() <= thresholds.MOST_EMULATED_COLUMNS:
        return [*views, *series]
    if not (training_set.conditions or is_whole):
        used[used.clone()] = relevant(rows.free[chosen], columns[:, used])
    used[: training_set.conditions] = True
    if used.double().mean() < 0.5:  # the data are mostly noise, and only look like a series
        series = []
    return [*views, ColumnView(structure, used, patterns), *series]


def _series_view(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None,
) -> SeriesView:
    """Return the view of a series one value at a time, without missing and left-out values.

    The steps of a channel share one scale and one regression if the series is stationary or very
    long. Otherwise each value is a channel of its own. The arguments are those of `data_views`.
    """
    rows = training_set.valid
    data = some(rows.data[training_set.focus], 1_000).flatten(1).double()
    layout, seen = structure, torch.ones_like(data[0], dtype=torch.bool)
    if observed is not None:
        sides, seen = observed.squeeze().shape, observed.flatten().cpu()
        length = max(sides[0], sides[-1])
        layout = Structure("series", length, len(seen) // length, length != sides[0])
    # For each step and channel, the value's index in the flattened data, or −1 if it is absent.
    places = layout.items((seen.cumsum(0) - 1).where(seen, -1)[None])[0]
    if left_out is not None:
        places = places.where(~left_out[places], -1)
    steps, channels = (places >= 0).nonzero().T
    order, channels = places[places >= 0], channels.unique(return_inverse=True)[1]
    is_long = len(order) > thresholds.MOST_EMULATED_COLUMNS
    if not (is_long or _is_stationary(data[:, order], channels)):
        channels = torch.arange(len(order), device="cpu")
    return SeriesView(structure, order, Sequence(channels, steps.contiguous()))


def _is_stationary(values: Tensor, channels: Tensor) -> bool:
    """Return whether the columns of each channel have much the same centre and spread.

    Args:
        values: (n, D). Simulated series.
        channels: (D,). The channel of each column.
    """
    centres, spreads = centre_and_spread(values)
    gap = _STATIONARY_GAP + 2 / len(values) ** 0.5  # the second term allows for sampling noise
    num_stationary = 0
    for channel in channels.unique():
        centre, spread = centres[channels == channel], spreads[channels == channel]
        usual = spread.median()
        is_alike = (centre - centre.median()).abs() <= gap * usual
        num_stationary += int((is_alike & ((spread - usual).abs() <= gap * usual)).sum())
    return num_stationary >= _STATIONARY_SHARE * len(channels)
