"""Posterior predictions and imputations for one finished run."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_sabc import memory, thresholds
from sbi_sabc.checks.misfit import Misfit
from sbi_sabc.notices import warn
from sbi_sabc.prediction import stored
from sbi_sabc.prediction.calibration import is_calibrated
from sbi_sabc.prediction.imputer import Imputer
from sbi_sabc.prediction.observed import ObservedData
from sbi_sabc.prediction.own_statistics import checked_statistics
from sbi_sabc.prediction.simulated import AtConditions, numbered, simulate
from sbi_sabc.problem.conditions import flat_conditions
from sbi_sabc.problem.observation import Given
from sbi_sabc.problem.problem import Setup
from sbi_sabc.simulation.seeding import nth_seed, seeded
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.simulation.table import CHECK, Table, finite_rows
from sbi_sabc.stages.state import Finished
from sbi_sabc.statistics.scaling import some
from sbi_sabc.statistics.structure import Structure, find_structure

_FEWEST_ROWS, _FEWEST_TO_TEST = 20, 300
_HELD_SHARE, _MOST_HELD = 0.1, 200  # of the rows, on which an imputer is tested
_MOST_INCOMPLETE = 0.05  # of the rows near the posterior, which may have NaN without a warning
_CONDITION_SLACK = 0.02  # of the simulated conditions' range, which no draws fill to its ends
_NUMBERS_AT_A_TIME = 2**21
_FREE_DRAWS, _FREE_NUMBERS = 500, 2**22  # of an emulator, for a figure or for ArviZ


class Predictor:
    """Draws data for a run. It keeps the emulators that it trains.

    Args:
        state: The finished run.
        posterior: What θ is drawn from.
        setup: The run's setup, which a result that was loaded from a file lacks.
        given: The observation as the user gave it, which such a result lacks too.
    """

    def __init__(
        self,
        state: Finished,
        posterior: stored.ParameterLaw,
        setup: Setup | None,
        given: Given | None,
    ) -> None:
        self._state, self._posterior, self._has_all_trials = state, posterior, given is not None
        self._simulator = setup.simulator if setup else None
        self._imputers: dict[tuple[bool, ...], tuple[Imputer, list[str]]] = {}
        self.data = ObservedData.of(state, setup, given)

    def predict(self, n: int, conditions: Any, function: Callable | None, seed: int) -> Any:
        """Return n predictions in the user's container, as `Result.predict` describes."""
        draws, described = self._predicted(n, conditions, function, seed)
        return described.for_user(draws)

    def check(self, statistics: Callable, n: int, seed: int) -> Misfit:
        """Compare the `statistics` of the observation with those of n predictions."""
        if not callable(statistics):
            raise TypeError(f"statistics must be a function, not {type(statistics).__name__}.")
        draws, described = self._predicted(n, None, None, seed)
        if described.layout != self.data.layout:  # the simulator may order its labels otherwise
            draws = self.data.from_user(described.for_user(draws))
        return checked_statistics(statistics, self.data, draws)

    def _predicted(
        self, n: int, conditions: Any, function: Callable | None, seed: int
    ) -> tuple[Tensor, ObservedData]:
        """Return predictions (n, T, D), and a description with their shape and labels."""
        data, about = self.data, self._state.info.observation.conditions
        rows = data.conditions if conditions is None else self._read_conditions(conditions)
        if rows is not None and not rows.isfinite().all():
            raise ValueError(
                "Some trials have no finite conditions. Pass conditions= with a row of finite "
                "numbers for each trial that is to be predicted."
            )
        trials = len(data.values if rows is None else rows)
        self._require_memory(n, trials)
        simulator, convention = self._simulator, self._state.info.probe.convention
        if function is not None:
            if not callable(function):
                raise TypeError(f"simulator must be a function, not {type(function).__name__}.")
            simulator = simulator.of(function) if simulator else Simulator(function)
        theta = self._posterior.sample((n,), seed=seed)
        if simulator is None:
            return self._emulated(theta, rows, seed), data

        if about and rows is not None:
            simulator = simulator.of(AtConditions(simulator.function, rows, about))
            theta = numbered(theta, trials)
        else:
            theta = theta.repeat_interleave(trials, 0)
        is_known = function is None and about is None
        x, found = simulate(simulator, convention if is_known else None, theta, nth_seed(seed, 1))
        if not (is_known or (found.layout is None and (found.shape or []) == data.shape)):
            data = replace(data, shape=found.shape or [], layout=found.layout)
        return x.reshape(n, trials, -1), data

    def impute(self, n: int, seed: int) -> Any:
        """Return n completed observations in the user's container, as `Result.impute` describes."""
        data, observation = self.data, self._state.info.observation
        if data.is_padded:
            raise ValueError(
                "NaN in this observation is padding after its last trial, as in the simulations, "
                "so no value is missing. For new data, use predict(n)."
            )
        if not self._has_all_trials and observation.num_missing > data.values.isnan().sum():
            warn(
                "A saved result lacks the trials that its run left out, so the copies lack them "
                "too. To keep them, use posterior.result(x).impute(n)."
            )
        self._require_memory(n, len(data.values))
        if data.conditions is not None and not data.conditions.isfinite().all():
            raise ValueError("Some trials have no finite conditions. Leave those out of x.")
        # A value that the model cannot have made must not pull its neighbours.
        trials = data.joined.clone()
        trials[:, -data.size :][:, data.marked(self._state.answer.left_out)] = torch.nan
        drawn = data.values.expand(n, -1, -1)
        if data.values.isnan().any():
            filled = self._filled(self._posterior.sample((n,), seed=seed), trials, seed)
            drawn = filled[..., -data.size :].to(drawn).where(drawn.isnan(), drawn)
        return data.for_user(drawn.clone())

    def without_simulating(self, seed: int) -> Tensor | None:
        """Return predictions (n, T, D) that cost no simulation; None if the run allows none.

        They are the run's own last simulations from its posterior, or else an emulator's draws.
        """
        state, data = self._state, self.data
        simulated, places = state.predictive.simulated, list(data.checked_names)
        if state.info.spent and places and len(simulated) >= _FEWEST_ROWS:
            draws = simulated.new_full((len(simulated), 1, data.size), torch.nan)
            draws[:, 0, places] = simulated
            return draws
        try:
            # An extended run has earlier checks too, of the posteriors that it had then.
            last = state.table[(state.table.origin == CHECK).flip(0).cumprod(0).flip(0) > 0]
            has_sets = state.info.observation.cost == len(data.values) and data.conditions is None
            if has_sets and (~last.failed).sum() >= _FEWEST_ROWS:
                return stored.whole_rows(state, last).data.reshape(-1, *data.values.shape)
            n = min(_FREE_DRAWS, max(2 * _FEWEST_ROWS, _FREE_NUMBERS // data.values.numel()))
            return self._emulated(self._posterior.sample((n,), seed=seed), data.conditions, seed)
        except stored.NoRawData:
            return None

    @cached_property
    def structure(self) -> Structure:
        """What kind of data one trial is, as far as the stored simulations show."""
        if self.data.is_padded:
            length = self.data.shape[0]
            return Structure("sample", length, self.data.size // length)
        try:
            rows = stored.whole_rows(self._state, self._state.table.fair(2_000))
        except stored.NoRawData:
            rows = self._state.table.fair(2_000)
            has_data = rows.has_data and not self.data.has_statistics and len(rows)
            return Structure("series", self.data.size) if has_data else Structure()
        rows = rows[finite_rows(rows.data)]
        if len(rows) < _FEWEST_ROWS:
            return Structure()
        x = rows.data.flatten(1)[:, -self.data.size :].reshape(len(rows), *self.data.shape or [1])
        return find_structure(rows.free, x)

    def _read_conditions(self, conditions: Any) -> Tensor:
        """Return the user's conditions as rows (T, c)."""
        if (about := self._state.info.observation.conditions) is None:
            raise ValueError(
                "This run has no conditions. To predict another scenario, pass a simulator= that "
                "takes θ alone, such as a functools.partial of yours."
            )
        rows = flat_conditions(conditions, about).cpu().reshape(-1, about.count)
        if not len(rows):
            raise ValueError("conditions must have a row for each trial, but it is empty.")
        return rows

    def _require_memory(self, n: int, trials: int) -> None:
        size = 24 * n * trials * self.data.joined.shape[1]
        memory.require(size, f"{n:,} data sets", "Draw fewer at a time.")

    def _emulated(self, theta: Tensor, conditions: Tensor | None, seed: int) -> Tensor:
        """Return an emulator's trials (n, T, D) at each θ (n, d), under the `conditions` (T, c)."""
        state, data = self._state, self.data
        if data.is_padded:
            raise stored.NoRawData(
                "An emulator cannot draw data of varying length. Pass simulator= to predict."
            )
        rows = stored.whole_rows(state, state.table.fair(thresholds.TRAINING_ROWS))
        trials = torch.full_like(data.values, torch.nan)
        if conditions is not None:
            _warn_of_extrapolation(conditions, rows.data[:, : conditions.shape[1]])
            trials = torch.cat([conditions, trials[:1].expand(len(conditions), -1)], 1)
        emulator = state.answer.emulator
        if (
            emulator is None
            or state.table.raw.numel()  # it has learned statistics, or data with gaps
            or not emulator.view.covers(rows.data)
            or emulator.view.places(trials.shape[1]) is None
        ):
            # With nothing observed, to impute is to predict.
            return self._filled(theta, trials, seed)[..., -data.size :].to(data.values)

        generator = torch.Generator().manual_seed(nth_seed(seed, 1))
        free = stored.free_draws(state, theta)
        drawn = trials.nan_to_num(0).to(rows.data).repeat(len(free), 1, 1)
        for member in range(min(emulator.members, len(free))):
            own = slice(member, None, emulator.members)
            at = free[own].repeat_interleave(len(trials), 0)
            x = emulator.generate(at, drawn[own].flatten(0, 1), generator, member)
            assert x is not None
            drawn[own] = x.view(-1, *trials.shape)
        return drawn[..., -data.size :].to(data.values)

    def _filled(self, theta: Tensor, trials: Tensor, seed: int) -> Tensor:
        """Return copies (n, T, c + D) of the `trials`, with their NaN drawn at each θ (n, d)."""
        generator = torch.Generator().manual_seed(nth_seed(seed, 1))
        free = stored.free_draws(self._state, theta)
        filled, concerns = trials.double().repeat(len(free), 1, 1), []
        patterns, which = trials.isnan().unique(dim=0, return_inverse=True)
        for number, missing in enumerate(patterns):
            if not missing.any():
                continue
            key, own = tuple(missing.tolist()), which == number
            if key not in self._imputers:
                self._imputers[key] = self._trained(missing)
            imputer, found = self._imputers[key]
            concerns += found
            size = max(1, _NUMBERS_AT_A_TIME // trials[own].numel())
            for part, at in zip(filled.split(size), free.split(size), strict=True):
                at = at.repeat_interleave(int(own.sum()), 0)
                x = imputer.fill(at, part[:, own].flatten(0, 1), generator)
                part[:, own] = x.view(len(part), -1, x.shape[1])
        for concern in dict.fromkeys(concerns):
            warn(concern)
        return filled

    @cached_property
    def _near(self) -> Table:
        return stored.rows_near(self._state, self._posterior)

    def _trained(self, missing: Tensor) -> tuple[Imputer, list[str]]:
        """Return an imputer of the `missing` (c + D,) values, and the reasons to distrust it."""
        rows, concerns = self._near[finite_rows(self._near.data)], []
        if len(rows) < _FEWEST_ROWS:
            raise stored.NoRawData(
                f"Only {len(rows)} simulations near the posterior have a number for every value, "
                "which is too few to learn from. Let the simulator return the values that the "
                "observation lacks, or raise num_simulations."
            )
        if (share := 1 - len(rows) / len(self._near)) > _MOST_INCOMPLETE:
            concerns.append(
                f"{share:.0%} of the simulations near the posterior have NaN or infinity where the "
                "observation has no value. The draws follow only the others."
            )
        generator = torch.Generator().manual_seed(self._state.info.seed)
        places = torch.arange(len(rows), device="cpu")
        is_held = torch.isin(places, some(places, min(_MOST_HELD, int(_HELD_SHARE * len(rows)))))
        with seeded(), torch.inference_mode(False):
            pattern = missing.view(rows.data.shape[1:])
            imputer = Imputer(rows[~is_held], self._state.info.space, pattern, generator)
        is_tested = len(rows) >= _FEWEST_TO_TEST
        if not (is_tested and is_calibrated(imputer, rows[is_held], missing, generator)):
            concerns.append(
                "The drawn values may be off: their emulator has too few simulations to learn "
                "from, or fails its test on those that it has not seen. Run more simulations."
            )
        return imputer, concerns


def _warn_of_extrapolation(conditions: Tensor, simulated: Tensor) -> None:
    low, high = simulated.amin(0), simulated.amax(0)
    slack = _CONDITION_SLACK * (high - low)
    if count := int(((conditions < low - slack) | (conditions > high + slack)).any(1).sum()):
        warn(
            f"The conditions of {count:,} trial(s) lie outside those that were simulated, so the "
            "emulator extrapolates. Pass simulator= to predict, or simulate under such conditions."
        )
