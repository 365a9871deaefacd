"""A run whose loop the user turns: `ask` aims and draws, and `tell` brings the simulations.

It takes the steps of `stages.sequence`, as any run does. Its table is put together anew for each
step from the jobs that have returned, so a job that is still out counts for nothing.
"""

import math
import time
from dataclasses import dataclass, field, replace

import pandas as pd
import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.notices import warn
from sbi_sabc.problem.conditions import Trials
from sbi_sabc.problem.jobs import Jobs
from sbi_sabc.problem.observation import Given, digest
from sbi_sabc.problem.problem import Setup
from sbi_sabc.runs.job_book import JobBook
from sbi_sabc.runs.so_far import SoFar, fewest_valid, so_far
from sbi_sabc.simulation.seeding import nth_seed, seeded
from sbi_sabc.simulation.table import PRIOR, PROBE, Table
from sbi_sabc.stages import identity, sequence
from sbi_sabc.stages.answers import ObservedEmulator
from sbi_sabc.stages.draws import proposed
from sbi_sabc.stages.emulators import RunEmulators
from sbi_sabc.stages.state import (
    Aiming,
    Concluding,
    Drawing,
    Finished,
    Goal,
    Preparing,
    Started,
    State,
)
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.storage.snapshots import SavedHandRun, SavedJobs
from sbi_sabc.uncertainty.halves import HALVES
from sbi_sabc.weighting.pool import Round

_ASK_STREAM, _ANSWER_STREAM = 2**35, 2**36  # added to the run's seed
# A new proposal is fitted once the returned jobs have grown by this share, and by so many.
_GROWTH, _FEWEST_NEW = 0.05, 10
# The stages need a budget, of which the search gets a share, and nobody has named one. So the run
# plans for so many jobs, or for so many batches like the latest if that is more.
_PLANNED_JOBS, _PLANNED_BATCHES = 10_000, 5
_PLANNED_ROUNDS = _PLANNED_BATCHES - 1  # over which the proposals for single trials narrow
_FEWEST_DRAWS = 200  # of which a small batch is a random part, so that it has the usual shares
_TWINS = 3  # jobs that repeat a θ, to find hidden randomness behind a distribution
_TWIN_GAP = 10  # other jobs that go with each of them


