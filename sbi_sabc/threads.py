"""Running compiled kernels on as many threads as torch may use.

Each job writes only its own results, so the results do not depend on the number of threads.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

_DONE = object()


def in_turns(jobs: Sequence[Iterator[Any]], threads: int) -> None:
    """Run each of the iterators in `jobs` to its end, on this many threads.

    A thread advances the job that has waited longest by one item, and puts it back. Three equal
    jobs thus keep two threads busy to the end, whereas `ThreadPoolExecutor.map` would leave one
    thread idle for half of the time. After an error or an interrupt, no job is advanced further.
    """
    waiting, has_failed = deque(jobs), False

    def take_turns() -> None:
        nonlocal has_failed
        try:
            while not has_failed and (job := _longest_waiting(waiting)) is not None:
                if next(job, _DONE) is not _DONE:
                    waiting.append(job)
        except BaseException:
            has_failed = True
            raise

    if (helpers := min(threads, len(jobs)) - 1) < 1:
        take_turns()
        return
    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(take_turns) for _ in range(helpers)]
        take_turns()
        for other in others:
            other.result()


def _longest_waiting(waiting: deque[Iterator[Any]]) -> Iterator[Any] | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def side_by_side(work: Callable[[Any], Any], parts: Iterable[Any], threads: int) -> None:
    """Call `work` on each of the `parts`, on this many threads."""
    in_turns([map(work, [part]) for part in parts], threads)


def shares(count: int, threads: int, multiple: int = 1) -> list[slice]:
    """Split range(count) into at most `threads` slices that start at multiples of `multiple`."""
    size = multiple * max(1, -(-count // (threads * multiple)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def threads_for(work: float, least: float) -> int:
    """Return how many threads to use, if each needs `least` of the `work` to repay its start."""
    return max(1, min(torch.get_num_threads(), int(work // least)))


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """Yield the number of torch's threads, and hold torch to one thread meanwhile.

    This is for jobs that call torch between their kernels. After each operation, torch's idle
    threads would spin on the cores that the kernels need.
    """
    if (count := torch.get_num_threads()) == 1:
        yield count
        return
    torch.set_num_threads(1)
    try:
        yield count
    finally:
        torch.set_num_threads(count)
