"""One observation's result without a simulator: the last two stages of a run, on appended rows."""

import time
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from sbi_sabc.amortised.model import AmortisedEmulator
from sbi_sabc.annealing.moves import Randomness
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import Emulator
from sbi_sabc.problem.appended import NO_NOISE
from sbi_sabc.problem.observation import Observation
from sbi_sabc.problem.problem import Problem
from sbi_sabc.sampling.starts import Start
from sbi_sabc.simulation.probe import Probe
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.stages import identity, sequence
from sbi_sabc.stages.answers import ObservedEmulator
from sbi_sabc.stages.emulators import SMALLEST_SHARE_OF_DRAWS, share_of_draws
from sbi_sabc.stages.state import Checking, Concluding, Finished, RunInfo
from sbi_sabc.statistics.learners import MIN_ROWS

# An emulator of fewer rows errs by far more than the draws from its posterior, so they are fewer.
_MANY_ROWS = 30_000


@dataclass
class _TrainedEmulators:
    """The emulators of the appended rows, for the observed trials x (T, ...)."""

    trained: AmortisedEmulator
    x: Tensor
    _whole: ObservedEmulator | None = field(default=None, init=False)

    def final(self, left_out: Tensor | None, generator: torch.Generator) -> ObservedEmulator:
        if left_out is not None:
            return self._observed(self.trained.without(left_out, generator), generator)
        self._whole = self._whole or self._observed(self.trained, generator)
        return self._whole

    def surrogate(self, generator: torch.Generator) -> Emulator:
        return self.trained.surrogate

    def _observed(self, trained: AmortisedEmulator, generator: torch.Generator) -> ObservedEmulator:
        """The sampler starts around the rows whose θ explain the observation best."""
        fitted, (data, offsets) = trained.fitted, trained.read(self.x)
        rows = fitted.training_set.valid
        free = rows.free[-1_000:] if fitted.emulator.is_sequential else rows.free[-20_000:]
        fits = trained.likelihood(self.x[None])(free).mean(0).nan_to_num(-torch.inf)
        best = free[fits.argsort(descending=True)[: max(MIN_ROWS, len(free) // 20)]]
        prior = trained.problem.prior
        near = rough_fit(Sample.of(prior.space.unbound(best)[0], generator), generator)
        share = min(
            share_of_draws(fitted, data), max(len(rows) / _MANY_ROWS, SMALLEST_SHARE_OF_DRAWS)
        )
        return ObservedEmulator(fitted, data, offsets, Start(prior, [defensive(near)]), share)


def result_for(trained: AmortisedEmulator, observation: Observation, seed: int) -> Finished:
    """Return the finished state for one observation."""
    began, rng = time.perf_counter(), Randomness(seed, "cpu")
    problem = Problem(trained.problem.setup, observation, trained.problem.convention, 0)
    info, table = _info(trained, problem, seed), trained.fitted.training_set.rows
    emulators = _TrainedEmulators(trained, problem.x_o)
    with seeded():
        state = sequence.step(
            Concluding(info, table, None, trained.findings), problem, rng, emulators
        )
        assert isinstance(state, Checking)
        is_far = trained.is_far(state.chain.annealing.population.theta.T)
        if is_far and problem.settings.refine and trained.over_the_prior is not trained:
            return result_for(trained.over_the_prior, observation, seed)
        state = sequence.step(state, problem, rng, emulators)
    assert isinstance(state, Finished)
    return replace(state, info=replace(state.info, seconds=time.perf_counter() - began))


def _info(trained: AmortisedEmulator, problem: Problem, seed: int) -> RunInfo:
    """Return the record of a run that spends no simulation."""
    setup, observation, rows = problem.setup, problem.observation, trained.fitted.training_set.rows
    conditions = observation.conditions
    concern = trained.concern(problem.x_o[:, : conditions.count].cpu()) if conditions else ""
    if setup.appended and setup.appended.lacks_noise:
        concern = NO_NOISE
    example = trained.problem.x_o[:1].reshape(1, *problem.convention.shape or ()).cpu()
    probe = Probe(problem.convention, rows.free[:0], example, False, 0, concern or trained.gaps)
    return RunInfo(
        identity.identify(trained.problem, probe),
        problem.prior.space,
        setup.settings.parameter_names,
        observation,
        seed,
        probe,
        [setup.settings.limits],
        spent=0,
        failed=int(rows.failed.sum()),
        steps=0,
        seconds=0.0,
        parameter_labels=setup.parameter_labels,
    )
