"""Reading x_o: one observation or several iid trials, with labels and with gaps."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.problem.conditions import Conditions, Trials
from sbi_sabc.simulation.containers import Fields, Layout, arranged, as_data, layout_of

Given = Tensor | Fields | Trials  # an observation as the user gave it
_MOST_PATTERNS = 6  # of missing values among trials: each costs an emulator


@dataclass(frozen=True)
class Observation:
    """`x` is (1, ...), or (1, T, ...) with trials, and NaN where a value is missing."""

    x: Tensor
    trials: int
    by_trial: bool = False  # whether the run learns from single trials, and not from sets of T
    padded: bool = False  # whether NaN is padding, in the simulations too
    left_out: int = 0  # values
    conditions: Conditions | None = None  # if the first columns of x are those

    @property
    def cost(self) -> int:
        """Rows for each parameter set."""
        return 1 if self.by_trial else self.trials

    @classmethod
    def of(cls, x: Tensor, event: Sequence[int], by_trial: bool) -> "Observation":
        """For simulations of the shape `event`. `by_trial` holds if there are several trials."""
        x, trials = shaped(x, event)
        size = x.numel()
        if trials > 1:
            patterns = x[0].flatten(1).isfinite()
            kinds, which, counts = patterns.unique(dim=0, return_inverse=True, return_counts=True)
            kept = kinds.any(1)
            if by_trial:
                kept[(counts * kinds.sum(1)).argsort(descending=True)[_MOST_PATTERNS:]] = False
            x, trials = shaped(x[0, kept[which]], event)
        return cls(x, trials, by_trial and trials > 1, left_out=size - int(x.isfinite().sum()))


def checked(x: Any) -> Given:
    """A copy of `x` on the CPU, if it holds a value and no infinity."""
    given: Given = x if isinstance(x, Trials) else as_data(x)
    values = flattened(given)
    if not values.numel():
        raise ValueError("The observation x is empty.")
    if values.isinf().any():
        raise ValueError("The observation x holds infinity. Give NaN for a value that is missing.")
    if values.isnan().all():
        raise ValueError("The observation x holds nothing but NaN. Give at least one value.")
    if isinstance(given, dict):
        return {label: part.cpu().clone() for label, part in given.items()}
    return given if isinstance(given, Trials) else given.cpu().clone()


def flattened(x: Given) -> Tensor:
    """A tensor as it is; labelled values in one vector, by the order of their labels' names."""
    if isinstance(x, dict):
        parts = [x[label].cpu().double().flatten() for label in sorted(x)]
        return torch.cat(parts) if parts else torch.empty(0, device="cpu")
    return x.values if isinstance(x, Trials) else x


def in_order(x: Given, layout: Layout | None, names: Sequence[str] | None) -> Tensor:
    """Labelled values in the order of the simulations' labels, or of the statistics' `names`."""
    if not isinstance(x, dict):
        return flattened(x)
    if layout is None and names is not None and set(names) & set(x):
        layout = dict.fromkeys(names, 1)
    if layout is None and len({part.shape for part in x.values()}) == 1:
        return torch.stack(list(x.values()), -1)
    return arranged(x, layout or layout_of(x, 1))


def digest(x: Given) -> str:
    """A name for the content of `x`, whatever its dtype and its axes of length one."""
    values = flattened(x)
    content = (values.double() + 0.0).nan_to_num(torch.inf).contiguous().numpy().tobytes()
    labels = repr(sorted(x)) if isinstance(x, dict) else ""
    about = (labels + repr(_squeezed(values.shape))).encode()
    return hashlib.sha256(about + content).hexdigest()[:16]


def shaped(x: Tensor, event: Sequence[int]) -> tuple[Tensor, int]:
    """x as (1, *event) or (1, T, *event), and the number of trials T."""
    event = list(event) or [1]
    given, wanted = _squeezed(x.shape), _squeezed(event)
    if given == wanted:
        return x.reshape(1, *event), 1
    if given[1:] == wanted and (wanted or x.shape != (1, given[0])):
        return x.reshape(1, given[0], *event), given[0]
    raise ValueError(
        f"The observation x has the shape {tuple(x.shape)}, but one simulation has {tuple(event)}. "
        f"Give that shape, or ({', '.join(['trials', *map(str, event)])}) for several iid trials."
    )


def like(x: Tensor, x_o: Tensor) -> Tensor | None:
    """The rows x (n, ...) in the shape of x_o (1, ...), if they are the same kind of data."""
    same = _squeezed(x.shape[1:]) == _squeezed(x_o.shape[1:])
    return x.reshape(len(x), *x_o.shape[1:]) if same else None


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
