"""Reading x_o: one observation or several iid trials, with labels and with gaps."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.problem.conditions import Conditions, Trials
from sbi_sabc.simulation.containers import as_data, as_fields
from sbi_sabc.simulation.labels import WHOLE, Fields, Layout
from sbi_sabc.simulation.packing import (
    COMPLEX_AMONG_REAL,
    arranged,
    as_complex_as,
    layout_of,
    merged,
    split_by_names,
)

Given = Tensor | Fields | Trials  # an observation as the user gave it
_MOST_PATTERNS = 6  # of missing values among trials: each costs an emulator


@dataclass(frozen=True)
class Observation:
    """The observed data, in the order and the shape of the simulations.

    Attributes:
        x: (1, ...), or (1, T, ...) with T trials. It has NaN where a value is missing.
        trials: T, or 1.
        by_trial: Whether the run learns from single trials, and not from sets of T.
        padded: Whether NaN is padding after a varying number of trials, in the simulations too.
        num_missing: The number of values that are missing or were dropped.
        conditions: The description of the conditions, if the first columns of x are those.
        distinct_conditions: If the noise is known and each θ is simulated under all the conditions
            that the trials have, their number; otherwise zero.
    """

    x: Tensor
    trials: int
    by_trial: bool = False
    padded: bool = False
    num_missing: int = 0
    conditions: Conditions | None = None
    distinct_conditions: int = 0

    @property
    def set_size(self) -> int:
        """The number of simulations whose data one row of the table holds."""
        return 1 if self.by_trial else self.trials

    @property
    def cost(self) -> int:
        """The number of simulations that one parameter set takes."""
        return self.distinct_conditions or self.set_size

    @classmethod
    def of(cls, x: Tensor, event: Sequence[int], by_trial: bool) -> "Observation":
        """Read x for simulations of the shape `event`.

        Trials without any value are dropped. `by_trial` counts only if several trials remain.
        """
        x, trials = shaped(x, event)
        size = x.numel()
        if trials > 1:
            patterns = x[0].flatten(1).isfinite()
            kinds, which, counts = patterns.unique(dim=0, return_inverse=True, return_counts=True)
            kept = kinds.any(1)
            if by_trial:
                kept[(counts * kinds.sum(1)).argsort(descending=True)[_MOST_PATTERNS:]] = False
            x, trials = shaped(x[0, kept[which]], event)
        return cls(x, trials, by_trial and trials > 1, num_missing=size - int(x.isfinite().sum()))


def checked(x: Any) -> Given:
    """Return a copy of `x` on the CPU. It must hold at least one value, and no infinity."""
    given: Given = x if isinstance(x, Trials) else as_data(x)
    values = flattened(given)
    if not values.numel():
        raise ValueError("The observation x is empty.")
    if values.isinf().any():
        raise ValueError("The observation x holds infinity. Give NaN for a value that is missing.")
    if values.isnan().all():
        raise ValueError("The observation x holds nothing but NaN. Give at least one value.")
    if isinstance(given, Fields):
        return Fields({name: part.cpu().clone() for name, part in given.items()}, given.layout)
    return given if isinstance(given, Trials) else given.cpu().clone()


def flattened(x: Given) -> Tensor:
    """Return one array as it is, and named entries in one vector, in the order of their names."""
    if isinstance(x, dict) and list(x) == [WHOLE]:
        return x[WHOLE]
    if isinstance(x, dict):
        parts = [x[name].cpu().double().flatten() for name in sorted(x)]
        return torch.cat(parts) if parts else torch.empty(0, device="cpu")
    return x.values if isinstance(x, Trials) else x


def in_order(x: Given, layout: Layout | None, names: Sequence[str] | None) -> Tensor:
    """Return the observation as a tensor in the order of the simulations.

    Args:
        x: The observation as it was given.
        layout: The simulations' labels, if they have any.
        names: The names of the statistics, which labels are matched to if there is no layout.
    """
    if isinstance(x, Trials):
        return x.observed
    if isinstance(x, Tensor):
        entry = layout.entries[WHOLE] if layout and layout.is_one_array else None
        has_no_parts = (
            entry is not None
            and entry.is_complex
            and (x.shape[-1:] != (2,) or _squeezed(x.shape) == _squeezed(entry.shape[:-1]))
        )
        return as_complex_as(x, False, True) if has_no_parts else x
    x = as_fields(x)
    if layout is not None:
        return arranged(x, layout)
    x = split_by_names(x, names)
    if x.layout.is_one_array:
        return x[WHOLE]
    if any(entry.is_complex for entry in x.layout.entries.values()):
        raise ValueError(COMPLEX_AMONG_REAL)
    if names is not None and set(names) & set(x):
        return arranged(x, dict.fromkeys(names, 1))
    if len({part.shape for part in x.values()}) == 1:
        return merged(x)[WHOLE]
    return arranged(x, layout_of(x, 1))


def refuse_complex(x: Given, event: Sequence[int]) -> None:
    """Refuse a complex x, unless real simulations of the shape `event` can be its two parts.

    Its parts would otherwise pass for two trials.
    """
    if isinstance(x, Fields) and x.first.is_complex:
        has_parts = list(event[-1:]) == [2] and _squeezed(x.first.shape[:-1]) != _squeezed(event)
        if not has_parts:
            raise ValueError(COMPLEX_AMONG_REAL)


def digest(x: Given) -> str:
    """Return 16 hexadecimal digits that name the content of `x`.

    The dtype and any axes of length one make no difference. The labels along the axes change only
    the first half of the digits, so they do not change the seed that a run takes from the second.
    """
    values = flattened(x)
    content = (values.double() + 0.0).nan_to_num(torch.inf).contiguous().numpy().tobytes()
    names = repr(sorted(x)) if isinstance(x, dict) and list(x) != [WHOLE] else ""
    of_values = hashlib.sha256((names + repr(_squeezed(values.shape))).encode() + content)
    entries = x.layout.entries if isinstance(x, Fields) else {}
    axes = [axis for name in sorted(entries) for axis in entries[name].axes]
    with_labels = of_values.copy()
    if any(axis.name or axis.labels for axis in axes):
        with_labels.update(repr([(axis.name, axis.labels) for axis in axes]).encode())
    return with_labels.hexdigest()[:8] + of_values.hexdigest()[8:16]


def shaped(x: Tensor, event: Sequence[int]) -> tuple[Tensor, int]:
    """Return x as (1, *event) or (1, T, *event), and the number of trials T."""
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
    """Return the rows x (n, ...) in the shape of x_o (1, ...), or None if they have another."""
    same = _squeezed(x.shape[1:]) == _squeezed(x_o.shape[1:])
    return x.reshape(len(x), *x_o.shape[1:]) if same else None


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
