"""sbi's trainer interface."""

import os
import pickle
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from joblib import cpu_count
from sbi.inference import NeuralInference
from torch import Tensor, nn
from torch.distributions import Distribution

from sbi_sabc import memory
from sbi_sabc.annealing.sweep import Rules
from sbi_sabc.arguments import (
    choose_distance,
    choose_names,
    choose_statistics,
    ignore,
    refuse_to_ask,
    refuse_without_simulator,
    replacements,
)
from sbi_sabc.densities.empirical import empirical_prior
from sbi_sabc.diagnostics.events import Events
from sbi_sabc.diagnostics.result import Proposal
from sbi_sabc.estimator import Estimator
from sbi_sabc.likelihood import learned_law
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.notices import warn
from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.priors.prior import Prior
from sbi_sabc.problem.appended import Appended, append
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import Limits, Settings, checked_device, one_of, positive, whole
from sbi_sabc.runs.by_hand import HandRun
from sbi_sabc.runs.emulator_cache import EmulatorCache
from sbi_sabc.runs.hand_cache import HandResults
from sbi_sabc.runs.other_prior import restored_cache, reusing
from sbi_sabc.runs.result_cache import ResultCache
from sbi_sabc.runs.run_cache import RunCache
from sbi_sabc.simulation.returned import DrawnLaws, holds_laws
from sbi_sabc.simulation.seeding import draw_seed, nth_seed
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.simulation.table import finite_rows
from sbi_sabc.stages.learning import should_learn, structure_for_learner
from sbi_sabc.stages.plan import fewest_particles
from sbi_sabc.stages.state import Finished
from sbi_sabc.statistics.embeddings import fixed_statistics
from sbi_sabc.statistics.learners import MIN_ROWS, Learner, VariationalInfomax, learn
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.training import Training
from sbi_sabc.storage import files, pickles, restoring
from sbi_sabc.storage.rescue import simulations_of
from sbi_sabc.storage.snapshots import SavedEmulators, SavedTrainer
from sbi_sabc.storage.version_2 import Upgrade


