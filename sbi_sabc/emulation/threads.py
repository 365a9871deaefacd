"""Compiled kernels side by side, on as many threads as torch may use."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

_VALUES_FOR_A_THREAD = 1_000  # fewer are done sooner than a thread is woken

# The pool that helps the calling thread, and the number of all those threads.
_HELPERS: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Meanwhile torch has one thread, and `side_by_side` has its others.

    After each of its operations torch's threads spin, on the cores that the kernels need.
    """
    if (count := torch.get_num_threads()) == 1:
        yield
        return
    with ThreadPoolExecutor(count - 1) as pool:
        token = _HELPERS.set((pool, count))
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(count)
            _HELPERS.reset(token)


def side_by_side(work: Callable[[int], Any], parts: int, values: int) -> None:
    """`work` for each of the parts, which have about so many `values` each. Each writes only its
    own results, so they do not depend on the threads."""

    def every(first: int, stride: int) -> None:
        for part in range(first, parts, stride):
            work(part)

    is_worth_it = parts > 1 and values >= _VALUES_FOR_A_THREAD
    with threads_for_kernels() if is_worth_it else nullcontext():
        if not is_worth_it or (helpers := _HELPERS.get()) is None:
            every(0, 1)
            return
        pool, count = helpers
        others = [pool.submit(every, first, count) for first in range(1, min(count, parts))]
        every(0, count)
        for other in others:
            other.result()
