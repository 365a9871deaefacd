"""A decorator that shields a call from the caller's autocast and inference mode."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def in_plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function`, wrapped so that it runs without autocast and without inference mode.

    Autocast would round the emulators' arithmetic, and tensors made in inference mode could never
    be differentiated later. Gradients stay on or off, as the caller has them.
    """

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
