"""A finished run, as users see it."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc import memory
from sbi_sabc.amortised.conditional import ConditionalPrior, with_fixed
from sbi_sabc.amortised.other_prior import RunLikelihood
from sbi_sabc.checks.misfit import Misfit, listed
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.diagnostics import arviz_export, notebook, report
from sbi_sabc.diagnostics.summary import SUMMARY_DRAWS, summary_table
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import warn
from sbi_sabc.prediction.own_statistics import FEWEST_PREDICTIONS
from sbi_sabc.prediction.predictor import Predictor
from sbi_sabc.prediction.surroundings import Surroundings
from sbi_sabc.priors.prior import Prior, needs_double
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.observation import Given
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import one_of, whole
from sbi_sabc.simulation.containers import as_parameters, as_tensor
from sbi_sabc.simulation.seeding import draw_seed
from sbi_sabc.simulation.table import CHECK, PRIOR
from sbi_sabc.stages.answers import approximation
from sbi_sabc.stages.energies import shown_chain
from sbi_sabc.stages.identity import raw_output
from sbi_sabc.stages.state import Chain, Finished
from sbi_sabc.storage import files, restoring
from sbi_sabc.storage.snapshots import SavedResult
from sbi_sabc.storage.version_2 import Upgrade
from sbi_sabc.weighting.evidence import Draws, Evidence, evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class History:
    """The course of the annealing, with a row for its start and one for each sweep.

    Attributes:
        simulations: (sweeps + 1,): the number of simulations so far.
        acceptance: (sweeps + 1,): the share of proposals that were accepted.
        energies: (sweeps + 1, k): the particles' mean energy for each of the k statistics.
        distances: (sweeps + 1, k): their mean distance to the observed statistics.
        temperatures: (sweeps + 1, k).
    """

    simulations: Tensor
    acceptance: Tensor
    energies: Tensor
    distances: Tensor
    temperatures: Tensor


class Proposal(Distribution):
    """The proposal that goes with a run's simulations. It tells sbi that they are not prior draws.

    A run draws θ from many distributions. This one samples and scores the run's posterior.

    Attributes:
        origin: For each row, 0 for the first prior draws or else the round's number; −1 for the
            annealing, −2 for appended rows of a proposal, −3 for trial calls, −4 for the check.
        failed: For each row, whether it failed.
        conditions: Those of each row, if the run had any.
    """

    arg_constraints: dict = {}
    support = constraints.real_vector
    conditions: Tensor | None = None  # for those that were pickled without

    def __init__(
        self, result: "Result", origin: Tensor, failed: Tensor, conditions: Tensor | None = None
    ) -> None:
        self.result, self.origin, self.failed, self.conditions = result, origin, failed, conditions
        super().__init__(event_shape=torch.Size([len(result.parameter_names)]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.result.sample(sample_shape)

    def log_prob(self, theta: Any) -> Tensor:
        return self.result.log_prob(theta)


class Simulations(NamedTuple):
    """The three arguments of `append_simulations`."""

    theta: Tensor
    x: Tensor
    proposal: Proposal


class Result:
    """A finished run. Get one from `posterior.result()` or `Result.load`; print it for a report.

    Attributes:
        num_simulations: Rows given to the simulator.
        num_failed: Those among them that gave NaN or infinity.
        seconds: The time that the run took.
        effective_sample_size: Of the exact weights, or ABC's; None with `refine=False`.
        pareto_k: Their tail index, which should be below 0.7; None with `refine=False`.
        adjustment: The emulator behind the posterior, or "none" and why; None with `refine=False`.
        parameter_names: (d,).
        left_out: The values or trials that the model cannot fit, and the posterior does without.

    Example:
        The last of three noisy readings of θ is missing.

        >>> import torch
        >>> from sbi_sabc import SABC
        >>> prior = torch.distributions.Normal(torch.zeros(1), torch.ones(1))
        >>> def simulator(theta):
        ...     return theta + 0.1 * torch.randn(len(theta), 3)
        >>> inference = SABC(
        ...     prior, simulator=simulator, num_simulations=2_000, seed=0, show_progress_bars=False
        ... )
        >>> result = inference.build_posterior().result([0.9, 1.1, float("nan")])
        >>> result.sample((1_000,), seed=0).shape
        torch.Size([1000, 1])
        >>> round(float(result.impute(1_000, seed=0)[:, 2].mean()), 1)
        1.0
    """

    def __init__(
        self,
        state: Finished,
        prior: Prior | None,
        setup: Setup | None = None,
        x: Given | None = None,
    ) -> None:
        self._state, self._setup, self._x = state, setup, x
        self._joint = None if prior is None or prior.is_lost else prior.in_space(_space_of(state))
        info, answer = state.info, state.answer
        self.num_simulations, self.num_failed, self.seconds = info.spent, info.failed, info.seconds
        weights, absent = answer.exact or answer.weighing, math.nan if answer.emulation else None
        self.effective_sample_size = weights.effective_size if weights else absent
        self.pareto_k = weights.pareto_k if weights else absent
        self.adjustment = answer.adjustment if info.identity.settings["refine"] else None
        self._labels = info.parameter_labels or info.parameter_names
        self.parameter_names, self.left_out = list(info.parameter_names), list(answer.left_out)

    @property
    def _space(self) -> Space:
        """The posterior's space, which under another prior is not that of the simulations."""
        state, fitted = self._state, self._state.answer.approximation
        return fitted.density.space if state.reuse and fitted else state.info.space

    @cached_property
    @in_plain_modes
    def _prior(self) -> Prior | None:
        """The user's prior, given the values of any parameters that `given` has fixed."""
        if self._joint is None or self._space == self._joint.space:
            return self._joint
        return ConditionalPrior(self._joint, self._space)

    @property
    @in_plain_modes
    def _chain(self) -> Chain:
        return shown_chain(self._state, self._prior)

    @cached_property
    def particles(self) -> Tensor:
        """The annealed population (N, d), before any refinement."""
        theta = self._chain.annealing.population.theta.T
        return self._space.to_theta(theta).clone().contiguous()

    @cached_property
    def distances(self) -> Tensor:
        """The distances (N, k) between each particle's statistics and the observed ones."""
        distances, statistics = self._chain.annealing.population.distances.T, self._chain.statistics
        return (
            distances * statistics.units.to(distances.device)
            if statistics.rescales
            else distances.clone()
        )

    @cached_property
    def energies(self) -> Tensor:
        """The distances as energies (N, k). A statistic that does not fit keeps a high energy."""
        return self._chain.annealing.population.energies.T.clamp(0, 1)

    @cached_property
    def history(self) -> History:
        """The mean energies and distances, the temperatures and the acceptance of each sweep."""
        log, units = self._chain.log.rows, self._chain.statistics.units
        energies, distances, beta = log[:, 2:].tensor_split(3, 1)
        return History(
            log[:, 0].long(), log[:, 1].clone(), energies.clone(), distances * units, 1 / beta
        )

    @property
    def temperatures(self) -> Tensor:
        """The annealing's last temperatures 1/β, one for each statistic."""
        return self.history.temperatures[-1]

    @property
    def num_sweeps(self) -> int:
        """The number of sweeps that the annealing made."""
        return self._chain.sweeps

    @property
    def statistic_names(self) -> list[str]:
        """The names of the k columns of `distances`, `energies` and `temperatures`."""
        return list(self._chain.names)

    @cached_property
    def with_all_data(self) -> "Result":
        """The result that keeps the values in `left_out`, which then pull its posterior."""
        with_all = self._state.answer.with_all
        if with_all is None:
            return self
        return Result(replace(self._state, answer=with_all), self._joint, self._setup, self._x)

    @property
    def _approximation(self) -> Approximation:
        return approximation(self._state, self._state.answer, self._prior)

    @property
    def misfit(self) -> Misfit:
        """The statistics that the model cannot match."""
        return self._state.predictive.misfit

    @cached_property
    def _verdict(self) -> Verdict:
        return Verdict(self._state, self.misfit)

    @property
    def verdict(self) -> str:
        """One sentence on whether the posterior can be trusted. The report opens with it."""
        return self._verdict.sentence

    @property
    def warnings(self) -> list[str]:
        """The reasons to distrust this result, which the run raised as warnings."""
        return self._verdict.warnings

    def __repr__(self) -> str:
        known = self._prior is not None or not self._approximation.needs_prior
        return report.describe(self._verdict, self._chain, self.summary() if known else None)

    def summary(self) -> pd.DataFrame:
        """Return a table of the posterior, with a row for each parameter.

        Beside the mean, the sd and three quantiles it has `contraction`, the share of the prior's
        variance that the data have removed. `error` and `sd_error` are the standard errors that the
        mean and the sd have from the finite simulations, in the parameter's units.
        """
        return summary_table(self._state, self.sample((SUMMARY_DRAWS,), seed=0), self._prior)

    def _repr_html_(self) -> str:
        known = self._prior is not None or not self._approximation.needs_prior
        return notebook.as_html(self.verdict, self.summary() if known else None, repr(self))

    def simulations(self) -> Simulations:
        """Return the run's simulations, for `append_simulations(*result.simulations())`.

        Failed ones are included. Their θ mostly lie near the posterior, and the third entry, the
        proposal, says so to NPE and SABC alike. A run that was too large to keep all of its
        simulations gives an unbiased sample of them.
        """
        info, table = self._state.info, self._state.table
        rows, observation = table.fair(len(table)), info.observation
        if (x := raw_output(info, rows)) is None:
            raise ValueError(
                "This run holds no raw simulations: they were too large to keep beside their "
                "statistics, were dropped to save memory, or it comes from an older file."
            )
        conditions = None
        if about := observation.conditions:
            conditions = x[:, : about.count].reshape(len(x), *about.shape).clone()
            x = x[:, about.count :].reshape(len(x), *about.x_shape)
        proposal = Proposal(self, rows.origin.clone(), rows.failed.clone(), conditions)
        if not needs_double(x.reshape(len(x), -1)[~rows.failed][:4_000]):
            x = x.float()
        theta = info.space.to_theta(rows.free)
        if not needs_double(theta):
            theta = theta.float()
        return Simulations(theta.clone(), x.clone(), proposal)

    def _support(self) -> Prior | None:
        if self._prior is None and self._approximation.needs_prior:
            raise ValueError(
                "This run's prior has holes inside its bounds, which a file cannot hold. Load it "
                "with Result.load(path, prior=prior)."
            )
        return self._prior

    @in_plain_modes
    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Return draws `(*sample_shape, d)` from the posterior, on the CPU, without simulating."""
        shape, d = checked_shape(sample_shape), len(self.parameter_names)
        memory.require_samples(shape.numel(), d)
        generator = torch.Generator().manual_seed(draw_seed() if seed is None else seed)
        return self._approximation.sample(shape.numel(), self._support(), generator).reshape(
            *shape, d
        )

    @in_plain_modes
    def log_prob(self, theta: Any) -> Tensor:
        """Return the normalised log density (...,) of θ (..., d), or log mass for integers."""
        theta, d = as_parameters(theta, self._labels), len(self.parameter_names)
        if theta.shape[-1:] != (d,):
            raise ValueError(f"theta must have the shape (..., {d}), not {tuple(theta.shape)}.")
        parts = theta.cpu().reshape(-1, d).split(2**22 // d)
        log_prob = torch.cat([self._approximation.log_prob(p, self._support()) for p in parts])
        return log_prob.to(theta.device, self._approximation.dtype).reshape(theta.shape[:-1])

    @cached_property
    def _likelihood(self) -> RunLikelihood:
        return RunLikelihood(self._state, self._setup.settings if self._setup else None)

    @in_plain_modes
    def given(self, values: Mapping[str | int, float]) -> "Result":
        """Return the posterior with some parameters fixed, without simulating.

        It is the emulator's likelihood times the prior given those values, so it respects a
        correlated or hierarchical prior. It warns if the simulations do not reach the values. A
        run that no emulator has answered trains one at the first call.

        Args:
            values: A value for the name, or the number, of each parameter that is to be fixed.

        Returns:
            A result whose samples keep all d columns. Its `log_prob` is the density of the free
            parameters, and −∞ wherever a fixed one has another value.
        """
        fixed = _fixed_values(values, self.parameter_names)
        space = with_fixed(self._space, fixed, self.parameter_names)
        if self._joint is None:
            raise ValueError("This result lacks its prior. Pass prior= to Result.load.")
        prior = ConditionalPrior(self._joint, space)
        state = self._likelihood.times(prior, self._joint.space)
        result = Result(state, self._joint, self._setup, self._x)
        result._prior = prior
        for message in result.warnings:
            if message not in self._verdict.side_concerns:
                warn(message)
        return result

    @cached_property
    def _predictor(self) -> Predictor:
        if self._state.reuse is None:
            return Predictor(self._state, self, self._setup, self._x)
        # The run's last simulations come from its own posterior, and predict nothing for this one.
        info, table = self._state.info, self._state.table
        state = replace(
            self._state, info=replace(info, spent=0), table=table[table.origin != CHECK]
        )
        return Predictor(state, Surroundings(self, state), self._setup, self._x)

    @in_plain_modes
    def predict(
        self,
        n: int,
        *,
        conditions: Any = None,
        simulator: Callable | None = None,
        seed: int | None = None,
    ) -> Any:
        """Return n data sets from the posterior predictive distribution.

        They come from the run's simulator, through its workers, and do not count in its budget.
        Without a simulator, as after `Result.load`, they come from an emulator. Data set i belongs
        to row i of `sample((n,), seed=seed)`.

        Args:
            n: The number of data sets.
            conditions: A row for each trial to predict, in the place of the observed trials' own.
            simulator: Another function of the same parameters, such as a longer scenario.
            seed: The same seed gives the same data.

        Returns:
            A tensor (n, ...), or (n, T, ...) for T trials. Labelled data come in their own kind of
            container. A simulation that failed is NaN.
        """
        return self._predictor.predict(whole("n", n, 1), conditions, simulator, _seed(seed))

    @in_plain_modes
    def impute(self, n: int, *, seed: int | None = None) -> Any:
        """Return n copies of the observation, with its NaN drawn given the observed values.

        This gives a forecast, fills a gap, or draws a hidden state that the simulator returns. It
        runs no simulation. The first call trains an emulator on the run's own simulations, which
        this result then keeps. Copy i belongs to row i of `sample((n,), seed=seed)`.

        Returns:
            The copies, in the shape and the container that `predict` gives.
        """
        return self._predictor.impute(whole("n", n, 1), _seed(seed))

    @in_plain_modes
    def check(
        self, statistics: Callable, num_simulations: int = 200, *, seed: int | None = None
    ) -> Misfit:
        """Compare any statistics of the observation with those of predictions, as `misfit` does.

        Args:
            statistics: A function from data sets (n, ...), or (n, T, ...) for T trials, to (n,),
                (n, k) or a dictionary of those. All data sets have NaN where the observation has.
            num_simulations: The number of data sets, which are drawn as by `predict`.
            seed: The same seed gives the same predictions.
        """
        count = whole("num_simulations", num_simulations, FEWEST_PREDICTIONS)
        return self._predictor.check(statistics, count, _seed(seed))

    def _predictions(self, given: Any, seed: int) -> Tensor | None:
        """Return the user's predictions as (n, T, D), or else some that cost no simulation."""
        if given is None:
            return self._predictor.without_simulating(seed)
        return self._predictor.data.from_user(given)

    def _prior_draws(self, n: int, seed: int) -> Tensor | None:
        """Return n draws from the prior; for a result that lacks it, the run's own, if any."""
        if self._prior is not None:
            return self._space.to_theta(self._prior.sample(n, torch.Generator().manual_seed(seed)))
        table = self._state.table.fair(len(self._state.table))
        free = table.free[table.origin == PRIOR][:n]
        return self._space.to_theta(free) if len(free) and not self._state.reuse else None

    def cut(self, fraction: float = 0.3) -> Tensor:
        """Return the particles, less the `fraction` that lie farthest from the observation."""
        if not 0 <= fraction < 1:
            raise ValueError(f"fraction must be at least 0 and below 1, not {fraction!r}.")
        count = max(1, round((1 - fraction) * len(self.particles)))
        return self.particles[self.distances.double().norm(dim=1).argsort()[:count].sort().values]

    @in_plain_modes
    def evidence(self, tolerance: Any = None) -> Evidence:
        """Return the log density of the observed statistics, under normal noise of sd `tolerance`.

        The default is the smallest tolerance that the draws support. To compare models, give all
        the same statistics and the same tolerance: a number, or one for each statistic. If the
        noise is known and the weights are exact, it is the evidence itself, with no tolerance.
        """
        state, weighing = self._state, self._state.answer.weighing
        if state.reuse:
            raise ValueError(
                "This result reuses a run under another prior, whose evidence is another. Run the "
                "model under this prior, or pass its posterior to compare_models."
            )
        if (exact := (state.answer.with_all or state.answer).exact) and tolerance is None:
            none = torch.zeros(state.info.observation.x.numel(), device="cpu")
            return Evidence(exact.log_evidence, exact.evidence_error, none)
        is_plain = state.info.identity.settings["distance"] == "default"
        if weighing is None or state.findings.statistics.weights or not is_plain:
            raise ValueError(
                "The evidence needs a simulator, refine=True, the default distance, and statistics "
                "that all models share: 'identity' or a fixed function, not learned ones."
            )
        if not len(state.table):
            raise ValueError(
                "This run's draws were dropped to save memory. Ask for the evidence right after "
                "each observation's run."
            )
        known = weighing.log_weights.isfinite()
        offsets, units = state.table.offsets[: len(known)][known], state.findings.statistics.units
        draws = Draws(offsets, units, weighing.log_weights[known], weighing.tried)
        tolerance = None if tolerance is None else as_tensor(tolerance).cpu().double()
        return evidence(draws, weighing.kernel, tolerance)

    def to_pandas(self, num_samples: int = 10_000, *, seed: int | None = None) -> pd.DataFrame:
        """Return draws from the posterior as a table, with a column for each parameter."""
        draws = self.sample((num_samples,), seed=seed)
        return pd.DataFrame(draws.numpy(), columns=self.parameter_names)

    @in_plain_modes
    def to_arviz(
        self, num_samples: int = 10_000, *, predictions: Any = None, seed: int | None = None
    ) -> Any:
        """Return the posterior, the prior, predictions and the observation as ArviZ's container.

        ArviZ reserves the names "chain" and "draw", so they gain a "_". In any name, "/" becomes
        the division slash "∕".

        Args:
            num_samples: The number of draws from the posterior and from the prior, as one chain.
            predictions: What `predict` gives. The default costs no simulation: it is the run's own
                last simulations from the posterior, or an emulator's draws.
            seed: The same seed gives the same draws.
        """
        arviz_export.import_arviz()  # before any work is done
        seed = _seed(seed)
        posterior = self.sample((num_samples,), seed=seed)
        prior, draws = self._prior_draws(len(posterior), seed), self._predictions(predictions, seed)
        data = self._predictor.data
        return arviz_export.inference_data(self.parameter_names, posterior, prior, data, draws)

    def plot_history(self) -> "Figure":
        """Draw the annealing's energies, distances, temperatures and acceptance."""
        from sbi_sabc.diagnostics import plots

        is_emulated = self._chain is not self._state.chain
        return plots.history(vars(self.history), self.statistic_names, by_sweep=is_emulated)

    @in_plain_modes
    def plot_posterior(
        self,
        reference: Any = None,
        true_parameters: Any = None,
        *,
        parameters: Sequence[str | int] | str | None = None,
        prior: bool = False,
    ) -> "Figure":
        """Draw the marginals and pairs of up to 12 parameters, or the intervals of more.

        A parameter that spans decades gets a logarithmic axis.

        Args:
            reference: Draws (n, d) to compare with.
            true_parameters: A point (d,) to mark.
            parameters: The names or the numbers of those to draw; by default all.
            prior: Whether to draw the prior behind the posterior.
        """
        from sbi_sabc.diagnostics import plots

        chosen = None if parameters is None else _places(parameters, self.parameter_names)
        samples = {}
        if one_of("prior", prior, (True, False)):
            if (draws := self._prior_draws(50_000, 0)) is None:
                raise ValueError("This result lacks its prior. Pass prior= to Result.load.")
            samples["prior"] = draws
        if reference is not None:
            samples["reference"] = as_parameters(reference, self._labels)
        samples["SABC"] = self.sample((20_000,), seed=0)
        truth = None if true_parameters is None else as_parameters(true_parameters, self._labels)
        return plots.corner(samples, self.parameter_names, truth, chosen)

    @in_plain_modes
    def plot_predictive(self, predictions: Any = None, *, times: Any = None) -> "Figure":
        """Draw predictions beside the observation, in the form that suits the data.

        A series is drawn as bands over time, a sample as a histogram, an image as images, and
        trials against their conditions. Separate quantities get an interval and a score each.

        Args:
            predictions: What `predict` or `impute` gives. The default costs no simulation: it is
                the run's own last simulations from the posterior, or an emulator's draws.
            times: The time of each step of a series, if its labels do not give them.
        """
        from sbi_sabc.diagnostics import plots

        predictor, draws = self._predictor, self._predictions(predictions, 0)
        return plots.predictive(predictor.data, draws, predictor.structure, self.misfit, times)

    def plot_residuals(self) -> "Figure":
        """Draw a series' one-step residuals beside those of simulations from the posterior.

        The panels show their course, their quantiles and their autocorrelation.
        """
        from sbi_sabc.diagnostics import plots

        if (found := self._verdict.residuals) is None:
            raise ValueError(
                "Residuals need one series of at least 16 values, none of them left out, and 30 "
                "simulations from the posterior. If values were left out, use "
                "result.with_all_data; for other data, use plot_predictive()."
            )
        return plots.residuals(found.observed, found.simulated, found.failures)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which also serves as a checkpoint.

        An existing file is replaced only if it is an intact result or checkpoint. If a run is
        writing that file, this raises a RuntimeError.
        """
        path = Path(path).expanduser()
        if path.exists() and path.stat().st_size:
            files.load(path)
        files.save(self._complete(), path)

    @in_plain_modes
    def _complete(self) -> Finished:
        """Work out all that needs the prior, and return the state, which then needs none."""
        approximation(self._state, self._state.answer, self._prior)
        shown_chain(self._state, self._prior)
        return self._state

    @classmethod
    def load(cls, path: str | os.PathLike, prior: Any = None) -> "Result":
        """Read a saved result or a finished checkpoint.

        The `prior` is needed only if its support has holes inside its bounds.
        """
        state = files.load(Path(path).expanduser())
        if not isinstance(state, Finished):
            raise ValueError(
                f"The run in {path} has not finished. Rerun its script with this path as "
                "checkpoint= to resume it, or get its simulations with SABC.load."
            )
        if getattr(state.answer, "approximation", True) is None:
            raise ValueError(f"The run in {path} has no density yet. Rerun its script to fit one.")
        try:
            repr(cls(state, None))
        except Exception as error:  # the checksum was right, but the parts do not fit together
            raise ValueError(f"{path} is damaged. Restore a copy.") from error
        support = None if prior is None else Prior(prior).in_space(_space_of(state))
        if prior is not None and support is None:
            raise ValueError(f"The run in {path} had another prior.")
        return cls(state, support)

    def __getstate__(self) -> dict[str, Any]:
        saved = SavedResult(self._complete(), restoring.saved_prior(self._joint))
        return {"file": files.pack(saved, "result")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restorer = restoring.restorer()
        saved: SavedResult = restorer.read(state, "result", Upgrade.result)
        Result.__init__(self, saved.state, restorer.prior(saved.prior))


def _seed(seed: int | None) -> int:
    """Return the user's seed, or else one from torch's global generator."""
    return draw_seed() if seed is None else whole("seed", seed, 0)


def _space_of(state: Finished) -> Space:
    """Return the space of the user's prior for this result."""
    return state.reuse.space if state.reuse else state.info.space


