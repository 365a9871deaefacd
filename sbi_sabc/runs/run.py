"""Starting, resuming and extending one run. Its stages are in `stages`."""

import contextlib
import time
from dataclasses import replace
from pathlib import Path

import torch

from sbi_sabc import thresholds
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem import observation
from sbi_sabc.problem.conditions import Trials, UnderConditions
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.runs.progress import Progress
from sbi_sabc.simulation.journal import Journal
from sbi_sabc.simulation.probe import is_same_output
from sbi_sabc.simulation.seeding import nth_seed, seeded
from sbi_sabc.stages import batching, identity, plan, sequence
from sbi_sabc.stages.notice import Notice
from sbi_sabc.stages.opening import SIMULATOR_STREAM, begin
from sbi_sabc.stages.state import Annealing, Findings, Finished, RunInfo, Started, State
from sbi_sabc.storage import files
from sbi_sabc.storage.checkpoint import Checkpoint
from sbi_sabc.storage.rescue import Rescue

_STEP_STREAM = 2**32  # added to the run's seed
_SMALLEST_EXTENSION = 50  # parameter sets
_DEAR_STEP_SECONDS = 60  # of simulating, after which a step is saved at once, before any training


class Run:
    """The run for the observation `x`. Whatever interrupts it, `state` has its last whole step."""

    def __init__(self, x: observation.Given, seed: int, state: State | None = None) -> None:
        self.x, self.seed, self.state = x, seed, state
        self.coarse_digest = identity.coarse_digest(x)
        self._is_restored = state is not None  # then the simulator may have changed since
        self._journal = Journal()
        self._rescue = Rescue(self._journal)

    def complete(self, setup: Setup, limits: Limits, show_progress: bool, batch: int) -> Finished:
        """Start, resume or extend the run, and return it finished.

        Args:
            setup: The prior, the simulator and the settings.
            limits: Where the run ends. A finished run goes on if they are wider than before.
            show_progress: Whether to show a progress bar.
            batch: How many runs the notice of the cost should announce, this one included.
        """
        if setup.simulator is None:
            raise ValueError(
                "This posterior was pickled without its simulator, so it knows only the "
                "observations that it had run. For others, pass simulator= to load."
            )
        if isinstance(self.x, Trials):
            simulator = setup.simulator.of(UnderConditions(setup.simulator.function, self.x))
            setup = replace(setup, simulator=simulator)
        assert setup.simulator
        path = setup.settings.checkpoint
        checkpoint = None if path is None else Checkpoint(self._file_in(path, setup), self._journal)
        saver = checkpoint or self._rescue
        saving = checkpoint.opened() if checkpoint else self._rescue.watching(setup.simulator)
        with seeded(), torch.inference_mode(False), saving:
            stored = checkpoint.load() if checkpoint else None
            if checkpoint and (not isinstance(stored, Finished) or _can_extend(stored, limits)):
                checkpoint.require_writable()
            is_behind = self.state and stored and _has_gone_further(stored.info, self.state.info)
            own = None if is_behind else self.state
            if state := own or stored:
                setup = replace(setup, prior=setup.prior.in_space(state.info.space) or setup.prior)
                assert setup.simulator
                setup.simulator.begin_run()
                self._check(own, stored, setup, limits, checkpoint)
            if checkpoint and stored and not own:
                self._journal.restart(files.load_pending(checkpoint.path))
            notice = Notice(limits, batch, setup.settings)
            state = state or begin(setup, self.x, self.seed, limits, notice)
            problem = _problem(state.info, setup, show_progress)
            finished = self._advance(_on_device(state, problem.device), problem, saver, notice)
            if _can_extend(finished, limits):
                info = replace(finished.info, limits=[*finished.info.limits, limits])
                parts = info, finished.table, finished.chain, _findings_to_extend(finished, problem)
                finished = self._advance(
                    Annealing(*parts, *plan.remainder(info, problem)), problem, saver, notice
                )
        return finished

    def _file_in(self, path: Path, setup: Setup) -> Path:
        """Return the checkpoint's file: `path` itself, or this observation's in that folder."""
        if not path.is_dir():
            return path
        digest = observation.digest(self.x)
        for file in path.glob(f"*{digest}.sabc"):
            return file
        for file in sorted(path.glob(f"{self.coarse_digest}-*.sabc")):
            with contextlib.suppress(files.FileError):
                if identity.has_observation(files.load(file), self.x, setup):
                    return file
        return path / f"{self.coarse_digest}-{digest}.sabc"

    def _check(
        self,
        own: State | None,
        stored: State | None,
        setup: Setup,
        limits: Limits,
        checkpoint: Checkpoint | None,
    ) -> None:
        """Refuse to go on from, or to write over, the work of another problem."""
        if checkpoint and stored and not (own and _is_same_run(own.info, stored.info)):
            _check_checkpoint(stored, setup, self.x, limits, checkpoint.path)
        elif (
            own
            and self._is_restored
            and not identity.has_same_simulator(own, _problem(own.info, setup))
        ):
            raise ValueError(
                "This saved run was made with another simulator, so it cannot go on with this one. "
                "Pass the old one to load as simulator=, or start afresh with a new SABC."
            )
        self._is_restored = False

    def _advance(
        self, state: State, problem: Problem, saver: Checkpoint | Rescue, notice: Notice
    ) -> Finished:
        """Take steps until the run is finished, and offer each state to the `saver`."""
        self.state = state
        progress = Progress(state, problem.show_progress and not isinstance(state, Finished))
        origin = time.perf_counter() - state.info.seconds
        simulator = problem.setup.simulator
        assert simulator

        def after_call() -> None:
            saver.offer(state)
            progress.show(state, self._journal.num_rows)

        simulator.journal, self._journal.on_record = self._journal, after_call
        simulator.call_size = batching.call_size(state.info)
        waited = simulator.seconds
        try:
            while not isinstance(state, Finished):
                saver.offer(state, force=simulator.seconds - waited > _DEAR_STEP_SECONDS)
                waited = simulator.seconds
                seed = nth_seed(state.info.seed + _STEP_STREAM, state.info.steps)
                before = state.info
                state = sequence.step(state, problem, Randomness(seed, problem.device))
                steps, seconds = state.info.steps + 1, time.perf_counter() - origin
                self.state = state = replace(
                    state, info=replace(state.info, steps=steps, seconds=seconds)
                )
                self._journal.restart()
                notice.after_step(state.info.spent - before.spent, seconds - before.seconds)
                progress.show(state)
        finally:
            simulator.journal = simulator.call_size = self._journal.on_record = None
            progress.close()
            saver.offer(self.state, force=True)
        return state


