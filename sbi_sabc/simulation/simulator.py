"""Any simulator as a seeded, batched function of tensors."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sbi_sabc.simulation.backends import DaskCluster, LocalPool
from sbi_sabc.simulation.calls import Caller, Convention, Job, Output, join
from sbi_sabc.simulation.dispatch import Dispatcher, Recorder
from sbi_sabc.simulation.journal import Journal

_MAX_BATCH = 50_000
_PIECE_SECONDS = 0.1  # quicker calls are grouped between two chances to record them
_TIMED_BATCH = 32  # a batch's time limit is the sum over its rows, so it must stay small


class Simulator:
    """The user's simulator, with where and in what batches it runs.

    Args:
        function: The simulator as the user gave it.
        device: Where its parameters are put.
        num_workers: The number of local processes that run it.
        client: A Dask client whose workers run it instead.
        batch_size: The most rows in one call.
        timeout: The seconds that one row may take.
        reject_errors: Whether an exception or a time-out counts as a failed simulation.
    """

    def __init__(
        self,
        function: Callable,
        device: str = "cpu",
        *,
        num_workers: int = 1,
        client: Any = None,
        batch_size: int | None = None,
        timeout: float | None = None,
        reject_errors: bool = False,
    ) -> None:
        self.function, self.device, self.reject_errors = function, device, reject_errors
        # One bad row would take its whole batch with it.
        self.batch_size = 1 if reject_errors else batch_size
        self._num_workers, self._client, self._timeout = num_workers, client, timeout
        self._dispatcher: Dispatcher | None = None
        self._caller: Caller | None = None
        self._seconds = 0.0
        self._busy_since: float | None = None
        self.journal: Journal | None = None  # that of the run which is taking steps
        self.call_size: int | None = None  # that run's choice, unless the user has set `batch_size`

    def begin_run(self) -> None:
        """Take the simulator as it is now, and start the workers."""
        if self._client is None and self._num_workers == 1 and self._timeout is None:
            self._caller = Caller(self.function)
            return
        if self._dispatcher is None:
            backend: LocalPool | DaskCluster = LocalPool(
                self.function, self._num_workers, self.device
            )
            if self._client is not None:
                backend = DaskCluster(self.function, self._client, self.device)
            self._dispatcher = Dispatcher(backend, self._timeout)
        self._dispatcher.backend.begin_run()

    def __call__(
        self,
        theta: Tensor,
        convention: Convention,
        seed: int,
        first_row: int,
        observed: Tensor | None = None,
    ) -> Tensor:
        """Return the data (n, ...) that the simulator gives for θ.

        The global generators are left seeded, so the caller has to put them back.

        Args:
            theta: (n, d).
            convention: How to call the simulator, as the probe found.
            seed: That of the run's simulations.
            first_row: How many rows the run has simulated before. It fixes the calls' seeds.
            observed: (T, ...). If given, each row of the result is flat, and ends in the log
                likelihood of these trials.
        """
        most = _MAX_BATCH if self._timeout is None else _TIMED_BATCH
        size = self.batch_size or min(most, self.call_size or most)
        if convention.form != "batch":
            size = 1
        elif self._dispatcher and not self.batch_size:
            size = min(size, -(-len(theta) // self._dispatcher.backend.workers()))
        job = Job(theta, seed, first_row, size, convention, self.reject_errors, self.device)
        if observed is not None:
            job = replace(job, observed=observed.flatten(1).cpu().numpy())
        if self.journal is None:
            return self.run(job).x.to(theta.device)
        # A step of several usual calls keeps them however cheap they are, so few are made twice.
        is_long = len(theta) > (self.call_size or _MAX_BATCH)
        record = partial(self.journal.record, keeps_cheap=is_long)
        return self.journal.complete(job, lambda rest: self.run(rest, record).x).to(theta.device)

    def run(self, job: Job, record: Recorder | None = None) -> Output:
        """Return the output of a job, and give `record` each piece of it as soon as that ends."""
        with self._waiting():
            if self._dispatcher:
                theta = torch.as_tensor(job.theta, device="cpu").numpy()
                return self._dispatcher(replace(job, theta=theta), record)
            assert self._caller
            if record is None:
                return self._caller(job)
            return _in_pieces(self._caller, job, record, self.call_size or _MAX_BATCH)

    def run_each(self, calls: list[Job], record: Recorder) -> list[Output]:
        """Return the output of each of these single calls. Workers make them side by side."""
        with self._waiting():
            if self._dispatcher:
                plain = [replace(call, theta=call.theta.cpu().numpy()) for call in calls]
                return self._dispatcher.each(plain, record)
            assert self._caller
            outputs = (_in_pieces(self._caller, call, record, call.size) for call in calls)
            return [output._replace(x=output.x.clone()) for output in outputs]

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._busy_since = time.perf_counter()
        if self._dispatcher:
            # Calls that end together come too quickly to be saved each, and the next may take long.
            self._dispatcher.while_waiting = self.journal.on_record if self.journal else None
        try:
            yield
        finally:
            self._seconds, self._busy_since = self.seconds, None

    @property
    def seconds(self) -> float:
        """The time spent waiting for simulations so far."""
        running = 0.0 if self._busy_since is None else time.perf_counter() - self._busy_since
        return self._seconds + running

    @property
    def workers(self) -> int:
        return self._dispatcher.backend.workers() if self._dispatcher else 1

    def of(self, function: Callable) -> "Simulator":
        """Return a simulator that runs another function with the same options."""
        return Simulator(function, self.device, client=self._client, **self.options)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords for a copy, which runs locally and starts workers of its own."""
        return {
            "num_workers": self._num_workers,
            "batch_size": self.batch_size,
            "timeout": self._timeout,
            "reject_errors": self.reject_errors,
        }


def _in_pieces(caller: Caller, job: Job, record: Recorder, most: int) -> Output:
    """Run the job's calls in this process.

    Slow calls go singly, and others in groups that grow up to `most` rows.
    """
    parts: list[Tensor] = []
    start, rows = 0, job.size
    while True:
        piece = job
        if job.size < len(job.theta):
            piece = replace(job, theta=job.theta[start:][:rows], first_row=job.first_row + start)
        began = time.perf_counter()
        output = caller(piece)
        seconds = time.perf_counter() - began
        record(piece, output.x, seconds)
        start += rows
        if start >= len(job.theta):
            return output._replace(x=join([*parts, output.x])) if parts else output
        parts.append(output.x.clone())  # a simulator may return the same buffer every time
        if seconds >= _PIECE_SECONDS:
            rows = job.size
        elif 2 * rows <= most:
            rows *= 2
