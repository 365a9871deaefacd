"""Calls that do not inherit the caller's torch modes."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def in_plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Without autocast, which would round the emulators' arithmetic, and without inference mode,
    whose tensors could never again be differentiated. Gradients stay on or off."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with ExitStack() as modes:
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                modes.enter_context(torch.autocast(kind, enabled=False))
            return function(*args, **kwargs)

    return call
