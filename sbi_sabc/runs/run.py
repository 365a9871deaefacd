"""One run, from its first simulation to its last."""

import time
from dataclasses import replace

import torch
from torch import Tensor

from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.runs import anneal, finish, identity, importance, memory, observation, plan, start
from sbi_sabc.runs.checkpoint import Checkpoint
from sbi_sabc.runs.problem import Problem, Setup
from sbi_sabc.runs.progress import Progress
from sbi_sabc.runs.settings import Limits
from sbi_sabc.runs.state import State
from sbi_sabc.simulation.probe import PROBE_ROWS, probe
from sbi_sabc.simulation.seeding import nth_seed, seeded

# Each takes one step: it simulates once or fits once, and drops itself from the agenda when done.
_STAGES = {
    "prior": start.draw_from_prior,
    "start": start.begin,
    "anneal": anneal.anneal,
    "propose": importance.propose,
    "restart": importance.propose,
    "draw": importance.draw,
    "relearn": importance.relearn,
    "fit": finish.fit,
    "predict": finish.predict,
}


class Run:
    """The run for the observation `x`. Whatever interrupts it, `state` has its last whole step."""

    def __init__(self, x: Tensor, seed: int) -> None:
        self.x = x
        self.state: State | None = None
        self._seed = nth_seed(seed, int(observation.digest(x), 16))

    def complete(self, setup: Setup, limits: Limits, show_progress: bool) -> State:
        """Start, resume or extend the run, and return it finished."""
        if setup.simulator is None:
            raise ValueError(
                "This posterior was pickled without its simulator, so it knows only the "
                "observations that it had run. Build a new one for others."
            )
        path = setup.settings.checkpoint
        checkpoint = None if path is None else Checkpoint(path, observation.digest(self.x))
        with seeded():
            stored = checkpoint.load() if checkpoint else None
            if self.state is None and stored is None:
                self.state = self._begin(setup, limits)
            else:
                setup.simulator.begin_run()
            if checkpoint and stored:
                _check(stored, setup, self.x, limits, checkpoint)
                if self.state is None:
                    self.state = stored
            assert self.state
            problem = _problem(self.state, setup, show_progress)
            self.state = _on_device(self.state, problem.device)
            self._advance(problem, checkpoint)
            if _can_extend(self.state, limits):
                wider = replace(self.state, limits=[*self.state.limits, limits])
                self.state = replace(wider, agenda=plan.remainder(wider, problem))
                self._advance(problem, checkpoint)
        return self.state

    def _advance(self, problem: Problem, checkpoint: Checkpoint | None) -> None:
        assert self.state
        progress = Progress(self.state, problem.show_progress and bool(self.state.agenda))
        origin = time.perf_counter() - self.state.seconds
        try:
            while (state := self.state).agenda:
                if checkpoint:
                    checkpoint.offer(state)
                rng = Randomness.from_seed(
                    nth_seed(state.seed + 2**32, state.steps), problem.device
                )
                state = _STAGES[state.agenda[0].name](state, problem, rng)
                self.state = replace(
                    state, steps=state.steps + 1, seconds=time.perf_counter() - origin
                )
                progress.show(self.state)
        finally:
            progress.close()
            if checkpoint:
                checkpoint.offer(self.state, force=True)

    def _begin(self, setup: Setup, limits: Limits) -> State:
        assert setup.simulator
        prior, settings, appended = setup.prior, setup.settings, setup.appended
        if appended is not None:
            observation.shaped(self.x, appended.x.shape[1:])
        k = self.x.numel() if settings.statistics == "identity" and not settings.distance else 1
        memory.require_for_run(settings, len(prior.space.discrete), k, k)
        setup.simulator.begin_run()
        began, generator = time.perf_counter(), torch.Generator().manual_seed(self._seed)
        theta = prior.space.to_theta(prior.sample(PROBE_ROWS, generator))
        found = probe(setup.simulator, theta, self._seed)
        x_o, trials = observation.shaped(self.x, found.convention.shape or ())
        problem = Problem(setup, x_o, trials, found.convention, self._seed + 2**33)
        problem.checked_names()
        width = problem.data_o.numel()
        k = width if problem.fixed and not problem.distance else k
        memory.require_for_run(settings, len(prior.space.discrete), width, k)
        draws = start.appended_draws(problem, generator)
        fits = setup.network is not None and trials == 1
        return State(
            identity.identify(problem, found),
            prior.space,
            settings.parameter_names,
            x_o,
            trials,
            self._seed,
            found,
            [limits],
            plan.opening(problem, limits, found.simulations, len(draws.free) if draws else 0),
            found.simulations,
            seconds=time.perf_counter() - began,
            draws=draws,
            pretrained=start.weights_of(setup.network) if setup.network and fits else None,
        )


def _problem(state: State, setup: Setup, show_progress: bool = False) -> Problem:
    convention, seed = state.probe.convention, state.seed + 2**33
    return Problem(setup, state.x_o, state.trials, convention, seed, show_progress)


def _check(stored: State, setup: Setup, x: Tensor, limits: Limits, checkpoint: Checkpoint) -> None:
    """Refuse a checkpoint that this request would overwrite with another problem's run."""
    budget, remedy = stored.limits[0].num_simulations, "Choose another path"
    if observation.digest(stored.x_o) != observation.digest(x):
        other, remedy = "another observation", "Give a folder to keep a file for each observation"
    elif stored.space != setup.prior.space:
        other = "another prior"
    elif stored.agenda and limits.num_simulations < budget:
        other, remedy = f"num_simulations={budget}", "Ask for at least as many"
    elif not (other := identity.difference(stored, _problem(stored, setup)) or ""):
        return
    raise ValueError(
        f"The checkpoint {checkpoint.path} belongs to a run with {other}. {remedy}, or delete the "
        "file to start afresh."
    )


def _can_extend(state: State, limits: Limits) -> bool:
    """Whether `limits` are wider than all before, and leave room for a worthwhile step."""
    room = limits.num_simulations - state.spent >= 50 * state.trials
    room &= state.seconds < limits.max_time
    room &= state.sweeps < limits.max_sweeps
    return room and all(limits.exceeds(old) for old in state.limits)


def _on_device(state: State, device: str) -> State:
    if state.annealing is None or state.annealing.population.theta.device == torch.device(device):
        return state
    return replace(state, annealing=state.annealing.to(device))
