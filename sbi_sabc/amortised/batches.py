"""Many observations as one batch of targets for the sampler.

The posterior of each is the one that it has alone: the mean of the members' posteriors. The batch
spends less effort on it, and finds the observations that need a closer look.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_sabc.amortised.model import AmortisedEmulator
from sbi_sabc.amortised.reach import Reach
from sbi_sabc.checks.misfit import Predictive
from sbi_sabc.emulation.emulator import Likelihood
from sbi_sabc.emulation.target import EmulatedPosterior
from sbi_sabc.emulation.translation import Translation
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling.particles import Particles, temper
from sbi_sabc.sampling.starts import with_prior
from sbi_sabc.sampling.weights import finite
from sbi_sabc.simulation.seeding import on_device, seeded
from sbi_sabc.stages import robust
from sbi_sabc.uncertainty.members import MemberPosteriors

_PARTICLES = 2**16  # of all observations together, at a time
_FEWEST_PARTICLES = 32
_UNGUIDED_PARTICLES, _UNGUIDED_SWEEPS = 200, 3  # at least, if they all start from the prior
_FROM_PRIOR = 8  # every so many starting points, in case the guide misses a mode
_SCREENING_DRAWS = 32  # of the emulator for each observation
_REACH_NATS = 5.0  # below the log likelihood of the worst-fitted appended row


@dataclass(frozen=True)
class Batch:
    """The posteriors of B observations.

    Attributes:
        free: (B, n, f), draws in free coordinates.
        log_normalisers: (B,), the integrals of prior × the members' geometric mean.
        members: The constants of each member's own posterior.
        errors: (B,), the largest standard error of a mean, in posterior sds.
    """

    free: Tensor
    log_normalisers: Tensor
    members: MemberPosteriors
    errors: Tensor


@dataclass(frozen=True)
class Posteriors:
    """An emulator and a prior, which need not be the one that it was trained under."""

    trained: AmortisedEmulator
    prior: Prior

    @cached_property
    def translation(self) -> Translation | None:
        """The map from the prior's coordinates to the emulator's, if it is another prior."""
        if self.prior is self.trained.problem.prior:
            return None
        fitted = self.trained.fitted
        return Translation.to(fitted.emulator, fitted.training_set, self.prior.space)

    @cached_property
    def reach(self) -> Reach | None:
        """What the appended rows cover of the prior, if it is another one."""
        training_set = self.trained.fitted.training_set
        return Reach(training_set, self.translation, True) if self.translation else None

    def likelihood(self, x: Tensor) -> Likelihood:
        """Return the likelihood of the observations x (B, ...), in the prior's coordinates."""
        likelihood = self.trained.likelihood(x[:, None])
        return self.translation.likelihood(likelihood) if self.translation else likelihood

    def gaps(self) -> str:
        """Return a warning if a part of the prior has no rows, or ""."""
        return self.reach.of_prior(self.prior) if self.reach else self.trained.gaps


