"""The few values or trials that a model cannot have made, so that a posterior can do without."""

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
_DRAWS = 50  # from the posterior, of which the kindest to a trial counts


def are_few(found: Tensor, view: View | None = None, spare: int = 0) -> bool:
    """Whether those that are marked (D,) may be left out. Numbers that go together count as one."""
    groups = found[_groups(len(found), view)].any(1)
    count, among = int(groups.sum()), len(groups)
    return count < among and count - spare <= max(1, thresholds.MOST_LEFT_OUT * among)


def _groups(size: int, view: View | None) -> Tensor:
    """The places of so many numbers, with those of one item of a sample in one row."""
    places = torch.arange(size, device="cpu")
    is_sample = isinstance(view, ItemView) and view.structure.kind == "sample"
    return view.structure.items(places[None])[0] if view and is_sample else places[:, None]


def outlying_values(
    predictive: Predictive, known: Tensor, view: View | None, margin: float = 1.0
) -> Tensor:
    """(D,): those of the `known` that still stand out, and the worst of the others.

    A wild value pulls the posterior, and makes its neighbours look half as wild; so those wait for
    the next fit. Where the `view` is of single items, an item goes as a whole.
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
    """The values to leave out, the fit without them, and its predictions; or None if the misfit is
    spread over many. The fit is None if it is the one behind `predictive`, which lacks the `known`.
    """
    fit = None
    for attempt in range(_MOST_REFITS + 1):
        found = outlying_values(predictive, known, view)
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
    """(T,): the few among the trials `data` that are far less likely, at any of the posterior's
    draws `free`, than every simulation is at its own θ. Heavy tails and edges cannot fool that."""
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
