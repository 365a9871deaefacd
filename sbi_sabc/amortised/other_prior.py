"""A finished run's posterior under another prior, which costs no simulation.

It is the likelihood of the run's emulator times that prior. To fix a parameter is to take a prior
that holds it constant.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.amortised.model import UNCOVERED
from sbi_sabc.amortised.reach import Reach
from sbi_sabc.annealing.sweep import Rules
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.emulation.emulator import FittedEmulator
from sbi_sabc.emulation.translation import Translation
from sbi_sabc.emulation.views import StatisticView
from sbi_sabc.priors.prior import Prior
from sbi_sabc.priors.space import Space
from sbi_sabc.problem.problem import Problem, Setup
from sbi_sabc.problem.settings import Settings
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.sampling.starts import Start
from sbi_sabc.sampling.weights import finite
from sbi_sabc.simulation.seeding import seeded
from sbi_sabc.stages import answers, robust, views
from sbi_sabc.stages.anneal import chain_of
from sbi_sabc.stages.answers import ObservedEmulator
from sbi_sabc.stages.emulators import RunEmulators, share_of_draws
from sbi_sabc.stages.state import Answer, Checking, Finished, Reuse
from sbi_sabc.statistics.scaling import some
from sbi_sabc.statistics.training import Training

_CANDIDATES = 1_000  # from the run's last round, and as many from the new prior
_BEST = 100  # of those, around which the sampler starts
_DRAWS = 1_000  # from the new posterior, for its checks
_STORED_STATISTICS = 1_000  # observed ones, that a run's identity holds


class _SpaceAlone(Prior):
    """Stands for the run's own prior, of which a likelihood needs only the coordinates."""

    def __init__(self, space: Space) -> None:
        self.space = space


class RunLikelihood:
    """The likelihood of a finished run's observation, as its simulations teach it.

    If no emulator has answered the run, one is trained on its table at the first use.

    Args:
        state: The finished run.
        settings: Its settings. Without them, those in the state have to serve.
    """

    def __init__(self, state: Finished, settings: Settings | None) -> None:
        if not has_simulations(state):
            raise ValueError(
                "This result holds no simulations to learn from: they were dropped to save memory, "
                "or it comes from an older file. Run it again under the prior that you want."
            )
        info = state.info
        setup = Setup(_SpaceAlone(info.space), None, settings or _stored_settings(state))
        self._state = state
        self._problem = Problem(setup, info.observation, info.probe.convention, 0)

    def times(self, prior: Prior, space: Space | None = None) -> Finished:
        """Return the run with its posterior under this prior.

        Args:
            prior: The new prior, of the same parameters.
            space: That of the joint prior, if `prior` is a conditional one.
        """
        state, old = self._state, self._state.answer
        generator = torch.Generator().manual_seed(state.info.seed)
        with seeded(0), torch.inference_mode(False):
            observed = _under(prior, self._emulator, generator)
            answer, particles = self._answer(observed, generator)
            if old.with_all and not answer.left_out and state.info.observation.trials == 1:
                whole = _under(prior, self._emulator_of(old.with_all), generator)
                with_all = self._answer(whole, generator)[0]
                answer = replace(answer, left_out=old.left_out, with_all=with_all)
            assert answer.approximation and observed.translation
            free = answer.approximation.sample_free(_DRAWS, prior, generator)
            predictive = self._predictive(answer, observed.translation(free), generator)

        info = state.info
        reach = Reach(observed.fitted.training_set, observed.translation, not info.spent)
        # What the rows lack of the old prior is of no account under the new one.
        concern = "" if info.probe.concern.startswith(UNCOVERED) else info.probe.concern
        # No prior has this density, so no run can take the saved result for its checkpoint.
        identity = replace(
            info.identity,
            settings=info.identity.settings | {"refine": True},
            log_prior=info.identity.log_prior[:0],
        )
        info = replace(
            info,
            identity=identity,
            limits=[replace(limits, precision=None) for limits in info.limits],
            errors=[],
            probe=replace(info.probe, concern=concern),
        )
        return replace(
            state,
            info=info,
            answer=answer,
            predictive=predictive,
            observed=None,
            energies=chain_of(particles, prior, info.spent),
            surrogate=None,
            prior_sd=prior.sd,
            reuse=Reuse(space or prior.space, reach.of_posterior(free) or reach.of_prior(prior)),
        )

    @cached_property
    def _emulator(self) -> ObservedEmulator:
        return self._emulator_of(self._state.answer)

    def _emulator_of(self, answer: Answer) -> ObservedEmulator:
        """Return the emulator behind this answer, or a new one if it has none."""
        state, problem = self._state, self._problem
        emulator, checks = answer.emulator, answer.emulation
        if emulator is None or checks is None:
            # The run's time limit is spent, and must not cut this training short.
            limits = [replace(each, max_time=math.inf) for each in state.info.limits]
            info = replace(state.info, limits=limits)
            run = Checking(info, state.table, state.chain, state.findings, answer)
            return RunEmulators(run, problem).final(None, torch.Generator().manual_seed(info.seed))
        training_set = views.training_set_of(problem, state.table, state.findings)
        fitted = FittedEmulator(
            emulator, training_set, math.nan, checks.power, checks.lost, checks.mismatch
        )
        data, offsets = training_set.data, training_set.offsets
        if isinstance(emulator.view, StatisticView):
            offsets = self._observed_offsets()
        return ObservedEmulator(
            fitted, data, offsets, Start(problem.prior), share_of_draws(fitted, data)
        )

    def _observed_offsets(self) -> Tensor:
        """Return the observation's statistics (T, k), measured as the table's are.

        Appended rows are measured from one of themselves, and not from the observation.
        """
        table, statistics = self._state.table, self._state.findings.statistics
        row = table[(~table.failed).nonzero()[:1, 0]]
        data = torch.cat([self._problem.data_o.cpu().nan_to_num(0).to(row.data), row.data])
        gaps = self._problem.differences(data, statistics).T.cpu()
        gaps = gaps / statistics.units if statistics.rescales else gaps
        return (gaps[:-1] - gaps[-1] + row.offsets).float()

    def _answer(
        self, observed: ObservedEmulator, generator: torch.Generator
    ) -> tuple[Answer, Particles]:
        """Return the emulator's answer, with the flaws that the run's simulations have shown."""
        answer, particles = answers.by_emulator(observed, generator)
        assert answer.emulation
        if old := self._state.answer.emulation:
            emulation = replace(answer.emulation, unexplained=old.unexplained)
            answer = replace(answer, emulation=emulation)
        note = "It is the run's likelihood times another prior, and has cost no new simulation."
        return replace(answer, notes=[note]), particles

    def _predictive(self, answer: Answer, free: Tensor, generator: torch.Generator) -> Predictive:
        """Return the emulator's predictions at the new posterior's draws `free` (n, f).

        The run's own predictions stay if they show a misfit, or if the emulator cannot draw data.
        """
        old = self._state.predictive
        if old.misfit.names or answer.left_out or not robust.can_leave_out(self._problem, old):
            return old
        return robust.predicted(answer.emulator, free, old, generator) or old


