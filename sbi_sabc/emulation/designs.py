"""Which emulators suit some data: a view of them, and a family of noise."""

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
# A series is stationary if this share of its steps differ from the whole by less than this many
# spreads, in centre and in log spread. The rest may be a transient at its start.
_STEADY_SHARE, _STEADY_GAP = 0.85, 0.25


@dataclass(frozen=True)
class Design:
    """What a winner was, so that the next fit can begin with it."""

    view: int  # its place in `VIEWS`
    family: Family


def families(view: View, training_set: TrainingSet) -> list[Family]:
    """From the simplest on."""
    rows = training_set.valid[-2_000:]
    values, present = view(rows.data, rows.offsets)[0]
    columns = values.shape[2]
    if isinstance(view, SeriesView) or training_set.conditions:
        return [AUTOREGRESSIVE]
    couples = columns <= thresholds.MOST_COUPLED_COLUMNS
    is_raw = not isinstance(view, StatisticView)
    has_order = is_raw and couples and view.structure.kind not in ("series", "stationary", "image")
    if has_order and has_inner_atoms(some(values[present])):  # no other family has such masses
        return [AUTOREGRESSIVE]
    found = list(_LINEAR) if couples and columns > 1 else _LINEAR[:1]
    if is_raw:
        found.append(_SMOOTH)
    if columns <= thresholds.MOST_MIXED_COLUMNS:
        is_roomy = 1 < columns <= 4 and len(training_set.data) < thresholds.MANY_TRIALS
        found += [_COUPLED, Family("mixed", 8 if is_roomy else 4, True, 0.1)]
    else:
        found += [_COUPLED, _FLEXIBLE] if couples else [_FLEXIBLE]
    return [*found, AUTOREGRESSIVE] if has_order else found


def data_views(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None = None,
    is_whole: bool = False,
) -> list[View]:
    """The views that need no learned statistics.

    Where gaps in x were closed up, `observed` marks the values that are left, in the shape of x.
    The views lack the numbers that are `left_out` (D,). With `is_whole`, they have all others,
    even if they are noise.
    """
    rows, views = training_set.valid, list[View]()
    patterns = coarse(structure, training_set.data).isfinite()
    is_series = structure.kind in ("series", "stationary") and bool(patterns.all())
    is_series &= rows.data.shape[1:].numel() <= thresholds.MOST_SERIES_VALUES
    series = [_series_view(training_set, structure, observed, left_out)] if is_series else []
    if structure.kind in ("sample", "list") and patterns.all():
        lengths = structure.present(structure.items(rows.data[-4_000:])).sum(1, keepdim=True)
        counts = bool(dependence(rows.free, lengths.double()) < 0.01)
        kept = None if left_out is None else ~structure.items(left_out[None])[0].any(1)
        views.append(ItemView(structure, counts or (is_whole and structure.kind == "list"), kept))
        if structure.length > thresholds.MOST_MIXED_COLUMNS:
            return views
    # Half from the focus and half from everywhere: a column may matter at one scale only.
    spread = torch.linspace(0, len(rows) - 1, 2_000, device="cpu").long()
    chosen = torch.cat([spread, torch.arange(len(rows), device="cpu")[-2_000:]]).unique()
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
    if used.double().mean() < 0.5:  # mostly noise, which only looks like a series
        series = []
    return [*views, ColumnView(structure, used, patterns), *series]


def _series_view(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None,
) -> SeriesView:
    rows = training_set.valid
    data = some(rows.data[training_set.focus], 1_000).flatten(1).double()
    layout, seen = structure, torch.ones_like(data[0], dtype=torch.bool)
    if observed is not None:
        sides, seen = observed.squeeze().shape, observed.flatten().cpu()
        length = max(sides[0], sides[-1])
        layout = Structure("series", length, len(seen) // length, length != sides[0])
    places = layout.items((seen.cumsum(0) - 1).where(seen, -1)[None])[0]
    if left_out is not None:
        places = places.where(~left_out[places], -1)
    steps, channels = (places >= 0).nonzero().T
    order, channels = places[places >= 0], channels.unique(return_inverse=True)[1]
    is_long = len(order) > thresholds.MOST_EMULATED_COLUMNS
    if not (is_long or _is_steady(data[:, order], channels)):
        channels = torch.arange(len(order), device="cpu")
    return SeriesView(structure, order, Sequence(channels, steps.contiguous()))


def _is_steady(values: Tensor, channels: Tensor) -> bool:
    """Whether each channel's columns (n, D) have much the same centre and spread."""
    centres, spreads = centre_and_spread(values)
    gap, steady = _STEADY_GAP + 2 / len(values) ** 0.5, 0
    for channel in channels.unique():
        centre, spread = centres[channels == channel], spreads[channels == channel]
        usual = spread.median()
        is_alike = (centre - centre.median()).abs() <= gap * usual
        steady += int((is_alike & ((spread - usual).abs() <= gap * usual)).sum())
    return steady >= _STEADY_SHARE * len(channels)
