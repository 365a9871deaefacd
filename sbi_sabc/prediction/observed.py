"""A run's observation as the user knows it: with every trial, and with names and labels."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.observation import Given, in_order, shaped
from sbi_sabc.problem.problem import Setup
from sbi_sabc.simulation.containers import as_data, in_container
from sbi_sabc.simulation.labels import WHOLE, Axis, Entry, Fields, Layout
from sbi_sabc.simulation.packing import arranged, column_names, layout_of
from sbi_sabc.stages.state import Finished


@dataclass(frozen=True)
class ObservedData:
    """T observed trials of D values each. T is one for an observation that has no trials.

    Attributes:
        values: (T, D), with NaN where a value is missing.
        conditions: (T, c), if the trials have any.
        shape: That of one trial's data.
        layout: Their container and labels, unless they are plain numbers.
        given_names: (D,): the user's names for the values, if there are any.
        condition_names: (c,).
        checked_names: The names in the misfit check of the observed values, by their places.
        has_statistics: Whether the run saw the user's statistics in the place of these values.
        is_padded: Whether NaN is padding after the last item, and not a missing value.
    """

    values: Tensor
    conditions: Tensor | None
    shape: list[int]
    layout: Layout | None
    given_names: list[str] | None
    condition_names: list[str]
    checked_names: dict[int, str]
    has_statistics: bool
    is_padded: bool

    @classmethod
    def of(cls, state: Finished, setup: Setup | None, given: Given | None) -> "ObservedData":
        """Return the run's observation. Only the `given` one has trials that the run dropped."""
        observation, convention = state.info.observation, state.info.probe.convention
        shape, layout = convention.shape or [], convention.layout
        x, about = observation.x, observation.conditions
        if isinstance(given, Trials):
            x = given.values
        elif given is not None and setup is not None:
            layout = setup.x_layout(convention)
            x = shaped(in_order(given, layout, setup.settings.statistic_names), shape)[0]
        x = x.reshape(-1, torch.Size(shape).numel())
        conditions, condition_names = None, []
        if about:
            conditions, x = x[:, : about.count], x[:, about.count :]
            shape, layout = about.x_shape, about.x_layout
            condition_names = about.names(None)[: about.count]
        elif layout is None and isinstance(given, Fields):
            layout = _own_layout(given, x)

        has_statistics = state.info.identity.settings["statistics"] == "fixed"
        checked = {}
        if observation.trials == 1 and not (has_statistics or about or observation.padded):
            places = observation.x.flatten().isfinite().nonzero()[:, 0].tolist()
            checked = dict(zip(places, state.predictive.names, strict=False))
        names = setup.settings.statistic_names if setup else list(checked.values())
        data = cls(
            x,
            conditions,
            shape,
            layout,
            None,
            condition_names,
            checked,
            has_statistics,
            observation.padded,
        )
        is_named = names and len(names) == data.size and not has_statistics
        if is_named and set(names or ()) != set(data.names):
            return replace(data, given_names=names)
        return data

    @property
    def size(self) -> int:
        """D."""
        return self.values.shape[1]

    @property
    def has_trials(self) -> bool:
        return len(self.values) > 1 or self.conditions is not None

    @property
    def labels(self) -> Layout:
        """The layout, or that of one array without labels."""
        return self.layout or Layout({WHOLE: Entry([Axis(n) for n in self.shape])}, "array")

    @property
    def names(self) -> list[str]:
        """(D,): a name for each value."""
        return self.given_names or (column_names(self.labels) if self.shape else ["x"])

    @property
    def joined(self) -> Tensor:
        """(T, c + D): the conditions and the values, as the run's table holds a trial."""
        if self.conditions is None:
            return self.values
        return torch.cat([self.conditions, self.values], 1)

    def marked(self, names: list[str]) -> Tensor:
        """Return which values (D,) have one of these names in the misfit check."""
        mask, wanted = torch.zeros(self.size, dtype=torch.bool, device="cpu"), set(names)
        mask[[place for place, name in self.checked_names.items() if name in wanted]] = True
        return mask

    def for_user(self, draws: Tensor) -> Any:
        """Return draws (n, T, D) in the user's shape and container."""
        trials = [draws.shape[1]] if self.has_trials else []
        return in_container(draws.reshape(len(draws), *trials, *self.shape), self)

    def from_user(self, draws: Any) -> Tensor:
        """Return (n, T, D) for draws in the form that `for_user` gives."""
        leading = list(range(1 + (len(self.values) > 1)))
        if isinstance(draws, pd.DataFrame | pd.Series) and draws.index.nlevels > len(leading):
            groups = draws.groupby([draws.index.get_level_values(i) for i in leading], sort=False)
            draws = [trial.droplevel(leading) for _, trial in groups]
        given = as_data(draws)
        x = arranged(given, self.labels) if isinstance(given, Fields) else given.cpu()
        one = [side for side in (len(self.values), *self.shape) if side > 1]
        is_alike = isinstance(given, Fields) or [side for side in x.shape[1:] if side > 1] == one
        if not (is_alike and x.numel() and x.numel() % self.values.numel() == 0):
            shape = ", ".join(map(str, ["n", *one]))
            raise ValueError(
                f"The predictions must have the shape ({shape}), like the observation, but "
                f"theirs is {tuple(x.shape)}. Pass what predict(n) or impute(n) gives."
            )
        return x.reshape(-1, *self.values.shape)


def _own_layout(given: Fields, x: Tensor) -> Layout | None:
    """Return the labels of the observation itself, if they pack it into the trials x (T, D)."""
    layout = layout_of(given, len(x))
    if sum(layout.values()) != x.shape[1]:
        return None
    packed = arranged(given, layout).reshape(x.shape).to(x)
    return layout if torch.allclose(packed, x, 0, 0, equal_nan=True) else None
