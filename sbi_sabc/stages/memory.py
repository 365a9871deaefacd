"""Refusing at once what cannot fit in memory."""

from pathlib import Path

import psutil
import torch

from sbi_sabc.problem.settings import Settings
from sbi_sabc.stages import plan

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def require(size: float, what: str, remedy: str, device: str = "cpu") -> None:
    """Raise a MemoryError if `size` bytes are not free on the device."""
    if size < 2**28:
        return
    free = _free_on_host() if device == "cpu" else torch.cuda.mem_get_info(device)[0]
    if size > free:
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"free. {remedy}"
        )


def _free_on_host() -> int:
    free = psutil.virtual_memory().available
    try:
        return min(free, int(_CONTAINER_LIMIT.read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):  # no container, or no limit
        return free


def require_for_run(settings: Settings, f: int, width: int, k: int) -> None:
    """For f free coordinates, data of `width` numbers and k statistics."""
    budget = settings.limits.num_simulations
    size, draws = (
        plan.population_size(settings, f, budget),
        plan.prior_draws(settings, f, budget, k),
    )
    what = f"A run with {size:,} particles, {f} parameters and {k:,} statistics"
    remedy = "Lower num_particles, or use fewer parameters or statistics."
    annealing = 4 * size * (12 * f + 8 * k + 30) + 64 * min(draws, max(size, 100_000)) * k
    require(annealing, what, remedy, settings.device)
    kept = max(size, min(budget, 2 * plan.capacity(width)) if settings.refine else draws)
    fits = 8 * (f + 1) ** 2 * max(10 * f, 256)
    require(annealing * (settings.device == "cpu") + 12 * kept * (width + f) + fits, what, remedy)
