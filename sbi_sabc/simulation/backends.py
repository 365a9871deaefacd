"""Where jobs run: in a pool of local processes, or on a Dask cluster."""

import concurrent.futures
import contextlib
import importlib
import os
import random
import traceback
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

from sbi_sabc.simulation.calls import Caller, Job

_START_SECONDS = 600  # for a worker to appear and load the simulator
_loaded: list[Caller] = []  # in a worker of a local pool: its one simulator


def _load(payload: bytes) -> Caller:
    return Caller(cloudpickle.loads(payload))


def _keep(payload: bytes) -> None:
    _loaded.append(_load(payload))


def _work(job: Job, caller: Caller | None = None) -> Any:
    """The output as an array with its layout, or the pickled exception: pools lose its notes, or choke on it."""
    try:
        x, layout = (caller or _loaded[0])(job)
        return x.cpu().numpy(), layout
    except Exception as error:
        where = "In a worker:\n" + "".join(traceback.format_tb(error.__traceback__))
        state = vars(error) | {"__notes__": [*getattr(error, "__notes__", ()), where]}
        try:
            return cloudpickle.dumps((type(error), error.args, state, error.__reduce__()[1]))
        except Exception:
            plain = {key: state[key] for key in ("theta", "__notes__") if key in state}
            return cloudpickle.dumps((RuntimeError, (repr(error),), plain, ()))


def rebuilt_error(payload: bytes) -> Exception:
    """The exception that `_work` caught."""
    kind, args, state, constructor_args = cloudpickle.loads(payload)
    try:
        error = kind(*constructor_args)
    except Exception:
        error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


def _pickled(function: Callable) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise TypeError(
            f"The simulator cannot be sent to workers ({error}). Open files and connections "
            "inside it, or run with num_workers=1."
        ) from error


class LocalPool:
    """Processes that outlive a run, so that the next one finds them started."""

    def __init__(self, function: Callable, workers: int) -> None:
        self._function, self._workers, self._payload = function, workers, b""
        self._pool: Any = None

    def begin_run(self) -> None:
        payload = _pickled(self._function)
        if payload != self._payload:  # the simulator's state has changed since the last run
            self.stop([])
        self._payload = payload

    def workers(self) -> int:
        """The number of workers, all of them ready."""
        if self._pool is None:
            threads = str(max(1, cpu_count() // self._workers))
            names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
            self._pool = ProcessPoolExecutor(
                self._workers,
                initializer=_keep,
                initargs=(self._payload,),
                env={name: os.environ.get(name, threads) for name in names},
            )
            self._close = weakref.finalize(self, self._pool.shutdown, kill_workers=True)
            try:
                for future in [self._pool.submit(os.getpid) for _ in range(self._workers)]:
                    future.result(_START_SECONDS)
            except (BrokenProcessPool, concurrent.futures.TimeoutError) as error:
                self.stop([])
                raise RuntimeError(
                    "The workers could not load the simulator; their own message is above. Make "
                    "its module importable, or run with num_workers=1."
                ) from error
        return self._workers

    def submit(self, job: Job) -> Any:
        try:
            return self._pool.submit(_work, job)
        except BrokenProcessPool as error:  # a worker died while idle
            future: concurrent.futures.Future = concurrent.futures.Future()
            future.set_exception(error)
            return future

    def wait(self, futures: list, seconds: float) -> None:
        concurrent.futures.wait(futures, seconds, concurrent.futures.FIRST_COMPLETED)

    def outcome(self, future: Any) -> Any:
        """What `_work` returned, or None if the worker died."""
        return None if future.exception() else future.result()

    def stop(self, futures: list, hung: bool = False) -> None:
        """End whatever is running."""
        if self._pool is not None:
            self._close()
            self._pool = None


class DaskCluster:
    """The workers of a Dask client. Its scheduler moves the jobs of a dead worker by itself."""

    def __init__(self, function: Callable, client: Any) -> None:
        self._function, self._client = function, client
        self._known: set[str] = set()

    def begin_run(self) -> None:
        self._payload = _pickled(self._function)
        self._caller = self._client.submit(_load, self._payload, pure=False)

    def workers(self) -> int:
        addresses = set(self._client.nthreads())
        if not addresses:
            self._client.wait_for_workers(1, timeout=_START_SECONDS)
            addresses = set(self._client.nthreads())
        if addresses - self._known:  # imports must not count against a time limit
            new = list(addresses - self._known)
            self._client.run(_import_only, workers=new, on_error="ignore")
            self._known = addresses
        return max(1, len(addresses))

    def submit(self, job: Job) -> Any:
        # Dask would take a dataclass apart, and reuse the result of an equal call.
        key = f"sabc-{uuid.uuid4().hex}"
        return self._client.submit(_unpack, cloudpickle.dumps(job), self._caller, key=key)

    def wait(self, futures: list, seconds: float) -> None:
        from distributed import TimeoutError as DaskTimeout
        from distributed import wait

        with contextlib.suppress(DaskTimeout, concurrent.futures.CancelledError):
            wait(futures, seconds, "FIRST_COMPLETED")

    def outcome(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed import TimeoutError as DaskTimeout

        try:
            return future.result(_START_SECONDS)
        except (KilledWorker, DaskTimeout):
            return None

    def stop(self, futures: list, hung: bool = False) -> None:
        keys = {future.key for future in futures}
        busy = [w for w, held in self._client.processing().items() if keys & set(held)]
        self._client.cancel(futures)
        if hung and busy:  # cancelling does not end a running task
            with contextlib.suppress(ValueError):  # workers without a nanny cannot restart
                self._client.restart_workers(busy, timeout=60, raise_for_error=False)


def _unpack(job: bytes, caller: Caller) -> Any:
    # While a job runs, the worker's main thread measures its messages by a random sample of their
    # items. From the global generator, that would take numbers out of the simulator's stream.
    vars(importlib.import_module("dask.sizeof"))["random"] = random.Random()
    return _work(cloudpickle.loads(job), caller)


def _import_only() -> None:
    """Unpickling this function imports what a worker needs."""
