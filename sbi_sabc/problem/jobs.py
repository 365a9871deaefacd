"""The jobs that `ask` has handed out, and the outcomes that `tell` has brought back.

A job's id is its place in the order of asking.
"""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.problem import Setup
from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.matching import listed
from sbi_sabc.simulation.table import Table, finite_rows

_SAME = 1e-6  # the relative difference up to which data that are told again count as the same
_LARGEST_COUNT = 2**22  # beyond it, float32 has hardly any fractions


@dataclass(frozen=True)
class Jobs:
    """What was asked for.

    Attributes:
        rows: A row of the table for each job, still without data.
        tries: (n, 2). The draws from its round's proposal and from the prior that each job stands
            for. They add up to more than one, since some draws are not worth a simulation.
        trial: (n,). The observed trial whose conditions the job has, if there are conditions.
        twin: (n,). The id of an earlier job whose θ it repeats, or −1.
    """

    rows: Table
    tries: Tensor
    trial: Tensor
    twin: Tensor

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: "Jobs") -> "Jobs":
        columns = (torch.cat([vars(self)[n], vars(other)[n]]) for n in ("tries", "trial", "twin"))
        return Jobs(self.rows + other.rows, *columns)


@dataclass(frozen=True)
class Outcomes:
    """What some jobs gave.

    Attributes:
        ids: (m,).
        x: (m, ...). The data, or a draw from the distribution that was told. As long as every job
            has failed, the shape is unknown, and this is (m,).
        is_law: (m,). Whether a distribution was told.
        fit: (m, w). What `noise.fit_of` makes of the distribution, and else NaN.
    """

    ids: Tensor
    x: Tensor
    is_law: Tensor
    fit: Tensor

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Tensor) -> "Outcomes":
        return Outcomes(*(column[rows] for column in vars(self).values()))

    @property
    def failed(self) -> Tensor:
        return ~finite_rows(self.x)

    @property
    def log_likelihood(self) -> Tensor:
        return self.fit[:, -1]

    @classmethod
    def joined(cls, parts: list["Outcomes"]) -> "Outcomes":
        """Return all outcomes in the order of their ids, so the order of telling leaves no trace.

        Failures that were told before the shape of the data was known get that shape.
        """
        shape = max((part.x.shape[1:] for part in parts), key=len)
        parts = [
            part
            if part.x.shape[1:] == shape
            else replace(part, x=part.x.new_full((len(part), *shape), torch.nan))
            for part in parts
        ]
        width = max(part.fit.shape[1] for part in parts)
        parts = [
            replace(part, fit=pad(part.fit, (width - part.fit.shape[1], 0), value=torch.nan))
            for part in parts
        ]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        whole = cls(*map(torch.cat, columns))
        return whole[whole.ids.argsort(stable=True)]

    def without_repeats(self) -> "Outcomes":
        """Return the first outcome of each id. The ids must be in order.

        Raises:
            ValueError: If an id has two different outcomes.
        """
        is_repeat = self.ids.diff(prepend=self.ids[:1] - 1) == 0
        places = is_repeat.nonzero()[:, 0]
        earlier, later = self[places - 1], self[places]
        if differing := later.ids[~earlier._agrees_with(later)].unique().tolist():
            raise ValueError(
                f"The jobs {listed(differing)} were told before, with other data. Nothing of this "
                "call was stored, and all that was told before stays. Leave those jobs out, and "
                "tell the others again."
            )
        return self[~is_repeat]

    def _agrees_with(self, other: "Outcomes") -> Tensor:
        """Return a mask (m,). Distributions are compared by their likelihood, not by a draw."""

        def are_close(a: Tensor, b: Tensor) -> Tensor:
            close = torch.isclose(a.double(), b.double(), _SAME, 0, equal_nan=True)
            return close.reshape(len(a), a.shape[1:].numel()).all(1)

        same_law = are_close(self.log_likelihood, other.log_likelihood)
        agrees = same_law.where(self.is_law, are_close(self.x, other.x))
        return (agrees & (self.is_law == other.is_law)) | (self.failed & other.failed)


def checked_ids(ids: Any, asked: int) -> Tensor:
    """Return one id, several, or the index of a table of jobs as a tensor (m,).

    Raises:
        ValueError: Unless all are among the ids that were `asked` for.
    """
    if isinstance(ids, pd.DataFrame):
        ids = ids.get("id", ids.index)
    if isinstance(ids, range | pd.Index) or hasattr(ids, "isdisjoint"):  # such as a dict's keys
        ids = list(ids)
    try:
        values = torch.atleast_1d(as_tensor(ids).cpu().double())
    except (TypeError, ValueError):
        values = None
    if values is None or values.ndim != 1:
        raise ValueError(
            "ids must be one id or a list of them, as whole numbers. They are the index of the "
            "table that ask returned."
        )
    if len(unknown := values[~((values >= 0) & (values < asked) & (values % 1 == 0))]):
        shown = [int(value) if value.is_integer() else value for value in unknown.tolist()]
        raise ValueError(
            f"No job has the ids {listed(shown)}: those asked for so far are 0 to {asked - 1}. "
            "Nothing of this call was stored. If they were asked for in another process, load the "
            "file that was saved after that ask."
        )
    return values.long()


def parameter_columns(free: Tensor, setup: Setup) -> pd.DataFrame:
    """Return θ (n, f) with a column for each parameter. Those that are counts are integers."""
    space, names = setup.prior.space, setup.settings.parameter_names
    theta = space.to_theta(free)
    table = pd.DataFrame(theta.numpy(), columns=names)
    values = torch.cat([space.to_theta(setup.prior.draws), theta])
    is_count = ((values % 1 == 0) & (values.abs() < _LARGEST_COUNT)).all(0).tolist()
    return table.astype({name: "int64" for name, its in zip(names, is_count, strict=True) if its})


def condition_columns(trials: Trials, which: Tensor) -> pd.DataFrame:
    """Return the conditions of the observed trials `which` (n,), with a column for each number."""
    about = trials.conditions
    values = trials.observed[which, : about.count].numpy()
    table = pd.DataFrame(values, columns=about.names(None)[: about.count])
    for entry, dtype in (about.dtypes or {}).items():
        own = [name for name in table if len(about.dtypes or ()) == 1 or name == entry]
        if "int" in dtype or dtype == "bool":
            table[own] = table[own].astype(dtype)
    return table