def _problem(info: RunInfo, setup: Setup, show_progress: bool = False) -> Problem:
    seed = info.seed + SIMULATOR_STREAM
    return Problem(setup, info.observation, info.probe.convention, seed, show_progress)


def _is_same_run(one: RunInfo, other: RunInfo) -> bool:
    return one.seed == other.seed and is_same_output(one.probe.x, other.probe.x, 0)


def _has_gone_further(stored: RunInfo, own: RunInfo) -> bool:
    """Return whether another process has continued this very run in the checkpoint."""
    return _is_same_run(stored, own) and stored.steps > own.steps


def _check_checkpoint(
    stored: State, setup: Setup, x: observation.Given, limits: Limits, path: Path
) -> None:
    """Refuse a checkpoint that this request would overwrite with another problem's run."""
    info = stored.info
    budget, remedy = info.limits[0].num_simulations, "Choose another path"
    other: str | None
    if not identity.has_observation(stored, x, setup):
        other, remedy = "another observation", "Give a folder to keep a file for each observation"
    elif info.space != setup.prior.space:
        other = "another prior"
    elif not isinstance(stored, Finished) and limits.num_simulations < budget:
        other, remedy = f"num_simulations={budget}", "Ask for at least as many"
    else:
        problem, pending = _problem(info, setup), files.load_pending(path)
        other = identity.difference(info, problem)
        if other is None and not identity.has_same_simulator(stored, problem, pending):
            other = "another simulator: this one gives other data at the same parameters"
            remedy = "Give each model a path of its own"
    if other:
        raise ValueError(
            f"The checkpoint {path} belongs to a run with {other}. {remedy}, or delete the file to "
            "start afresh."
        )


def _can_extend(state: Finished, limits: Limits) -> bool:
    """Return whether `limits` are wider than all before, and leave room for a worthwhile step."""
    info = state.info
    room = limits.num_simulations - info.spent >= _SMALLEST_EXTENSION * info.observation.cost
    room &= info.seconds < limits.max_time
    room &= state.chain.sweeps < limits.max_sweeps
    return room and all(limits.exceeds(old) for old in info.limits)


def _findings_to_extend(state: Finished, problem: Problem) -> Findings:
    """Return the run's search. It goes on if the budget may have ended it too early."""
    uncertainty = state.answer.uncertainty
    is_far = uncertainty is None or uncertainty.relative_error > thresholds.SEARCH_AGAIN_ERROR
    return replace(
        state.findings, is_searching=problem.searches and is_far and state.table.has_data
    )


def _on_device(state: State, device: str) -> State:
    if not isinstance(state, Started):
        return state
    annealing = state.chain.annealing
    if annealing.population.theta.device == torch.device(device):
        return state
    return replace(state, chain=replace(state.chain, annealing=annealing.to(device)))
