"""Where jobs run: in a pool of local processes, or on a Dask cluster."""

import concurrent.futures
import contextlib
import importlib
import math
import multiprocessing.util
import os
import random
import threading
import time
import traceback
import uuid
from collections import Counter
from collections.abc import Callable
from typing import Any

import cloudpickle
import psutil
import torch
from joblib import cpu_count
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor

from sbi_sabc.simulation import pickling
from sbi_sabc.simulation.calls import Caller, Job, start_device

_START_SECONDS = 600  # for a worker to appear and load the simulator
_WATCH_SECONDS = 0.5  # between two looks at whether a process still lives
_EXIT_PRIORITY = 20  # above the 10 at which multiprocessing closes the pool's queues
_THREADED = ("OMP", "MKL", "OPENBLAS", "BLIS", "NUMBA", "NUMEXPR")
_ENDED = ("finished", "error", "cancelled")  # states of a Dask future
_loaded: list[Caller] = []  # in a worker of a local pool: its one simulator


def _load(payload: bytes) -> Caller:
    return Caller(cloudpickle.loads(payload))


def _start_worker(payload: bytes, parent: int, device: str) -> None:
    # loky would replace a worker that has grown by 300 MB, and the restart would count against the
    # next job's time limit.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    threading.Thread(target=_end_with, args=(psutil.Process(parent),), daemon=True).start()
    _loaded.append(_load(payload))
    start_device(device)


def _end_with(parent: psutil.Process) -> None:
    """End this worker when its parent has ended. A parent that is killed cannot do that."""
    with contextlib.suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_WATCH_SECONDS)
    os._exit(1)


def _work(job: Job, caller: Caller | None = None) -> Any:
    """Run a job in a worker. Return its output, or its exception pickled with all its notes."""
    default = torch.get_default_dtype()
    try:
        torch.set_default_dtype(job.dtype)
        x, *about = (caller or _loaded[0])(job)
        return x.cpu().numpy(), *about
    except Exception as error:
        where = "In a worker:\n" + "".join(traceback.format_tb(error.__traceback__))
        state = vars(error) | {"__notes__": [*getattr(error, "__notes__", ()), where]}
        try:
            return pickling.for_workers((type(error), error.args, state, error.__reduce__()[1]))
        except Exception:
            plain = {key: state[key] for key in ("theta", "__notes__") if key in state}
            return cloudpickle.dumps((RuntimeError, (repr(error),), plain, ()))
    finally:
        torch.set_default_dtype(default)


def rebuilt_error(payload: bytes) -> Exception:
    """Return the exception that `_work` caught and pickled."""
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
        return pickling.for_workers(function)
    except Exception as error:
        raise TypeError(
            f"The simulator cannot be sent to workers ({error}). Open files and connections "
            "inside it, or run with num_workers=1."
        ) from error


