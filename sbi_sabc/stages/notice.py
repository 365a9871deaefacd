"""The notice that says how long a run will take, before it has spent much."""

import math
import sys

from sbi_sabc import thresholds
from sbi_sabc.problem.settings import Limits, Settings
from sbi_sabc.simulation.probe import PROBE_ROWS, Probing

_FITTING_SECONDS = 10  # what a typical run spends on everything but simulating
_LONGEST_IN_MINUTES = 5_400  # seconds; a longer time is given in hours


class Notice:
    """Estimates a run's duration from its first simulations, and prints it once if it is long.

    Args:
        limits: The limits of each run.
        batch: The number of runs to announce: this one and those that will follow it. It is 0 if
            they have been announced already.
        settings: They decide how much of the budget goes to sweeps, which make many calls.
    """

    def __init__(self, limits: Limits, batch: int, settings: Settings) -> None:
        self._limits, self._batch = limits, batch
        has_emulator = settings.adjust and settings.distance is None
        share_of_sweeps = 0.0 if has_emulator else thresholds.ANNEALING_SHARE
        self._share_of_sweeps = share_of_sweeps if settings.refine else 1.0
        self._call_seconds: float | None = None

    def after_probe(self, probing: Probing, workers: int) -> None:
        """Announce the duration now, if the probe has shown what a row costs.

        The probe's few rows cannot show that if the overhead of a call is far larger. A single run
        then waits for its first step, and a batch is announced from the overhead alone.
        """
        self._call_seconds = probing.call_seconds
        if probing.row_seconds * PROBE_ROWS >= probing.call_seconds / 2:
            self._announce(probing.row_seconds / workers)
        elif self._batch > 1:
            self._announce(0)

    def after_step(self, rows: int, seconds: float) -> None:
        """Announce the duration from a step of `rows` simulations, unless that is done already."""
        if self._call_seconds is not None and rows:
            self._announce(max(0, seconds - self._call_seconds) / rows)

    def _announce(self, row_seconds: float) -> None:
        """Print the estimate to stderr, unless it is short or `max_sweeps` limits the run."""
        limits, batch, rows = self._limits, self._batch, self._limits.num_simulations
        # A sweep is two calls, and simulates half of its √budget particles.
        calls = thresholds.CALLS + 4 * self._share_of_sweeps * math.sqrt(rows)
        seconds = rows * row_seconds + calls * (self._call_seconds or 0) + _FITTING_SECONDS
        seconds = batch * min(limits.max_time, seconds)
        self._call_seconds = None  # so that later steps announce nothing
        if seconds <= thresholds.NOTICE_SECONDS or math.isfinite(limits.max_sweeps):
            return
        each = f" ({rows:,} for each of {batch:,} observations)" if batch > 1 else ""
        length = (
            f"{seconds / 3_600:,.1f} hours"
            if seconds > _LONGEST_IN_MINUTES
            else f"{seconds / 60:.0f} minutes"
        )
        print(
            f"SABC will make up to {batch * rows:,} simulations{each}, in about {length}. To spend "
            "less, lower num_simulations or set max_time; or leave out simulator= to learn from "
            "appended simulations alone, once for all observations.",
            file=sys.stderr,
        )
