"""The finished simulations of the step in progress, so that an interruption does not lose them.

A run's state changes only between steps, and a step of a slow simulator can take hours. A resumed
step asks for the same rows again, and gets those that were finished from here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.simulation.calls import Job, join

_CHEAP_ROW_SECONDS = 1e-3  # a quicker simulation is made again rather than kept
_MOST_NUMBERS = 2**24  # of output that are kept for one step


class FinishedRows(NamedTuple):
    """Simulations with their numbers in the run (n,), their θ (n, d) and their output (n, ...)."""

    numbers: Tensor
    theta: Tensor
    x: Tensor

    def data(self, shape: torch.Size) -> Tensor:
        """Return the output as (n, *shape), without the likelihood that may be its last column."""
        return self.x.reshape(len(self.x), -1)[:, : shape.numel()].reshape(-1, *shape)


class Journal:
    """Records calls as they finish, and calls `on_record` after each."""

    def __init__(self) -> None:
        self.on_record: Callable[[], None] | None = None
        self.count = 0  # of all the calls ever recorded, by which a reader sees a change
        self._parts: list[FinishedRows] = []
        self._size = 0

    def restart(self, rows: FinishedRows | None = None) -> None:
        """Forget all rows, as when a step has ended. Then hold `rows`, if those are given."""
        self._parts, self._size = [] if rows is None else [rows], 0

    def record(self, job: Job, x: Tensor, seconds: float, keeps_cheap: bool = False) -> None:
        """Keep the output `x` of a job that took so many seconds, unless that is cheap."""
        is_cheap = seconds < _CHEAP_ROW_SECONDS * len(x)
        if (is_cheap and not keeps_cheap) or self._size + x.numel() > _MOST_NUMBERS:
            return
        if self._parts and self._parts[0].x.shape[1:] != x.shape[1:]:
            self.restart()
        numbers = job.first_row + torch.arange(len(x), device="cpu")
        theta = torch.as_tensor(job.theta, device="cpu").clone()
        self._parts.append(FinishedRows(numbers, theta, x.detach().cpu().clone()))
        self.count, self._size = self.count + 1, self._size + x.numel()
        if self.on_record:
            self.on_record()

    @property
    def num_rows(self) -> int:
        """The number of rows that are held."""
        return self._size // max(1, self._parts[0].x[0].numel()) if self._parts else 0

    def rows(self) -> FinishedRows | None:
        """Return all rows that are held, or None if there are none."""
        if len(self._parts) > 1:
            self._parts = [FinishedRows(*map(torch.cat, zip(*self._parts, strict=True)))]
        return self._parts[0] if self._parts else None

    def complete(self, job: Job, run: Callable[[Job], Tensor]) -> Tensor:
        """Return the job's output. `run` is given only the stretches of rows that are not held."""
        held = self.rows()
        if held is None or held.x.shape[1:] != replace(job, theta=job.theta[:0]).failed().shape[1:]:
            return run(job)
        theta, places = job.theta.cpu(), held.numbers - job.first_row
        inside = ((places >= 0) & (places < len(theta))).nonzero()[:, 0]
        matching = inside[(held.theta[inside] == theta[places[inside]]).all(1)]
        source = torch.full((len(theta),), -1, device="cpu")
        source[places[matching]] = matching

        parts, start = [], 0
        for length in (source >= 0).unique_consecutive(return_counts=True)[1].tolist():
            stretch = slice(start, start + length)
            if source[start] >= 0:
                parts.append(held.x[source[stretch]])
            else:
                rest = replace(job, theta=job.theta[stretch], first_row=job.first_row + start)
                parts.append(run(rest).clone())  # a simulator may reuse its buffer
            start += length
        return join(parts)
