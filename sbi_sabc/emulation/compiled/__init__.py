"""Twins of the emulators' torch code, compiled by Numba for the CPU, and tested against it.

On networks this small a torch operation is mostly overhead and memory traffic. A kernel takes 16
rows at a time through all layers, and works out the gradient by hand.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

_VALUES_FOR_A_THREAD = 1_000  # fewer are done sooner than a thread is started


def kernels(name: str, inputs: Tensor) -> ModuleType | None:
    """The module of this name, if it can serve: on the CPU, with no gradient for the `inputs`."""
    can_run = inputs.is_cpu and not (inputs.requires_grad and torch.is_grad_enabled())
    return _load(name) if can_run else None


@cache
def _load(name: str) -> ModuleType | None:
    try:
        return import_module(f"{__name__}.{name}")
    except (ImportError, RuntimeError):  # Numba is an extra, and needs a folder for its cache
        return None


def for_members(work: Callable[[int], Any], members: int, values: int) -> None:
    """`work` for each member, side by side if torch has several threads. Each writes only its own
    part of the results, so they do not depend on the threads."""
    if min(torch.get_num_threads(), members) == 1 or values < _VALUES_FOR_A_THREAD:
        for m in range(members):
            work(m)
        return
    with ThreadPoolExecutor(members - 1) as pool:
        others = pool.map(work, range(1, members))
        work(0)
        list(others)
