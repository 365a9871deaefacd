"""Compiled kernels side by side, on as many threads as torch may use.

Each job writes only its own results, so those do not depend on the threads.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

_DONE = object()


def in_turns(jobs: Sequence[Iterator[Any]], threads: int) -> None:
    """Exhaust the `jobs`. A thread takes one item of the job that has waited longest, so that three
    equal jobs keep two threads busy to the end. After an error or an interrupt, no turn begins."""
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
    """`work` on each of the `parts`."""
    in_turns([map(work, [part]) for part in parts], threads)


def shares(count: int, threads: int, multiple: int = 1) -> list[slice]:
    """range(count) in at most so many even parts, which begin at multiples of `multiple`."""
    size = multiple * max(1, -(-count // (threads * multiple)))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def threads_for(work: float, least: float) -> int:
    """So many that each has the `least` work that repays its start."""
    return max(1, min(torch.get_num_threads(), int(work // least)))


@contextmanager
def borrowed_threads() -> Iterator[int]:
    """The number of torch's threads. Meanwhile it has one.

    For jobs that call torch between their kernels: after each operation its own threads would
    spin, on the cores that the kernels need.
    """
    if (count := torch.get_num_threads()) == 1:
        yield count
        return
    torch.set_num_threads(1)
    try:
        yield count
    finally:
        torch.set_num_threads(count)
