"""Posteriors without a simulator: one emulator of the appended rows serves every observation."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation import sampling
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, Likelihood
from sbi_sabc.emulation.guide import Guide
from sbi_sabc.emulation.selection import effort, select_final
from sbi_sabc.emulation.tempering import Particles
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.views import ColumnView, MaskedValues
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.tables import uncovered
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import FOLDS, PRIOR, Table, finite_rows
from sbi_sabc.stages import energies, identity, learning, plan, robust
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.conclude import emulated_answer
from sbi_sabc.stages.energies import Emulated
from sbi_sabc.stages.opening import appended_rows
from sbi_sabc.stages.state import Answer, Chain, Finished, RunInfo, Search
from sbi_sabc.statistics.distances import float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.networks import SummaryNetwork
from sbi_sabc.statistics.scaling import some

_FOREVER = float("inf")
_FEWEST_ROWS = 8
_FAR_SHARE = 0.2  # of a posterior; less than that beyond the last round is only its tail
_CONDITION_SLACK = 0.02  # of the range of the appended conditions, which no draws fill to its ends
_COMPARED = 1_000  # rows beside which an observation must not stand out


@dataclass(frozen=True)
class AmortisedEmulator:
    """What the appended rows teach, for observations with the gaps of the problem's own."""

    problem: Problem
    search: Search
    fitted: FittedEmulator
    seed: int

    @classmethod
    def on(
        cls, setup: Setup, like: Observation, convention: Convention, seed: int, show_progress: bool
    ) -> "AmortisedEmulator":
        problem = Problem(setup, like, convention, 0, show_progress)
        generator = torch.Generator().manual_seed(seed)
        with seeded(), torch.inference_mode(False):
            table = appended_rows(problem, generator)
            if (count := int((~table.failed).sum())) < _FEWEST_ROWS:
                raise ValueError(
                    f"Only {count} appended rows are free of NaN and infinity and lie within the "
                    f"prior, and {_FEWEST_ROWS} are needed. Append more, or give simulator=."
                )
            statistics = _statistics(problem, table, generator)
            table = problem.measured(table, statistics)
            relevant = torch.ones(table.offsets.shape[1], dtype=torch.bool, device="cpu")
            search = Search(statistics, relevant, int((table.origin == PRIOR).sum()), [], [])
            options = learning.options(problem, table, search)
            candidate = select_final(options, [], _FOREVER, _FOREVER, generator)
            candidate = learning.beside_data(problem, candidate, _FOREVER)
        return cls(
            problem,
            search,
            replace(candidate.fitted(), training_set=replace(candidate.training_set, rows=table)),
            seed,
        )

    def refitted(self, left_out: Tensor | None, generator: torch.Generator) -> "AmortisedEmulator":
        """An emulator of the same rows, without the values that are `left_out`."""
        if left_out is None:
            return self
        table, search = self.fitted.training_set.rows, replace(self.search, left_out=left_out)
        options = learning.options(self.problem, table, search)
        fitted = select_final(options, [], _FOREVER, _FOREVER, generator).fitted()
        return AmortisedEmulator(self.problem, search, fitted, self.seed)

    @cached_property
    def over_the_prior(self) -> "AmortisedEmulator":
        """One that is as exact everywhere; this one is most exact near the last appended round."""
        table = self.fitted.training_set.rows
        is_prior = table.origin == PRIOR
        if is_prior[-1] or int((is_prior & ~table.failed).sum()) < thresholds.FEWEST_IN_FOCUS:
            return self
        options = learning.options(
            self.problem, table[is_prior.int().argsort(stable=True)], self.search
        )
        with seeded(), torch.inference_mode(False):
            best = select_final(
                options, [], _FOREVER, _FOREVER, torch.Generator().manual_seed(self.seed)
            )
        return AmortisedEmulator(self.problem, self.search, best.fitted(), self.seed)

    def is_far(self, free: Tensor) -> bool:
        """Whether the posterior with these draws (n, f) lies far from the last appended round."""
        radii = self.fitted.training_set.inputs(free).abs().amax(1)
        return float((radii > thresholds.FOCUS_RADIUS).double().mean()) > _FAR_SHARE

    @cached_property
    def whole(self) -> Emulator | None:
        """An emulator of every number of the data, if they are not too many."""
        fitted = self.over_the_prior.fitted
        table, emulator = fitted.training_set.rows, fitted.emulator
        return learning.whole_emulator(self.problem, table, self.search, emulator, self.seed)

    @cached_property
    def gaps(self) -> str:
        """What to say if a part of the prior has no rows."""
        rows = self.fitted.training_set.rows
        if (rows.origin == PRIOR).any() or not (
            share := uncovered(rows.free, self.problem.prior.draws)
        ):
            return ""
        return (
            f"No appended rows cover {share:.0%} of the prior, so any mode there is missed. Append "
            "draws from the whole prior, or narrow it."
        )

    def concern(self, conditions: Tensor) -> str:
        """What to say if any of the conditions (T, c) are unlike the appended ones."""
        known = self.fitted.training_set.valid.data[:, : conditions.shape[1]]
        low, high = known.amin(0), known.amax(0)
        slack = _CONDITION_SLACK * (high - low)
        if not (
            count := int(((conditions < low - slack) | (conditions > high + slack)).any(1).sum())
        ):
            return ""
        return (
            f"The conditions of {count:,} trial(s) lie outside those of the appended simulations, "
            "so the emulator extrapolates. Append simulations under such conditions."
        )

    @property
    def network(self) -> SummaryNetwork | None:
        statistics = self.search.statistics
        return self.problem.network(statistics) if statistics.weights else None

    @property
    def history(self) -> dict[str, list[float]]:
        """The emulator's losses at each check of its training."""
        untrained = {
            "seconds": [0.0],
            "validation_loss": [-self.fitted.information],
            "training_loss": [-self.fitted.information],
        }
        return self.fitted.emulator.factors[0].regression.history or untrained

    def read(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The data and the offsets of the rows x."""
        data, statistics = self.problem.data(x.to(self.problem.device)), self.search.statistics
        return data.cpu(), self.problem.offsets(data.nan_to_num(0), statistics).T.cpu()

    def likelihood(self, x: Tensor) -> Likelihood:
        """For B observations of T trials: x (B, T, ...)."""
        data, offsets = self.read(x.flatten(0, 1))
        return self.fitted.emulator.likelihood(
            *(z.unflatten(0, x.shape[:2]) for z in (data, offsets))
        )

    def summaries(self, data: Tensor, offsets: Tensor) -> Tensor:
        """What the guide sees: the learned statistics, or else the emulator's own columns."""
        emulator = self.fitted.emulator
        if self.search.statistics.weights or not isinstance(emulator.view, ColumnView):
            return offsets.double()
        values = emulator.view(data, offsets)[0].values
        return emulator.factors[0].columns(values)[:, 0, 0].cpu().double()

    @cached_property
    def guide(self) -> Guide:
        training_set = self.fitted.training_set
        rows, cost = training_set.valid, effort(training_set, True, _FOREVER)
        summaries, y = (
            self.summaries(rows.data, rows.offsets),
            training_set.space.unbound(rows.free)[0],
        )
        with torch.inference_mode(False):
            return Guide.fit(
                summaries.to(training_set.device),
                y.to(training_set.device),
                rows.folds.to(training_set.device),
                TrainingBudget(1, cost.steps, cost.batch),
                torch.Generator().manual_seed(self.seed),
            )

    def log_likelihoods(self, free: Tensor, data: Tensor, offsets: Tensor) -> Tensor:
        """(n,): of each row at its own θ."""
        emulator = self.fitted.emulator
        parts: list[MaskedValues] = emulator.view(data, offsets)
        return torch.stack(
            [f.own(0, free, p) for f, p in zip(emulator.factors, parts, strict=True)]
        ).sum(0)

    def _emulated(self, x: Tensor, generator: torch.Generator) -> tuple[Answer, Particles]:
        """For the trials x (T, ...). The rows that explain them best show where to start."""
        training_set, most = (
            self.fitted.training_set,
            1_000 if self.fitted.emulator.is_dear else 20_000,
        )
        rows = training_set.valid.without_data()[-most:]
        fits = self.likelihood(x[None])(rows.free).mean(0).nan_to_num(-torch.inf)
        best = rows.free[fits.argsort(descending=True)[: max(MIN_ROWS, len(rows) // 20)]]
        near = rough_fit(Sample.of(training_set.space.unbound(best)[0], generator), generator)
        start = sampling.InitialDensity(self.problem.prior, [defensive(near)])
        return emulated_answer(self.problem, self.fitted, *self.read(x), start, generator)

    def _refined(self, x: Tensor, generator: torch.Generator) -> tuple[Answer, Chain, Predictive]:
        """The emulator's posterior, without any few values that its draws show to be wild."""
        problem = self.problem
        answer, particles = self._emulated(x, generator)
        chain = chain_of(particles, problem.prior, 0)
        free = chain.annealing.population.theta.T
        if self.is_far(free) and self.over_the_prior is not self:
            return self.over_the_prior._refined(x, generator)
        predictive = self._beside_rows(x, free)
        if len(x) > 1 or not robust.can_leave_out(problem):
            return answer, chain, predictive
        columns = predictive.of(
            torch.arange(len(predictive.names), device="cpu") < problem.data_o.numel()
        )
        drawn = robust.predicted(answer.emulator, free, columns, generator) or columns
        if not drawn.misfit.names:
            return answer, chain, predictive

        def refit(left_out: Tensor | None) -> Answer:
            return self.refitted(left_out, generator)._emulated(x, generator)[0]

        none = robust.known_outliers(self.search, drawn.observed)
        answer, drawn = robust.robust_answer(problem, answer, drawn, none, refit, generator) or (
            answer,
            drawn,
        )
        return answer, chain, drawn

    def _annealed(self, x: Tensor, seed: int) -> tuple[Answer, Chain, Predictive]:
        """The paper's algorithm, with the emulator's draws in the place of simulations."""
        problem, settings, table = (
            self.problem,
            self.problem.settings,
            self.fitted.training_set.rows,
        )
        if len(x) > 1 or problem.data_o.numel() > thresholds.MOST_EMULATED_COLUMNS:
            raise ValueError(
                "Without a simulator, refine=False takes one observation of up to "
                f"{thresholds.MOST_EMULATED_COLUMNS:,} statistics. Give simulator= or statistics=."
            )
        rng, limits = Randomness(seed, "cpu"), settings.limits
        size = plan.population_size(settings, table.free.shape[1], limits.num_simulations)
        emulated = Emulated(
            table, self.read(x)[0].flatten(), problem.prior, self.fitted.emulator, rng
        )
        chain = emulated.annealed(
            problem.data_names(), settings.rules, size, limits.num_simulations, limits.max_sweeps
        )
        predictive = self._beside_rows(x, chain.annealing.population.theta.T)
        return Answer("none (the paper's algorithm, against an emulator)"), chain, predictive

    def finished(self, observation: Observation, seed: int) -> Finished:
        """The result for one observation."""
        began, generator = time.perf_counter(), torch.Generator().manual_seed(seed)
        problem, training_set, setup = self.problem, self.fitted.training_set, self.problem.setup
        x = observation.x[0] if observation.trials > 1 else observation.x
        with seeded():
            found = (
                self._refined(x, generator) if setup.settings.refine else self._annealed(x, seed)
            )
        answer, chain, predictive = found
        concern = (
            self.concern(x[:, : observation.conditions.count]) if observation.conditions else ""
        )
        example = problem.x_o[:1].reshape(1, *problem.convention.shape or ()).cpu()
        probe = Probe(
            problem.convention, training_set.rows.free[:0], example, False, 0, concern or self.gaps
        )
        info = RunInfo(
            identity.identify(problem, probe),
            training_set.space,
            setup.settings.parameter_names,
            observation,
            seed,
            probe,
            [setup.settings.limits],
            spent=0,
            failed=int(training_set.rows.failed.sum()),
            steps=0,
            seconds=time.perf_counter() - began,
            parameter_labels=setup.parameter_labels,
        )
        observed = self.read(x)[0].flatten() if len(x) == 1 and energies.are_due(problem) else None
        state = Finished(info, training_set.rows, chain, self.search, answer, predictive, observed)
        return energies.robust_to_misfit(state, setup.prior)

    def _beside_rows(self, x: Tensor, posterior: Tensor) -> Predictive:
        """The appended rows stand in for new simulations, column by column and in likelihood."""
        valid, (data, offsets) = self.fitted.training_set.valid, self.read(x)
        count = max(100, min(_COMPARED, 10**7 // valid.width))
        rows = valid[some(torch.arange(len(valid), device="cpu"), count)]
        names, simulated = self.problem.data_names(), rows.data.flatten(1).double()
        observed = data.flatten(1).double().nanmedian(0).values
        if self.problem.observation.padded:
            names, simulated, observed = [], simulated[:, :0], observed[:0]
        observed = observed.where(observed.isfinite(), simulated.median(0).values)
        own = self.log_likelihoods(rows.free, rows.data, rows.offsets).double()
        each = torch.arange(max(len(data), 200), device="cpu")
        fit = self.log_likelihoods(
            posterior[each % len(posterior)], data[each % len(data)], offsets[each % len(data)]
        )
        fit = fit.double().median().minimum(own.median())  # only a poor fit is a misfit
        return Predictive(
            torch.cat([simulated, own[:, None]], 1),
            torch.cat([observed, fit[None]]),
            [*names, "the emulator's log likelihood"],
        )


def _statistics(problem: Problem, table: Table, generator: torch.Generator) -> Statistics:
    """The data themselves; or a network that leaves half of the rows for the emulator."""
    plain = Statistics.of(None)
    valid = table[~table.failed]
    can_learn = problem.observation.trials == 1 and len(valid) >= MIN_ROWS
    can_learn &= problem.observation.conditions is None
    theta = problem.prior.space.to_theta(valid.free)
    # Also where an emulator of the data will win, since `train` returns the network.
    if not (can_learn and learning.should_learn(problem.settings, theta, valid.data, False)):
        return plain
    half = valid[(valid.folds >= FOLDS // 2) | (len(valid) < 10 * MIN_ROWS)]
    structure, weights = learning.trained(problem, half, None, 1, _FOREVER, generator)
    rounds = int(table.origin.max()) + 1
    learned = Statistics(structure, weights, plain.units, rounds, saw_first=False)
    return replace(learned, units=float32_units(problem.differences(half.data[:2_000], learned)))


def complete_row(x: Tensor) -> Tensor:
    """(1, ...): the first of the rows x that lacks nothing, or else the first."""
    return x[finite_rows(x).int().argmax()][None]
