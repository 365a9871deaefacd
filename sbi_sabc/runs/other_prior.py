"""The results of `build_posterior(prior=other)`, from the simulations that were paid for."""

from dataclasses import replace

from sbi_sabc.amortised.model import AmortisedEmulator
from sbi_sabc.amortised.other_prior import RunLikelihood, has_simulations
from sbi_sabc.problem.observation import Given, Observation, digest
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.runs.hand_cache import HandResults
from sbi_sabc.runs.result_cache import ResultCache
from sbi_sabc.runs.run_cache import RunCache
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.stages.state import Finished
from sbi_sabc.storage.restoring import Restorer
from sbi_sabc.storage.snapshots import SavedCache, SavedOtherPrior, SavedRuns


class ReusedRuns(RunCache):
    """Answers from the runs that are `paid` for. Other observations get a run of their own.

    So does one that is extended, since a run's rounds belong to the prior that they aimed at.
    """

    def __init__(self, setup: Setup, paid: RunCache) -> None:
        super().__init__(setup)
        self._paid = paid
        self._reused: dict[str, Finished] = {}

    def convention(self) -> Convention | None:
        return super().convention() or self._paid.convention()

    def finished(self, x: Given) -> Finished | None:
        return super().finished(x) or self._reused.get(self._key(x))

    def _key(self, x: Given) -> str:
        """Return a name for the paid run of `x`, which changes when that run is extended."""
        state = self._paid.finished(x)
        return f"{digest(state.info.observation.x)} {state.info.spent}" if state else ""

    def can_reuse(self, x: Given) -> bool:
        state = self._paid.finished(x)
        is_usable = state is not None and (has_simulations(state) or self._key(x) in self._reused)
        return is_usable and not super().finished(x)

    def reuse(self, x: Given) -> Finished:
        """Return the result for an `x` that `can_reuse` accepts."""
        state = self._paid.finished(x)
        assert state
        found = _under_the_prior_of(self.setup, state, self._paid.setup)
        self._reused[self._key(x)] = found
        return found

    def expect(self, batch: list[Given]) -> None:
        super().expect([x for x in batch if not self.can_reuse(x)])

    def without_reuse(self) -> ResultCache:
        return self.with_setup(self.setup)

    def saved(self) -> SavedOtherPrior:  # type: ignore[override]
        return SavedOtherPrior(super().saved(), self._paid.saved(), self._reused)


class ReusedEmulators(EmulatorCache):
    """Answers from the emulators that are `paid` for, which have learned from all appended rows."""

    def __init__(self, setup: Setup, paid: EmulatorCache) -> None:
        super().__init__(setup, paid._shows_progress)
        self._paid = paid

    def trained(self, gaps: Observation | None = None, trials: int = 1) -> AmortisedEmulator:
        return self._paid.trained(gaps, trials)

    def complete(self, x: Given, seed: int, limits: Limits, show_progress: bool) -> Finished:
        # The paid cache keeps no copy, or its own posterior would not raise the result's warnings.
        state = self._paid.finished(x) or self._paid.new_result(x, seed)
        found = _under_the_prior_of(self.setup, state, self._paid.setup)
        self._finished[digest(self.arranged(x))] = found
        return found

    def without_reuse(self) -> ResultCache:
        return EmulatorCache(self.setup, self._shows_progress)

    def saved(self) -> SavedOtherPrior:  # type: ignore[override]
        return SavedOtherPrior(super().saved(), self._paid.saved(), {})


def reusing(paid: ResultCache, setup: Setup) -> ResultCache:
    """Return a cache for the prior of `setup`, which draws on the simulations of `paid`."""
    if isinstance(paid, RunCache):
        return ReusedRuns(setup, paid)
    assert isinstance(paid, EmulatorCache)
    return ReusedEmulators(setup, paid)


def _under_the_prior_of(setup: Setup, state: Finished, paid: Setup) -> Finished:
    found = RunLikelihood(state, paid.settings).times(setup.prior)
    names, labels = setup.settings.parameter_names, setup.parameter_labels
    return replace(found, info=replace(found.info, parameter_names=names, parameter_labels=labels))


def restored_cache(saved: SavedCache, restorer: Restorer) -> ResultCache:
    """Return the working cache for the record of any kind of cache."""
    if isinstance(saved, SavedRuns):
        return RunCache.restored(saved, restorer)
    if not isinstance(saved, SavedOtherPrior):
        return HandResults.around(EmulatorCache.restored(saved, restorer), saved)
    # A prior that is passed to `load` stands for the posterior's own, and not for the paid one.
    paid = restored_cache(saved.paid, replace(restorer, given=restorer.given | {"prior": None}))
    own = restored_cache(saved.own, restorer)
    cache = reusing(paid, own.setup)
    vars(cache).update(vars(own))
    if isinstance(cache, ReusedRuns):
        cache._reused = saved.reused
    return cache
