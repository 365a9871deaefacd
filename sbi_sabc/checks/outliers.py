"""Find the few observed values or trials that the model cannot have produced, to leave them out."""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.emulation.emulator import Emulator, TrainingSet
from sbi_sabc.emulation.views import ItemView, View
from sbi_sabc.statistics.scaling import some

T = TypeVar("T")
_MOST_REFITS = 3
_DRAWS = 50  # the most posterior draws at which a trial is evaluated; its highest likelihood counts


def are_few(found: Tensor, view: View | None = None, spare: int = 0) -> bool:
    """Return whether the marked values are few enough to be left out.

    One may be left out, or else the share `MOST_LEFT_OUT`, but never all.

    Args:
        found: (D,). A mask of the values.
        view: The emulator's view. If it is of the items of a sample, each item counts as one.
        spare: How many more than the usual limit are allowed.
    """
    groups = found[_groups(len(found), view)].any(1)
    count, among = int(groups.sum()), len(groups)
    return count < among and count - spare <= max(1, thresholds.MOST_LEFT_OUT * among)


def _groups(size: int, view: View | None) -> Tensor:
    """Return the indices of `size` values, with a row for each group that is left out as a whole.

    A group is an item if the view is of the items of a sample, and otherwise a single value.
    """
    places = torch.arange(size, device="cpu")
    is_sample = isinstance(view, ItemView) and view.structure.kind == "sample"
    return view.structure.items(places[None])[0] if view and is_sample else places[:, None]


def outlying_values(
    predictive: Predictive, known: Tensor, view: View | None, margin: float = 1.0
) -> Tensor:
    """Return a mask (D,) of the known outliers that still stand out, and the worst new ones.

    An outlier pulls the posterior towards itself, which can make its neighbours look half as
    extreme. So a new value is marked only if its score is at least half the largest new score. The
    others wait for the next fit.

    Args:
        predictive: The observed values, and their posterior predictive simulations.
        known: (D,). A mask of the values that are already left out.
        view: The emulator's view. If it is of the items of a sample, whole items are marked.
        margin: A factor on the misfit threshold, for new values only.
    """
    misfit = predictive.misfit
    if misfit.table.empty:
        return known
    scores = torch.tensor(misfit.table["score"].to_numpy(), device="cpu").abs()
    is_worst = (scores >= scores.where(~known, 0).max() / 2) & (scores > margin * misfit.threshold)
    found = (known & (scores > misfit.threshold)) | is_worst
    groups = _groups(len(found), view)
    found[groups[found[groups].any(1)]] = True
    return found


def without_outliers(
    predictive: Predictive,
    known: Tensor,
    view: View | None,
    refit: Callable[[Tensor], tuple[T, Predictive]],
) -> tuple[Tensor, T | None, Predictive] | None:
    """Leave out outliers and refit, until the set of outliers no longer changes.

    Args:
        predictive: The predictive simulations of the present fit.
        known: (D,). A mask of the values that the present fit leaves out.
        view: The emulator's view, as in `outlying_values`.
        refit: Given a mask (D,), it returns a fit without those values, and that fit's predictive
            simulations.

    Returns:
        The mask of the values to leave out, the fit without them, and its predictive simulations.
            The fit is None if the present one already serves. The whole result is None if the
            outliers are too many, if they do not settle within `_MOST_REFITS` refits, or if the
            other values still show a misfit.
    """
    fit = None
    for attempt in range(_MOST_REFITS + 1):
        found = outlying_values(predictive, known, view)
        if attempt == 0 and not are_few(found, view) and (found & ~known).any():
            # The known outliers may only have looked wild because the new ones pulled the fit away.
            found = found & ~known
        if not are_few(found, view):
            break
        if torch.equal(found, known):
            return None if predictive.of(~known).misfit.names else (known, fit, predictive)
        if attempt == _MOST_REFITS:
            break
        known, (fit, predictive) = found, refit(found)
    return None


def outlying_trials(
    emulator: Emulator, training_set: TrainingSet, data: Tensor, free: Tensor
) -> Tensor:
    """Return a mask (T,) of the few observed trials that the model cannot have produced.

    A trial is marked if its likelihood, at the posterior draw that suits it best, is far below that
    of every tested simulation at its own θ. Heavy tails and sharp edges cannot mislead this test.
    No trial is marked if too many would be, if there is only one, if any value is missing, or if
    the emulator does not model every value.

    Args:
        emulator: The emulator of single trials.
        training_set: Its simulations, of which those in the focus are the reference.
        data: (T, ...). The observed trials.
        free: (n, f). Draws from the posterior, in free coordinates.
    """
    none = torch.zeros(len(data), dtype=torch.bool, device="cpu")
    if len(data) < 2 or not data.isfinite().all() or not emulator.view.covers(data):
        return none
    rows, free = training_set.valid[training_set.focus], some(free, _DRAWS)
    rows = rows[some(torch.arange(len(rows), device="cpu"), max(1_000, len(data)))]
    usual = emulator.log_density(rows.free, rows.data).mean(0).nan_to_num(math.inf)
    pairs = free.repeat(len(data), 1), data.repeat_interleave(len(free), 0)
    best = emulator.log_density(*pairs).mean(0).view(len(data), -1).amax(1)
    found = best < usual.min() - thresholds.OUTLIER_NATS
    return found if are_few(found) else none
