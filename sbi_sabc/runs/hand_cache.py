"""The results of a setup whose simulations came through `ask` and `tell`."""

from dataclasses import replace

from sbi_sabc.problem.appended import Appended
from sbi_sabc.problem.observation import Given
from sbi_sabc.problem.problem import Setup
from sbi_sabc.runs.by_hand import HandRun
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.stages.state import Finished
from sbi_sabc.storage.snapshots import SavedEmulators, SavedHandRun


class HandResults(EmulatorCache):
    """The run answers for its own observation. For any other, its rows count as appended.

    Args:
        setup: Its appended rows include the told ones.
        show_progress: Whether a training may show a progress bar.
        run: The run as it was when the posterior was built. Later jobs do not change it.
        appended: The rows that the user appended, without the told ones.
    """

    def __init__(
        self, setup: Setup, show_progress: bool, run: SavedHandRun, appended: Appended | None
    ) -> None:
        super().__init__(setup, show_progress)
        self._run, self._own_rows = run, appended

    def new_result(self, x: Given, seed: int) -> Finished:
        run, own = HandRun(self._run), replace(self.setup, appended=self._own_rows)
        if run.is_for(x, own):
            return run.answer(own, self._shows_progress)
        return super().new_result(x, seed)

    def saved(self) -> SavedEmulators:
        return replace(super().saved(), hand_run=self._run, appended=self._own_rows)

    @classmethod
    def around(cls, cache: EmulatorCache, saved: SavedEmulators) -> EmulatorCache:
        """Return a restored cache together with its run, if it had one."""
        if saved.hand_run is None:
            return cache
        whole = cls(cache.setup, saved.shows_progress, saved.hand_run, saved.appended)
        vars(whole).update(vars(cache))
        return whole
