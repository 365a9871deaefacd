"""The runs of one setup, by the content of their observations."""

import warnings
from dataclasses import replace
from typing import Any

import cloudpickle
from torch import Tensor

from sbi_sabc.runs.observation import digest, shaped
from sbi_sabc.runs.problem import Setup
from sbi_sabc.runs.run import Run
from sbi_sabc.runs.settings import Limits
from sbi_sabc.runs.state import State
from sbi_sabc.simulation.seeding import draw_seed, nth_seed

_POOL_BYTES = 2**30  # beyond this, older runs keep their posteriors and drop their draws


class Runs:
    """An observation is simulated for once, however often it is sampled or scored."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._runs: dict[str, Run] = {}
        self._calls = 0

    def next_seed(self) -> int:
        """The seed for one call of `sample`: from the user's seed, or from torch's generator."""
        self._calls += 1
        seed = self.setup.settings.seed
        return draw_seed() if seed is None else nth_seed(seed, self._calls)

    def event_shape(self) -> list[int] | None:
        """The shape of one simulation, once it is known."""
        for run in self._runs.values():
            if run.state:
                return run.state.probe.convention.shape
        return None if self.setup.appended is None else list(self.setup.appended.x.shape[1:])

    def finished(self, x: Tensor) -> State | None:
        run = self._runs.get(digest(x))
        return run.state if run and run.state and not run.state.agenda else None

    def complete(self, x: Tensor, seed: int, limits: Limits, show_progress: bool) -> State:
        """Start, resume or extend the run for `x`."""
        if (event := self.event_shape()) is not None:
            shaped(x, event)
        key = digest(x)
        run = self._runs[key] = self._runs.pop(key) if key in self._runs else Run(x, seed)
        state = run.complete(self.setup, limits, show_progress)
        self._trim()
        return state

    def _trim(self) -> None:
        total = 0
        for run in reversed(self._runs.values()):
            if (state := run.state) and state.pool and state.pool.rows and not state.agenda:
                if total > _POOL_BYTES:
                    run.state = replace(state, pool=state.pool.empty())
                total += sum(field.nbytes for field in vars(state.pool.rows).values())

    def __getstate__(self) -> dict[str, Any]:
        """Lambdas and closures need cloudpickle."""
        try:
            setup = cloudpickle.dumps(self.setup)
        except Exception as error:
            setup = cloudpickle.dumps(replace(self.setup, simulator=None))
            warnings.warn(
                f"The simulator cannot be pickled ({error}). The copy keeps the finished runs, but "
                "cannot start new ones.",
                stacklevel=2,
            )
        return vars(self) | {"setup": setup}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, setup=cloudpickle.loads(state["setup"]))
