"""sbi's trainer interface."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from joblib import cpu_count
from torch import Tensor, nn

from sbi_sabc.annealing.sweep import Rules
from sbi_sabc.arguments import choose_distance, choose_names, choose_statistics, ignore
from sbi_sabc.posterior import SABCPosterior
from sbi_sabc.runs.appended import append
from sbi_sabc.runs.cache import Runs
from sbi_sabc.runs.plan import fewest_particles
from sbi_sabc.runs.problem import Setup
from sbi_sabc.runs.settings import Limits, Settings, checked_device, one_of, positive, whole
from sbi_sabc.runs.start import should_learn
from sbi_sabc.simulation.prior import Prior
from sbi_sabc.simulation.seeding import draw_seed
from sbi_sabc.simulation.simulator import Simulator
from sbi_sabc.statistics.distances import finite_rows
from sbi_sabc.statistics.embeddings import fixed_statistics
from sbi_sabc.statistics.learners import MIN_ROWS, Learner, VariationalInfomax, learn
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.training import Training


class SABC:
    """Simulated Annealing ABC (Albert et al., arXiv:2505.23261) in the place of NPE_C or NPSE.

    Args:
        prior: Whatever sbi takes, a frozen SciPy distribution, or a list of such parts.
        density_estimator: Only its embedding net counts: it is trained to give the statistics.
        simulator: Parameters to data; for batches or single rows, in torch or NumPy.
        num_simulations: The most rows that the simulator gets for one observation.
        num_particles: The population's size; by default it follows from the budget.
        temperatures: "multi" for one for each statistic, or "single" for one in all.
        statistics: "auto", "identity", a function or module of a batch of data, a trained sbi
            estimator, or a learner such as `SliceInfomax()`.
        distance: A function (s, s_o) that gives (batch,) or (batch, k), or for sets of trials
            "mmd" or "sliced_wasserstein". By default |s − s_o| for each statistic.
        refine: Follow the annealing with the importance stage. False is the paper's algorithm.
        adjust: Correct for the remaining tolerance, where held-out simulations support it.
        max_sweeps: Stop annealing after so many sweeps.
        max_time: Stop after about so many seconds.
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
    """

    def __init__(
        self,
        prior: Any,
        density_estimator: Any = None,
        *,
        simulator: Callable,
        num_simulations: int = 100_000,
        num_particles: int | None = None,
        temperatures: str = "multi",
        statistics: Any = "auto",
        distance: Callable | str | None = None,
        refine: bool = True,
        adjust: bool = True,
        max_sweeps: int | None = None,
        max_time: float | None = None,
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
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of the parameters, not {simulator!r}.")
        if client is not None and not hasattr(client, "nthreads"):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r}.")
        self._noticed: set[str] = set()
        statistics, neural = choose_statistics(
            statistics, {"density_estimator": density_estimator} | neural
        )
        ignore("SABC", neural, self._noticed)
        uniform, self._device = Prior(prior), checked_device(device)
        if num_particles is not None:
            d, least = uniform.space.num_parameters, fewest_particles(len(uniform.space.discrete))
            num_particles = whole(f"For {d} parameters, num_particles", num_particles, least)
        if isinstance(checkpoint, str) and checkpoint.endswith(("/", os.sep)):
            Path(checkpoint).expanduser().mkdir(parents=True, exist_ok=True)
        settings = Settings(
            Limits.checked(num_simulations, max_sweeps, max_time),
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
            choose_names(parameter_names, uniform),
            None if statistic_names is None else [str(name) for name in statistic_names],
        )
        size, timeout = simulation_batch_size, simulation_timeout
        batched = Simulator(
            simulator,
            self._device,
            num_workers=cpu_count() if num_workers == -1 else whole("num_workers", num_workers, 1),
            client=client,
            batch_size=None if size is None else whole("simulation_batch_size", size, 1),
            timeout=None if timeout is None else positive("simulation_timeout", timeout),
            reject_errors=one_of("on_error", on_error, ("raise", "reject")) == "reject",
        )
        self._runs = Runs(Setup(uniform, batched, settings))
        self._shows_progress, self._is_trained, self._drops_invalid = show_progress_bars, True, True
        self._neural_net: nn.Module | None = None  # sbi's tools look for this name
        names = (
            "epochs_trained best_validation_loss validation_loss training_loss epoch_durations_sec"
        )
        self.summary: dict[str, list] = {name: [] for name in names.split()}

    def append_simulations(
        self,
        theta: Any,
        x: Any,
        proposal: Any = None,
        exclude_invalid_x: bool | None = None,
        **neural: Any,
    ) -> "SABC":
        """Add simulations, which cost no budget.

        Prior draws define the energies, start the population and train the statistics. Draws from
        a `proposal` only train the statistics. Rows with NaN or infinity count as failures.
        """
        ignore("append_simulations", neural, self._noticed)
        setup = self._runs.setup
        appended = append(setup.appended, setup.prior, theta, x, proposal)
        if appended.from_prior[-1]:
            self._runs = Runs(replace(setup, appended=appended))
        else:  # no run would change, so they are kept
            self._runs.setup = replace(setup, appended=appended)
        self._is_trained, self._drops_invalid = False, exclude_invalid_x is not False
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The appended θ and x, and a mask (n, 1) of the rows that came from the prior."""
        appended = self._runs.setup.appended
        if appended is None:
            raise ValueError("No simulations were appended. Call append_simulations first.")
        rows = appended.rounds >= starting_round
        if self._drops_invalid:
            rows &= finite_rows(appended.x)
        return appended.theta[rows], appended.x[rows], appended.from_prior[rows, None]

    def train(
        self,
        *,
        resume_training: bool = False,
        retrain_from_scratch: bool = False,
        discard_prior_samples: bool = False,
        show_train_summary: bool = False,
        **training: Any,
    ) -> nn.Module:
        """Learn the statistics from the appended simulations, if they are to be learned.

        `training` takes training_batch_size, learning_rate, validation_fraction,
        stop_after_epochs, max_num_epochs and clip_max_norm, which also hold for the learning within
        runs. A second call goes on from the first, unless `retrain_from_scratch`.

        Returns:
            The module that takes data to statistics; `nn.Identity` if none was learned or given.
        """
        own = {f.name: training.pop(f.name) for f in fields(Training) if f.name in training}
        ignore("train", training, self._noticed)
        old = self._runs.setup
        settings = replace(old.settings, training=replace(old.settings.training, **own))
        network = old.network if resume_training or not retrain_from_scratch else None
        if old.appended is not None:
            rows = finite_rows(old.appended.x)
            if discard_prior_samples and not old.appended.from_prior.all():
                rows &= ~old.appended.from_prior
            theta, x = old.appended.theta[rows], old.appended.x[rows]
            if len(x) >= MIN_ROWS and (network or should_learn(settings, theta, x, trials=False)):
                network = self._learn(settings, theta, x if x.ndim > 1 else x[:, None], network)
                if show_train_summary:
                    print({name: self.summary[name][-1] for name in list(self.summary)[:2]})
        if network is not old.network or settings.training != old.settings.training:
            self._runs = Runs(replace(old, settings=settings, network=network))
        given = settings.statistics if isinstance(settings.statistics, nn.Module) else nn.Identity()
        self._is_trained, self._neural_net = True, copy.deepcopy(network or given)
        return self._neural_net

    def _learn(
        self, settings: Settings, theta: Tensor, x: Tensor, start: SummaryNetwork | None
    ) -> SummaryNetwork:
        learner = (
            settings.statistics
            if isinstance(settings.statistics, Learner)
            else VariationalInfomax()
        )
        seed = draw_seed() if settings.seed is None else settings.seed
        arguments = settings.training, seed, settings.device, self._shows_progress
        network, history = learn(learner, theta, x, *arguments, start=start)
        self.summary["epochs_trained"].append(len(history["seconds"]))
        self.summary["best_validation_loss"].append(min(history["validation_loss"]))
        self.summary["validation_loss"] += history["validation_loss"]
        self.summary["training_loss"] += history["training_loss"]
        self.summary["epoch_durations_sec"] += history["seconds"]
        return network

    def build_posterior(
        self, density_estimator: Any = None, prior: Any = None, **neural: Any
    ) -> SABCPosterior:
        """The posterior. This simulates nothing; it trains first if that is still to be done.

        Args:
            density_estimator: What `train` returned. Another module, or a trained sbi estimator's
                embedding, serves as fixed statistics.
            prior: A prior to use instead. The appended rows then only train the statistics.
        """
        given = neural.pop("vector_field_estimator", density_estimator)
        ignore("build_posterior", neural, self._noticed)
        is_own = given is None or given is self._neural_net or isinstance(given, nn.Identity)
        if is_own and not self._is_trained:
            self.train()
        setup = self._runs.setup
        if not is_own:
            settings = replace(setup.settings, statistics=fixed_statistics(given))
            setup = replace(setup, settings=settings, network=None)
        if prior is not None and prior is not setup.prior.source:
            setup = replace(setup, prior=Prior(prior), appended=None)
            choose_names(setup.settings.parameter_names, setup.prior)
        runs = self._runs if setup is self._runs.setup else Runs(setup)
        return SABCPosterior(runs, self._shows_progress)

    def sample(self, sample_shape: Any = (), x: Any = None, **options: Any) -> Tensor:
        """Short for `build_posterior().sample(sample_shape, x)`. Later calls reuse the run."""
        return self.build_posterior().sample(sample_shape, x, **options)
