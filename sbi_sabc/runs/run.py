"""Starting, resuming and extending one run. Its stages are in `stages`."""

import time
from dataclasses import replace

import torch

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.problem import observation
from sbi_sabc.problem.conditions import Trials, UnderConditions
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.settings import Limits
from sbi_sabc.runs.progress import Progress
from sbi_sabc.simulation.seeding import nth_seed, seeded
from sbi_sabc.stages import identity, plan, sequence
from sbi_sabc.stages.notice import Notice
from sbi_sabc.stages.opening import SIMULATOR_STREAM, begin
from sbi_sabc.stages.state import Annealing, Finished, RunInfo, Started, State
from sbi_sabc.storage.checkpoint import Checkpoint

_STEP_STREAM = 2**32  # added to the run's seed
_SMALLEST_EXTENSION = 50  # parameter sets


class Run:
    """The run for the observation `x`. Whatever interrupts it, `state` has its last whole step."""

    def __init__(self, x: observation.Given, seed: int, state: State | None = None) -> None:
        self.x, self.seed, self.state = x, seed, state

    def complete(self, setup: Setup, limits: Limits, show_progress: bool, batch: int) -> Finished:
        """Start, resume or extend the run, and return it finished."""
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
        checkpoint = None if path is None else Checkpoint(path, observation.digest(self.x))
        with seeded(), torch.inference_mode(False):
            stored = checkpoint.load() if checkpoint else None
            if self.state or stored:
                setup.simulator.begin_run()
            if checkpoint and stored:
                setup = replace(setup, prior=setup.prior.in_space(stored.info.space) or setup.prior)
                _check(stored, setup, self.x, limits, checkpoint)
            notice = Notice(limits, batch)
            state = self.state or stored or begin(setup, self.x, self.seed, limits, notice)
            problem = _problem(state.info, setup, show_progress)
            finished = self._advance(_on_device(state, problem.device), problem, checkpoint, notice)
            if _can_extend(finished, limits):
                info = replace(finished.info, limits=[*finished.info.limits, limits])
                parts = info, finished.table, finished.chain, finished.search
                finished = self._advance(
                    Annealing(*parts, *plan.remainder(info, problem)), problem, checkpoint, notice
                )
        return finished

    def _advance(
        self, state: State, problem: Problem, checkpoint: Checkpoint | None, notice: Notice
    ) -> Finished:
        self.state = state
        progress = Progress(state, problem.show_progress and not isinstance(state, Finished))
        origin = time.perf_counter() - state.info.seconds
        try:
            while not isinstance(state, Finished):
                if checkpoint:
                    checkpoint.offer(state)
                seed = nth_seed(state.info.seed + _STEP_STREAM, state.info.steps)
                before = state.info
                state = sequence.step(state, problem, Randomness(seed, problem.device))
                steps, seconds = state.info.steps + 1, time.perf_counter() - origin
                self.state = state = replace(
                    state, info=replace(state.info, steps=steps, seconds=seconds)
                )
                notice.after_step(state.info.spent - before.spent, seconds - before.seconds)
                progress.show(state)
        finally:
            progress.close()
            if checkpoint:
                checkpoint.offer(self.state, force=True)
        return state


def _problem(info: RunInfo, setup: Setup, show_progress: bool = False) -> Problem:
    seed = info.seed + SIMULATOR_STREAM
    return Problem(setup, info.observation, info.probe.convention, seed, show_progress)


def _check(
    stored: State, setup: Setup, x: observation.Given, limits: Limits, checkpoint: Checkpoint
) -> None:
    """Refuse a checkpoint that this request would overwrite with another problem's run."""
    info = stored.info
    budget, remedy = info.limits[0].num_simulations, "Choose another path"
    if not _is_observation(info, x, setup):
        other, remedy = "another observation", "Give a folder to keep a file for each observation"
    elif info.space != setup.prior.space:
        other = "another prior"
    elif not isinstance(stored, Finished) and limits.num_simulations < budget:
        other, remedy = f"num_simulations={budget}", "Ask for at least as many"
    elif not (other := identity.difference(info, _problem(info, setup)) or ""):
        return
    raise ValueError(
        f"The checkpoint {checkpoint.path} belongs to a run with {other}. {remedy}, or delete the "
        "file to start afresh."
    )


def _is_observation(info: RunInfo, x: observation.Given, setup: Setup) -> bool:
    convention, old = info.probe.convention, info.observation
    try:
        x = observation.in_order(x, setup.x_layout(convention), setup.settings.statistic_names)
        new = observation.Observation.of(x, convention.shape or (), old.by_trial)
    except ValueError:
        return False
    return observation.digest(new.x) == observation.digest(old.x)


def _can_extend(state: Finished, limits: Limits) -> bool:
    """Whether `limits` are wider than all before, and leave room for a worthwhile step."""
    info = state.info
    room = limits.num_simulations - info.spent >= _SMALLEST_EXTENSION * info.observation.cost
    room &= info.seconds < limits.max_time
    room &= state.chain.sweeps < limits.max_sweeps
    return room and all(limits.exceeds(old) for old in info.limits)


def _on_device(state: State, device: str) -> State:
    if not isinstance(state, Started):
        return state
    annealing = state.chain.annealing
    if annealing.population.theta.device == torch.device(device):
        return state
    return replace(state, chain=replace(state.chain, annealing=annealing.to(device)))
