"""sbi's posterior interface."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sbi
import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.potentials.base_potential import BasePotential
from torch import Tensor
from torch.distributions import Distribution

from sbi_sabc import memory
from sbi_sabc.arguments import ignore, replacements
from sbi_sabc.diagnostics.result import Result, checked_shape
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import ignoring_warnings, warn
from sbi_sabc.problem import observation
from sbi_sabc.problem.settings import Limits, checked_device, one_of
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.runs.other_prior import ReusedRuns, restored_cache
from sbi_sabc.runs.precision import first_limits, next_limits
from sbi_sabc.runs.result_cache import ResultCache
from sbi_sabc.runs.run_cache import RunCache
from sbi_sabc.simulation.containers import as_parameters
from sbi_sabc.simulation.seeding import draw_seed, nth_seed
from sbi_sabc.storage import files, restoring
from sbi_sabc.storage.snapshots import SavedPosterior
from sbi_sabc.storage.version_2 import Upgrade

_FALSE_ALARMS = 0.02  # the share of fitting observations that the misfit check may name
_FEWEST_BATCH_NUMBERS = 32  # each observation of a batch has a digest and a normaliser too


class SABCPosterior(NeuralPosterior):
    """The posterior for any observation; `SABC.build_posterior` makes one.

    With a simulator, the first use of an observation runs it. Later uses cost no simulation.
    """

    def __init__(self, runs: ResultCache, show_progress_bars: bool) -> None:
        self._runs, self._shows_progress = runs, show_progress_bars
        self._exact_x: observation.Given | None = None  # sbi's copy of the default x is float32
        self._map: Any = None
        self._noticed: set[str] = set()
        super().__init__(potential_fn=_Potential(self), device=runs.setup.settings.device)
        self._purpose = "It samples and scores by Simulated Annealing ABC."

    @property
    def prior(self) -> Distribution:
        return self._runs.setup.prior.for_sbi()

    @in_plain_modes
    def set_default_x(self, x: Any, conditions: Any = None) -> "SABCPosterior":
        """Set the observation to use when none is given. This simulates nothing."""
        self._exact_x = self._runs.with_conditions(x, conditions)
        values = observation.flattened(self._runs.arranged(self._exact_x))
        self._x = torch.atleast_2d(values).to(self._device, torch.float32, copy=True)
        self._map = None
        return self

    def _observation(self, x: Any, conditions: Any = None) -> observation.Given:
        if x is None and self._exact_x is None:
            raise ValueError("There is no observation. Pass x=, or call set_default_x(x) first.")
        if x is None and conditions is not None:
            raise ValueError("conditions= goes with x=. Pass both, here or to set_default_x.")
        if conditions is None and (x is None or self._is_default(x)):
            assert self._exact_x is not None
            return self._exact_x
        return self._runs.with_conditions(x, conditions)

    def _is_default(self, x: Any) -> bool:
        """sbi's tools hand the default x back as a float32 copy, which must not start a run."""
        if self._x is None or not isinstance(x, Tensor) or x.dtype != torch.float32:
            return False
        return observation.digest(x.detach().cpu()) == observation.digest(self._x.cpu())

    @in_plain_modes
    def result(self, x: Any = None, *, conditions: Any = None) -> Result:
        """The run for `x`: its particles, histories, diagnostics and report."""
        return self._result(self._observation(x, conditions))

    def _result(
        self, x: Any, seed: int | None = None, show: bool = True, limits: Limits | None = None
    ) -> Result:
        """Return the result for `x`, and raise its warnings if it is new.

        Args:
            x: The observation.
            seed: For a new run, unless the user has given one.
            show: Whether a progress bar may be shown.
            limits: Those to extend a finished run to.
        """
        x, setup = self._observation(x), self._runs.setup
        state, cap = self._runs.finished(x), limits or setup.settings.limits
        if limits is None and isinstance(self._runs, ReusedRuns) and self._runs.can_reuse(x):
            if state:
                return Result(state, setup.prior, setup, x)
            return _warned(Result(self._runs.reuse(x), setup.prior, setup, x))
        if state and limits and limits.precision is None:
            leg: Limits | None = limits
        else:
            leg = next_limits(state, cap) if state else first_limits(setup.settings)
        if state and leg is None:
            return Result(state, setup.prior, setup, x)
        if setup.settings.seed is not None:
            seed = setup.settings.seed
        seed = draw_seed() if seed is None else seed
        while leg:
            state = self._runs.complete(x, seed, leg, show and self._shows_progress)
            following = next_limits(state, cap)
            leg = following if following != leg else None
        assert state
        return _warned(Result(state, setup.prior, setup, x))

    @in_plain_modes
    def extend(
        self,
        num_simulations: int,
        x: Any = None,
        *,
        max_sweeps: int | None = None,
        max_time: float | None = None,
        precision: float | None = None,
        conditions: Any = None,
    ) -> Result:
        """Continue the run for `x` up to these limits, which count from its very start.

        With `precision`, it ends as soon as every mean's error is under so many posterior sds.
        """
        if isinstance(self._runs, EmulatorCache):
            raise ValueError(
                "Extending a run needs a simulator. Give SABC a simulator=, go on with ask and "
                "tell, or append simulations drawn from this posterior and train again."
            )
        limits = Limits.checked(num_simulations, max_sweeps, max_time, precision)
        self._runs.setup.settings.require_a_stated_error(limits)
        x = self._observation(x, conditions)
        spent = self._result(x).num_simulations
        if limits.num_simulations < spent:
            raise ValueError(
                f"num_simulations is the run's new total, so it must exceed the {spent:,} spent."
            )
        self._map = None
        return self._result(x, limits=limits)

    @in_plain_modes
    def sample(
        self,
        sample_shape: Any = (),
        x: Any = None,
        show_progress_bars: bool = True,
        *,
        conditions: Any = None,
        **neural: Any,
    ) -> Tensor:
        """Independent draws `(*sample_shape, d)`. `conditions` has a row for each trial in `x`."""
        ignore("sample", neural, self._noticed)
        shape, seed = checked_shape(sample_shape), self._runs.next_seed()
        self._require_memory(shape.numel())
        result = self._result(self._observation(x, conditions), seed, show_progress_bars)
        return result.sample(shape, seed=nth_seed(seed, 1)).to(self._device)

    @in_plain_modes
    def sample_batched(
        self,
        sample_shape: Any,
        x: Any,
        show_progress_bars: bool = True,
        *,
        conditions: Any = None,
        **neural: Any,
    ) -> Tensor:
        """Draws `(*sample_shape, B, d)` for B observations.

        Without a simulator they are one batch. With one, each has a run of its own, and they share
        their draws from the prior. `conditions` are (T, ...) for all, or (B, T, ...).
        """
        ignore("sample", neural, self._noticed)
        if conditions is not None:
            each = self._runs.batch_with_conditions(x, conditions)
            return torch.stack([self.sample(sample_shape, z, show_progress_bars) for z in each], -2)
        runs, rows, shape = self._runs, self._runs.batch(x), checked_shape(sample_shape)
        self._require_memory(max(shape.numel(), _FEWEST_BATCH_NUMBERS) * len(rows))
        is_many = len(rows) > 1  # one observation gets the effort of `sample`
        if (
            is_many
            and isinstance(runs, EmulatorCache)
            and (batch := runs.batched(rows)) is not None
        ):
            draws, misfits = runs.sample(batch, shape.numel())
            for i, result in self._results_of_misfits(rows, misfits).items():
                draws[:, i] = result.sample((shape.numel(),), seed=runs.next_seed())
            return draws.reshape(*shape, *draws.shape[1:]).to(self._device)
        with self._expecting(rows):
            return torch.stack([self.sample(shape, row, show_progress_bars) for row in rows], -2)

    def _results_of_misfits(self, rows: Tensor, misfits: Tensor) -> dict[int, Result]:
        """Return a result for each observation of a batch that is marked, and warn once."""
        with ignoring_warnings():
            results = {i: self._result(rows[i]) for i in misfits.nonzero()[:, 0].tolist()}
        verdicts = [result._verdict for result in results.values()]
        count = sum(verdict.is_misfit or bool(verdict.unreached) for verdict in verdicts)
        if count > _FALSE_ALARMS * len(rows):
            warn(
                f"{count:,} of {len(rows):,} observations are outside the appended simulations' "
                "reach, or the model does not fit them. posterior.result(x) tells more of each."
            )
        return results

    def _require_memory(self, draws: int) -> None:
        """Before any simulation is spent."""
        memory.require_samples(draws, self._runs.setup.prior.space.num_parameters)

    @contextmanager
    def _expecting(self, rows: Tensor | list) -> Iterator[None]:
        expect = self._runs.expect if isinstance(self._runs, RunCache) else lambda batch: None
        expect(list(rows))
        try:
            yield
        finally:
            expect([])

    @in_plain_modes
    def log_prob(
        self,
        theta: Any,
        x: Any = None,
        norm_posterior: bool = True,
        track_gradients: bool = False,
        *,
        conditions: Any = None,
        **neural: Any,
    ) -> Tensor:
        """The log density (n,) of what `sample` draws from. It is always normalised."""
        ignore("log_prob", neural, self._noticed)
        runs, given = self._runs, self._observation(x, conditions)
        theta = torch.atleast_2d(as_parameters(theta, runs.setup.parameter_labels))
        if isinstance(runs, EmulatorCache) and not (track_gradients or runs.finished(given)):
            row = observation.flattened(runs.arranged(given))[None]
            stored = runs.stored_log_prob(row, theta.reshape(-1, 1, theta.shape[-1]))
            if stored is not None:
                return stored.view(theta.shape[:-1]).to(self._device)
        result = self._result(given)
        with torch.set_grad_enabled(track_gradients):
            return result.log_prob(theta).to(self._device)

    @in_plain_modes
    def log_prob_batched(
        self,
        theta: Any,
        x: Any,
        norm_posterior: bool = True,
        track_gradients: bool = False,
        *,
        conditions: Any = None,
        **neural: Any,
    ) -> Tensor:
        """(S, B) for θ (S, B, d) or (B, d), and B observations."""
        ignore("log_prob", neural, self._noticed)
        runs = self._runs
        rows: Any = (
            runs.batch(x) if conditions is None else runs.batch_with_conditions(x, conditions)
        )
        theta = as_parameters(theta, runs.setup.parameter_labels)
        theta = theta[(None,) * (3 - theta.ndim)]
        if theta.ndim != 3 or theta.shape[1] != len(rows):
            raise ValueError(
                f"theta must have the shape (S, {len(rows)}, d), not {tuple(theta.shape)}."
            )
        is_plain = conditions is None and not track_gradients
        if (
            is_plain
            and isinstance(runs, EmulatorCache)
            and (batch := runs.batched(rows)) is not None
        ):
            log_prob, misfits = runs.log_prob(batch, theta.detach())
            for i, result in self._results_of_misfits(rows, misfits).items():
                log_prob[:, i] = result.log_prob(theta[:, i].detach().cpu())
            return log_prob.to(self._device)
        with self._expecting(rows if conditions is None else []):
            each = [
                self.log_prob(theta[:, i], row, track_gradients=track_gradients)
                for i, row in enumerate(rows)
            ]
        return torch.stack(each, 1)

    def potential(
        self, theta: Any, x: Any = None, track_gradients: bool = False, *, conditions: Any = None
    ) -> Tensor:
        """The same as `log_prob`."""
        return self.log_prob(theta, x, track_gradients=track_gradients, conditions=conditions)

    @in_plain_modes
    def map(
        self,
        x: Any = None,
        num_iter: int = 1_000,
        num_to_optimize: int = 100,
        learning_rate: float = 0.01,
        init_method: str | Tensor = "posterior",
        num_init_samples: int = 1_000,
        save_best_every: int = 10,
        show_progress_bars: bool = False,
        force_update: bool = False,
        *,
        conditions: Any = None,
    ) -> Tensor:
        """The mode (1, d) of `log_prob`. The learning rate counts in posterior sds."""
        if x is None and self._map is not None and not force_update:
            return self._map
        result = self._result(self._observation(x, conditions))
        if not isinstance(init_method, str):
            starts = torch.atleast_2d(as_parameters(init_method, result._labels)).cpu()
        else:
            one_of("init_method", init_method, ("posterior", "proposal"))
            starts = result.sample((num_init_samples,), seed=0)
        starts = starts[result.log_prob(starts).argsort(descending=True)[:num_to_optimize]]
        mode = result._approximation.climb(starts, self._runs.setup.prior, num_iter, learning_rate)
        if x is None:
            self._map = mode.to(self._device)
        return mode.to(self._device)

    def to(self, device: Any) -> "SABCPosterior":
        """Return samples and densities on `device`. Runs stay on the device given to `SABC`."""
        self._device = self.potential_fn.device = checked_device(device)
        self._x, self._map = (t if t is None else t.to(self._device) for t in (self._x, self._map))
        return self

    def save(self, filename: str | os.PathLike) -> None:
        """Write this posterior, with its simulations and all that it has learned."""
        buffer = io.BytesIO()
        torch.save({"sbi_version": sbi.__version__, "object": self}, buffer)  # as sbi does
        restoring.save(filename, buffer.getvalue())

    @classmethod
    def load(
        cls,
        filename: str | os.PathLike,
        map_location: Any = None,
        *,
        prior: Any = None,
        simulator: Callable | None = None,
        statistics: Any = None,
        distance: Callable | None = None,
    ) -> "SABCPosterior":
        """Read what `save` wrote. The arguments are those of `SABC.load`."""
        given = replacements(prior, simulator, statistics, distance)

        def read(path: Path) -> Any:
            return torch.load(path, "cpu", weights_only=False)["object"]

        return restoring.load(cls, filename, read, map_location, given)

    def __getstate__(self) -> dict[str, Any]:
        own = tuple(vars(SABCPosterior(self._runs, False)))
        saved = SavedPosterior(
            self._runs.saved(),
            self._shows_progress,
            self._exact_x,
            str(self._device),
            restoring.attributes_of(self, own),
        )
        return {"file": files.pack(saved, "posterior")}

    @in_plain_modes
    def __setstate__(self, state: dict[str, Any]) -> None:
        restorer = restoring.restorer()
        saved: SavedPosterior = restorer.read(state, "posterior", Upgrade.posterior)
        SABCPosterior.__init__(self, restored_cache(saved.cache, restorer), saved.shows_progress)
        self.__dict__.update(saved.attributes)
        self.to(restorer.device(saved.device))
        if saved.default_x is not None:
            self.set_default_x(saved.default_x)


def _warned(result: Result) -> Result:
    for message in result.warnings:
        warn(message)
    return result


class _Potential(BasePotential):
    """What sbi's ensembles and samplers look for in a posterior."""

    def __init__(self, posterior: SABCPosterior) -> None:
        self._posterior = posterior
        device = getattr(posterior, "_device", posterior._runs.setup.settings.device)
        super().__init__(prior=posterior.prior, device=device)

    def __call__(self, theta: Tensor, track_gradients: bool | None = True) -> Tensor:
        track = torch.is_grad_enabled() if track_gradients is None else track_gradients
        x = self.return_x_o()
        if x is None or self.x_is_iid or len(x) == 1:
            return self._posterior.log_prob(theta, x, track_gradients=track)
        # Each θ has an observation of its own, and many may be the same.
        theta, total = theta.reshape(len(x), -1), torch.zeros(len(x), device=theta.device)
        distinct, which = x.unique(dim=0, return_inverse=True)
        for i, row in enumerate(distinct):
            own = self._posterior.log_prob(theta[which == i], row, track_gradients=track)
            total = total.masked_scatter(which == i, own.to(total))
        return total
