"""The building blocks of the Numba kernels that stand in for our torch code on the CPU.

This module loads kernels on first use, so that importing the package does not import Numba.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor

from sbi_sabc.notices import warn

# Each is called with True before a kernel is compiled and with False after it, on any thread.
listeners: list[Callable[[bool], None]] = []


def kernels(name: str, inputs: Tensor) -> ModuleType | None:
    """Return the module `sbi_sabc.<name>` of kernels, or None if torch has to do the work.

    Kernels run on the CPU only, and give no gradient with respect to the `inputs`.
    """
    needs_gradient = inputs.requires_grad and torch.is_grad_enabled()
    return _load(name) if inputs.is_cpu and not needs_gradient else None


@contextmanager
def announced() -> Iterator[None]:
    """Tell the `listeners` that a kernel is being compiled, for as long as this context lasts."""
    told = list(listeners)
    for listener in told:
        listener(True)
    try:
        yield
    finally:
        for listener in told:
            listener(False)


@functools.cache
def can_compile() -> bool:
    """Return whether Numba imports, and has not been switched off with NUMBA_DISABLE_JIT."""
    try:
        numba = import_module("numba")
    except (ImportError, OSError) as error:
        warn(
            f"Numba cannot be imported ({error}). The run goes on in torch, which is several "
            "times slower. `pip install --upgrade numba` usually mends that."
        )
        return False
    return not numba.config.DISABLE_JIT


@functools.cache
def _load(name: str) -> ModuleType | None:
    return import_module(f"sbi_sabc.{name}") if can_compile() else None
