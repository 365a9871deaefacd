"""Checks that refuse work at once if it cannot fit in memory."""

import sys
from pathlib import Path

import psutil
import torch

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_BYTES_FOR_A_NUMBER = 16  # of a sample, while its parts are joined
_SMALLEST_CHECKED = 2**28  # bytes; less is assumed to fit


def require(size: float, what: str, remedy: str, device: str = "cpu") -> None:
    """Raise a MemoryError if `size` bytes are not free on the device.

    Args:
        size: The bytes that are needed.
        what: What needs them, as the subject of the error's first sentence.
        remedy: A sentence that tells the user what to change.
        device: The device whose memory is needed.
    """
    if size < _SMALLEST_CHECKED:
        return
    free = _free_on_host() if device == "cpu" else _free_on_card(device)
    if size > free:
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


def require_samples(count: int, parameters: int) -> None:
    """Raise a MemoryError if `count` samples of so many parameters would not fit."""
    size = _BYTES_FOR_A_NUMBER * count * parameters
    require(size, f"{count:,} samples", "Draw fewer at a time.")


def _free_on_card(device: str) -> int:
    """Return the free bytes, with those that torch holds in its cache and would use again."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _free_on_host() -> int:
    """Return the free bytes: the least that the machine, container and process limits leave."""
    used, free = psutil.Process().memory_info(), psutil.virtual_memory().available
    if sys.platform == "linux":
        limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - used.vms)
    try:
        return min(free, int(_CONTAINER_LIMIT.read_text()) - used.rss)
    except (OSError, ValueError):  # no container, or no limit
        return free
