"""A run's stored simulations as complete data, with the values that the observation lacks."""

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages.identity import raw_output
from sbi_sabc.stages.state import Finished

_FEWEST_NEAR, _LEAST_NEAR_SHARE = 1_000, 0.25  # rows to learn from, however narrow the posterior


class ParameterLaw(Protocol):
    """A posterior over θ, such as a `Result`."""

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor: ...

    def log_prob(self, theta: Any) -> Tensor: ...


class NoRawData(ValueError):
    """The run did not keep the simulations that a prediction has to learn from."""


def whole_rows(state: Finished, rows: Table) -> Table:
    """Return those of the run's `rows` that did not fail, with one whole trial as `data` each."""
    rows = rows[~rows.failed]
    if (x := raw_output(state.info, rows)) is None:
        raise NoRawData(
            "This run holds no raw simulations to learn from. They are kept beside statistics or "
            f"gaps only if the budget has at most {thresholds.TABLE_NUMBERS // 2:,} numbers in "
            "all, and older runs of a large batch drop theirs. Run it again with fewer "
            "simulations or shorter data, or draw new data with predict(n, simulator=...)."
        )
    trials = x.reshape(-1, *state.info.probe.convention.shape or [1])
    size = state.info.observation.set_size
    source = torch.arange(len(rows), device="cpu").repeat_interleave(size)
    return replace(rows.without_data()[source], data=trials)


def rows_near(state: Finished, posterior: ParameterLaw) -> Table:
    """Return the whole simulations that lie near the posterior.

    They are chosen by θ alone, which leaves the law of x given θ as it is.
    """
    rows = whole_rows(state, state.table.fair(thresholds.TRAINING_ROWS))
    density = posterior.log_prob(state.info.space.to_theta(rows.free)).nan_to_num(-torch.inf)
    usual = posterior.log_prob(posterior.sample((1_000,), seed=0)).median()
    count = int((density > usual - thresholds.tail_nats(rows.free.shape[1])).sum())
    count = max(count, _FEWEST_NEAR, int(_LEAST_NEAR_SHARE * len(rows)))
    return rows[density.argsort(descending=True, stable=True)[:count].sort().values]


def free_draws(state: Finished, theta: Tensor) -> Tensor:
    """Return θ (n, d) in the free coordinates that emulators take."""
    space = state.info.space
    return space.clamp(space.to_free(theta.double()))
