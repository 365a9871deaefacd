"""Where a posterior gets its results: a run for each observation, or one emulator for all."""

from abc import ABC, abstractmethod
from typing import Any

from sbi_sabc.problem.conditions import Trials, joined
from sbi_sabc.problem.observation import Given, checked, in_order, refuse_complex, shaped
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.containers import as_fields
from sbi_sabc.simulation.labels import Axis, Fields
from sbi_sabc.simulation.matching import label_order
from sbi_sabc.simulation.packing import aligned, packed, row_of, unpacked
from sbi_sabc.simulation.seeding import draw_seed, nth_seed
from sbi_sabc.stages.state import Finished
from sbi_sabc.storage.snapshots import SavedCache


class ResultCache(ABC):
    """The results of a posterior. Each is computed once, however often it is used."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._calls = setup, 0

    def next_seed(self) -> int:
        """Return the seed for one call of `sample`, from the user's seed or torch's generator."""
        self._calls += 1
        seed = self.setup.settings.seed
        return draw_seed() if seed is None else nth_seed(seed, self._calls)

    def convention(self) -> Convention | None:
        """Return the shape and the labels of one simulation, once they are known."""
        appended = self.setup.appended
        if appended is None:
            return None
        return Convention(False, "batch", list(appended.x.shape[1:]), appended.layout)

    def with_conditions(self, x: Any, conditions: Any) -> Given:
        """Return the checked observation, joined to its conditions if there are any."""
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
        trials = joined(x, conditions, known)
        checked(trials.values[:, trials.conditions.count :])
        return trials

    def batch(self, x: Any) -> Any:
        """Return a batch of observations as a tensor (B, ...), or as a list of labelled ones.

        They stay labelled if there is a simulator, since only a run shows the order of its labels.
        """
        given, known = self.with_conditions(x, None), self.convention()
        layout = self.setup.x_layout(known)
        if isinstance(given, Fields) and layout is not None:
            parts, leading = aligned(given, layout)
            rows = packed(parts, layout)
            count = leading[0].size if leading and len(rows) > 1 else len(rows)
            each = rows.unflatten(0, (count, -1))
            if self.setup.simulator is None:
                return each.squeeze(1)
            trials = [Axis(each.shape[1])] if each.shape[1] > 1 else []
            return [unpacked(one, layout, trials) for one in each]
        if isinstance(given, Fields) and known is None:
            axes = [len(entry.axes) for entry in given.layout.entries.values()]
            if min(axes) < (2 if given.layout.is_one_array else 1):
                return [given]
            return [row_of(given, i) for i in range(given.first.axes[0].size)]
        if known is not None and layout is None:
            refuse_complex(given, known.shape or ())
        rows = in_order(given, layout, self.setup.settings.statistic_names)
        is_single = rows.ndim < 2 if known is None else list(rows.shape) == known.shape
        return rows[None] if is_single else rows

    def batch_with_conditions(self, x: Any, conditions: Any) -> list[Given]:
        """Return each observation of a batch x (B, T, ...), joined to its conditions.

        The conditions are (T, ...) for all observations, or (B, T, ...).
        """
        data, given = as_fields(x), as_fields(conditions)
        batch, others = data.first.axes[0], given.first.axes
        numbers = range(batch.size)
        if len(others) < 2 or given.first.shape[:2] != data.first.shape[:2]:
            return [self.with_conditions(row_of(data, i), given) for i in numbers]
        order = label_order(others[0], batch) or numbers
        return [self.with_conditions(row_of(data, i), row_of(given, order[i])) for i in numbers]

    def arranged(self, x: Given) -> Given:
        """Return x in the order of the simulations. It is refused if it is not data like them."""
        if isinstance(x, Trials) or (convention := self.convention()) is None:
            return x
        if (layout := self.setup.x_layout(convention)) is None:
            refuse_complex(x, convention.shape or ())
        x = in_order(x, layout, self.setup.settings.statistic_names)
        shaped(x, convention.shape or ())
        return x

    def without_reuse(self) -> "ResultCache":
        """Return a cache whose results were all made under its own prior, as an evidence needs."""
        return self

    @abstractmethod
    def finished(self, x: Given) -> Finished | None:
        """Return the result for `x`, if there is one already."""

    @abstractmethod
    def complete(self, x: Given, seed: int, limits: Limits, show_progress: bool) -> Finished:
        """Return the result for `x`, after doing whatever work it still needs within `limits`."""

    @abstractmethod
    def saved(self) -> SavedCache:
        """Return the record of this cache that a file holds."""