class HandRun:
    """The run behind `SABC.ask` and `SABC.tell`. Its methods take a setup without the told rows.

    Attributes:
        book: The jobs and their outcomes.
    """

    def __init__(self, saved: SavedHandRun) -> None:
        self.book = JobBook(saved.book)
        self._round, self._told_at_aim = saved.latest_round, saved.told_at_aim

    @classmethod
    def begun(cls, x: Given, seed: int, setup: Setup) -> "HandRun":
        """Return the run for the observation `x`, with no job yet."""
        none = _jobs(setup.prior.draws[:0], PRIOR, x, torch.Generator())
        return cls(SavedHandRun(SavedJobs(x, seed, none, None, None), None, 0))

    def saved(self) -> SavedHandRun:
        return SavedHandRun(self.book.saved(), self._round, self._told_at_aim)

    def is_for(self, x: Given, setup: Setup) -> bool:
        """Return whether `x` is this run's observation, in whatever container and precision."""
        own = self.book.x
        if isinstance(x, Trials) != isinstance(own, Trials):
            return False
        if digest(x) == digest(own):
            return True
        if identity.coarse_digest(x) != identity.coarse_digest(own):
            return False
        now = so_far(self.book, setup, self._round)
        return now is None or identity.has_observation(State(now.info, now.table), x, setup)

    def ask(self, n: int, setup: Setup, show_progress: bool) -> pd.DataFrame:
        """Return n new jobs. They come from the prior until enough have returned to aim by."""
        book, latest, told_at_aim = self.book, self._round, self._told_at_aim
        rng = Randomness(nth_seed(book.seed + _ASK_STREAM, len(book.jobs)), setup.settings.device)
        more = max(n, MIN_ROWS, max(_PLANNED_JOBS, _PLANNED_BATCHES * n) - len(book.jobs))
        with seeded():
            now = so_far(book, setup, latest, show_progress, more) if self._has_news() else None
            if now and now.can_aim:
                latest, told_at_aim = self._aimed(now, n, rng), book.num_told
            if latest is None:
                new = _jobs(setup.prior.sample(n, rng.cpu), PRIOR, book.x, rng.cpu)
            else:
                new = self._drawn(latest, n, setup, rng.cpu)
            if now and now.lacks_twins and (book.jobs.twin[-_TWIN_GAP:] < 0).all():
                new = self._with_twins(new)
        jobs = book.jobs + new
        table = book.frame(jobs, torch.arange(len(book.jobs), len(jobs), device="cpu"), setup)
        book.jobs, self._round, self._told_at_aim = jobs, latest, told_at_aim
        return table

    def _has_news(self) -> bool:
        """Return whether enough jobs have returned since the last proposal to fit a new one."""
        if self._round is None:
            return True
        findings, fewest = self._round.findings, _FEWEST_NEW
        if findings.search_proposal and findings.is_searching:
            # A smaller step would gain little, and so end the search.
            fewest = thresholds.SMALLEST_SEARCH_STEP
        return self.book.num_told - self._told_at_aim >= max(fewest, _GROWTH * self._told_at_aim)

    def _started(self, now: SoFar, rng: Randomness) -> Started:
        """Return the run as far as its statistics and its rounds go, with the returned jobs."""
        state: State | None = self._round
        if state is None:
            state = Preparing(now.info, now.table, now.first_draws)
            while not isinstance(state, Started):
                state = sequence.step(state, now.problem, rng)
        assert isinstance(state, Started)
        return now.within(state)

    def _aimed(self, now: SoFar, n: int, rng: Randomness) -> Drawing:
        """Return the state of a new round of n jobs, without its table."""
        began = time.perf_counter()
        if now.info.probe.concern:
            warn(now.info.probe.concern)
        # Until repeated jobs have shown otherwise, a distribution is taken to depend on θ alone.
        # That can spoil a proposal, but no answer.
        now = replace(now, info=replace(now.info, is_exact=now.info.is_exact or now.lacks_twins))
        started = self._started(now, rng)
        done = int(self.book.jobs.rows.origin.max().clamp_min(0)) if len(self.book.jobs) else 0
        end = Goal(now.info.spent + max(1, _PLANNED_ROUNDS - done) * max(n, MIN_ROWS), math.inf)
        aiming = Aiming(started.info, started.table, started.chain, started.findings, [end])
        state = sequence.step(aiming, now.problem, rng)
        assert isinstance(state, Drawing)
        info = replace(state.info, seconds=state.info.seconds + time.perf_counter() - began)
        return replace(state, info=info, table=state.table.emptied())

    def _drawn(self, state: Drawing, n: int, setup: Setup, generator: torch.Generator) -> Jobs:
        """Return n jobs of the latest round, in a random order. So any first few are a fair draw.

        A round may repeat each θ, so that its trials can be held out as a set.
        """
        repeats, origin = state.repeats, len(state.findings.rounds)
        sets, empty = -(-n // repeats), Round(state.findings.rounds[-1].proposal)
        free, tried = proposed(
            empty, max(sets, _FEWEST_DRAWS), repeats == 1, setup.prior, generator
        )
        tries = torch.tensor([tried.from_proposal, tried.from_prior], device="cpu").double()
        tries = tries / max(1, len(free))
        free = free[torch.randperm(len(free), generator=generator, device="cpu")]
        jobs = _jobs(free[:sets].repeat_interleave(repeats, 0)[:n], origin, self.book.x, generator)
        rows = jobs.rows
        if repeats > 1:
            turn = torch.arange(len(rows), device="cpu") // repeats
            rows = replace(rows, ticket=rows.ticket[turn * repeats], folds=turn % HALVES)
        return replace(jobs, rows=rows, tries=tries.expand(len(rows), 2))

    def _with_twins(self, new: Jobs) -> Jobs:
        """Return the jobs with the last few replaced by repeats of the best that have returned."""
        outcomes = self.book.outcomes
        assert outcomes is not None
        fits = outcomes.log_likelihood.nan_to_num(-math.inf).where(~outcomes.failed, -math.inf)
        count = min(_TWINS, math.ceil(len(new) / _TWIN_GAP))
        ids = outcomes.ids[fits.argsort(descending=True, stable=True)[:count]]
        old, last = self.book.jobs, slice(len(new) - len(ids), None)
        twins = old.rows[ids]
        rows = new.rows[: last.start] + replace(twins, origin=torch.full_like(twins.origin, PROBE))
        trial, twin = new.trial.clone(), new.twin.clone()
        trial[last], twin[last] = old.trial[ids], ids
        return Jobs(rows, new.tries, trial, twin)

    def answer(self, setup: Setup, show_progress: bool) -> Finished:
        """Return the run as if it ended now. That changes nothing in the jobs that follow."""
        began, book = time.perf_counter(), self.book
        seed = nth_seed(book.seed + _ANSWER_STREAM, book.num_told)
        rng = Randomness(seed, setup.settings.device)
        with seeded():
            now = so_far(book, setup, self._round, show_progress)
            if now is None or not now.can_aim or now.num_valid < fewest_valid(setup):
                raise ValueError(
                    f"A posterior needs {fewest_valid(setup)} simulations from the prior that are "
                    f"free of NaN and infinity, and there are {now.num_valid if now else 0}. Of "
                    f"{len(book.jobs):,} jobs, {len(book.pending):,} have not returned. Tell more, "
                    "or ask for more."
                )
            started = self._started(now, rng)
            concluding = Concluding(started.info, started.table, started.chain, started.findings)
            emulators = _KeptEmulators(RunEmulators(concluding, now.problem))
            state: State = concluding
            while not isinstance(state, Finished):
                state = sequence.step(state, now.problem, rng, emulators)
        info = replace(state.info, seconds=state.info.seconds + time.perf_counter() - began)
        if (state.answer.exact or not state.answer.emulation) and not info.probe.concern:
            info = replace(info, probe=replace(info.probe, concern=now.concern_for_weights()))
        return replace(state, info=info)


def _jobs(free: Tensor, origin: int, x: Given, generator: torch.Generator) -> Jobs:
    """Return a job for each θ (n, f). Each gets the conditions of a random observed trial."""
    n, no_data = len(free), free[:, :0]
    trials = len(x.observed) if isinstance(x, Trials) else 1
    trial = torch.randint(trials, (n,), generator=generator, device="cpu")
    rows = Table.of(free, no_data, no_data, origin, generator)
    tries = torch.tensor([0.0, 1.0], dtype=torch.float64, device="cpu").repeat(n, 1)
    return Jobs(rows, tries, trial, torch.full_like(trial, -1))


@dataclass
class _KeptEmulators:
    """A run's emulators. That of all the data is kept, as it also stands in for the simulator."""

    own: RunEmulators
    _whole: ObservedEmulator | None = field(default=None, init=False)

    def final(self, left_out: Tensor | None, generator: torch.Generator) -> ObservedEmulator:
        if left_out is not None:
            return self.own.final(left_out, generator)
        self._whole = self._whole or self.own.final(None, generator)
        return self._whole

    def surrogate(self, generator: torch.Generator) -> Emulator:
        return self.own.surrogate(generator)
