"""The results of a setup that has a simulator."""

from dataclasses import replace

import torch

from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.observation import Given, digest
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.runs.result_cache import ResultCache
from sbi_sabc.runs.run import Run
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.seeding import nth_seed
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages import identity
from sbi_sabc.stages.state import Finished
from sbi_sabc.storage.restoring import Restorer, saved_setup
from sbi_sabc.storage.snapshots import SavedRun, SavedRuns

_TABLE_BYTES = 2**30  # beyond this, older runs keep their posteriors and drop their tables


class RunCache(ResultCache):
    """Keeps one run for each observation, so that none is paid for twice."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._runs: dict[str, Run] = {}
        self._batch: list[Given] = []

    def convention(self) -> Convention | None:
        states = (r.state for r in self._runs.values() if r.state and not isinstance(r.x, Trials))
        return next((state.info.probe.convention for state in states), super().convention())

    @property
    def spent(self) -> list[int]:
        """The number of simulations that each run has paid for."""
        return [run.state.info.spent for run in dict.fromkeys(self._runs.values()) if run.state]

    def with_setup(self, setup: Setup) -> "RunCache":
        """Return a cache that shares the runs of this one, and starts new ones with `setup`.

        The prior and the simulator must be the same. More appended rows or another training
        then change nothing in the posterior that a run estimates.
        """
        cache = RunCache(setup)
        cache._runs, cache._calls = self._runs, self._calls
        return cache

    def _find(self, x: Given) -> Run | None:
        """Return the run for `x`, in whatever container and precision it was first given."""
        if run := self._runs.get(digest(x)) or self._runs.get(digest(self.arranged(x))):
            return run
        coarse = identity.coarse_digest(x)
        for run in [run for run in self._runs.values() if run.coarse_digest == coarse]:
            is_alike = isinstance(run.x, Trials) == isinstance(x, Trials)
            if is_alike and run.state and identity.has_observation(run.state, x, self.setup):
                self._runs[digest(x)] = run
                return run
        return None

    def finished(self, x: Given) -> Finished | None:
        run = self._find(x)
        return run.state if run and isinstance(run.state, Finished) else None

    def expect(self, batch: list[Given]) -> None:
        """Announce a batch of observations, so that they share one notice and the prior draws."""
        self._batch = [x for x in batch if not self.finished(x)]

    def complete(self, x: Given, seed: int, limits: Limits, show_progress: bool) -> Finished:
        """Start, resume or extend the run for `x`."""
        run = self._find(x) or Run(x, nth_seed(seed, int(digest(x), 16)))
        key = digest(x) if digest(x) in self._runs else digest(self.arranged(x))
        self._runs.pop(key, None)  # the latest run goes last
        self._runs[key] = run
        first = self.finished(self._batch[0]) if self._batch else None
        setup = self.setup if first is None else self._sharing(first)
        state = run.complete(setup, limits, show_progress, 0 if first else max(1, len(self._batch)))
        if isinstance(x, dict):  # only now is the simulator's order known
            del self._runs[key]
            self._runs[digest(x)] = self._runs[digest(self.arranged(x))] = run
        self._trim()
        return state

    def _sharing(self, first: Finished) -> Setup:
        """Return the setup with the prior draws and the statistics of a batch's first run."""
        setup, info, table = self.setup, first.info, first.table.fair(len(first.table))
        rows = table[table.origin == PRIOR]
        problem = Problem(setup, info.observation, info.probe.convention, 0)
        x = rows.raw if problem.data.changes_data else rows.data
        if setup.appended is not None or info.observation.trials > 1 or not x.numel():
            return setup
        rounds = torch.zeros(len(rows), dtype=torch.long, device="cpu")
        shared = Appended(
            info.space.to_theta(rows.free), x, rounds, info.probe.convention.layout, is_own=True
        )
        statistics = first.chain.statistics
        has_network = statistics.weights and not info.observation.num_missing
        return replace(
            setup, appended=shared, network=problem.network(statistics) if has_network else None
        )

    def _trim(self) -> None:
        """Drop the tables of the oldest finished runs, if all of them take too much memory."""
        total = 0
        for run in dict.fromkeys(reversed(self._runs.values())):
            if isinstance(state := run.state, Finished) and len(state.table):
                if total > _TABLE_BYTES:
                    run.state = replace(state, table=state.table.emptied())
                total += 4 * state.table.width * len(state.table)

    def saved(self) -> SavedRuns:
        runs = [
            SavedRun(
                [key for key, other in self._runs.items() if other is run],
                run.x,
                run.seed,
                run.state,
            )
            for run in dict.fromkeys(self._runs.values())
        ]
        return SavedRuns(saved_setup(self.setup), self._calls, runs)

    @classmethod
    def restored(cls, saved: SavedRuns, restorer: Restorer) -> "RunCache":
        cache = cls(restorer.setup(saved.setup))
        cache._calls = saved.calls
        for run in saved.runs:
            cache._runs |= dict.fromkeys(run.keys, Run(run.x, run.seed, run.state))
        return cache
