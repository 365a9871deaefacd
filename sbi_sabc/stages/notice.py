"""Saying what a long run will cost, before it has spent much."""

import math
import sys

from sbi_sabc import thresholds
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.probe import PROBE_ROWS, Probing

_FITTING_SECONDS = 10  # of a typical run, beside its simulations


class Notice:
    """For `batch` runs: this one and those that will follow it; 0 if they are announced."""

    def __init__(self, limits: Limits, batch: int) -> None:
        self._limits, self._batch = limits, batch
        self._call_seconds: float | None = None

    def after_probe(self, probing: Probing, workers: int) -> None:
        """A few rows cannot show what a row costs if a call costs far more. The first step can."""
        self._call_seconds = probing.call_seconds
        if probing.row_seconds * PROBE_ROWS >= probing.call_seconds / 2:
            self._announce(probing.row_seconds / workers)
        elif self._batch > 1:
            self._announce(0)

    def after_step(self, rows: int, seconds: float) -> None:
        if self._call_seconds is not None and rows:
            self._announce(max(0, seconds - self._call_seconds) / rows)

    def _announce(self, row_seconds: float) -> None:
        limits, batch, rows = self._limits, self._batch, self._limits.num_simulations
        # The steps, and two calls for each sweep of √budget particles, of which half are simulated.
        calls = thresholds.STEPS + 4 * thresholds.ANNEALING_SHARE * math.sqrt(rows)
        seconds = rows * row_seconds + calls * (self._call_seconds or 0) + _FITTING_SECONDS
        seconds, self._call_seconds = batch * min(limits.max_time, seconds), None
        if seconds <= thresholds.NOTICE_SECONDS or math.isfinite(limits.max_sweeps):
            return
        each = f" ({rows:,} for each of {batch:,} observations)" if batch > 1 else ""
        length = (
            f"{seconds / 3_600:,.1f} hours" if seconds > 5_400 else f"{seconds / 60:.0f} minutes"
        )
        print(
            f"SABC will make up to {batch * rows:,} simulations{each}, in about {length}. To spend "
            "less, lower num_simulations or set max_time; or leave out simulator= to learn from "
            "appended simulations alone, once for all observations.",
            file=sys.stderr,
        )
