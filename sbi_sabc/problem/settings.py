"""What the user asked for, checked once."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import torch

from sbi_sabc.annealing.moves import MOVES
from sbi_sabc.annealing.schedule import SCHEDULES
from sbi_sabc.annealing.sweep import Rules
from sbi_sabc.statistics.learners import Learner
from sbi_sabc.statistics.training import Training
from sbi_sabc.thresholds import SMALLEST_PRECISION

MIN_SIMULATIONS = 200


@dataclass(frozen=True)
class Limits:
    """A run ends at the first of these. `max_sweeps` and `max_time` may be infinite."""

    num_simulations: int
    max_sweeps: float
    max_time: float
    precision: float | None = None  # in posterior sds, for the standard error of every mean

    @classmethod
    def checked(
        cls, num_simulations: Any, max_sweeps: Any, max_time: Any, precision: Any = None
    ) -> "Limits":
        return cls(
            whole("num_simulations", num_simulations, MIN_SIMULATIONS),
            math.inf if max_sweeps is None else whole("max_sweeps", max_sweeps, 0),
            math.inf if max_time is None else positive("max_time", max_time),
            None if precision is None else positive("precision", precision),
        )

    def exceeds(self, other: "Limits") -> bool:
        """Return whether any limit on the cost is wider than that of `other`."""
        names = "num_simulations", "max_sweeps", "max_time"
        return any(getattr(self, name) > getattr(other, name) for name in names)


@dataclass(frozen=True)
class Settings:
    """The keywords of `SABC`. `statistics` is "auto", "identity", a learner or a fixed function."""

    limits: Limits
    num_particles: int | None
    rules: Rules
    statistics: str | Learner | Callable
    distance: Callable | None
    refine: bool
    adjust: bool
    training: Training
    seed: int | None
    device: str
    checkpoint: Path | None
    parameter_names: list[str]
    statistic_names: list[str] | None

    def __post_init__(self) -> None:
        one_of("temperatures", self.rules.temperatures, SCHEDULES)
        one_of("move", self.rules.move, MOVES)
        one_of("refine", self.refine, (True, False))
        one_of("adjust", self.adjust, (True, False))
        positive("speed", self.rules.speed)
        if self.rules.resampling_strength != 0:
            positive("resampling_strength", self.rules.resampling_strength)
        if self.rules.resampling_interval != math.inf:
            positive("resampling_interval", self.rules.resampling_interval)
        self.require_a_stated_error(self.limits)

    def require_a_stated_error(self, limits: Limits) -> None:
        """Refuse a precision that no run with these settings could be seen to reach."""
        if limits.precision is not None and limits.precision < SMALLEST_PRECISION:
            raise ValueError(
                f"precision must be at least {SMALLEST_PRECISION}: the density that is fitted to a "
                "posterior is no more exact than that."
            )
        if limits.precision is not None and not self.refine:
            raise ValueError(
                "The paper's algorithm states no error, so precision= needs refine=True. Leave one "
                "of them out."
            )


def whole(name: str, value: Any, least: int) -> int:
    """`value` as an int; 1e5 counts as one."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or value % 1 != 0 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection) -> Any:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def checked_device(device: Any) -> str:
    """The name of a device that exists. As in sbi, "gpu" means the current CUDA card."""
    try:
        found = torch.device("cuda" if device == "gpu" else device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}.")
    if found.type == "cuda" and (found.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"The device {device!r} is not available here. Use device='cpu'.")
    if found.type == "cpu":
        return "cpu"
    return f"cuda:{torch.cuda.current_device() if found.index is None else found.index}"
