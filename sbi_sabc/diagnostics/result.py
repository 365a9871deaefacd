"""A finished run, as users see it."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_sabc import memory
from sbi_sabc.checks.misfit import Misfit
from sbi_sabc.densities.approximation import Approximation
from sbi_sabc.diagnostics import report
from sbi_sabc.diagnostics.verdict import Verdict
from sbi_sabc.modes import in_plain_modes
from sbi_sabc.priors.prior import Prior, needs_double
from sbi_sabc.problem.problem import Setup
from sbi_sabc.problem.settings import whole
from sbi_sabc.simulation.containers import as_parameters, as_tensor
from sbi_sabc.simulation.seeding import draw_seed
from sbi_sabc.stages.conclude import approximation
from sbi_sabc.stages.energies import own_chain
from sbi_sabc.stages.state import Chain, Finished
from sbi_sabc.storage import files, restoring
from sbi_sabc.storage.snapshots import SavedResult
from sbi_sabc.storage.version_2 import Upgrade
from sbi_sabc.weighting.evidence import Draws, Evidence, evidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class History:
    """The annealing: a row for the start and for each sweep, a column for each statistic.

    `simulations` counts the rows simulated so far. Energies and distances are population means.
    """

    simulations: Tensor
    acceptance: Tensor
    energies: Tensor
    distances: Tensor
    temperatures: Tensor


class Proposal(Distribution):
    """Stands for wherever a run drew its θ, and draws from the run's posterior.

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
    """

    def __init__(self, state: Finished, prior: Prior | None, setup: Setup | None = None) -> None:
        self._state, self._setup = state, setup
        self._prior = None if prior is None or prior.is_lost else prior.in_space(state.info.space)
        info, answer = state.info, state.answer
        self.num_simulations, self.num_failed, self.seconds = info.spent, info.failed, info.seconds
        weights, absent = answer.exact or answer.weighing, math.nan if answer.emulation else None
        self.effective_sample_size = weights.effective_size if weights else absent
        self.pareto_k = weights.pareto_k if weights else absent
        self.adjustment = answer.adjustment if info.identity.settings["refine"] else None
        self._labels = info.parameter_labels or info.parameter_names
        self.parameter_names, self.left_out = list(info.parameter_names), list(answer.left_out)

    @property
    @in_plain_modes
    def _chain(self) -> Chain:
        return own_chain(self._state, self._prior)

    @cached_property
    def particles(self) -> Tensor:
        """(N, d): the raw annealed population."""
        theta = self._chain.annealing.population.theta.T
        return self._state.info.space.to_theta(theta).clone().contiguous()

    @cached_property
    def distances(self) -> Tensor:
        """(N, k): the particles' distances to the observation."""
        distances, statistics = self._chain.annealing.population.distances.T, self._chain.statistics
        return (
            distances * statistics.units.to(distances.device)
            if statistics.rescales
            else distances.clone()
        )

    @cached_property
    def energies(self) -> Tensor:
        """(N, k): the same as energies. One that stays high is a statistic that does not fit."""
        return self._chain.annealing.population.energies.T.clamp(0, 1)

    @cached_property
    def history(self) -> History:
        """Their means after every sweep."""
        log, units = self._chain.log.rows, self._chain.statistics.units
        energies, distances, beta = log[:, 2:].tensor_split(3, 1)
        return History(
            log[:, 0].long(), log[:, 1].clone(), energies.clone(), distances * units, 1 / beta
        )

    @property
    def temperatures(self) -> Tensor:
        """(k,): the last temperatures 1/β."""
        return self.history.temperatures[-1]

    @property
    def num_sweeps(self) -> int:
        """Sweeps of the annealing."""
        return self._chain.sweeps

    @property
    def statistic_names(self) -> list[str]:
        """(k,): for the columns of distances, energies and temperatures."""
        return list(self._chain.names)

    @cached_property
    def with_all_data(self) -> "Result":
        """The result with nothing left out. The values that do not fit pull its posterior."""
        with_all = self._state.answer.with_all
        if with_all is None:
            return self
        return Result(replace(self._state, answer=with_all), self._prior, self._setup)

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
        draws = self.sample((4_000,), seed=0) if known else None
        return report.describe(self._verdict, self._chain, draws)

    def simulations(self) -> Simulations:
        """The run's simulations, failed ones included: `append_simulations(*result.simulations())`.

        Their θ mostly lie near the posterior. The third entry, the proposal, says so to NPE and
        SABC alike. Of a table that was thinned, these are a fair sample.
        """
        info, table = self._state.info, self._state.table
        rows, observation = table.fair(len(table)), info.observation
        is_raw = info.identity.settings["statistics"] != "fixed"
        is_raw &= observation.by_trial or not (observation.left_out or observation.padded)
        x = rows.raw if rows.raw.numel() or not is_raw else rows.data
        if not x.numel():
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
        """Draws `(*sample_shape, d)` from the posterior, on the CPU. They cost no simulation."""
        shape, d = checked_shape(sample_shape), len(self.parameter_names)
        memory.require_samples(shape.numel(), d)
        generator = torch.Generator().manual_seed(draw_seed() if seed is None else seed)
        return self._approximation.sample(shape.numel(), self._support(), generator).reshape(
            *shape, d
        )

    @in_plain_modes
    def log_prob(self, theta: Any) -> Tensor:
        """The normalised log density (...,) of θ (..., d); for integers, the log probability."""
        theta, d = as_parameters(theta, self._labels), len(self.parameter_names)
        if theta.shape[-1:] != (d,):
            raise ValueError(f"theta must have the shape (..., {d}), not {tuple(theta.shape)}.")
        parts = theta.cpu().reshape(-1, d).split(2**22 // d)
        log_prob = torch.cat([self._approximation.log_prob(p, self._support()) for p in parts])
        return log_prob.to(theta.device, self._approximation.dtype).reshape(theta.shape[:-1])

    def cut(self, fraction: float = 0.3) -> Tensor:
        """The particles without the `fraction` whose distances have the largest norm."""
        if not 0 <= fraction < 1:
            raise ValueError(f"fraction must be at least 0 and below 1, not {fraction!r}.")
        count = max(1, round((1 - fraction) * len(self.particles)))
        return self.particles[self.distances.double().norm(dim=1).argsort()[:count].sort().values]

    @in_plain_modes
    def evidence(self, tolerance: Any = None) -> Evidence:
        """The log density of the observed statistics, blurred by normal noise of sd `tolerance`.

        The default is the smallest tolerance that the draws support. To compare models, give all
        the same statistics and the same tolerance: a number, or one for each statistic. If the
        noise is known and the weights are exact, it is the evidence itself, with no tolerance.
        """
        state, weighing = self._state, self._state.answer.weighing
        if (exact := (state.answer.with_all or state.answer).exact) and tolerance is None:
            none = torch.zeros(state.info.observation.x.numel(), device="cpu")
            return Evidence(exact.log_evidence, exact.effective_size**-0.5, none)
        is_plain = state.info.identity.settings["distance"] == "default"
        if weighing is None or state.search.statistics.weights or not is_plain:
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
        offsets, units = state.table.offsets[: len(known)][known], state.search.statistics.units
        draws = Draws(offsets, units, weighing.log_weights[known], weighing.tried)
        tolerance = None if tolerance is None else as_tensor(tolerance).cpu().double()
        return evidence(draws, weighing.kernel, tolerance)

    def to_pandas(self, num_samples: int = 10_000, *, seed: int | None = None) -> pd.DataFrame:
        """Posterior draws, with a column for each parameter."""
        draws = self.sample((num_samples,), seed=seed)
        return pd.DataFrame(draws.numpy(), columns=self.parameter_names)

    def to_arviz(self, num_samples: int = 10_000, *, seed: int | None = None) -> Any:
        """Posterior draws as one chain, with the observation. "chain" and "draw" gain a "_",
        and "/" becomes the division slash "∕"."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install 'sbi_sabc[arviz]'.") from error
        draws = self.to_pandas(num_samples, seed=seed)
        # ArviZ has axes of these names, behind which a parameter would vanish.
        safe = {name: f"{name}_" if name in ("chain", "draw") else name for name in draws}
        # And "/" parts the paths of its tree.
        safe = {name: new.replace("/", "∕") for name, new in safe.items()}
        groups: dict[str, Any] = {
            "posterior": {safe[name]: draws[name].to_numpy()[None] for name in draws},
            "observed_data": {"x": self._state.info.observation.x[0].numpy()},
        }
        return arviz.from_dict(**groups) if arviz.__version__[0] == "0" else arviz.from_dict(groups)

    def plot_history(self) -> "Figure":
        """Energies, distances, temperatures and acceptance against simulations, or sweeps."""
        from sbi_sabc.diagnostics import plots

        is_emulated = self._chain is not self._state.chain
        return plots.history(vars(self.history), self.statistic_names, by_sweep=is_emulated)

    def plot_posterior(self, reference: Any = None, true_parameters: Any = None) -> "Figure":
        """Marginals and pairs, beside `reference` draws and the `true_parameters` if given."""
        from sbi_sabc.diagnostics import plots

        samples = {} if reference is None else {"reference": as_parameters(reference, self._labels)}
        samples["SABC"] = self.sample((10_000,), seed=0)
        truth = None if true_parameters is None else as_parameters(true_parameters, self._labels)
        return plots.corner(samples, self.parameter_names, truth)

    def plot_predictive(self) -> "Figure":
        """Simulations from the posterior beside the observation, and each statistic's score."""
        from sbi_sabc.diagnostics import plots

        return plots.predictive(self.misfit)

    def save(self, path: str | os.PathLike) -> None:
        """Write one file, which also serves as a checkpoint. It replaces only an intact result."""
        path = Path(path).expanduser()
        if path.exists() and path.stat().st_size:
            files.load(path)
        files.save(self._complete(), path)

    @in_plain_modes
    def _complete(self) -> Finished:
        """The state with all that is worked out on first use, so that it needs no prior."""
        approximation(self._state, self._state.answer, self._prior)
        own_chain(self._state, self._prior)
        return self._state

    @classmethod
    def load(cls, path: str | os.PathLike, prior: Any = None) -> "Result":
        """Read a saved result or a finished checkpoint. Only a prior with holes is needed."""
        state = files.load(Path(path).expanduser())
        if not isinstance(state, Finished):
            raise ValueError(f"The run in {path} has not finished. Rerun its script to resume it.")
        if getattr(state.answer, "approximation", True) is None:
            raise ValueError(f"The run in {path} has no density yet. Rerun its script to fit one.")
        try:
            repr(cls(state, None))
        except Exception as error:  # the checksum was right, but the parts do not fit together
            raise ValueError(f"{path} is damaged. Restore a copy.") from error
        support = None if prior is None else Prior(prior).in_space(state.info.space)
        if prior is not None and support is None:
            raise ValueError(f"The run in {path} had another prior.")
        return cls(state, support)

    def __getstate__(self) -> dict[str, Any]:
        saved = SavedResult(self._complete(), restoring.saved_prior(self._prior))
        return {"file": files.pack(saved, "result")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        restorer = restoring.restorer()
        saved: SavedResult = restorer.read(state, "result", Upgrade.result)
        Result.__init__(self, saved.state, restorer.prior(saved.prior))


def checked_shape(sample_shape: Any) -> torch.Size:
    if isinstance(sample_shape, int):
        raise TypeError(f"sample_shape must be a tuple, such as ({sample_shape},).")
    return torch.Size([whole("Each size in sample_shape", size, 0) for size in sample_shape])
