"""What a run knows at each stage. Saving one of these states is enough to resume.

None holds a generator: each step derives its own from the info's `seed` and `steps`, and each
simulator call from `seed` and `spent`.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing import sweep
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.emulation.designs import Design
from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.probe import DETERMINISTIC, Probe
from sbi_sabc.simulation.table import Table
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.uncertainty.errors import Uncertainty
from sbi_sabc.weighting.kernel import Kernel
from sbi_sabc.weighting.pool import Round


@dataclass(frozen=True)
class Identity:
    """What tells this problem from another: its settings, and how its functions behave."""

    settings: dict
    simulator: str  # empty; older files have a digest of its code here, which is not used
    points: Tensor
    log_prior: Tensor
    statistics: Tensor


@dataclass(frozen=True)
class RunInfo:
    """Which run this is, and what it has cost. Rows count single calls' rows, so single trials."""

    identity: Identity
    space: Space
    parameter_names: list[str]
    observation: Observation
    seed: int
    probe: Probe
    limits: list[Limits]  # those of the first request and of each extension
    spent: int
    failed: int
    steps: int
    seconds: float
    is_exact: bool = False  # whether θ alone fixes the likelihood that a simulation gives
    parameter_labels: list[str] | None = None  # by which labelled θ are read, if not by the names
    # The simulations spent and the error reached, each time that the run was finished.
    errors: list[tuple[int, float]] = field(default_factory=list)
    pending: int | None = None  # in a run by `ask` and `tell`: the jobs that have not returned
    wanted_batch: int = 1  # the rows that the simulator would best be given at a time

    @property
    def has_no_noise(self) -> bool:
        """Whether θ fixes the data of the one observation, so that they have no density."""
        return self.probe.concern.startswith(DETERMINISTIC) and not self.observation.by_trial

    def charged(self, sets: int, failed: int) -> "RunInfo":
        """After simulating so many parameter sets."""
        cost = self.observation.cost
        return replace(self, spent=self.spent + sets * cost, failed=self.failed + failed * cost)


@dataclass(frozen=True)
class Goal:
    """A stage that simulates goes on until the run has spent `rows`, or has taken `seconds`."""

    rows: int
    seconds: float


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
class Chain:
    """The annealing so far, and the statistics, with their names, that it runs on."""

    annealing: sweep.Ensemble
    log: Log
    statistics: Statistics
    names: list[str]

    @property
    def sweeps(self) -> int:
        return self.log.length - 1


@dataclass(frozen=True)
class Findings:
    """What the rounds have found so far."""

    statistics: Statistics  # those of the table's offsets
    relevant: Tensor  # (k,): the offsets that are more than noise
    first_draws: int  # from the prior, failed ones included
    rounds: list[Round]
    leader: Design | None = None  # the best design of emulator, once all have been compared
    left_out: Tensor | None = None  # (D,): the numbers of the data that the model cannot have made
    search_proposal: Mixture | None = None  # the last of the search on ranks, if that has run
    is_searching: bool = False  # whether that search is still gaining

    @property
    def statistics_lead(self) -> bool:
        """Whether no view of the data themselves has beaten the statistics so far."""
        return self.leader is None or self.leader.sees(StatisticView)


@dataclass(frozen=True)
class Weighing:
    """Kernel ABC: the exact log weights of the table's first rows, from `tried` draws."""

    kernel: Kernel
    log_weights: Tensor
    tried: float
    effective_size: float
    pareto_k: float
    excess_variance: float


@dataclass(frozen=True)
class EmulatorChecks:
    """What tests of the emulator show beside its members' spread: flaws that all of them share.

    Attributes:
        power: To which its likelihood is raised, if it was too sure on held-out simulations.
        lost: The nats that its statistics lack, at least; NaN if nothing could show that.
        mismatch: How far real simulations lie from its draws, in sds; NaN if not measured.
        is_summarised: Whether it sees less than all the data that tell about θ.
        effective_size: Of the weighted draws from its posterior.
        unexplained: The share of its noise that repeated simulations show to be error.
        beyond_reach: The share of its posterior that lies where the simulations are sparse.
    """

    power: float
    lost: float = 0.0
    mismatch: float = math.nan
    is_summarised: bool = False
    effective_size: float = math.inf
    unexplained: float = 0.0
    beyond_reach: float = 0.0

    def is_unsettled(self, dimensions: int, trials: int) -> bool:
        """Return whether the sampler's draws are too few for the stated error to be trusted.

        The checks in older files also need the number of free coordinates and of trials.
        """
        return self.effective_size < thresholds.FEWEST_EFFECTIVE

    @property
    def is_coarse(self) -> bool:
        """Whether real simulations show it to be well off."""
        return (
            self.unexplained > thresholds.MOST_UNEXPLAINED
            or self.mismatch > thresholds.MOST_MISMATCH
        )


