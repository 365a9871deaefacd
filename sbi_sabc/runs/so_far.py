"""The jobs that have returned so far, in the form in which the stages take a run."""

from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.problem.appended import NO_NOISE
from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.runs.job_book import JobBook, observation_beside
from sbi_sabc.simulation.calls import Convention
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import identity, plan
from sbi_sabc.stages.opening import appended_rows
from sbi_sabc.stages.state import RunInfo, Started
from sbi_sabc.stages.survey import usable_draws
from sbi_sabc.stages.weighing import within_capacity
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.statistics.ordering import ranks

_FALSE_ALARM = 1e-3  # the chance that jobs which were lost at random seem to differ in their θ


def fewest_valid(setup: Setup) -> int:
    """Return how many valid simulations from the prior a run needs before it can learn."""
    return max(MIN_ROWS, plan.fewest_particles(len(setup.prior.space.discrete)))


@dataclass(frozen=True)
class SoFar:
    """A run that is turned by hand, at one moment.

    Attributes:
        book: Its jobs.
        problem: The inference problem.
        info: It counts the jobs that have returned as spent, and those asked for as the budget.
        table: The appended rows and then the returned jobs, without offsets.
        told: (m,). The ids of those jobs.
        lacks_twins: Whether the noise is known, and no θ has yet returned twice.
    """

    book: JobBook
    problem: Problem
    info: RunInfo
    table: Table
    told: Tensor
    lacks_twins: bool

    @property
    def first_draws(self) -> int:
        return int((self.table.origin == PRIOR).sum())

    @property
    def num_valid(self) -> int:
        return int((~self.table.failed).sum())

    @property
    def can_aim(self) -> bool:
        return int(usable_draws(self.table, self.problem).sum()) >= fewest_valid(self.problem.setup)

    def within(self, state: Started) -> Started:
        """Return what an earlier state has learned, with the rows and the counts of this moment.

        A round counts only the draws behind its returned jobs. So weights come out as if the other
        jobs had never been asked for.
        """
        jobs, rounds = self.book.jobs, []
        origin, tries = jobs.rows.origin[self.told], jobs.tries[self.told]
        for number, each in enumerate(state.findings.rounds, 1):
            from_proposal, from_prior = tries[origin == number].sum(0).tolist()
            rounds.append(replace(each, from_proposal=from_proposal, from_prior=from_prior))
        findings = replace(state.findings, first_draws=self.first_draws, rounds=rounds)
        table = self.problem.measured(self.table, findings.statistics)
        return Started(
            self.info, within_capacity(table, findings, self.problem.prior), state.chain, findings
        )

    def concern_for_weights(self) -> str:
        """Return a warning if the jobs that are still out differ in θ from the others, or else "".

        An emulator learns x given θ, and does not mind. Importance weights do: they would take a
        region whose jobs are slow for one of low probability. This is a rank test in each round.
        """
        rows = self.book.jobs.rows
        is_out = torch.ones_like(rows.failed).index_fill(0, self.told, False)
        sums, variance = rows.free.new_zeros(2 * rows.free.shape[1], dtype=torch.float64), 0.0
        for origin in rows.origin[is_out & (rows.origin >= PRIOR)].unique():
            out = is_out[rows.origin == origin].double()
            if out.all():
                continue
            scores = ranks(rows.free[rows.origin == origin].float()).double()
            scores = torch.cat([scores, scores.abs()], 1)
            scores = (scores - scores.mean(0)) / scores.std(0).clamp_min(1e-12)
            sums += (out - out.mean()) @ scores
            variance += float((out - out.mean()).square().sum())
        limit = stats.norm.isf(_FALSE_ALARM / (2 * len(sums))) * variance**0.5
        if float(sums.abs().max()) <= limit:
            return ""
        return (
            f"The {int(is_out.sum()):,} jobs that have not returned have other parameters than the "
            "rest, so the posterior may give their region too little weight. Run them again "
            "(inference.pending), or tell NaN for those at which the model itself fails."
        )


def so_far(
    book: JobBook, setup: Setup, latest: Started | None, show_progress: bool = False, more: int = 0
) -> SoFar | None:
    """Return the run as it stands, or None if there is no simulation that shows the data's form.

    Args:
        book: The jobs.
        setup: It has the rows that the user appended, but not the told ones.
        latest: The state of the latest round, if there has been one.
        show_progress: Whether a training may show a progress bar.
        more: The number of jobs that the budget has beyond those that were asked for.
    """
    everything, outcomes = book.after(setup), book.outcomes
    if everything is None:
        return None
    has_outcomes = outcomes is not None and book.form is not None
    has_law = False
    if outcomes is not None and not isinstance(book.x, Trials):
        has_law = bool(outcomes.is_law.any() and (outcomes.is_law | outcomes.failed).all())
    convention = Convention(
        False, "batch", list(everything.x.shape[1:]), everything.layout, has_law
    )
    observation = observation_beside(book.x, setup, convention, everything.x)
    limits = replace(setup.settings.limits, num_simulations=max(1, len(book.jobs) + more))
    setup = replace(setup, settings=replace(setup.settings, limits=limits))
    observation = latest.info.observation if latest else observation
    problem = Problem(setup, observation, convention, 0, show_progress)

    generator = torch.Generator().manual_seed(book.seed)
    table, told, failed = appended_rows(problem, generator, by_hand=True), book.pending[:0], 0
    if has_outcomes:
        assert outcomes is not None
        rows = _rows(book, problem, generator)
        table, told, failed = table + rows, outcomes.ids, int(rows.failed.sum())
    is_exact = _agrees_with_twins(book) if problem.knows_noise else False
    example = problem.x_o[:1].reshape(1, *convention.shape or ()).cpu()
    concern = NO_NOISE if not has_law and everything.lacks_noise else ""
    probe = Probe(convention, table.free[:0], example, False, 0, concern)
    info = RunInfo(
        identity.identify(problem, probe),
        setup.prior.space,
        setup.settings.parameter_names,
        observation,
        book.seed,
        probe,
        [limits],
        spent=len(told),
        failed=failed,
        steps=0,
        seconds=latest.info.seconds if latest else 0.0,
        is_exact=bool(is_exact),
        parameter_labels=setup.parameter_labels,
        pending=len(book.pending),
    )
    return SoFar(book, problem, info, table, told, lacks_twins=is_exact is None)


def _rows(book: JobBook, problem: Problem, generator: torch.Generator) -> Table:
    """Return the jobs that have returned as rows of the table, without offsets."""
    outcomes = book.outcomes
    assert outcomes is not None
    asked = book.jobs.rows[outcomes.ids]
    x = book.data().reshape(len(asked), *problem.x_o.shape[1:]).to(problem.device)
    fit = outcomes.fit if problem.knows_noise else None
    rows = problem.rows(asked.free, x, PRIOR, generator, fit)
    return replace(rows, origin=asked.origin, ticket=asked.ticket, folds=asked.folds)


def _agrees_with_twins(book: JobBook) -> bool | None:
    """Return whether repeats of a θ gave the same likelihood, or None if none has returned."""
    outcomes = book.outcomes
    assert outcomes is not None
    twin = book.jobs.twin[outcomes.ids]
    is_twin = (twin >= 0) & ~outcomes.failed
    if not is_twin.any():
        return None
    first = outcomes.log_likelihood[torch.searchsorted(outcomes.ids, twin[is_twin])]
    second = outcomes.log_likelihood[is_twin]
    return bool(first.isfinite().any()) and torch.allclose(first, second, 1e-4, 1e-3)
