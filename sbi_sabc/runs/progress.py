"""The progress bar of a run: its stage and the time left."""

import time
from dataclasses import replace

from tqdm.auto import tqdm

from sbi_sabc import compiling
from sbi_sabc.stages.state import (
    Aiming,
    Annealing,
    Checking,
    Concluding,
    Drawing,
    Finished,
    Preparing,
    Started,
    State,
    Surveying,
    Tempering,
)

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
_REFRESH_SECONDS = 0.1
_LABELS = {
    Surveying: "drawing from the prior",
    Preparing: "preparing",
    Annealing: "annealing",
    Tempering: "annealing",
    Aiming: "learning",
    Drawing: "simulating",
    Concluding: "fitting the posterior",
    Checking: "checking",
    Finished: "done",
}


class Progress:
    """A progress bar that follows whichever of the run's limits is nearest.

    Args:
        state: The state from which the run starts or resumes.
        show: Whether to show the bar at all.
    """

    def __init__(self, state: State, show: bool) -> None:
        self._bar = (
            tqdm(desc="SABC", total=1.0, initial=_share_done(state), bar_format=_FORMAT)
            if show
            else None
        )
        self._due, self._stage = 0.0, type(state)
        if show:
            compiling.listeners.append(self._show_compiling)

    def _show_compiling(self, has_begun: bool) -> None:
        """Say why the bar stands still while a kernel is compiled, which takes seconds."""
        if self._bar is not None:
            label = "compiling (first run only)" if has_begun else _LABELS[self._stage]
            self._bar.set_description_str(f"SABC, {label}")

    def show(self, state: State, rows_since: int = 0) -> None:
        """Update the bar, if the stage has changed or the last update is old enough.

        `rows_since` simulations of the step in progress have ended since the `state`.
        """
        is_new = type(state) is not self._stage
        if self._bar is None or not (is_new or time.perf_counter() >= self._due):
            return
        self._due, self._stage = time.perf_counter() + _REFRESH_SECONDS, type(state)
        info = replace(state.info, spent=state.info.spent + rows_since)
        state = replace(state, info=info)
        text = f"{info.spent:,}/{info.limits[-1].num_simulations:,} simulations"
        is_searching = isinstance(state, Aiming | Drawing) and state.findings.is_searching
        if isinstance(state, Started) and (is_searching or isinstance(state, Annealing)):
            energies = state.chain.log.rows[-1, 2 : 2 + len(state.chain.names)]
            text += f", energy {float(energies.mean()):.2g}"
        label = _LABELS[Annealing if is_searching else type(state)]
        self._bar.set_description_str(f"SABC, {label}", refresh=False)
        self._bar.update(max(0.0, _share_done(state) - self._bar.n))
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        if self._bar is not None:
            compiling.listeners.remove(self._show_compiling)
            self._bar.close()


def _share_done(state: State) -> float:
    """Return the largest share of any limit that the run has used, from 0 to 1."""
    info, limits = state.info, state.info.limits[-1]
    shares = [info.spent / limits.num_simulations, info.seconds / limits.max_time]
    if isinstance(state, Annealing) and not state.later:
        shares.append(state.chain.sweeps / max(1, limits.max_sweeps))
    return 1.0 if isinstance(state, Finished) else min(1.0, max(shares))