@dataclass(frozen=True)
class Exact:
    """What the weights prior × likelihood / proposal give, where the noise is known.

    Attributes:
        miss: If the likelihood is from an emulator of the law, the nats by which that missed the
            exact ones of the latest batch. It is None if the weights are the rows' own.
        emulation_error: What such an emulator adds to the standard error of `log_evidence`.
    """

    log_evidence: float
    effective_size: float
    pareto_k: float
    miss: float | None = None
    emulation_error: float = 0.0

    @property
    def evidence_error(self) -> float:
        return math.hypot(self.effective_size**-0.5, self.emulation_error)


@dataclass(frozen=True)
class Answer:
    """The posterior, and how it was made. The paper's algorithm has none of the optional parts
    until its density is first used."""

    adjustment: str
    approximation: Approximation | None = None
    weighing: Weighing | None = None
    emulation: EmulatorChecks | None = None
    emulator: Emulator | None = None
    exact: Exact | None = None
    left_out: list[str] = field(default_factory=list)  # the names of values or trials
    with_all: "Answer | None" = None  # the posterior that keeps those too
    is_annealed: bool = False  # whether it is that of an annealing against an emulator
    was_coarse: bool = False  # whether a misfit made it replace an emulator that was too coarse
    uncertainty: Uncertainty | None = None  # bare particles have none
    notes: list[str] = field(default_factory=list)  # on better methods that were ruled out

    @property
    def is_coarse(self) -> bool:
        return self.emulation.is_coarse if self.emulation else self.was_coarse


@dataclass(frozen=True)
class State:
    """What every stage has."""

    info: RunInfo
    table: Table


@dataclass(frozen=True)
class Surveying(State):
    tried: int  # draws from the prior so far, appended ones included
    goal: Goal


@dataclass(frozen=True)
class Preparing(State):
    tried: int


@dataclass(frozen=True)
class Started(State):
    """What every stage has once there is a population."""

    chain: Chain
    findings: Findings


@dataclass(frozen=True)
class Annealing(Started):
    goal: Goal
    later: list[Goal]  # the end of the rounds, unless there are none


@dataclass(frozen=True)
class Swarm:
    """Particles of prior × likelihood^β, in unbounded coordinates (N, f)."""

    points: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    beta: float
    sweeps_left: int  # at this temperature
    step_size: float = 0.3  # of differential evolution


@dataclass(frozen=True)
class Tempering(Started):
    goal: Goal
    swarm: Swarm


@dataclass(frozen=True)
class Aiming(Started):
    goals: list[Goal]  # the last is the end of the rounds

    def drawing(self, proposal: Mixture, goals: list[Goal], repeats: int = 1) -> "Drawing":
        """Return the state that draws a new round from the proposal."""
        findings = replace(self.findings, rounds=[*self.findings.rounds, Round(proposal)])
        return Drawing(self.info, self.table, self.chain, findings, goals, repeats)


@dataclass(frozen=True)
class Drawing(Started):
    goals: list[Goal]  # the end of this round, and that of the last if this is not the last
    repeats: int  # of each θ


@dataclass(frozen=True)
class Concluding(Started):
    """Nothing is left to simulate. A table of appended rows begins here, with no annealing."""

    chain: Chain | None  # type: ignore[assignment]


@dataclass(frozen=True)
class Checking(Started):
    answer: Answer


@dataclass(frozen=True)
class Reuse:
    """What sets a result apart that takes a finished run's simulations to another prior.

    Its table, its `chain` and its emulator stay in the run's own space. Its density and its
    `energies` are in the density's.

    Attributes:
        space: That of the user's prior, before `Result.given` fixed any parameter.
        unreached: A sentence on where the posterior lies beyond the simulations, or "".
    """

    space: Space
    unreached: str


@dataclass(frozen=True)
class Finished(Started):
    answer: Answer
    predictive: Predictive
    observed: Tensor | None = None  # the data (D,), if their energies are still to be found
    energies: Chain | None = None  # those, from an annealing against an emulator
    surrogate: Emulator | None = None  # that emulator, if the answer's cannot serve
    prior_sd: Tensor | None = None  # (d,), so that a file needs no prior to give contractions
    impossible: str = ""  # a sentence that names observed values of probability zero
    reuse: Reuse | None = None
