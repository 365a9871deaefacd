"""Everything that a run knows. Saving it is enough to resume.

It holds no generator: each step derives its own from `seed` and `steps`, and each simulator call
from `seed` and `spent`. The fields of these classes are the stored format; see `storage`.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.sweep import Annealing
from sbi_sabc.refinement.adjustment import Adjustment
from sbi_sabc.refinement.approximation import Approximation
from sbi_sabc.refinement.kernel import Kernel
from sbi_sabc.refinement.pool import Pool
from sbi_sabc.runs.settings import Limits
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.space import Space


@dataclass(frozen=True)
class Stage:
    """A stage that simulates goes on until the run has spent `rows`, or has taken `seconds`."""

    name: str
    rows: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Identity:
    """What tells this problem from another: its settings, and how its functions behave."""

    settings: dict
    simulator: str
    points: Tensor
    log_prior: Tensor
    statistics: Tensor


@dataclass(frozen=True)
class Draws:
    """The valid ones of `tried` simulations from the prior."""

    free: Tensor
    data: Tensor
    tried: int


@dataclass(frozen=True)
class Statistics:
    """The weights of the learned network, if any, and the units (k,) of the differences."""

    weights: dict[str, Tensor] | None
    units: Tensor

    @cached_property
    def rescales(self) -> bool:
        return bool((self.units != 1).any())


@dataclass(frozen=True)
class Log:
    """A row for each sweep: rows spent, acceptance, then k energies, distances and β each.

    Later states share the buffer and write beyond `length`, so a sweep costs no copy.
    """

    buffer: Tensor
    length: int = 0

    @property
    def rows(self) -> Tensor:
        return self.buffer[: self.length]

    def with_row(self, row: np.ndarray) -> "Log":
        buffer = self.buffer
        if self.length == len(buffer):
            buffer = torch.cat([buffer, buffer.new_zeros(len(buffer) // 2 + 16, len(row))])
        buffer.numpy()[self.length] = row
        return Log(buffer, self.length + 1)


@dataclass(frozen=True)
class Refinement:
    """How the importance stage ended."""

    kernel: Kernel
    effective_size: float
    pareto_k: float
    adjustment: Adjustment


@dataclass(frozen=True)
class Predictive:
    """Simulations (n, D) from the posterior, and the observation (D,) in the same terms."""

    simulated: Tensor
    observed: Tensor
    names: list[str]


@dataclass(frozen=True)
class State:
    """A run between two steps. It is finished when the `agenda` is empty."""

    identity: Identity
    space: Space
    parameter_names: list[str]
    x_o: Tensor  # (1, ...), or (1, T, ...) with trials
    trials: int
    seed: int
    probe: Probe
    limits: list[Limits]  # those of the first request and of each extension
    agenda: list[Stage]
    spent: int
    failed: int = 0
    steps: int = 0
    seconds: float = 0.0
    draws: Draws | None = None
    pretrained: dict[str, Tensor] | None = None
    statistics: list[Statistics] = field(default_factory=list)  # the annealing's, and the latest
    statistic_names: list[str] = field(default_factory=list)  # of the annealing's
    relevant: Tensor | None = None
    annealing: Annealing | None = None
    log: Log | None = None
    pool: Pool | None = None
    refinement: Refinement | None = None
    approximation: Approximation | None = None
    predictive: Predictive | None = None

    @property
    def sweeps(self) -> int:
        return self.log.length - 1 if self.log else 0
