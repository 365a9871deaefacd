"""Posteriors without a simulator: one emulator of the appended rows serves every observation."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.emulation.emulator import Emulator, FittedEmulator, Likelihood
from sbi_sabc.emulation.guide import Guide
from sbi_sabc.emulation.selection import effort, select_final
from sbi_sabc.emulation.training import TrainingBudget
from sbi_sabc.emulation.views import ColumnView
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.tables import uncovered
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.simulation.table import FOLDS, PRIOR, Table, finite_rows
from sbi_sabc.stages import learning, views
from sbi_sabc.stages.opening import appended_rows
from sbi_sabc.stages.state import Findings
from sbi_sabc.statistics.distances import float32_units
from sbi_sabc.statistics.fitted import Statistics
from sbi_sabc.statistics.learners import MIN_ROWS, Learner
from sbi_sabc.statistics.networks import SummaryNetwork

UNCOVERED = "No appended rows cover"  # how the warning of a gap in the prior begins
_FOREVER = float("inf")
_FEWEST_ROWS = 8
# The fewest trials of each class of observations, and the number that stands for the class.
_TRIAL_CLASSES = (1, 1), (2, 10), (thresholds.MANY_TRIALS, 200), (1_000, 2_000)
_FAR_SHARE = 0.2  # of a posterior; less than that beyond the last round is only its tail
_CONDITION_SLACK = 0.02  # of the range of the appended conditions, which no draws fill to its ends


@dataclass(frozen=True)
class AmortisedEmulator:
    """What the appended rows teach, for observations with the gaps of the problem's own."""

    problem: Problem
    findings: Findings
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
            findings = Findings(statistics, relevant, int((table.origin == PRIOR).sum()), [])
            options = views.options(problem, table, findings)
            candidate = select_final(options, None, _FOREVER, _FOREVER, generator)
            candidate = views.with_information_loss(problem, candidate, _FOREVER)
        return cls(
            problem,
            findings,
            replace(candidate.fitted(), training_set=replace(candidate.training_set, rows=table)),
            seed,
        )

    def without(self, left_out: Tensor, generator: torch.Generator) -> "AmortisedEmulator":
        """Return an emulator of the same rows, without the values that are `left_out` (D,)."""
        table, findings = self.fitted.training_set.rows, replace(self.findings, left_out=left_out)
        options = views.options(self.problem, table, findings)
        fitted = select_final(options, None, _FOREVER, _FOREVER, generator).fitted()
        return AmortisedEmulator(self.problem, findings, fitted, self.seed)

    @cached_property
    def over_the_prior(self) -> "AmortisedEmulator":
        """One that is as exact everywhere; this one is most exact near the last appended round."""
        table = self.fitted.training_set.rows
        is_prior = table.origin == PRIOR
        if is_prior[-1] or int((is_prior & ~table.failed).sum()) < thresholds.FEWEST_IN_FOCUS:
            return self
        options = views.options(
            self.problem, table[is_prior.int().argsort(stable=True)], self.findings
        )
        with seeded(), torch.inference_mode(False):
            best = select_final(
                options, None, _FOREVER, _FOREVER, torch.Generator().manual_seed(self.seed)
            )
        return AmortisedEmulator(self.problem, self.findings, best.fitted(), self.seed)

    def is_far(self, free: Tensor) -> bool:
        """Whether the posterior with these draws (n, f) lies far from the last appended round."""
        radii = self.fitted.training_set.inputs(free).abs().amax(1)
        return float((radii > thresholds.FOCUS_RADIUS).double().mean()) > _FAR_SHARE

    @cached_property
    def whole(self) -> Emulator | None:
        """An emulator of every number of the data, if they are not too many."""
        fitted = self.over_the_prior.fitted
        table, emulator = fitted.training_set.rows, fitted.emulator
        return views.whole_emulator(self.problem, table, self.findings, emulator, self.seed)

    @cached_property
    def surrogate(self) -> Emulator:
        """A quick emulator that draws all the data, for the annealing that shows their energies."""
        generator = torch.Generator().manual_seed(self.seed)
        with seeded(), torch.inference_mode(False):
            rows, space = self.fitted.training_set.rows, self.problem.prior.space
            return views.surrogate(rows, self.problem.data_o, space, generator)

    @cached_property
    def gaps(self) -> str:
        """What to say if a part of the prior has no rows."""
        rows = self.fitted.training_set.rows
        if (rows.origin == PRIOR).any() or not (
            share := uncovered(rows.free, self.problem.prior.draws)
        ):
            return ""
        return (
            f"{UNCOVERED} {share:.0%} of the prior, so any mode there is missed. Append "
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
        statistics = self.findings.statistics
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
        data, statistics = self.problem.data(x.to(self.problem.device)), self.findings.statistics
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
        if self.findings.statistics.weights or not isinstance(emulator.view, ColumnView):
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


def trials_to_train_for(setup: Setup, observation: Observation) -> int:
    """Return the number of trials for which the emulator of this observation is chosen.

    A flaw too faint to show in one trial adds up over many, so a run judges its designs by the
    number of its trials. Here similar numbers share an emulator. Large trials, and those that the
    user's learner summarises, use the emulator of one trial, which alone can learn statistics.
    """
    is_small = observation.x.numel() <= thresholds.MOST_MIXED_COLUMNS * observation.trials
    if not is_small or observation.padded or isinstance(setup.settings.statistics, Learner):
        return 1
    return max(usual for least, usual in _TRIAL_CLASSES if observation.trials >= least)


def complete_row(x: Tensor) -> Tensor:
    """(1, ...): the first of the rows x that lacks nothing, or else the first."""
    return x[finite_rows(x).int().argmax()][None]
