"""How many rows go into one step of a run, and into one call of its simulator.

A step hands its rows to the workers at once, and ends when all are back. So steps are large. Calls
are smaller, since an interruption loses the call in progress.
"""

import sys

from sbi_sabc import thresholds
from sbi_sabc.simulation.probe import PROBE_ROWS, Probing
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.stages.state import RunInfo

# A call that takes so long apart from its rows is slow. A loop over time steps takes less.
_SLOW_CALL_SECONDS = 1.0
_FEWEST_BATCHES = 8  # however dear a step is, the budget is enough for so many


def wanted_batch(simulator: Simulator, probing: Probing, budget: int) -> int:
    """Return the number of rows that the simulator would best be given at a time.

    Time and workers count only for a batched simulator without `simulation_batch_size`. For any
    other, the samples must not depend on them.
    """
    if simulator.batch_size or probing.probe.convention.form != "batch":
        return simulator.batch_size or 1
    overhead = probing.call_seconds
    if overhead < max(_SLOW_CALL_SECONDS, 2 * PROBE_ROWS * probing.row_seconds):
        return simulator.workers
    print(
        f"A call of the simulator takes {overhead:,.0f} s however few rows it gets, so SABC makes "
        "few, large calls. To choose their size yourself, set simulation_batch_size.",
        file=sys.stderr,
    )
    return budget


def smallest_round(info: RunInfo) -> float:
    """Return the fewest rows for which a round should keep the simulator waiting."""
    return min(info.wanted_batch, info.limits[-1].num_simulations / _FEWEST_BATCHES)


def call_size(info: RunInfo) -> int:
    """Return the most rows in one call, unless the user has set that."""
    share = info.limits[-1].num_simulations // thresholds.CALLS
    return max(share, thresholds.SMALLEST_CALL, info.wanted_batch)
