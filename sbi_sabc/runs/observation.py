"""Reading x_o: one observation, or several iid trials."""

import hashlib
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from sbi_sabc.simulation.calls import as_tensor


def checked(x: Any) -> Tensor:
    """A copy of `x` on the CPU, if it is finite."""
    x = as_tensor(x).cpu().clone()
    if not x.numel():
        raise ValueError("The observation x is empty.")
    if not x.isfinite().all():
        raise ValueError(
            "The observation x holds NaN or infinity. Leave the missing values out of both x and "
            "the simulator's output."
        )
    return x


def digest(x: Tensor) -> str:
    """A name for the content of `x`, whatever its dtype and its axes of length one."""
    values = (x.double() + 0.0).contiguous().numpy().tobytes()
    return hashlib.sha256(repr(_squeezed(x.shape)).encode() + values).hexdigest()[:16]


def shaped(x: Tensor, event: Sequence[int]) -> tuple[Tensor, int]:
    """x as (1, *event) or (1, T, *event), and the number of trials T."""
    event = list(event) or [1]
    given, wanted = _squeezed(x.shape), _squeezed(event)
    if given == wanted:
        return x.reshape(1, *event), 1
    if given[1:] == wanted and (wanted or x.shape != (1, given[0])):
        return x.reshape(1, given[0], *event), given[0]
    raise ValueError(
        f"The observation x has the shape {tuple(x.shape)}, but one simulation has {tuple(event)}. "
        f"Give that shape, or ({', '.join(['trials', *map(str, event)])}) for several iid trials."
    )


def like(x: Tensor, x_o: Tensor) -> Tensor | None:
    """The rows x (n, ...) in the shape of x_o (1, ...), if they are the same kind of data."""
    same = _squeezed(x.shape[1:]) == _squeezed(x_o.shape)
    return x.reshape(len(x), *x_o.shape[1:]) if same else None


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]
