"""The progress bar: the budget, the energy and the time left."""

import time

from tqdm.auto import tqdm

from sbi_sabc.runs.state import State

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Follows whichever limit is nearest."""

    def __init__(self, state: State, show: bool) -> None:
        self._bar = (
            tqdm(desc="SABC", total=1.0, initial=_done(state), bar_format=_FORMAT) if show else None
        )
        self._due = 0.0

    def show(self, state: State) -> None:
        if self._bar is None or (state.agenda and time.perf_counter() < self._due):
            return
        self._due = time.perf_counter() + 0.1
        text = f"{state.spent:,}/{state.limits[-1].num_simulations:,} simulations"
        if state.log:
            k = len(state.statistic_names)
            text += f", energy {float(state.log.rows[-1, 2 : 2 + k].mean()):.2g}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(max(0.0, _done(state) - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _done(state: State) -> float:
    limits = state.limits[-1]
    shares = [state.spent / limits.num_simulations, state.seconds / limits.max_time]
    if state.pool is None:
        shares.append(state.sweeps / max(1, limits.max_sweeps))
    return min(1.0, max(shares)) if state.agenda else 1.0
