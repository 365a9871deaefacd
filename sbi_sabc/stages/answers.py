"""The ways to a posterior, each with its density and its error. `decision` chooses among them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.checks.outliers import outlying_trials
from sbi_sabc.densities.approximation import Approximation, SuccessModel
from sbi_sabc.densities.sample import Sample, effective_size
from sbi_sabc.emulation.emulator import FittedEmulator, Likelihood
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.translation import TranslatedSuccess, Translation
from sbi_sabc.emulation.views import CourseView
from sbi_sabc.known_noise import posterior as law_posterior
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling import sampler
from sbi_sabc.sampling.particles import Particles
from sbi_sabc.sampling.starts import Start, with_prior
from sbi_sabc.simulation.table import Table
from sbi_sabc.stages.exact import ExactWeights
from sbi_sabc.stages.state import Answer, Chain, EmulatorChecks, Exact, Started, Weighing
from sbi_sabc.stages.weighing import Abc
from sbi_sabc.uncertainty.errors import Uncertainty, estimate
from sbi_sabc.uncertainty.halves import in_halves
from sbi_sabc.uncertainty.members import MemberPosteriors
from sbi_sabc.weighting.kernel import excess_variance, pareto_k


class ObservedEmulator(NamedTuple):
    """An emulator, and what it takes to sample its posterior for one observation.

    Attributes:
        fitted: The emulator.
        data: (T, ...), the observed trials.
        offsets: (T, k), their statistics, as the emulator's rows have them.
        start: Where the sampler begins.
        share_of_draws: Of the usual number of draws from the posterior.
        more_members: The likelihood under an emulator of other learned statistics, if any.
        translation: The map to the emulator's coordinates, if the start has another prior.
        deficit: The nats by which that prior keeps the likelihood below its usual value.
    """

    fitted: FittedEmulator
    data: Tensor
    offsets: Tensor
    start: Start
    share_of_draws: float
    more_members: Likelihood | None = None
    translation: Translation | None = None
    deficit: float = 0.0

    def beyond_reach(self, free: Tensor) -> Tensor:
        """Return the nats (n,) by which the simulations are too sparse at the start's θ (n, f).

        Outside the prior that they were made for it is zero, and `amortised.reach` warns instead.
        """
        if (translation := self.translation) is None:
            return self.fitted.training_set.beyond_reach(free)
        is_inside = translation.old.contains(translation.new.to_theta(free.double()))
        return self.fitted.training_set.beyond_reach(translation(free)) * is_inside

    def likelihood(self) -> Likelihood:
        own = self.fitted.emulator.likelihood(self.data[None], self.offsets[None])
        if (more := self.more_members) is None:
            return own
        return lambda *at: torch.cat([own(*at), more(*at)])


def by_emulator(observed: ObservedEmulator, generator: torch.Generator) -> tuple[Answer, Particles]:
    """Return the emulator's posterior given all but a few wild trials, and its particles."""
    answer, particles = _given_all_trials(observed, generator)
    fitted, data = observed.fitted, observed.data
    free = with_prior(observed.start.prior, particles.points[0])[0]
    free = observed.translation(free) if observed.translation else free
    is_wild = outlying_trials(fitted.emulator, fitted.training_set, data, free)
    if not is_wild.any():
        return answer, particles
    rest = observed._replace(data=data[~is_wild], offsets=observed.offsets[~is_wild])
    without, particles = _given_all_trials(rest, generator)
    names = [f"trial {i}" for i in is_wild.nonzero()[:, 0].tolist()]
    return replace(without, left_out=names, with_all=answer), particles


def _given_all_trials(
    observed: ObservedEmulator, generator: torch.Generator
) -> tuple[Answer, Particles]:
    fitted, prior = observed.fitted, observed.start.prior
    emulator, training_set = fitted.emulator, fitted.training_set
    cost = emulator.cost(observed.data)
    likelihood = observed.likelihood()
    target = EmulatedPosterior(
        prior, likelihood, fitted.power, training_set.device, cost=cost
    ).with_tail_penalty(training_set)
    success: Sequence[SuccessModel] = emulator.success
    if translation := observed.translation:
        likelihood = translation.likelihood(target.likelihood)
        target = replace(target, likelihood=likelihood, floor=target.floor - observed.deficit)
        success = [TranslatedSuccess(factor, translation) for factor in emulator.success]
    target = replace(target, beyond_reach=observed.beyond_reach)
    effort = target.effort_for_the_answer(observed.share_of_draws)
    pool, size, particles = sampler.draw(target, observed.start, effort, generator)

    joint = pool.sample(sampler.FEWEST_EFFECTIVE)
    members = MemberPosteriors.of(pool.log_targets, joint.weights)
    replicates = joint.weights * members.ratios(pool.log_targets)
    has_weight = joint.weights > 0
    sample = Sample(with_prior(prior, pool.points)[0], replicates.mean(0), joint.held)[has_weight]
    approximation = Approximation.fit(prior, sample, generator, success)
    factor, noise_size = (
        emulator.error_over_spread,
        max(1, min(size, effective_size(sample.weights))),
    )
    uncertainty = estimate(
        sample, replicates[:, has_weight], approximation.density, factor, noise_size
    )
    bias = members.bias_from_clipping(pool.log_targets, joint.weights, pool.points)
    uncertainty = uncertainty.with_bias(bias, 0.0)
    if isinstance(emulator.view, CourseView):  # all members share its basis, and so its error
        uncertainty = uncertainty.with_bias(emulator.view.course.error, 0.0)
    is_summarised = emulator.view.loses(observed.data)
    checks = EmulatorChecks(fitted.power, fitted.lost, fitted.mismatch, is_summarised, size)
    is_beyond = observed.beyond_reach(sample.points) > 0
    checks = replace(checks, beyond_reach=float(sample.mean(is_beyond.double())))
    answer = Answer(
        str(emulator),
        approximation,
        emulation=checks,
        emulator=emulator,
        uncertainty=_with_shared_widening(uncertainty, fitted.power),
    )
    return answer, particles


