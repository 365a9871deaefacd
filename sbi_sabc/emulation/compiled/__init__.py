"""Twins of the emulators' torch code, compiled by Numba for the CPU, and tested against it.

On networks this small a torch operation is mostly overhead and memory traffic. A kernel takes 16
rows at a time through all layers, and works out the gradient by hand.
"""

from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor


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