class LocalPool:
    """Local worker processes. They outlive a run, so that the next one need not start them."""

    def __init__(self, function: Callable, workers: int, device: str = "cpu") -> None:
        self._function, self._workers, self._payload = function, workers, b""
        self._device = device
        self._pool: Any = None
        self._started_with: tuple = ()

    def begin_run(self) -> None:
        """Drop the workers if they have an outdated simulator, or belong to a fork's parent."""
        self._payload = _pickled(self._function)
        needed = self._payload, dict(os.environ), os.getpid()
        if needed != self._started_with:
            self.stop([])
        self._started_with = needed

    def workers(self) -> int:
        """Start the workers if need be, and return their number once they are ready."""
        if self._pool is None:
            threads = str(max(1, cpu_count() // self._workers))
            names = [f"{library}_NUM_THREADS" for library in _THREADED] + ["VECLIB_MAXIMUM_THREADS"]
            self._pool = ProcessPoolExecutor(
                self._workers,
                initializer=_start_worker,
                initargs=(self._payload, os.getpid(), self._device),
                env={name: os.environ.get(name, threads) for name in names},
            )
            # Unlike `weakref.finalize`, this does nothing in a fork of the pool's owner, and it
            # also runs at the end of a `multiprocessing.Process`, which would wait for the workers.
            self._close = multiprocessing.util.Finalize(
                self,
                self._pool.shutdown,
                kwargs={"kill_workers": True},
                exitpriority=_EXIT_PRIORITY,
            )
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

    def wait(self, futures: list, seconds: float) -> set:
        """Wait until a job ends or `seconds` pass, and return the futures that have ended."""
        return concurrent.futures.wait(futures, seconds, concurrent.futures.FIRST_COMPLETED).done

    def outcome(self, future: Any) -> Any:
        """Return what `_work` gave, or None if the worker died."""
        return None if future.exception() else future.result()

    def abandon(self, broken: list, running: list) -> list:
        """End the `broken` jobs, and return all that ended with them. A pool stops as a whole."""
        self.stop(running)
        return running

    def stop(self, futures: list) -> None:
        """End whatever is running."""
        if self._pool is not None:
            self._close()
            self._pool = None


class DaskCluster:
    """The workers of a Dask client.

    Each job is tied to one worker. Otherwise the scheduler would give a job that killed its worker
    to three more, and would compute a lost result again.
    """

    def __init__(self, function: Callable, client: Any, device: str = "cpu") -> None:
        self._function, self._client, self._device = function, client, device
        self._alive: set[str] = set()
        self._places: dict[Any, str] = {}  # the worker of each job under way
        self._next_look = 0.0

    def begin_run(self) -> None:
        self._payload = _pickled(self._function)
        self._caller = self._client.submit(_load, self._payload, pure=False)

    def workers(self) -> int:
        while not (addresses := set(self._client.nthreads())):
            self._client.wait_for_workers(1, timeout=_START_SECONDS)
        if new := list(addresses - self._alive):  # imports must not count against a time limit
            self._client.run(_prepare, self._device, workers=new, on_error="ignore")
        self._alive = addresses
        return len(addresses)

    def submit(self, job: Job) -> Any:
        loads = Counter(self._places.values())
        place = min(self._alive, key=loads.__getitem__)
        # Dask would take a dataclass apart, and reuse the result of an equal call.
        key, packed = f"sabc-{uuid.uuid4().hex}", cloudpickle.dumps(job)
        future = self._client.submit(_unpack, packed, self._caller, key=key, workers=[place])
        self._places[future] = place
        return future

    def wait(self, futures: list, seconds: float) -> set:
        """Wait up to `seconds`, and return the futures that have ended or lost their worker."""
        from distributed import TimeoutError as DaskTimeout
        from distributed import wait

        with contextlib.suppress(DaskTimeout, concurrent.futures.CancelledError):
            wait(futures, seconds, "FIRST_COMPLETED")
        if time.perf_counter() > self._next_look:
            self._next_look = time.perf_counter() + _WATCH_SECONDS
            self.workers()
        return {f for f in futures if f.status in _ENDED or self._places[f] not in self._alive}

    def outcome(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed import TimeoutError as DaskTimeout

        with contextlib.suppress(KilledWorker):
            while self._places[future] in self._alive:
                try:
                    outcome = future.result(_WATCH_SECONDS)
                except DaskTimeout:
                    self.workers()
                    continue
                del self._places[future]
                future.release()
                return outcome
        return None

    def abandon(self, broken: list, running: list) -> list:
        """End the `broken` jobs, and return all that ended with them.

        Cancelling does not end a running task, so a worker that hangs is restarted.
        """
        hung = {self._places[future] for future in broken} & set(self._client.nthreads())
        ended = [future for future in running if future in broken or self._places[future] in hung]
        self.stop(ended)
        if hung:
            with contextlib.suppress(ValueError):  # workers without a nanny cannot restart
                self._client.restart_workers(list(hung), timeout=60, raise_for_error=False)
        return ended

    def stop(self, futures: list) -> None:
        self._client.cancel(futures)
        self._places = {f: place for f, place in self._places.items() if f not in futures}


def _unpack(job: bytes, caller: Caller) -> Any:
    # While a job runs, the worker's main thread measures its messages by a random sample of their
    # items. From the global generator, that would take numbers out of the simulator's stream.
    vars(importlib.import_module("dask.sizeof"))["random"] = random.Random()
    return _work(cloudpickle.loads(job), caller)


def _prepare(device: str) -> None:
    """Start a worker's device. Unpickling this function imports what the worker needs."""
    start_device(device)
