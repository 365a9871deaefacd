"""What the compiled twins of our torch code are built from, and their loading. They need Numba."""

from functools import cache
from importlib import import_module
from types import ModuleType

import torch
from torch import Tensor


def kernels(name: str, inputs: Tensor) -> ModuleType | None:
    """Our module of this name, if it can serve: on the CPU, with no gradient for the `inputs`."""
    can_run = inputs.is_cpu and not (inputs.requires_grad and torch.is_grad_enabled())
    return _load(name) if can_run else None


@cache
def _load(name: str) -> ModuleType | None:
    try:
        return import_module(f"sbi_sabc.{name}")
    except (ImportError, RuntimeError):  # Numba is an extra, and needs a folder for its cache
        return None
