"""What a run tells while it works: its cost beforehand, then its stage and the time left."""

import sys
import time

from tqdm.auto import tqdm

from sbi_sabc.runs.settings import Limits
from sbi_sabc.runs.state import (
    Aiming,
    Annealing,
    Checking,
    Concluding,
    Drawing,
    Finished,
    Preparing,
    State,
    Surveying,
)
from sbi_sabc.thresholds import NOTICE_SECONDS

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
_FITTING_SECONDS = 10  # of a typical run, beside its simulations
_LABELS = {
    Surveying: "drawing from the prior",
    Preparing: "preparing",
    Annealing: "annealing",
    Aiming: "learning",
    Drawing: "simulating",
    Concluding: "fitting the posterior",
    Checking: "checking",
    Finished: "done",
}


def announce(limits: Limits, row_seconds: float, batch: int) -> None:
    """Say what `batch` runs will cost, if that is long."""
    seconds = batch * min(limits.max_time, limits.num_simulations * row_seconds + _FITTING_SECONDS)
    if seconds <= NOTICE_SECONDS or limits.max_sweeps < float("inf"):
        return
    each = f" ({limits.num_simulations:,} for each of {batch:,} observations)" * (batch > 1)
    length = f"{seconds / 3_600:,.1f} hours" if seconds > 5_400 else f"{seconds / 60:.0f} minutes"
    print(
        f"SABC will make up to {batch * limits.num_simulations:,} simulations{each}, in about "
        f"{length}. To spend less, lower num_simulations or set max_time; or leave out "
        "simulator= to learn from appended simulations alone, once for all observations.",
        file=sys.stderr,
    )


class Progress:
    """Follows whichever limit is nearest."""

    def __init__(self, state: State, show: bool) -> None:
        self._bar = (
            tqdm(desc="SABC", total=1.0, initial=_done(state), bar_format=_FORMAT) if show else None
        )
        self._due, self._stage = 0.0, type(state)

    def show(self, state: State) -> None:
        is_new = type(state) is not self._stage
        if self._bar is None or not (is_new or time.perf_counter() >= self._due):
            return
        self._due, self._stage, ledger = time.perf_counter() + 0.1, type(state), state.ledger
        text = f"{ledger.spent:,}/{ledger.limits[-1].num_simulations:,} simulations"
        if isinstance(state, Annealing):
            energies = state.chain.log.rows[-1, 2 : 2 + len(state.chain.names)]
            text += f", energy {float(energies.mean()):.2g}"
        self._bar.set_description_str(f"SABC, {_LABELS[type(state)]}", refresh=False)
        self._bar.update(max(0.0, _done(state) - self._bar.n))
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _done(state: State) -> float:
    ledger, limits = state.ledger, state.ledger.limits[-1]
    shares = [ledger.spent / limits.num_simulations, ledger.seconds / limits.max_time]
    if isinstance(state, Annealing) and not state.later:
        shares.append(state.chain.sweeps / max(1, limits.max_sweeps))
    return 1.0 if isinstance(state, Finished) else min(1.0, max(shares))
