"""Known conditions of each trial, such as a stimulus or a dose.

They are joined to the data as their first columns. An emulator takes those columns as inputs, and
learns the distribution of the others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.devices import moved
from sbi_sabc.problem.rows import Rows, paired, read_beside
from sbi_sabc.simulation.calls import CallForm, read_output
from sbi_sabc.simulation.containers import as_data, in_layout
from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Fields, Layout
from sbi_sabc.simulation.noise import fit_of, fit_width, is_law
from sbi_sabc.simulation.packing import column_names, unpacked
from sbi_sabc.simulation.rebuilding import with_complex
from sbi_sabc.simulation.seeding import nth_seed

_LARGEST_INTEGER = 2**53  # up to which float64 holds every integer


@dataclass(frozen=True)
class Conditions:
    """How the joined columns divide into one trial's conditions and its data.

    Attributes:
        shape: The shape of one trial's conditions.
        layout: Their labels, if they have any.
        x_shape: The shape of one trial's data.
        x_layout: Their labels, if they have any.
        dtypes: The dtype in which each entry of the conditions was given, by the entry's name.
            Older files lack them, and their runs go on with the dtype of θ.
    """

    shape: list[int]
    layout: Layout | None
    x_shape: list[int]
    x_layout: Layout | None
    dtypes: dict[str, str] | None = None

    def __post_init__(self) -> None:
        for name in ("layout", "x_layout"):  # older files hold only the size of each entry
            if (layout := getattr(self, name)) is not None:
                object.__setattr__(self, name, Layout.of(layout))

    @property
    def count(self) -> int:
        """The number of columns that the conditions take."""
        return torch.Size(self.shape).numel()

    def names(self, given: list[str] | None) -> list[str]:
        """Return a name for each of the joined columns. Those of the data may be `given`."""
        size = torch.Size(self.x_shape).numel()
        numbered = [f"condition[{i}]" for i in range(self.count)]
        own = column_names(self.layout, "condition") if self.layout else numbered
        rest = column_names(self.x_layout) if self.x_layout else [f"x[{i}]" for i in range(size)]
        is_given = given is not None and len(given) == size and set(given) != set(rest)
        return own + (given if given and is_given else rest)


@dataclass(frozen=True)
class Trials:
    """Trials with their conditions. Each row of `values` has the conditions and then the data."""

    values: Tensor
    conditions: Conditions

    @property
    def observed(self) -> Tensor:
        """The rows of `values` whose data are not all missing."""
        return self.values[self.values[:, self.conditions.count :].isfinite().any(1)]


def joined(x: Any, conditions: Any, known: Conditions | None) -> Trials:
    """Return the observed trials x with their conditions, in the order of the `known` labels."""
    data, given, about = trial_rows(x, conditions, known)
    values = paired({"x": data, "conditions": given})
    return Trials(side_by_side(values["conditions"], values["x"]), about)


def trial_rows(
    x: Any, conditions: Any, known: Conditions | None, theta: Any = None
) -> tuple[Rows, Rows, Conditions]:
    """Return the rows of x and of the conditions, not yet paired, and their description."""
    fields = read_beside(conditions, [x, theta])
    given = Rows.of(fields, known.layout if known else None)
    given = replace(given, values=_one_row_each(given.values, known))
    count = len(given.values)
    x_layout = known.x_layout if known else None
    data = Rows.of(read_beside(x, [conditions, theta], count), x_layout, count)
    values = torch.atleast_1d(data.values)
    if count == 1 and len(values) != 1:
        values = values[None]
    size = torch.Size(known.x_shape).numel() if known else values.shape[1:].numel()
    if len(values) != count or values.shape[1:].numel() != size:
        raise ValueError(
            f"x and conditions must have one row for each trial, and x {size} number(s) in each; "
            f"their shapes are {tuple(values.shape)} and {tuple(given.values.shape)}."
        )
    about = known or Conditions(
        list(given.values.shape[1:]), given.layout, list(values.shape[1:]), data.layout
    )
    return replace(data, values=values), given, replace(about, dtypes=_dtypes(fields))


def _one_row_each(conditions: Tensor, known: Conditions | None) -> Tensor:
    rows = torch.atleast_1d(conditions)
    if not rows.numel():
        raise ValueError("conditions must hold finite numbers, in one row for each trial.")
    if known and rows.numel() == known.count:
        return rows.reshape(1, *known.shape)
    if known and rows[0].numel() != known.count:
        raise ValueError(
            f"Each row of conditions must have {known.count} number(s), like the appended ones, "
            f"but their shape is {tuple(rows.shape)}."
        )
    return rows


def _dtypes(conditions: Fields) -> dict[str, str]:
    """Return the dtype of each entry. Integers must be small enough to be kept exactly."""
    for name, entry in conditions.layout.entries.items():
        if "int" in entry.dtype and (conditions[name].abs() >= _LARGEST_INTEGER).any():
            raise ValueError(
                "conditions hold integers beyond 2**53, which cannot be kept exactly. Subtract "
                "an offset, or use a coarser unit."
            )
    return {name: entry.dtype for name, entry in conditions.layout.entries.items()}


def side_by_side(conditions: Tensor, x: Tensor) -> Tensor:
    """Return the columns of the conditions (T, ...) and then those of x (T, ...)."""
    conditions, x = conditions.reshape(len(x), -1), x.reshape(len(x), -1)
    if not conditions[x.isfinite().any(1)].isfinite().all():
        raise ValueError(
            "conditions must hold finite numbers, in one row for each trial. Leave out the trials "
            "whose conditions are unknown."
        )
    return torch.cat([conditions, x], 1)


def flat_conditions(conditions: Any, about: Conditions) -> Tensor:
    """Return conditions with any leading axes as a tensor (..., about.count), in their order."""
    data, layout = as_data(conditions), about.layout
    if layout is None and isinstance(data, Fields) and not data.layout.is_one_array:
        layout = Layout.of(dict.fromkeys(data, 1))
    given = in_layout(conditions, layout)
    if layout is not None and isinstance(data, Fields):
        return given.reshape(*given.shape[: given.ndim - len(layout.shape)], about.count)
    if about.count == 1 and (not about.shape or given.shape[-1:] != (1,)):
        return given[..., None]
    if list(given.shape[given.ndim - len(about.shape) :]) != about.shape:
        raise ValueError(
            f"Each of the conditions must have the shape {tuple(about.shape)}, but theirs is "
            f"{tuple(given.shape)}."
        )
    return given.flatten(given.ndim - len(about.shape))


def as_argument(rows: Tensor, about: Conditions, theta: Any) -> Any:
    """Return conditions as the simulator's second argument, in the dtypes that they were given in.

    Args:
        rows: (n, about.count). The conditions for each row of θ.
        about: Their description.
        theta: (n, d), or (d,) for a simulator of single rows, whose conditions then lack the first
            axis too. They are NumPy arrays if θ is one, and else tensors on its device.

    Returns:
        One array, or a dictionary of arrays if the conditions have named entries.
    """
    like = theta if isinstance(theta, Tensor) else torch.as_tensor(theta, device="cpu")
    dtypes = about.dtypes or {}
    layout = about.layout or Layout({WHOLE: Entry([Axis(n) for n in about.shape])}, "array")
    fields, argument = unpacked(rows, layout, [Axis(len(rows))] if like.ndim > 1 else []), {}
    for name, entry in layout.entries.items():
        given = dtypes.get(name, dtypes.get(WHOLE, "float64"))
        dtype = getattr(torch, given) if dtypes else like.dtype
        values = moved(with_complex(fields[name], entry).to(dtype, copy=True), like.device)
        argument[name] = values if isinstance(theta, Tensor) else values.numpy()
    return argument[WHOLE] if layout.is_one_array else argument


def distinct(trials: Tensor, about: Conditions) -> Tensor:
    """Return the distinct conditions (C, about.count) of the joined trials (T, ...)."""
    return trials[:, : about.count].unique(dim=0)


class UnderConditions:
    """`simulator(theta, conditions)` as a simulator of θ alone.

    It draws each row's conditions from those of the observed trials, and returns them with the
    simulated data as joined columns.
    """

    _sabc_gave_law = False  # whether the simulator has returned a distribution

    def __init__(self, function: Callable, trials: Trials) -> None:
        self._function, self._about = function, trials.conditions
        self._call_form = CallForm(function)
        self._rows = trials.observed[:, : trials.conditions.count].clone()

    def __call__(self, theta: Any, seed: int | None = None) -> Any:
        count = len(theta) if theta.ndim > 1 else 1
        rows = self._rows[torch.randint(len(self._rows), (count,), device="cpu")]
        return self._joined(theta, rows, self._drawn(theta, rows, seed or 0)[1])

    def _sabc_with_fit(
        self, theta: Any, seed: int, first_row: int, trials: Tensor
    ) -> tuple[Any, Any]:
        """Return the joined output, and its `noise.fit_of` if the simulator returns a law.

        The rows take the distinct conditions of the joined `trials` in turn, by their numbers in
        the run. Each is fitted to the trials of its own condition, and the others count as missing.
        """
        count, columns = len(theta) if theta.ndim > 1 else 1, self._about.count
        choices = distinct(trials, self._about)
        rows = choices[(first_row + torch.arange(count, device="cpu")) % len(choices)]
        law, drawn = self._drawn(theta, rows, nth_seed(seed, -1))
        if law is None:
            return self._joined(theta, rows, drawn), None
        is_own = (trials[:, None, :columns] == rows).all(2, keepdim=True)
        fit = fit_of(law, drawn, count, trials[:, None, columns:].where(is_own, torch.nan))
        if fit_width(trials) == 1:
            return self._joined(theta, rows, drawn), fit[:, -1:]
        # The conditions' own columns have no residuals.
        parts = pad(fit[:, :-1].unflatten(1, (2 * len(trials), -1)), (columns, 0))
        parts = parts.where(~fit[:, :-1].isnan().all(), torch.nan)
        return self._joined(theta, rows, drawn), torch.cat([parts.flatten(1), fit[:, -1:]], 1)

    def _drawn(self, theta: Any, rows: Tensor, seed: int) -> tuple[Any, Any]:
        """Return the simulator's law, or None, and its data under the conditions `rows`."""
        argument = as_argument(rows, self._about, theta)
        device = theta.device if isinstance(theta, Tensor) else torch.device("cpu")
        output = self._call_form(seed, device, theta, argument)
        if not is_law(output):
            return None, output
        self._sabc_gave_law = True
        return output, output.sample()

    def _joined(self, theta: Any, rows: Tensor, output: Any) -> Any:
        if output is None:
            return None
        is_batch, count = theta.ndim > 1, len(rows)
        data = read_output(output, count, self._about.x_layout)[0]
        if count == 1 and not data.isfinite().any():  # a lone NaN stands for a failure
            data = data.new_full(self._about.x_shape, torch.nan)
        if data.numel() != count * torch.Size(self._about.x_shape).numel():
            raise ValueError(
                f"The simulator gave the shape {tuple(data.shape)} for {count} row(s) of "
                f"parameters, where one trial of x has the shape {tuple(self._about.x_shape)}."
            )
        both = torch.cat([moved(rows, data.device), data.reshape(count, -1)], 1)
        return both if is_batch else both[0]
