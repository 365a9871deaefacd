"""The views and families that suit a given kind of data."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import TrainingSet
from sbi_sabc.emulation.law import AUTOREGRESSIVE, Family
from sbi_sabc.emulation.recurrent import Sequence
from sbi_sabc.emulation.scales import Columns, has_inner_atoms, untamed
from sbi_sabc.emulation.views import (
    ColumnView,
    CourseView,
    ItemView,
    SeriesView,
    StatisticView,
    View,
)
from sbi_sabc.statistics.course import fit_course, information_loss
from sbi_sabc.statistics.features import coarse
from sbi_sabc.statistics.relevance import dependence, relevant
from sbi_sabc.statistics.scaling import centre_and_spread, some
from sbi_sabc.statistics.structure import Structure

VIEWS = (ItemView, ColumnView, StatisticView, SeriesView, CourseView)

_LINEAR = [Family("normal", 1, False, math.inf), Family("correlated normal", 1, True, math.inf)]
_FLEXIBLE = Family("independent", 1, False, 0.1)
_COUPLED = Family("correlated", 1, True, 0.25)
_MIXED = Family("mixed", 4, True, 0.1)
# A series counts as stationary if, for this share of its steps, both the centre and the spread are
# within this many spreads of their typical values. The other steps may be a transient at its start.
_STATIONARY_SHARE, _STATIONARY_GAP = 0.85, 0.25
_MOST_CHANNELS = 8  # of a course, whose noise may differ
_COURSE_NUMBERS = 6_000_000  # to learn a course from, near the posterior and again far from it


@dataclass(frozen=True)
class Design:
    """A kind of view and a family. A run remembers the best design for its next fit."""

    view: int  # the index of the view's class in `VIEWS`
    family: Family

    @classmethod
    def of(cls, view: View, family: Family) -> "Design":
        return cls(VIEWS.index(type(view)), family)

    @property
    def is_plain(self) -> bool:
        """Whether one pass of a network gives the law of all values, unlike an autoregression."""
        return self.family != AUTOREGRESSIVE

    def sees(self, kind: type[View]) -> bool:
        """Return whether its view is of this kind."""
        return VIEWS[self.view] is kind


def suits_a_first_look(design: Design) -> bool:
    """Return whether the design is linear, which costs nothing, or the most flexible plain one."""
    return design.is_plain and design.family != _COUPLED


def families(view: View, training_set: TrainingSet) -> list[Family]:
    """Return the families that suit this view of the simulations, the simplest first."""
    rows = training_set.valid[-2_000:]
    values, present = view(rows.data, rows.offsets)[0]
    columns = values.shape[2]
    if isinstance(view, SeriesView) or training_set.conditions:
        return [AUTOREGRESSIVE]
    can_couple = columns <= thresholds.MOST_COUPLED_COLUMNS
    is_raw = not isinstance(view, StatisticView | CourseView)
    may_be_autoregressive = (
        is_raw and can_couple and view.structure.kind not in ("series", "stationary", "image")
    )
    # Only the autoregressive family can put a point mass inside the range of a continuous column.
    if may_be_autoregressive and has_inner_atoms(some(values[present])):
        return [AUTOREGRESSIVE]
    found = list(_LINEAR) if can_couple and columns > 1 else _LINEAR[:1]
    if columns <= thresholds.MOST_MIXED_COLUMNS:
        found += [_COUPLED, _MIXED]
    else:
        found += [_COUPLED, _FLEXIBLE] if can_couple else [_FLEXIBLE]
    return [*found, AUTOREGRESSIVE] if may_be_autoregressive else found


def data_views(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None = None,
    is_whole: bool = False,
    leader: Design | None = None,
) -> list[View]:
    """Return the views that suit the raw data, and so need no learned statistics.

    A smooth course that holds all that the data tell is the only view.

    Args:
        training_set: The simulations and the observation.
        structure: The layout of one simulation.
        observed: If missing values were removed from x, a mask in the original shape of x of the
            values that remain. Otherwise None.
        left_out: (D,). A mask of the values that the views must not hold, or None.
        is_whole: Whether the views must hold all other values, even those that are pure noise.
        leader: The best design so far, if any.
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
        if kept is None or kept.any():
            views.append(ItemView(structure, counts, kept))
        if views and structure.length > thresholds.MOST_MIXED_COLUMNS:
            return views
    # Neighbouring pixels are alike, which statistics of an image make use of, and a course cannot.
    may_be_course = patterns.all() and structure.kind != "image"
    may_be_course = may_be_course and not (is_whole or training_set.conditions or views)
    # Steps that share one law are learned together already, and with all that they tell. So they
    # stay once they have won, and a level that moves with θ is no course.
    has_shared_steps = any(view.sequence.has_shared_steps for view in series)
    if has_shared_steps and leader and leader.sees(SeriesView):
        return [*series]
    course = _course_view(training_set, structure, left_out) if may_be_course else None
    if course and has_shared_steps:
        course = course if course.is_enough and course.course.basis.shape[1] > 1 else None
    if course and course.is_enough:
        return [course]
    courses = [course] if course else []
    # A column may depend on θ only near the posterior, or only over the whole prior. So the columns
    # are tested on the latest rows together with as many from the whole table.
    evenly_spaced = torch.linspace(0, len(rows) - 1, 2_000, device="cpu").long()
    chosen = torch.cat([evenly_spaced, torch.arange(len(rows), device="cpu")[-2_000:]]).unique()
    columns = coarse(structure, rows.data[chosen])
    used = (columns != columns[0]).any(0)
    is_averaged = len(used) < rows.data[0].numel()
    if is_averaged and (is_whole or left_out is not None):
        return [*views, *series, *courses]
    if is_whole:
        used = torch.ones_like(used)
    if left_out is not None:
        used &= ~left_out
    if not 0 < used.sum() <= thresholds.MOST_EMULATED_COLUMNS:
        return [*views, *series, *courses]
    if not (training_set.conditions or is_whole):
        used[used.clone()] = relevant(rows.free[chosen], columns[:, used])
    used[: training_set.conditions] = True
    if used.double().mean() < 0.5:  # the data are mostly noise, and only look like a series
        series = []
    return [*views, ColumnView(structure, used, patterns), *series, *courses]


