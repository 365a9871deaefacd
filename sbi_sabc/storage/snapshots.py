"""Trainers, posteriors and their caches as plain records, which is how files hold them.

A field typed `Any` is an object of the user's. It is pickled by itself, and may come back `Lost`.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from sbi_sabc.emulation.emulator import FittedEmulator
from sbi_sabc.emulation.guide import Guide
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.jobs import Jobs, Outcomes
from sbi_sabc.problem.observation import Given, Observation
from sbi_sabc.problem.settings import Settings
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.stages.state import Drawing, Findings, Finished, State
from sbi_sabc.statistics.fitted import Statistics


@dataclass(frozen=True)
class SavedPrior:
    """The `space` and the `draws` serve if the `source` is lost."""

    source: Any
    space: Space
    draws: Tensor


@dataclass(frozen=True)
class SavedSimulator:
    function: Any
    num_workers: int
    batch_size: int | None
    timeout: float | None
    reject_errors: bool


@dataclass(frozen=True)
class SavedSetup:
    prior: SavedPrior | None
    simulator: SavedSimulator | None
    settings: Settings
    appended: Appended | None
    network: Statistics | None


@dataclass(frozen=True)
class SavedRun:
    keys: list[str]  # the digests of `x` under which it is known
    x: Given
    seed: int
    state: State | None


@dataclass(frozen=True)
class SavedRuns:
    setup: SavedSetup
    calls: int
    runs: list[SavedRun]


@dataclass(frozen=True)
class SavedJobs:
    x: Given
    seed: int
    jobs: Jobs
    form: Convention | None
    outcomes: Outcomes | None


@dataclass(frozen=True)
class SavedHandRun:
    book: SavedJobs
    latest_round: Drawing | None  # without its table, which follows from the book
    told_at_aim: int  # the jobs that had returned when that round's proposal was fitted


@dataclass(frozen=True)
class SavedEmulator:
    observation: Observation
    findings: Findings
    fitted: FittedEmulator
    seed: int
    guide: Guide | None
    over_the_prior: "SavedEmulator | None" = None


@dataclass(frozen=True)
class SavedEmulators:
    setup: SavedSetup
    calls: int
    seed: int | None
    shows_progress: bool
    trained: dict[str, SavedEmulator]
    finished: dict[str, Finished]
    log_normalisers: dict[str, float]
    hand_run: SavedHandRun | None = None
    appended: Appended | None = None  # beside a run by hand: the setup's rows without the told ones


@dataclass(frozen=True)
class SavedOtherPrior:
    """A cache for another prior: its `own` work, that which was `paid` for, and results of that."""

    own: SavedRuns | SavedEmulators
    paid: "SavedCache"
    reused: dict[str, Finished]


SavedCache = SavedRuns | SavedEmulators | SavedOtherPrior


@dataclass(frozen=True)
class SavedEstimator:
    cache: SavedEmulators
    weights: dict[str, Tensor]  # of its statistics


@dataclass(frozen=True)
class SavedPosterior:
    cache: SavedCache
    shows_progress: bool
    default_x: Given | None
    device: str
    attributes: dict[str, Any]  # that the user or a subclass has set


@dataclass(frozen=True)
class SavedTrainer:
    """`estimator` is True if it rests on the `cache`, and False if `train` has returned none."""

    setup: SavedSetup
    cache: SavedCache | None
    estimator: SavedEmulators | bool
    names: list[str] | None
    shows_progress: bool
    is_trained: bool
    drops_invalid: bool
    summary: dict[str, list]
    attributes: dict[str, Any]
    hand_run: SavedHandRun | None = None


@dataclass(frozen=True)
class SavedResult:
    state: Finished
    prior: SavedPrior | None
