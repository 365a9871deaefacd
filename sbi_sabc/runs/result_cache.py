"""Where a posterior gets its results: a run for each observation, or one emulator for all."""

from abc import ABC, abstractmethod
from typing import Any

from sbi_sabc.problem.conditions import Trials, joined
from sbi_sabc.problem.observation import Given, checked, in_order, shaped
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.seeding import draw_seed, nth_seed
from sbi_sabc.stages.state import Finished
from sbi_sabc.storage.snapshots import SavedCache


class ResultCache(ABC):
    """An observation is worked out once, however often it is sampled or scored."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._calls = setup, 0

    def next_seed(self) -> int:
        """The seed for one call of `sample`: from the user's seed, or from torch's generator."""
        self._calls += 1
        seed = self.setup.settings.seed
        return draw_seed() if seed is None else nth_seed(seed, self._calls)

    def convention(self) -> Convention | None:
        """The shape and labels of one simulation, once they are known."""
        appended = self.setup.appended
        if appended is None:
            return None
        return Convention(False, "batch", list(appended.x.shape[1:]), appended.layout)

    def with_conditions(self, x: Any, conditions: Any) -> Given:
        """The observation, joined to its conditions if the simulations have any."""
        appended, settings = self.setup.appended, self.setup.settings
        known = appended.conditions if appended else None
        if isinstance(x, Trials):
            return x
        if appended and (known is None) != (conditions is None):
            raise ValueError(
                "Either both the appended simulations and the observation have conditions, or "
                "neither has. Pass conditions= to both."
            )
        if conditions is None:
            return checked(x)
        is_default = settings.statistics == "auto" and settings.distance is None
        if not (is_default and settings.refine and settings.adjust):
            raise ValueError(
                "Conditions need an emulator of the raw data. Leave out statistics=, distance=, "
                "refine= and adjust=."
            )
        return joined(checked(x), conditions, known)

    def arranged(self, x: Given) -> Given:
        """x in the simulations' order; refused if it cannot be data like theirs."""
        if isinstance(x, Trials) or (convention := self.convention()) is None:
            return x
        x = in_order(x, self.setup.x_layout(convention), self.setup.settings.statistic_names)
        shaped(x, convention.shape or ())
        return x

    @abstractmethod
    def finished(self, x: Given) -> Finished | None:
        """The result for `x`, if there is one already."""

    @abstractmethod
    def complete(self, x: Given, seed: int, limits: Limits, show_progress: bool) -> Finished: ...

    @abstractmethod
    def saved(self) -> SavedCache: ...