def anneal_batch(
    posteriors: Posteriors, x: Tensor, count: int, generator: torch.Generator
) -> Batch:
    """Return `count` draws for each of the complete observations x (B, ...)."""
    size = max(count, _FEWEST_PARTICLES, 6 * len(posteriors.prior.space.discrete))
    size = max(size, _UNGUIDED_PARTICLES) if posteriors.translation else size
    at_a_time = max(1, min(_PARTICLES, 2**24 // x[0].numel()) // size)
    with seeded():
        parts = [_annealed(posteriors, part, size, count, generator) for part in x.split(at_a_time)]
    members = MemberPosteriors(
        torch.cat([part.members.usual_gaps for part in parts], 1),
        torch.cat([part.members.log_masses for part in parts], 1),
    )
    return Batch(
        torch.cat([part.free for part in parts]),
        torch.cat([part.log_normalisers for part in parts]),
        members,
        torch.cat([part.errors for part in parts]),
    )


def _annealed(
    posteriors: Posteriors, x: Tensor, size: int, count: int, generator: torch.Generator
) -> Batch:
    """Temper to the members' geometric mean, and from there to the mean of their posteriors."""
    trained, prior = posteriors.trained, posteriors.prior
    power, device = trained.fitted.power, trained.problem.device
    target = EmulatedPosterior(prior, posteriors.likelihood(x), power, device)
    if posteriors.translation:  # the guide guesses at posteriors under its own prior only
        joint = _from_the_prior(len(x), target, size, generator)
    else:
        joint = _from_the_guide(trained, x, target, size, generator)
    everyone = torch.arange(len(x), device=joint.points.device)
    each = target.versions(joint.points, everyone)
    members = MemberPosteriors.of(each, torch.full_like(joint.log_target, 1 / size))

    def with_its_error(y: Tensor, which: Tensor) -> Tensor:
        each = target.versions(y, which)
        return each.mean(0) + members[which].ratios(each).mean(0).clamp_min(1e-300).log()

    ratios = members.ratios(each)
    log_target = joint.log_target + ratios.mean(0).log()
    zero = torch.zeros_like(joint.log_mass)
    # At t = 1 the start plays no part, so one resampling and a few sweeps are enough.
    final = Particles(joint.points, joint.log_target, log_target, zero, zero, joint.step_sizes)
    own_generator = on_device(generator, joint.points.device)
    final.raise_temperature(size, 0, own_generator)
    if 16 * count > size:  # resampling leaves copies, but a few draws of many are hardly ever such
        sweeps = 4 + joint.points.shape[2] // 2
        final.mix(sweeps, lambda y, _: y[..., 0] * 0, with_its_error, everyone, own_generator)

    def in_free_coordinates(y: Tensor) -> Tensor:
        return with_prior(prior, y.flatten(0, 1))[0].view_as(y)

    free = in_free_coordinates(joint.points)
    scores = (free - free.mean(1, keepdim=True)) / free.std(1, keepdim=True)
    shifts = (ratios[..., None] * scores.nan_to_num(0)).mean(2)
    errors = trained.fitted.emulator.error_over_spread * shifts.square().mean(0).sqrt().amax(1)
    constants = MemberPosteriors(members.usual_gaps.cpu(), members.log_masses.cpu())
    draws = in_free_coordinates(final.points[:, :count])
    return Batch(draws.cpu(), joint.log_mass.cpu(), constants, errors.cpu())


def _from_the_guide(
    trained: AmortisedEmulator,
    x: Tensor,
    target: EmulatedPosterior,
    size: int,
    generator: torch.Generator,
) -> Particles:
    """Return particles that were tempered from the guide's guess at each posterior."""
    prior, guide, device = trained.problem.prior, trained.guide, trained.problem.device
    outputs = guide.outputs(trained.summaries(*trained.read(x)).to(device))
    points, few = guide.sample(outputs, size, on_device(generator, device)), size // _FROM_PRIOR
    from_prior = prior.space.unbound(prior.sample(len(x) * few, generator))[0]
    points[:, :few] = from_prior.view(len(x), few, -1)

    def start(y: Tensor, which: Tensor) -> Tensor:
        broad = with_prior(prior, y.flatten(0, 1))[1].view(y.shape[:2]) + math.log(few / size)
        return broad.logaddexp(guide.log_prob(outputs[..., which], y) + math.log1p(-few / size))

    return temper(points, start, target, size, 0, generator)


def _from_the_prior(
    count: int, target: EmulatedPosterior, size: int, generator: torch.Generator
) -> Particles:
    """Return particles for `count` observations, tempered from the target's prior."""
    prior = target.prior
    points = prior.space.unbound(prior.sample(count * size, generator))[0].view(count, size, -1)

    def start(y: Tensor, which: Tensor) -> Tensor:
        return finite(with_prior(prior, y.flatten(0, 1))[1]).view(y.shape[:2])

    return temper(points.to(target.device), start, target, size, _UNGUIDED_SWEEPS, generator)


def log_posterior(
    posteriors: Posteriors,
    x: Tensor,
    theta: Tensor,
    log_normalisers: Tensor,
    members: MemberPosteriors | None,
) -> Tensor:
    """Return the log density (B, n) that `anneal_batch` draws from, at θ (B, n, d).

    Without `members` it is that of their geometric mean.
    """
    prior, flat = posteriors.prior, theta.flatten(0, 1).cpu().double()
    inside = prior.space.contains(flat)
    free = prior.space.to_free(flat).where(inside[:, None], prior.draws[0].double())
    everyone = torch.arange(len(x), device="cpu")
    each = posteriors.trained.fitted.power * posteriors.likelihood(x)(free, everyone)
    each = each.view(-1, *theta.shape[:2])
    log_prior = prior.log_prob(prior.space.clamp(free)) - prior.space.log_jacobian(free)
    total = log_prior.where(inside, -math.inf).view(theta.shape[:2]) + each.mean(0)
    if members:
        total = total + members.ratios(each).mean(0).log()
    return total - log_normalisers[:, None]


def misfitting(
    posteriors: Posteriors, x: Tensor, free: Tensor, generator: torch.Generator
) -> Tensor:
    """Return a mask (B,) of the observations that the model does not fit or rows do not reach.

    Args:
        posteriors: The emulator and the prior.
        x: (B, ...), the observations.
        free: (B, n, f), draws from their posteriors.
        generator: A generator of the CPU.
    """
    trained, found = posteriors.trained, torch.zeros(len(x), dtype=torch.bool, device="cpu")
    if posteriors.translation and posteriors.reach:
        found = posteriors.reach.misses(free)
        free = posteriors.translation(free.flatten(0, 1)).unflatten(0, free.shape[:2])
    emulator, (data, offsets) = trained.fitted.emulator, trained.read(x)
    rows = trained.fitted.training_set.valid[-5_000:]
    worst = emulator.own_log_likelihood(rows.free, rows.data, rows.offsets).min()
    found |= emulator.own_log_likelihood(free[:, 0], data, offsets) < worst - _REACH_NATS
    if robust.obstacle(trained.problem):
        return found
    names, at_a_time = trained.problem.data_names(), max(1, 2**16 // data[0].numel())
    for numbers in (~found).nonzero()[:, 0].split(at_a_time):
        for i in numbers[_lie_outside_draws(trained, data[numbers], free[numbers], generator)]:
            observed = data[i].flatten().double()
            drawn = robust.predicted(
                emulator, free[i], Predictive(observed[None], observed, names), generator
            )
            found[i] = drawn is not None and bool(drawn.misfit.names)
    return found


def _lie_outside_draws(
    trained: AmortisedEmulator, data: Tensor, free: Tensor, generator: torch.Generator
) -> Tensor:
    """Return a mask (B,) of the observations with a value well beyond a few draws' range.

    Only those get the misfit check, which needs ten times as many draws.
    """
    chosen = torch.arange(_SCREENING_DRAWS, device="cpu") % free.shape[1]
    like = data.repeat_interleave(_SCREENING_DRAWS, 0)
    if (
        not len(data)
        or (
            drawn := trained.fitted.emulator.generate(
                free[:, chosen].flatten(0, 1), like, generator
            )
        )
        is None
    ):
        return torch.zeros(len(data), dtype=torch.bool, device="cpu")
    low, high = drawn.view(len(data), _SCREENING_DRAWS, -1).aminmax(dim=1)
    margin, values = (high - low) / 3, data.flatten(1)
    return ((values < low - margin) | (values > high + margin)).any(1)