def _course_view(
    training_set: TrainingSet, structure: Structure, left_out: Tensor | None
) -> CourseView | None:
    """Return the view of a smooth course, if the data have many more values than it has statistics.

    The arguments are those of `data_views`.
    """
    rows, size = training_set.valid, training_set.valid.data.shape[1:].numel()
    fewest = max(thresholds.FEWEST_IN_A_COURSE, thresholds.COURSE_VALUES_EACH * rows.free.shape[1])
    if not fewest <= size <= thresholds.MOST_SERIES_VALUES:
        return None
    inputs = training_set.inputs(rows.free).cpu()
    is_near = inputs.abs().amax(1) < thresholds.FOCUS_RADIUS
    if is_near.sum() < max(thresholds.FEWEST_IN_FOCUS, 10 * inputs.shape[1]):
        return None
    order, channels = torch.arange(size, device="cpu"), 1
    if structure.kind in ("series", "stationary") and structure.channels <= _MOST_CHANNELS:
        order, channels = structure.items(order[None]).flatten(), structure.channels
    if left_out is not None:  # whole steps go, so that the channels keep their places
        order = order.view(-1, channels)[~left_out[order].view(-1, channels).any(1)].flatten()
    count = _COURSE_NUMBERS // size
    chosen = torch.cat([some((mask).nonzero()[:, 0], count) for mask in (~is_near, is_near)])
    values, is_near = rows.data[chosen].flatten(1)[:, order], is_near[chosen]
    observed = training_set.data.flatten(1)[:, order]
    columns = Columns.fit(values, values[is_near][-500:], observed)
    values = columns.transformed(values.double())
    course = fit_course(untamed(inputs[chosen]), values, is_near, channels)
    if course is None or 3 * course.basis.shape[1] > len(order):
        return None
    layout = Structure("series", len(order) // channels, channels)
    loss = information_loss(course, layout, inputs[chosen][is_near], values[is_near])
    # An emulator of the D single values would itself lose a share of about D / n.
    allowed = thresholds.COURSE_LOSS + len(order) / int(is_near.sum()) / 2
    if is_enough := loss <= min(allowed, thresholds.LARGEST_COURSE_LOSS):
        # A loss of information shifts the posterior by its square root, in sds.
        clear_loss = max(0.0, loss - thresholds.COURSE_LOSS / 2)
        course = replace(course, error=math.sqrt(course.error**2 + clear_loss))
    return CourseView(structure, order, columns, course, is_enough)


def _series_view(
    training_set: TrainingSet,
    structure: Structure,
    observed: Tensor | None,
    left_out: Tensor | None,
) -> SeriesView:
    """Return the view of a series one value at a time, without missing and left-out values.

    The steps of a channel share one scale and one regression if the series is very long, or if it
    or its innovations are stationary.
    Otherwise each value is a channel of its own. The arguments are those of `data_views`.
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
    values = data[:, order]
    is_shared = is_long or _is_stationary(values, channels)
    if not (is_shared or _is_stationary(_innovations(values, channels), channels)):
        channels = torch.arange(len(order), device="cpu")
    return SeriesView(structure, order, Sequence(channels, steps.contiguous()))


def _innovations(values: Tensor, channels: Tensor) -> Tensor:
    """Return what an autoregression for each channel (D,) leaves of the series (n, D).

    A random walk spreads with time, and yet all its steps follow one law.
    """
    lags, innovations = 3 * len(channels.unique()), values.clone()
    sizes = values.abs().amax(1)
    is_mild = sizes <= sizes.median()  # a few explosive series would decide the regression
    lagged = pad(pad(values, (lags, -1)).unfold(1, lags, 1), (0, 1), value=1.0)
    for channel in channels.unique():
        own = channels == channel
        design = some(lagged[is_mild], 100)[:, own].flatten(0, 1)
        targets = some(values[is_mild], 100)[:, own].flatten()
        coefficients = torch.linalg.lstsq(design, targets[:, None]).solution[:, 0]
        innovations[:, own] -= lagged[:, own] @ coefficients
    return innovations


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
