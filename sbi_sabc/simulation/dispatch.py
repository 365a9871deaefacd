"""Spreading jobs over workers that may die or hang. Finishing order never shows in the output."""

import time
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.simulation.backends import DaskCluster, LocalPool, rebuilt_error
from sbi_sabc.simulation.calls import Job, Output, blame, join

_JOB_SECONDS = 0.5  # long against the cost of a message, short against uneven workers
_PATIENCE_SECONDS = 300.0  # with no time limit, a job is hung after this and 100 usual times

Recorder = Callable[[Job, Tensor, float], None]  # takes a piece, its output and its seconds


class Dispatcher:
    """Runs a job on a back end, in pieces sized to the simulator's cost."""

    def __init__(self, backend: LocalPool | DaskCluster, timeout: float | None) -> None:
        self.backend, self._timeout = backend, timeout
        self._row_seconds: float | None = None
        self._longest = 0.0
        self.while_waiting: Callable[[], None] | None = None  # is called every so often

    def __call__(self, job: Job, record: Recorder | None = None) -> Output:
        parts = self.each(self._pieces(job), record)
        return parts[0]._replace(x=join([part.x for part in parts]))

    def each(self, jobs: list[Job], record: Recorder | None = None) -> list[Output]:
        """Run the jobs side by side, and return their outputs in the order of their first rows."""
        outputs: dict[int, Output] = {}
        lost = self._run(jobs, outputs, record)
        # A second try, one call at a time, shows which parameters are to blame.
        for call in (call for piece in lost for call in piece.split(piece.size)):
            if self._run([call], outputs, record):
                outputs[call.first_row] = Output(self._give_up(call), None)
        return [outputs[row] for row in sorted(outputs)]

    def _pieces(self, job: Job) -> list[Job]:
        """Group the job's calls into pieces of about `_JOB_SECONDS`, equally many per worker."""
        calls, workers = -(-len(job.theta) // job.size), self.backend.workers()
        if self._timeout is not None or self._row_seconds is None:
            return job.split(job.size)
        waves = max(1, round(len(job.theta) * self._row_seconds / _JOB_SECONDS / workers))
        return job.split(job.size * -(-calls // (waves * workers)))

    def _limit(self, job: Job) -> float:
        """Return the seconds after which the job counts as hung."""
        if self._timeout is not None:
            return self._timeout * len(job.theta) + 0.1
        if self._row_seconds is None:
            return float("inf")
        return max(_PATIENCE_SECONDS, 100 * max(self._longest, self._row_seconds * len(job.theta)))

    def _run(
        self, jobs: list[Job], outputs: dict[int, Output], record: Recorder | None
    ) -> list[Job]:
        """Fill in `outputs`, and return the jobs whose worker died or hung."""
        waiting, lost = deque(jobs), list[Job]()
        running: dict = {}
        broken: list = []
        next_count = 0.0
        try:
            while waiting or running:
                if not running or broken or (waiting and time.perf_counter() > next_count):
                    workers = self.backend.workers()  # those of a batch queue join one by one
                    next_count = time.perf_counter() + _JOB_SECONDS
                while waiting and len(running) < workers:
                    job, start = waiting.popleft(), time.perf_counter()
                    running[self.backend.submit(job)] = job, start
                ended, broken = self.backend.wait(list(running), 0.1), []
                now = time.perf_counter()  # recording takes time, which is not the jobs'
                for future, (job, start) in list(running.items()):
                    seconds = now - start
                    if future not in ended:
                        if seconds > self._limit(job):
                            broken.append(future)
                    elif (outcome := self.backend.outcome(future)) is None:
                        broken.append(future)
                    else:
                        del running[future]
                        if isinstance(outcome, bytes):
                            raise rebuilt_error(outcome)
                        x = torch.tensor(outcome[0], device="cpu")
                        outputs[job.first_row] = Output(x, *outcome[1:])
                        self._row_seconds = seconds / len(job.theta)
                        self._longest = max(self._longest, seconds)
                        if record:
                            record(job, x, seconds)
                if not ended and self.while_waiting:
                    self.while_waiting()
                if broken:
                    for future in self.backend.abandon(broken, list(running)):
                        (lost if future in broken else waiting).append(running.pop(future)[0])
        finally:
            if running:
                self.backend.stop(list(running))
        return lost

    def _give_up(self, call: Job) -> Tensor:
        """Return failed rows for a call that was lost twice, or raise if errors are fatal."""
        if call.reject_errors:
            return call.failed()
        error = WorkerLost(
            "A simulation killed its worker or passed its time limit, twice. Mend the simulator, "
            "raise simulation_timeout, or count such cases as failures with on_error='reject'."
        )
        blame(error, call.theta)
        raise error


class WorkerLost(RuntimeError):
    """A call ended its worker, or never came back."""