def _fixed_values(values: Mapping[str | int, float], names: list[str]) -> dict[int, float]:
    """Return the argument of `Result.given` with the parameters' numbers as its keys."""
    if not hasattr(values, "items"):
        raise TypeError(f"values must be a dictionary, such as {{{names[0]!r}: 0.5}}.")
    pairs = dict(values.items())
    places, fixed = _places(list(pairs), names, "values"), {}
    for place, value in zip(places, pairs.values(), strict=True):
        try:
            number = float(value)
        except (TypeError, ValueError, RuntimeError):
            number = math.nan
        if not math.isfinite(number) or place in fixed:
            raise ValueError(f"{names[place]} must be given one finite number, not {value!r}.")
        fixed[place] = number
    return fixed


def _places(
    parameters: Sequence[str | int] | str, names: list[str], argument: str = "parameters"
) -> list[int]:
    """Return the places among `names` of parameters that are given by name or by number."""
    known: dict[Any, int] = {key: i for i, name in enumerate(names) for key in (name, i)}
    wanted = [parameters] if isinstance(parameters, str | int) else list(parameters)
    if not wanted or any(key not in known for key in wanted):
        raise ValueError(
            f"{argument} must list names or numbers of parameters, not {wanted}. The names are "
            f"{listed(names)}."
        )
    return [known[key] for key in wanted]


def checked_shape(sample_shape: Any) -> torch.Size:
    """Return a `sample_shape` as a torch size, or say what is wrong with it."""
    if isinstance(sample_shape, int):
        raise TypeError(f"sample_shape must be a tuple, such as ({sample_shape},).")
    return torch.Size([whole("Each size in sample_shape", size, 0) for size in sample_shape])
