"""Known conditions of each trial, such as a stimulus or a dose.

They travel as the first columns of the data, to which an emulator gives no law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from sbi_sabc.simulation.containers import Layout, arranged, as_data, column_names, layout_of
from sbi_sabc.simulation.seeding import randomness, seed_argument


@dataclass(frozen=True)
class Conditions:
    """How the joined columns divide: the shapes and labels of one trial's conditions and data."""

    shape: list[int]
    layout: Layout | None
    x_shape: list[int]
    x_layout: Layout | None

    @property
    def count(self) -> int:
        return torch.Size(self.shape).numel()

    def names(self, given: list[str] | None) -> list[str]:
        """For the joined columns; those of x may be `given`."""
        size = torch.Size(self.x_shape).numel()
        own = (
            column_names(self.layout)
            if self.layout
            else [f"condition[{i}]" for i in range(self.count)]
        )
        rest = column_names(self.x_layout) if self.x_layout else [f"x[{i}]" for i in range(size)]
        return own + (given if given and len(given) == size else rest)


@dataclass(frozen=True)
class Trials:
    """`values` (T, columns) has each trial's conditions, and then its data."""

    values: Tensor
    conditions: Conditions


def _rows(value: Any, layout: Layout | None, count: int | None) -> tuple[Tensor, Layout | None]:
    given = as_data(value)
    if not isinstance(given, dict):
        return torch.atleast_1d(given).cpu(), layout
    count = count or len(torch.atleast_1d(next(iter(given.values()))))
    layout = layout or layout_of(given, count)
    return arranged(given, layout).cpu(), layout


def condition_rows(conditions: Any, known: Conditions | None) -> tuple[Tensor, Layout | None]:
    """One row for each trial, with labels in the order of the `known` ones."""
    rows, layout = _rows(conditions, known.layout if known else None, None)
    if not rows.numel() or not rows.isfinite().all():
        raise ValueError("conditions must hold finite numbers, in one row for each trial.")
    if known and rows.numel() == known.count:
        rows = rows.reshape(1, *known.shape)
    if known and rows[0].numel() != known.count:
        raise ValueError(
            f"Each row of conditions must have {known.count} number(s), like the appended ones, "
            f"but their shape is {tuple(rows.shape)}."
        )
    return rows, layout


def joined(x: Any, conditions: Any, known: Conditions | None) -> Trials:
    """Data and conditions with one row each. Labels go in the order of the `known` ones."""
    given, layout = condition_rows(conditions, known)
    data, x_layout = _rows(x, known.x_layout if known else None, len(given))
    if len(given) == 1 and len(data) != 1:
        data = data[None]
    size = torch.Size(known.x_shape).numel() if known else data[0].numel()
    if len(data) != len(given) or data[0].numel() != size:
        raise ValueError(
            f"x and conditions must have one row for each trial, and x {size} number(s) in each; "
            f"their shapes are {tuple(data.shape)} and {tuple(given.shape)}."
        )
    found = known or Conditions(list(given.shape[1:]), layout, list(data.shape[1:]), x_layout)
    return Trials(torch.cat([z.reshape(len(z), -1) for z in (given, data)], 1), found)


class UnderConditions:
    """`simulator(theta, conditions)` as a simulator of θ alone, which draws each row's conditions
    from the observed ones, and puts them before its data."""

    def __init__(self, function: Callable, trials: Trials) -> None:
        self._function, self._about = function, trials.conditions
        self._rows = trials.values[:, : trials.conditions.count].clone()

    def __call__(self, theta: Any, seed: int | None = None) -> Any:
        is_batch, like = theta.ndim > 1, torch.as_tensor(theta)
        count = len(theta) if is_batch else 1
        rows = self._rows[torch.randint(len(self._rows), (count,), device="cpu")]

        def as_given(values: Tensor) -> Any:
            values = values.to(like, copy=True) if is_batch else values[0].to(like, copy=True)
            return values if isinstance(theta, Tensor) else values.numpy()

        argument = as_given(rows.view(count, *self._about.shape))
        if layout := self._about.layout:
            shaped = rows.view(count, *self._about.shape)
            parts = shaped.unbind(2) if shaped.ndim == 3 else rows.split(list(layout.values()), 1)
            argument = {
                label: as_given(part.squeeze(1)) for label, part in zip(layout, parts, strict=True)
            }
        source = randomness(seed_argument(self._function), seed or 0, like.device)
        output = self._function(theta, argument, **source)
        if output is None:
            return None
        data = as_data(output.sample() if isinstance(output, Distribution) else output)
        if isinstance(data, dict):
            data = arranged(data, self._about.x_layout or layout_of(data, count))
        if data.numel() != count * torch.Size(self._about.x_shape).numel():
            raise ValueError(
                f"The simulator gave the shape {tuple(data.shape)} for {count} row(s) of "
                f"parameters, where one trial of x has the shape {tuple(self._about.x_shape)}."
            )
        both = torch.cat([rows.to(data.device), data.reshape(count, -1)], 1)
        return both if is_batch else both[0]
