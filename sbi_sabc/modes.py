"""A decorator that shields a call from the caller's autocast, TF32 and inference mode."""

import functools
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


class _FullPrecision:
    """A context in which products of float32 numbers keep all their digits.

    TF32 keeps three decimal digits, which is too few for an emulator of precise data. cuDNN uses it
    by default, and `torch.set_float32_matmul_precision` extends it to all matrix products. Those
    settings belong to the process, so the last of several overlapping calls puts them back.

    From version 2.9 on, torch has a second set of switches, and refuses to read the first set while
    the two disagree. So both are set here.
    """

    def __init__(self) -> None:
        self._lock, self._calls = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1
            if self._calls == 1:
                self._switch_off()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._put_back()

    def _switch_off(self) -> None:
        self._precisions = [(switch, switch.fp32_precision) for switch in _newer_switches()]
        for switch, _ in self._precisions:
            switch.fp32_precision = "ieee"
        self._of_products = torch.get_float32_matmul_precision()
        try:
            self._cudnn_allows = torch.backends.cudnn.allow_tf32
        except RuntimeError:  # it disagrees with the newer switches, which are now off
            self._cudnn_allows = True
        torch.set_float32_matmul_precision("highest")
        torch.backends.cudnn.allow_tf32 = False
        for switch, _ in self._precisions:  # the last line has reset some
            switch.fp32_precision = "ieee"

    def _put_back(self) -> None:
        torch.set_float32_matmul_precision(self._of_products)
        torch.backends.cudnn.allow_tf32 = self._cudnn_allows
        for switch, precision in self._precisions:
            switch.fp32_precision = "none"  # it follows its back end again, if it did so before
            if switch.fp32_precision != precision:
                switch.fp32_precision = precision


def _newer_switches() -> list[Any]:
    """Return torch's objects that set the precision of one kind of operation in one back end."""
    backends = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    found = [getattr(each, kind, None) for each in backends for kind in ("matmul", "conv", "rnn")]
    return [switch for switch in found if hasattr(switch, "fp32_precision")]


_FULL_PRECISION = _FullPrecision()


def in_plain_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Return `function`, wrapped so that it runs without autocast, TF32 and inference mode.

    The first two would round the emulators' arithmetic, and tensors made in inference mode could
    never be differentiated later. Gradients stay on or off, as the caller has them.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with _FULL_PRECISION, ExitStack() as modes:
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())
            for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
                modes.enter_context(torch.autocast(kind, enabled=False))
            return function(*args, **kwargs)

    return call