@NeuralInference.register  # sbi's tools ask whether they were given a trainer
class SABC:
    """Simulated Annealing ABC (Albert et al., arXiv:2505.23261) in the place of NPE_C or NPSE.

    Args:
        prior: Whatever sbi takes, a SciPy distribution, or a list of such parts. It may also come
            later, in `build_posterior`; with none, it is the density of the appended θ.
        density_estimator: Only its embedding net counts: it is trained to give the statistics.
        simulator: Parameters to data, or to a torch distribution of the data; for batches or single
            rows, in torch or NumPy. Without one, the posterior rests on the simulations that are
            appended, or that `ask` and `tell` bring.
        num_simulations: The most rows that the simulator gets for one observation.
        num_particles: The population's size; by default it follows from the budget.
        temperatures: "multi" for one for each statistic, or "single" for one in all.
        statistics: "auto", "identity", a function or module of a batch of data, a trained sbi
            estimator, or a learner such as `SliceInfomax()`.
        distance: A function (s, s_o) that gives (batch,) or (batch, k), or for sets of trials
            "mmd" or "sliced_wasserstein". By default `|s − s_o|` for each statistic.
        refine: Follow the annealing with rounds of draws. False is the paper's algorithm.
        adjust: Use an emulator, where held-out simulations support it. False is plain ABC.
        max_sweeps: Stop annealing after so many sweeps.
        max_time: Stop after about so many seconds.
        precision: Stop once the standard error of every mean is under so many posterior sds.
            `num_simulations` is then the cap.
        speed: The annealing speed v.
        resampling_strength: δ in the resampling weights.
        resampling_interval: Acceptances between two resamplings, for each particle.
        move: "differential_evolution", "stretch" or "gaussian".
        seed: Without one, `torch.manual_seed` governs.
        device: Where the population, the networks and the simulator's parameters are.
        num_workers: Processes that simulate; -1 is one for each core.
        client: A Dask client whose workers simulate instead.
        simulation_batch_size: The most rows in one call of the simulator.
        simulation_timeout: Seconds that one simulation may take.
        on_error: "raise", or "reject" to count an exception or a time-out as a failed simulation.
        checkpoint: A file in which to save the run and from which to resume it; or a folder, for
            one file for each observation.
        parameter_names: For reports, plots and exports.
        statistic_names: For the columns of the data, or of the fixed statistics.
        show_progress_bars: Whether to show them.
        **neural: The other arguments of NPE_C and NPSE, which are ignored with a notice.

    Example:
        The data are the parameters plus noise of sd 0.1. So the posterior lies around the
        observation, with about that sd.

        >>> import torch
        >>> from sbi.utils import BoxUniform
        >>> from sbi_sabc import SABC
        >>> prior = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
        >>> def simulator(theta):
        ...     return theta + 0.1 * torch.randn_like(theta)
        >>> inference = SABC(
        ...     prior, simulator=simulator, num_simulations=2_000, seed=0, show_progress_bars=False
        ... )
        >>> posterior = inference.build_posterior()
        >>> samples = posterior.sample((1_000,), x=torch.tensor([1.0, -0.5]))
        >>> samples.mean(0).round(decimals=1), samples.std(0).round(decimals=1)
        (tensor([ 1.0000, -0.5000]), tensor([0.1000, 0.1000]))
    """

    @in_plain_modes
    def __init__(
        self,
        prior: Any = None,
        density_estimator: Any = None,
        *,
        simulator: Callable | None = None,
        num_simulations: int = 100_000,
        num_particles: int | None = None,
        temperatures: str = "multi",
        statistics: Any = "auto",
        distance: Callable | str | None = None,
        refine: bool = True,
        adjust: bool = True,
        max_sweeps: int | None = None,
        max_time: float | None = None,
        precision: float | None = None,
        speed: float = 1.0,
        resampling_strength: float = 0.1,
        resampling_interval: float = 2.0,
        move: str = "differential_evolution",
        seed: int | None = None,
        device: str | torch.device = "cpu",
        num_workers: int = 1,
        client: Any = None,
        simulation_batch_size: int | None = None,
        simulation_timeout: float | None = None,
        on_error: str = "raise",
        checkpoint: str | os.PathLike | None = None,
        parameter_names: Sequence[str] | None = None,
        statistic_names: Sequence[str] | None = None,
        show_progress_bars: bool = True,
        **neural: Any,
    ) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"simulator must be a function of the parameters, not {simulator!r}.")
        if client is not None and not hasattr(client, "nthreads"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        if simulator is None:
            refuse_without_simulator(adjust, distance, checkpoint, precision)
        self._noticed: set[str] = set()
        statistics, neural = choose_statistics(
            statistics, {"density_estimator": density_estimator} | neural
        )
        ignore("SABC", neural, self._noticed)
        self._device = checked_device(device)
        if isinstance(checkpoint, str) and checkpoint.endswith(("/", os.sep)):
            Path(checkpoint).expanduser().mkdir(parents=True, exist_ok=True)
        self._settings = Settings(
            Limits.checked(num_simulations, max_sweeps, max_time, precision),
            num_particles,
            Rules(temperatures, speed, move, resampling_strength, resampling_interval),
            statistics,
            choose_distance(distance),
            refine,
            adjust,
            Training(),
            None if seed is None else whole("seed", seed, 0),
            self._device,
            None if checkpoint is None else Path(checkpoint).expanduser().absolute(),
            [],
            None if statistic_names is None else [str(name) for name in statistic_names],
        )
        size, timeout = simulation_batch_size, simulation_timeout
        options: dict[str, Any] = {
            "num_workers": whole(
                "num_workers", cpu_count() if num_workers == -1 else num_workers, 1
            ),
            "client": client,
            "batch_size": None if size is None else whole("simulation_batch_size", size, 1),
            "timeout": None if timeout is None else positive("simulation_timeout", timeout),
            "reject_errors": one_of("on_error", on_error, ("raise", "reject")) == "reject",
        }
        self._simulator = (
            None if simulator is None else Simulator(simulator, self._device, **options)
        )
        self._names, self._shows_progress = parameter_names, show_progress_bars
        self._prior = None if prior is None else Prior(prior)
        self._appended: Appended | None = None
        self._by_hand: HandRun | None = None  # behind `ask` and `tell`
        self._network: SummaryNetwork | None = None
        self._source: ResultCache | None = None  # of the posteriors, until something changes
        self._is_trained, self._drops_invalid = simulator is not None, True
        self._neural_net: Estimator | None = None  # sbi's tools look for this name
        names = (
            "epochs_trained best_validation_loss validation_loss training_loss epoch_durations_sec"
        )
        self.summary: dict[str, list] = {name: [] for name in names.split()}
        if self._prior is not None:
            self._settings = self._setup(self._prior).settings

    def _setup(self, prior: Prior | None = None) -> Setup:
        """Return the setup for `prior`; by default the constructor's, or one fitted to the θ."""
        settings, appended = self._settings, self._simulations()
        if (prior := prior or self._prior) is None:
            if appended is None or not appended.from_prior.any():
                raise ValueError(
                    "SABC cannot run without a prior. Give one to SABC or to build_posterior, or "
                    "append simulations drawn from it."
                )
            prior = Prior(empirical_prior(appended.theta[appended.from_prior]))
        elif prior is not self._prior and appended is not None:
            appended = appended.under(prior)
        if (count := settings.num_particles) is not None:
            d, least = prior.space.num_parameters, fewest_particles(len(prior.space.discrete))
            count = whole(f"For {d} parameters, num_particles", count, least)
        names = choose_names(self._names, prior)
        settings = replace(settings, parameter_names=names, num_particles=count)
        return Setup(prior, self._simulator, settings, appended, self._network)

    def _setup_by_hand(self) -> Setup:
        """Return the setup of `ask` and `tell`, which keep their own rows."""
        assert self._prior
        return Setup(self._prior, None, self._settings, self._appended, self._network)

    def _simulations(self) -> Appended | None:
        """Return the rows that were appended or told."""
        return self._by_hand.book.after(self._setup_by_hand()) if self._by_hand else self._appended

    def _new_source(self, setup: Setup) -> ResultCache:
        if self._simulator:
            return RunCache(setup)
        has_same_statistics = setup.settings.statistics is self._settings.statistics
        if self._by_hand and setup.prior is self._prior and has_same_statistics:
            return HandResults(setup, self._shows_progress, self._by_hand.saved(), self._appended)
        return EmulatorCache(setup, self._shows_progress)

    def _new_seed(self) -> int:
        return draw_seed() if self._settings.seed is None else self._settings.seed

    @in_plain_modes
    def ask(self, num_jobs: int, x: Any = None, *, conditions: Any = None) -> pd.DataFrame:
        """Return parameters for you to simulate, anywhere. Bring their data back with `tell`.

        The first jobs come from the prior. Later ones close in on the posterior, as far as the
        jobs that have returned show it. You may ask again before all have returned. If you go on
        in another process, `save` after asking.

        Args:
            num_jobs: How many.
            x: The observation. After the first call it may be left out.
            conditions: A row for each trial in `x`, if the trials have conditions.

        Returns:
            A table with the index `id`, a column for each parameter and each condition, and `seed`
            for the job's noise. Where `x` has several trials, a job simulates one.
        """
        count, run = whole("num_jobs", num_jobs, 1), self._by_hand
        refuse_to_ask(self._prior, self._simulator is not None, self._settings)
        setup = self._setup_by_hand()
        memory.require_samples(count, setup.prior.space.num_parameters)
        if x is None and (run is None or conditions is not None):
            raise ValueError("ask needs the observation to aim at. Pass it as x=.")
        if x is not None:
            reader = EmulatorCache(self._setup(), False)
            given = reader.with_conditions(x, conditions)
            reader.arranged(given)  # it raises if x is not like the simulations
            run = run or HandRun.begun(given, self._new_seed(), setup)
            if not run.is_for(given, setup):
                raise ValueError(
                    "The jobs so far were for another observation. For this one, make a new SABC, "
                    "and append their rows to it: get_simulations gives them."
                )
        assert run
        jobs = run.ask(count, setup, self._shows_progress)
        self._by_hand, self._source, self._is_trained = run, None, False
        return jobs

    @in_plain_modes
    def tell(self, ids: Any, data: Any) -> "SABC":
        """Bring back the data of any jobs from `ask`, in any order and at any time.

        A job that is never told counts for nothing. NaN or None says that the model itself fails
        at the job's parameters. Telling the same data again does no harm.

        Args:
            ids: One id, or several.
            data: What a simulator may return for these jobs: arrays or labelled containers with a
                row for each id, a distribution of the data, or a list with one of these for each
                id. Rows that have an index are matched to the ids by it.

        Raises:
            ValueError: If an id is unknown, or was told before with other data. Nothing of the
                call is then stored.
        """
        if self._by_hand is None:
            raise ValueError(
                "No job has been asked for. Call ask first, or load the file that was saved after "
                "it. For simulations at parameters of your own, use append_simulations."
            )
        before = self._by_hand.book.num_told
        self._by_hand.book.tell(ids, data, self._setup_by_hand())
        if self._by_hand.book.num_told > before:
            self._source, self._is_trained = None, False
        return self

    @property
    def pending(self) -> pd.DataFrame:
        """The jobs that have been asked for and not yet told, as `ask` gave them."""
        if self._by_hand is None:
            return pd.DataFrame(index=pd.Index([], dtype="int64", name="id"))
        book = self._by_hand.book
        return book.frame(book.jobs, book.pending, self._setup_by_hand())

    @in_plain_modes
    def append_simulations(
        self,
        theta: Any,
        x: Any,
        proposal: Any = None,
        exclude_invalid_x: bool | None = None,
        *,
        conditions: Any = None,
        **neural: Any,
    ) -> "SABC":
        """Add simulations, which cost no budget.

        All of them train the emulator and the statistics. Those drawn from the prior, and not from
        a `proposal`, also define the energies. Rows with NaN or infinity count as failures.
        A run that has already been made for an observation is kept as it is.

        Args:
            theta: (n, d). The parameters.
            x: (n, ...). The data that were simulated from them, or a distribution of the data,
                from which they are drawn.
            proposal: What θ was drawn from, if not from the prior.
            exclude_invalid_x: False makes `get_simulations` return the failed rows too.
            conditions: (n, ...). What was known of each simulation beforehand, such as a stimulus.
            **neural: The other arguments of NPE_C and NPSE, which are ignored with a notice.
        """
        ignore("append_simulations", neural, self._noticed)
        names = self._settings.parameter_names or self._names
        if conditions is None and isinstance(proposal, Proposal):
            conditions = proposal.conditions
        before = 0 if self._appended is None else int(self._appended.from_prior.sum())
        if holds_laws(x):
            rows = 0 if self._appended is None else len(self._appended.x)
            x = DrawnLaws.of(x, nth_seed(self._new_seed(), rows)).data
        appended = append(
            self._appended,
            self._prior,
            names,
            self._settings.statistic_names,
            theta,
            x,
            proposal,
            conditions,
        )
        if self._by_hand:  # this raises if the rows are not like the told ones
            self._by_hand.book.after(replace(self._setup_by_hand(), appended=appended))
        self._appended = appended
        if not isinstance(self._source, RunCache):  # runs that have been paid for stay
            self._source = None
        elif any(int(self._appended.from_prior.sum()) - before > n for n in self._source.spent):
            warn(
                "The new rows serve only observations that have no run yet: those that have one "
                "keep their posterior. To use the rows for them too, make a new SABC, and append "
                "both these rows and the run's result.simulations()."
            )
        self._is_trained, self._drops_invalid = False, exclude_invalid_x is not False
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """Return the appended and told θ and x, and a mask (n, 1) of the rows from the prior."""
        if (appended := self._simulations()) is None:
            raise ValueError("No simulations were appended. Call append_simulations first.")
        rows = appended.rounds >= starting_round
        if self._drops_invalid:
            rows &= finite_rows(appended.x)
        x = appended.x[rows]
        if about := appended.conditions:
            x = x[:, about.count :].reshape(len(x), *about.x_shape)
        return appended.theta[rows], x, appended.from_prior[rows, None]

    @in_plain_modes
    def train(
        self,
        *,
        resume_training: bool = False,
        retrain_from_scratch: bool = False,
        discard_prior_samples: bool = False,
        show_train_summary: bool = False,
        **training: Any,
    ) -> nn.Module:
        """Learn from the appended rows: the statistics, and without a simulator the emulator.

        `training` takes training_batch_size, learning_rate, validation_fraction,
        stop_after_epochs, max_num_epochs and clip_max_norm. They govern the learning of statistics,
        also within runs. With a simulator, a second call goes on from the first, unless
        `retrain_from_scratch`.

        Returns:
            A module that takes data to statistics, and is an `nn.Identity` if none were learned or
            given. It also has an estimator's `sample`, `log_prob`, `loss` and `embedding_net`.
        """
        own = {f.name: training.pop(f.name) for f in fields(Training) if f.name in training}
        ignore("train", training, self._noticed)
        old = self._settings.training
        self._settings = replace(self._settings, training=replace(old, **own))
        if self._simulator:
            start = self._network if resume_training or not retrain_from_scratch else None
            self._network = self._learn_statistics(start, discard_prior_samples)
        if self._simulator and isinstance(self._source, RunCache):
            self._source = self._keeping_runs(self._source)
        elif not isinstance(self._source, EmulatorCache) or old != self._settings.training:
            self._source = self._new_source(self._setup())
        emulations = self._source
        if not isinstance(emulations, EmulatorCache):
            plain = replace(
                self._settings,
                refine=True,
                adjust=True,
                distance=None,
                parameter_names=emulations.setup.settings.parameter_names,
            )
            emulations = EmulatorCache(
                replace(emulations.setup, simulator=None, settings=plain), False
            )
        else:
            self._record(emulations.trained().history)
        if show_train_summary:
            print({name: values[-1] for name, values in list(self.summary.items())[:2] if values})
        self._is_trained, self._neural_net = True, Estimator.of(emulations)
        return self._neural_net

    def _keeping_runs(self, runs: RunCache) -> RunCache:
        """Return a cache for the present rows and statistics, with the runs that were paid for.

        Without a prior, those runs rest on one that was fitted to the appended θ. It stays unless
        the new rows contradict it.
        """
        if self._prior is not None:
            return runs.with_setup(self._setup())
        fitted, appended = runs.setup.prior, self._appended
        if runs.spent and appended is not None and appended.under(fitted) is appended:
            return runs.with_setup(self._setup(fitted))
        return RunCache(self._setup())

    def _learn_statistics(
        self, start: SummaryNetwork | None, discard_prior: bool
    ) -> SummaryNetwork | None:
        """Learn the statistics that runs with a simulator begin with, if any are needed."""
        settings, appended = self._settings, self._appended
        if appended is None or appended.conditions:
            return start
        rows = finite_rows(appended.x) & ~appended.is_copy
        if discard_prior and not appended.from_prior.all():
            rows &= ~appended.from_prior
        theta, x = appended.theta[rows], appended.x[rows]
        x = x if x.ndim > 1 else x[:, None]
        if len(x) < MIN_ROWS or not (start or should_learn(settings, theta, x, in_sets=False)):
            return start
        choice = settings.statistics
        network, history = learn(
            choice if isinstance(choice, Learner) else VariationalInfomax(),
            theta,
            x,
            settings.training,
            self._new_seed(),
            settings.device,
            self._shows_progress,
            structure=structure_for_learner(settings, theta, x, in_sets=False),
            start=start,
            for_annealing=not settings.refine,
        )
        self._record(history)
        return network

    def _record(self, history: dict[str, list[float]]) -> None:
        self.summary["epochs_trained"].append(len(history["seconds"]))
        self.summary["best_validation_loss"].append(min(history["validation_loss"]))
        self.summary["validation_loss"] += history["validation_loss"]
        self.summary["training_loss"] += history["training_loss"]
        self.summary["epoch_durations_sec"] += history["seconds"]

    @property
    def _tracker(self) -> Events:
        return Events.of(self.summary, self)

    @in_plain_modes
    def build_posterior(
        self, density_estimator: Any = None, prior: Any = None, **neural: Any
    ) -> SABCPosterior:
        """Return the posterior. This simulates nothing, but trains if that is still to be done.

        Args:
            density_estimator: What `train` returned. Another module, or a trained sbi estimator's
                embedding, serves as fixed statistics.
            prior: A prior to use instead. The appended rows and the finished runs serve it too,
                and a result warns if they do not reach it. With a simulator, only an observation
                that has no run yet, or `extend`, starts a run under this prior.
        """
        given = neural.pop("vector_field_estimator", density_estimator)
        ignore("build_posterior", neural, self._noticed)
        if isinstance(given, Estimator) and not self._simulator:  # it holds all that it needs
            source: ResultCache = given._emulations
            if prior is None or prior is source.setup.prior.source:
                return SABCPosterior(source, self._shows_progress)
            given = None
        is_own = given is None or given is self._neural_net or isinstance(given, nn.Identity)
        is_other = prior is not None and not (self._prior and prior is self._prior.source)
        if is_own and not is_other:
            if not self._is_trained and not self._by_hand:  # a run trains when it answers
                self.train()
            self._source = self._source or self._new_source(self._setup())
            return SABCPosterior(self._source, self._shows_progress)
        setup = self._setup(Prior(prior) if is_other else None)
        if not is_own:
            settings = replace(setup.settings, statistics=fixed_statistics(given))
            setup = replace(setup, settings=settings, network=None)
        paid = self._paid_for(setup, is_own) if is_other else None
        source = reusing(paid, setup) if paid else self._new_source(setup)
        return SABCPosterior(source, self._shows_progress)

    def _paid_for(self, other: Setup, has_own_statistics: bool) -> ResultCache | None:
        """Return the cache whose simulations can serve the prior of `other`, if there is one."""
        if not self._settings.refine:  # the paper's algorithm has no likelihood to reuse
            return None
        if isinstance(runs := self._source, RunCache) and (self._simulator or not self._appended):
            d = runs.setup.prior.space.num_parameters
            return runs if has_own_statistics and d == other.prior.space.num_parameters else None
        if self._simulator or (appended := self._simulations()) is None:
            return None
        # An emulator learns from the rows within its prior, so it takes the one that holds them.
        theta = appended.theta
        in_other = other.prior.space.contains(theta)
        if self._prior is None and (in_other.all() or not appended.from_prior.any()):
            return None
        if self._prior and (in_other & ~self._prior.space.contains(theta)).any():
            return None
        if has_own_statistics:
            return self.build_posterior()._runs
        return self._new_source(replace(self._setup(), settings=other.settings))

    @in_plain_modes
    def likelihood(self, theta: Any, conditions: Any = None) -> Distribution:
        """Return the learned distribution of x at θ (..., d), in the data's own units.

        It has `sample`, and a `log_prob` that is differentiable in θ, and serves in `pyro.sample`.
        It is learned from the appended simulations, and holds where they are.

        Args:
            theta: Its leading axes are the distribution's batch.
            conditions: (..., c), or (...) for one number each; they broadcast with θ.
        """
        if not self._is_trained or self._neural_net is None:
            self.train()
        assert self._neural_net
        return learned_law(self._neural_net._emulations, theta, conditions)

    def save(self, filename: str | os.PathLike) -> None:
        """Write this object, with its simulations, its pending jobs and what it has learned.

        An existing file is replaced only if it holds a saved trainer or posterior.
        """
        restoring.save(filename, pickles.dumps(self))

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
    ) -> "SABC":
        """Read what `save` wrote. Your own objects in it are pickles, so load only what you trust.

        The checkpoint or rescue file of an unfinished run opens too. It gives a new `SABC` with
        the run's simulations appended. Such a file holds no prior and no simulator, so pass them.

        Args:
            filename: The file.
            map_location: The device to go on with; by default the one that it was saved on.
            prior: In the place of the saved one, if that can no longer be restored.
            simulator: In the place of the saved simulator.
            statistics: In the place of the saved statistics.
            distance: In the place of the saved distance.
        """
        path = Path(filename).expanduser()
        if files.is_run(path) and not isinstance(state := files.load(path), Finished):
            inference = cls(
                prior,
                simulator=simulator,
                statistics="auto" if statistics is None else statistics,
                distance=distance,
                device=map_location or "cpu",
                parameter_names=state.info.parameter_names,
            )
            if inference._prior and inference._prior.in_space(state.info.space) is None:
                raise ValueError(f"The run in {path} had another prior. Pass that one to load.")
            inference._appended, inference._is_trained = simulations_of(state, path), False
            return inference
        given = replacements(prior, simulator, statistics, distance)
        return restoring.load(
            cls, filename, lambda path: pickle.loads(path.read_bytes()), map_location, given
        )

    def __getstate__(self) -> dict[str, Any]:
        parts = self._prior, self._simulator, self._settings, self._appended, self._network
        estimator: Any = self._neural_net is not None
        if self._neural_net and (emulations := self._neural_net._emulations) is not self._source:
            estimator = emulations.saved()
        saved = SavedTrainer(
            restoring.saved_setup(Setup(*parts)),  # type: ignore[arg-type]
            self._source.saved() if self._source else None,
            estimator,
            None if self._names is None else list(self._names),
            self._shows_progress,
            self._is_trained,
            self._drops_invalid,
            self.summary,
            restoring.attributes_of(self, tuple(vars(SABC()))),
            self._by_hand.saved() if self._by_hand else None,
        )
        return {"file": files.pack(saved, "trainer")}

    @in_plain_modes
    def __setstate__(self, state: dict[str, Any]) -> None:
        restorer = restoring.restorer()
        saved: SavedTrainer = restorer.read(state, "trainer", Upgrade.trainer)
        SABC.__init__(self, parameter_names=saved.names, show_progress_bars=saved.shows_progress)
        setup = restorer.setup(saved.setup)
        self._prior, self._simulator, self._settings = setup.prior, setup.simulator, setup.settings
        self._appended, self._network = setup.appended, setup.network
        self._device, self._drops_invalid = setup.settings.device, saved.drops_invalid
        self._is_trained, self.summary = saved.is_trained, saved.summary
        self._by_hand = HandRun(saved.hand_run) if saved.hand_run else None
        self._source = restored_cache(saved.cache, restorer) if saved.cache else None
        if isinstance(saved.estimator, SavedEmulators):
            self._neural_net = Estimator.of(EmulatorCache.restored(saved.estimator, restorer))
        elif saved.estimator and isinstance(self._source, EmulatorCache):
            self._neural_net = Estimator.of(self._source)
        if saved.setup.simulator and not setup.simulator and self._appended is not None:
            self._is_trained = False  # training now learns from the appended rows alone
        vars(self).update(saved.attributes)

    def sample(self, sample_shape: Any = (), x: Any = None, **options: Any) -> Tensor:
        """Short for `build_posterior().sample(sample_shape, x)`. Later calls reuse the run."""
        return self.build_posterior().sample(sample_shape, x, **options)
