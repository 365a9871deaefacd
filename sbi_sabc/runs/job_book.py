"""The bookkeeping of a run that is turned by hand: which jobs are out, and what has returned."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.conditions import Trials, side_by_side
from sbi_sabc.problem.jobs import Jobs, Outcomes, checked_ids, condition_columns, parameter_columns
from sbi_sabc.problem.observation import Given, Observation, like
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.told import told_rows
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.returned import DrawnLaws, holds_laws
from sbi_sabc.simulation.seeding import nth_seed
from sbi_sabc.stages.opening import SIMULATOR_STREAM, read
from sbi_sabc.storage.snapshots import SavedJobs

_LAW_STREAM = 2**34  # added to the run's seed
_SEED_LIMIT = 2**31  # a program in any language can read a smaller number
_PADDING_ROWS = 1_000  # in which padding is looked for


class JobBook:
    """The jobs for the observation `x`. A call that raises leaves the book as it was.

    Attributes:
        x: The observation, as it was given.
        seed: That of the run.
        jobs: All that were asked for.
        form: The shape and the labels of a job's data, once one has succeeded.
    """

    def __init__(self, saved: SavedJobs) -> None:
        self.x, self.seed, self.jobs, self.form = saved.x, saved.seed, saved.jobs, saved.form
        self._parts = [] if saved.outcomes is None else [saved.outcomes]
        self._told = set() if saved.outcomes is None else set(saved.outcomes.ids.tolist())

    def saved(self) -> SavedJobs:
        return SavedJobs(self.x, self.seed, self.jobs, self.form, self.outcomes)

    @property
    def outcomes(self) -> Outcomes | None:
        """All that was told, in the order of the ids."""
        if len(self._parts) > 1:
            self._parts = [Outcomes.joined(self._parts)]
        return self._parts[0] if self._parts else None

    @property
    def num_told(self) -> int:
        return len(self._told)

    @property
    def pending(self) -> Tensor:
        """The ids of the jobs that have not returned."""
        ids = sorted(set(range(len(self.jobs))) - self._told)
        return torch.tensor(ids, dtype=torch.long, device="cpu")

    def frame(self, jobs: Jobs, ids: Tensor, setup: Setup) -> pd.DataFrame:
        """Return the jobs with these ids as the user gets them."""
        columns = [parameter_columns(jobs.rows.free[ids], setup)]
        if isinstance(self.x, Trials):
            columns.append(condition_columns(self.x, jobs.trial[ids]))
        seeds = [nth_seed(self.seed + SIMULATOR_STREAM, i) % _SEED_LIMIT for i in ids.tolist()]
        table = pd.concat([*columns, pd.DataFrame({"seed": seeds}, dtype="int64")], axis=1)
        if "id" in table or table.columns.has_duplicates:
            raise ValueError(
                "The table of jobs has the index 'id' and a column 'seed', and the parameters and "
                f"conditions need other names, all different. They are {list(table)[:-1]}."
            )
        return table.set_axis(pd.Index(ids.numpy(), name="id"))

    def tell(self, given_ids: Any, data: Any, setup: Setup) -> None:
        """Store the data of these jobs. Those that were told before must have the same again."""
        ids = checked_ids(given_ids, len(self.jobs))
        if not len(ids):
            return
        new = [number for number in ids.tolist() if number not in self._told]
        laws = None
        if holds_laws(data):
            laws = DrawnLaws.of(data, nth_seed(self.seed + _LAW_STREAM, min(new, default=0)))
        theta = setup.prior.space.to_theta(self.jobs.rows.free[ids])
        known, names = self._known_form(setup), setup.settings.statistic_names
        x, form = told_rows(laws.data if laws else data, ids, theta, known, names)
        fit = torch.full((len(ids), 1), torch.nan, dtype=torch.float64, device="cpu")
        if form and x.isfinite().any():
            observed = self._observed_data(setup, form, x)  # it raises if x_o is not like them
            fit = laws.fit(len(ids), observed) if laws else fit
        is_law = torch.full_like(ids, laws is not None, dtype=torch.bool)
        told = Outcomes.joined([Outcomes(ids, x, is_law, fit)])
        if len(new) < len(ids):
            parts = [Outcomes.joined([*self._parts, told]).without_repeats()]
        else:
            parts = [*self._parts, told.without_repeats()]
        self._parts, self.form = parts, form
        self._told.update(new)

    def _known_form(self, setup: Setup) -> Convention | None:
        """Return the form that a job's data must have, if anything has fixed it."""
        if isinstance(self.x, Trials):
            return Convention(False, "batch", self.x.conditions.x_shape, self.x.conditions.x_layout)
        if self.form is None and (appended := setup.appended):
            return Convention(False, "batch", list(appended.x.shape[1:]), appended.layout)
        return self.form

    def _observed_data(self, setup: Setup, form: Convention, x: Tensor) -> Tensor:
        """Return the observed trials (T, D), without their conditions."""
        if isinstance(self.x, Trials):
            return self.x.observed[:, self.x.conditions.count :]
        return observation_beside(self.x, setup, form, x).x.reshape(-1, x[0].numel())

    def data(self) -> Tensor:
        """Return the data (m, ...) of all outcomes, with any conditions as their first columns."""
        outcomes, form = self.outcomes, self.form
        assert outcomes is not None and form
        x = outcomes.x
        if list(x.shape[1:]) != form.shape:  # every job has failed so far
            x = x.new_full((len(x), *(form.shape or ())), torch.nan)
        if not isinstance(self.x, Trials):
            return x
        trials = self.x.observed[self.jobs.trial[outcomes.ids]]
        return side_by_side(trials[:, : self.x.conditions.count], x)

    def after(self, setup: Setup) -> Appended | None:
        """Return the appended rows of `setup` and then the told ones, as if all were appended."""
        appended, outcomes = setup.appended, self.outcomes
        about = self.x.conditions if isinstance(self.x, Trials) else None
        if appended and (appended.conditions is None) != (about is None):
            raise ValueError("Pass conditions= both to append_simulations and to ask, or to none.")
        if outcomes is None or self.form is None:
            return appended
        rows, x = self.jobs.rows[outcomes.ids], self.data()
        theta, rounds = setup.prior.space.to_theta(rows.free), rows.origin.long()
        rounds = rounds.where(rounds >= 0, 1)  # a repeated θ is no draw from the prior
        told = Appended(theta, x, rounds, None if about else self.form.layout, conditions=about)
        if appended is None:
            return told
        if (earlier := like(appended.ordered(told.layout), x)) is None:
            raise ValueError(
                f"Each x must have the shape {tuple(x.shape[1:])} of the data that were told, not "
                f"{tuple(appended.x.shape[1:])}."
            )
        rounds = rounds.where(rounds == 0, rounds + appended.rounds.max())
        return replace(
            appended,
            theta=torch.cat([appended.theta, theta]),
            x=torch.cat([earlier, x]),
            rounds=torch.cat([appended.rounds, rounds]),
            layout=told.layout or appended.layout,
        )


def observation_beside(x: Given, setup: Setup, form: Convention, simulated: Tensor) -> Observation:
    """Return the observation in the form of the simulations (m, ...).

    As in a run with a simulator, NaN can be padding only if the observation has some too.
    """
    observation = read(setup, x, form, simulated[:_PADDING_ROWS])
    return replace(observation, padded=observation.padded and observation.num_missing > 0)