def _with_shared_widening(uncertainty: Uncertainty, power: float) -> Uncertainty:
    """Return the errors with what widens all members alike, such as a `power` below one."""
    relative_errors = (uncertainty.error / uncertainty.sd).nan_to_num(0)
    fixed = math.hypot(thresholds.LEAST_WIDENING, 1 - math.sqrt(power))
    widening = (thresholds.SHARED_WIDENING * relative_errors).square().add(fixed**2).sqrt()
    return uncertainty.with_bias(0.0, widening)


def by_exact_weights(exact: ExactWeights, prior: Prior, generator: torch.Generator) -> Answer:
    """Return the posterior of the rows with the weights prior × likelihood / proposal."""
    sample = exact.pool.sample()
    answer = _by_weighted_rows(sample, exact.rows.folds, prior, generator)
    return replace(
        answer,
        adjustment="none (the noise is known, so the weights are exact)",
        exact=Exact(exact.pool.log_mass, exact.pool.size, pareto_k(sample.weights)),
    )


def by_emulated_law(rows: Table, start: Start, generator: torch.Generator) -> Answer:
    """Return the posterior under an emulator of the law that these distinct rows have given."""
    drawn = law_posterior.draw(rows, start, generator)
    approximation = Approximation.fit(start.prior, drawn.sample, generator)
    uncertainty = estimate(drawn.sample, drawn.replicates, approximation.density, size=drawn.size)
    shape = pareto_k(drawn.sample.weights)
    return Answer(
        "an emulator of the law's parameters, as the noise is known",
        approximation,
        exact=Exact(drawn.log_evidence, drawn.size, shape, drawn.miss, drawn.evidence_error),
        uncertainty=_with_shared_widening(uncertainty, 1.0),
    )


def by_kernel_abc(abc: Abc, reason: str, prior: Prior, generator: torch.Generator) -> Answer:
    """Return ABC's posterior. The `reason` says why no emulator answers."""
    answer, weighing = (
        _by_weighted_rows(abc.sample, abc.rows.folds, prior, generator),
        weighing_of(abc),
    )
    assert answer.uncertainty
    # The tolerance widens the posterior, and lets the prior pull it as much further.
    widening = 1 - math.sqrt(1 - min(max(weighing.excess_variance, 0), 1))
    uncertainty = answer.uncertainty.with_bias(widening, widening)
    return replace(
        answer, adjustment=f"none ({reason})", weighing=weighing, uncertainty=uncertainty
    )


def _by_weighted_rows(
    sample: Sample, folds: Tensor, prior: Prior, generator: torch.Generator
) -> Answer:
    approximation = Approximation.fit(prior, sample, generator)
    uncertainty = estimate(sample, sample.weights * in_halves(folds), approximation.density)
    return Answer("", approximation, uncertainty=uncertainty)


def weighing_of(abc: Abc) -> Weighing:
    """Return what a result keeps of ABC's weights, for its evidence and its report."""
    log_weights = abc.weights.new_full((len(abc.is_used),), -math.inf)
    log_weights[abc.is_used] = abc.pool.log_weights
    excess = excess_variance(abc.rows, abc.kernel, abc.weights)
    size = effective_size(abc.weights)
    return Weighing(abc.kernel, log_weights, abc.tried, size, pareto_k(abc.weights), excess)


def density_of_particles(chain: Chain, prior: Prior, seed: int) -> Approximation:
    """Return a density that is fitted to an annealing's particles."""
    generator = torch.Generator().manual_seed(seed)
    sample = Sample.of(chain.annealing.population.theta.T, generator)
    return Approximation.fit(prior, sample, generator)


def approximation(state: Started, answer: Answer, prior: Prior | None) -> Approximation:
    """Return the answer's density.

    The paper's algorithm answers with its particles, so their density is fitted only on first use.
    """
    if answer.approximation is not None:
        return answer.approximation
    assert prior, "a stored run has its density"
    fitted = density_of_particles(state.chain, prior, state.info.seed)
    object.__setattr__(answer, "approximation", fitted)
    return fitted