def has_simulations(state: Finished) -> bool:
    """Return whether a run has kept the simulations that an emulator learns from."""
    return len(state.table) > 0 and state.table.has_data


def _under(
    prior: Prior, observed: ObservedEmulator, generator: torch.Generator
) -> ObservedEmulator:
    """Return the emulator made ready for this prior.

    The sampler starts around the best of some candidates. Those are draws from the prior, and the
    θ of the last round, moved into the prior's support.
    """
    training_set, space = observed.fitted.training_set, prior.space
    translation = Translation.to(observed.fitted.emulator, training_set, space)
    usual = some(training_set.valid.free[training_set.focus], _CANDIDATES)
    moved = space.to_free(training_set.space.to_theta(usual.double()), generator)
    candidates = torch.cat([space.clamp(moved), prior.sample(_CANDIDATES, generator)])
    candidates = candidates[space.unbound(candidates)[0].isfinite().all(1)]

    likelihood, device = observed.likelihood(), training_set.device
    fits = finite(likelihood(translation(candidates).to(device))).mean(0).cpu()
    y, log_slope = space.unbound(candidates)
    best = finite(fits + prior.log_prob(candidates) - log_slope).topk(_BEST).indices
    near = defensive(rough_fit(Sample.of(y[best], generator), generator))
    deficit = finite(likelihood(usual.to(device))).mean(0).median().cpu() - fits[best].median()
    return observed._replace(
        start=Start(prior, [near]), translation=translation, deficit=max(0.0, float(deficit))
    )


def _stored_settings(state: Finished) -> Settings:
    """Return settings that read the observation as the run did, for a result from a file."""
    info, stored = state.info, state.info.identity.settings
    statistics: str | Callable = stored["statistics"]
    shape = state.table.data.shape[1:]
    if statistics == "fixed" and info.observation.trials == 1:
        values = info.identity.statistics if info.spent else state.predictive.observed
        if shape.numel() <= min(len(values), _STORED_STATISTICS):
            observed = values[: shape.numel()].view(shape).to(state.table.data)

            def statistics(x: Tensor) -> Tensor:
                return observed.expand(len(x), *shape)

    is_known = callable(statistics) or statistics in ("auto", "identity")
    if not is_known or stored["distance"] != "default":
        raise ValueError(
            "This needs the run's statistics= or distance=, which a saved result does not hold. "
            "Save the posterior instead, and take the result from that."
        )
    return Settings(
        info.limits[-1],
        num_particles=None,
        rules=Rules(),
        statistics=statistics,
        distance=None,
        refine=True,
        adjust=True,
        training=Training(),
        seed=None,
        device="cpu",
        checkpoint=None,
        parameter_names=info.parameter_names,
        statistic_names=None,
    )
