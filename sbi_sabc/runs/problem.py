"""The user's functions, composed for one observation: θ → x → data → statistics → differences.

The *data* are x itself, or its fixed statistics. A learned network takes them further.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor, nn

from sbi_sabc.runs.appended import Appended
from sbi_sabc.runs.settings import Settings
from sbi_sabc.runs.state import Statistics
from sbi_sabc.simulation.calls import Convention, join
from sbi_sabc.simulation.prior import Prior
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.statistics.distances import differences, sliced_wasserstein
from sbi_sabc.statistics.embeddings import apply, for_trials
from sbi_sabc.statistics.learners import Learner, VariationalInfomax, untrained
from sbi_sabc.statistics.networks import SummaryNetwork

RAW_NUMBERS = 2**24  # of simulator output that are held at a time


@dataclass(frozen=True)
class Setup:
    """What all runs of a posterior share. `network` was trained on the appended rows."""

    prior: Prior
    simulator: Simulator | None
    settings: Settings
    appended: Appended | None = None
    network: SummaryNetwork | None = None


class Problem:
    """A setup and an observation `x_o`, (1, ...) or with several trials (1, T, ...)."""

    def __init__(
        self,
        setup: Setup,
        x_o: Tensor,
        trials: int,
        convention: Convention,
        seed: int,
        show_progress: bool = False,
    ) -> None:
        self.show_progress = show_progress
        self.setup, self.prior, self.settings = setup, setup.prior, setup.settings
        self.trials, self._convention, self._seed = trials, convention, seed
        self.device, self.x_o = self.settings.device, x_o.to(self.settings.device)
        choice, self.distance = self.settings.statistics, self.settings.distance
        self.learner = choice if isinstance(choice, Learner) else VariationalInfomax()
        self.fixed = choice if callable(choice) else None
        self._checks_raw = isinstance(choice, nn.Module)
        if trials > 1 and self.fixed is not None:
            self.fixed = for_trials(self.fixed, self.x_o, average=self.distance is None)
        elif trials > 1 and choice == "identity" and self.distance is None:
            self.distance = sliced_wasserstein  # trial i has nothing to do with observed trial i
        self.data_o = self.data(self.x_o)
        if not self.data_o.isfinite().all():
            raise ValueError("The statistics of the observation hold NaN or infinity.")
        self._built: tuple[dict, SummaryNetwork, Tensor] | None = None

    def simulate(self, free: Tensor, first_row: int, reduce: Callable, axis: int = 0) -> Tensor:
        """`reduce` of the raw output for `free` (n, f), joined along `axis`."""
        assert self.setup.simulator
        theta, parts = self.prior.space.to_theta(free), []
        size = max(1, RAW_NUMBERS // self.x_o.numel())
        for start in range(0, len(theta), size):
            part = theta if size >= len(theta) else theta[start : start + size]
            rows = part.repeat_interleave(self.trials, 0) if self.trials > 1 else part
            row = first_row + start * self.trials
            x = self.setup.simulator(rows, self._convention, self._seed, row)
            reduced = reduce(x.reshape(len(part), *self.x_o.shape[1:]))
            parts.append(reduced if size >= len(theta) else reduced.clone())
        return parts[0] if len(parts) == 1 else torch.cat(parts, axis)

    def data(self, x: Tensor) -> Tensor:
        return x if self.fixed is None else apply(self.fixed, x.to(self.device), self.x_o)

    def network(self, weights: dict[str, Tensor]) -> SummaryNetwork:
        """The learned network with these weights."""
        return self._build(weights)[0]

    def _build(self, weights: dict[str, Tensor]) -> tuple[SummaryNetwork, Tensor]:
        if self._built is None or self._built[0] is not weights:
            d, like = self.prior.space.num_parameters, torch.cat([self.data_o] * 2)
            with seeded(0):
                network = untrained(self.learner, like, d, self.trials > 1)
            network.load_state_dict(weights)
            network.to(self.device).eval()
            self._built = weights, network, apply(network, self.data_o, self.data_o)
        return self._built[1:]

    def differences(self, data: Tensor, weights: dict[str, Tensor] | None) -> Tensor:
        """(k, n) on the run's device: s − s_o, or the user's distances."""
        if weights is None:
            return differences(data.to(self.device), self.data_o, self.distance)
        network, s_o = self._build(weights)
        parts = data.split(max(1, RAW_NUMBERS // self.data_o.numel()))
        s = join([apply(network, part.to(self.device), self.data_o) for part in parts])
        return differences(s, s_o, self.distance)

    def offsets(self, data: Tensor, statistics: Statistics) -> Tensor:
        """The differences in float32, in the statistics' units."""
        gaps = self.differences(data, statistics.weights)
        if statistics.rescales:
            gaps = gaps / statistics.units.to(gaps.device, non_blocking=True)[:, None]
        return gaps.float()

    def checked(self, x: Tensor) -> Tensor:
        """(n, D): what the misfit report compares. No network may stand between it and x."""
        data = x if self._checks_raw else self.data(x)
        if self._has_trials(data):
            data = torch.cat([data.mean(1).flatten(1), data.std(1).flatten(1)], 1)
        return data.reshape(len(x), -1)

    def checked_names(self) -> list[str]:
        data = self.x_o if self._checks_raw else self.data_o
        if not self._has_trials(data):
            return self.names(data, raw=self._checks_raw or self.fixed is None)
        names = self.names(data[:, 0], raw=self._checks_raw or self.fixed is None)
        return [f"{what} of {name}" for what in ("mean", "sd") for name in names]

    def _has_trials(self, data: Tensor) -> bool:
        return self.trials > 1 and data.ndim > 2 and data.shape[1] == self.trials

    def names(self, data: Tensor, raw: bool) -> list[str]:
        """A name for each number in `data` (1, ...)."""
        given = self.settings.statistic_names
        if given is not None and len(given) == data.numel():
            return given
        if given is not None and not self._checks_raw:
            raise ValueError(
                f"statistic_names has {len(given)} names for {data.numel()} statistics."
            )
        indices = product(*map(range, data.shape[1:] or (1,)))
        return [("x" if raw else "s") + str(list(index)) for index in indices]
