"""Draws from one target that costs no simulation.

Tempered particles find the target. Importance weights on independent draws around them then set the
masses of its modes, and find what the particles have missed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture, choose
from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample
from sbi_sabc.devices import moved
from sbi_sabc.sampling.importance import ImportanceSampler
from sbi_sabc.sampling.particles import Particles, temper
from sbi_sabc.sampling.pool import Pool, every_fourth
from sbi_sabc.sampling.starts import Start
from sbi_sabc.thresholds import MOST_LOG_RATIO

FEWEST_EFFECTIVE = 50  # poorer weights are flattened, so that a density can be fitted to them
_FEW_DIMENSIONS = 15  # beyond, all steps are short, and importance weights may never get good
_CAREFUL_PARTICLES = 3_000
_SMALL_STEP = 400  # draws from each proposal, for a target that is expensive
_STEPS = 6  # into which the draws for any other target are divided
_COMPONENTS, _FEW_COMPONENTS = 32, 8  # of a proposal: several for each mode of a curved ridge
_STUCK_BELOW = 100  # effective draws
_POOR_SHARE = 0.2  # of the wanted effective size
_PATH_BURN_IN, _PATH_LENGTH, _PATH_SWEEPS = 2, 10, 4  # places, and the sweeps between two


class TargetDensity(Protocol):
    """A log density that need not be normalised, and that is evaluated on a `device`."""

    @property
    def device(self) -> str: ...

    def __call__(self, y: Tensor, which: Tensor, /) -> Tensor:
        """Return the log density (b, n) of the points (b, n, f)."""

    def versions(self, y: Tensor, /) -> Tensor:
        """Return a pool's log targets (M, n) for the points (n, f)."""


@dataclass(frozen=True)
class _SumOfMembers:
    """The sum of the ensemble members' densities, each clipped relative to their geometric mean.

    Members that place a narrow mode a little apart leave it hardly any mass in their geometric
    mean. Particles that follow that mean would lose the mode, although every member has it.
    """

    target: TargetDensity

    @property
    def device(self) -> str:
        return self.target.device

    def __call__(self, y: Tensor, which: Tensor) -> Tensor:
        each = self.versions(y.flatten(0, 1)).view(-1, *y.shape[:2])
        return each.minimum(each.mean(0) + MOST_LOG_RATIO).logsumexp(0)

    def versions(self, y: Tensor) -> Tensor:
        return self.target.versions(y)


@dataclass(frozen=True)
class Effort:
    """How much the sampler may do.

    Attributes:
        particles: How many are tempered, and returned.
        wanted_size: The effective sample size at which the importance sampling ends.
        most_draws: The number of draws at which it ends in any case.
        is_expensive: Whether the target is so slow that particles, which evaluate it many times
            each, are only tempered if importance sampling is stuck without them.
    """

    particles: int
    wanted_size: float
    most_draws: int
    is_expensive: bool


class TargetDraws(NamedTuple):
    """A pool of weighted draws, their effective number, and a few particles of equal weight."""

    pool: Pool
    size: float
    particles: Particles


def anneal(
    target: TargetDensity, start: Start, effort: Effort, generator: torch.Generator
) -> Particles:
    """Return tempered particles from the target, on the CPU."""
    dimensions = len(start.prior.space.discrete)
    size = max(_SMALL_STEP // 2 if effort.is_expensive else effort.particles, 20 * dimensions)
    can_take_care = dimensions <= _FEW_DIMENSIONS and not effort.is_expensive
    points = moved(start.sample(6 * size, generator), target.device)[None]
    careful_size = _CAREFUL_PARTICLES if can_take_care else None
    return temper(points, start.to(target.device), target, size, 3, generator, careful_size).cpu()


def around(particles: Particles, generator: torch.Generator) -> Mixture:
    """Return a defensive mixture around the particles of one target."""
    return defensive(rough_fit(Sample.of(particles.points[0], generator), generator))


def draw(
    target: TargetDensity, start: Start, effort: Effort, generator: torch.Generator
) -> TargetDraws:
    """Return weighted draws from the target, and particles of equal weight.

    An expensive target is first tried by importance sampling alone. Any other, or one on which that
    is stuck, gets tempered particles to place the next proposal.
    """
    step = _SMALL_STEP if effort.is_expensive else effort.most_draws // _STEPS
    components = _FEW_COMPONENTS if effort.is_expensive else _COMPONENTS
    sampler = ImportanceSampler(target.versions, Start(start.prior), step // 2, generator)
    if effort.is_expensive:
        for guess in start.guesses:
            sampler.add(guess, step // 2)
        sampler.adapt(effort.wanted_size, step, effort.most_draws, components)
        if sampler.pool.size >= _STUCK_BELOW:
            return _with_particles(sampler.pool, start, effort.particles, generator)
        best_guess = rough_fit(sampler.pool.sample(_STUCK_BELOW), generator)
        start = Start(start.prior, [defensive(best_guess)])

    # In many dimensions the particles themselves may be the answer, and so need the exact target.
    has_few_dimensions = len(start.prior.space.discrete) <= _FEW_DIMENSIONS
    followed = _SumOfMembers(target) if has_few_dimensions else target
    annealed = anneal(followed, start, effort, generator)
    most_draws = len(sampler.pool.points) + effort.most_draws
    sampler.add(around(annealed, generator), max(step, 2 * _SMALL_STEP))
    sampler.adapt(effort.wanted_size, step, most_draws, components)
    if sampler.pool.size < _POOR_SHARE * effort.wanted_size and not has_few_dimensions:
        count = annealed.points.shape[1]
        # The places on a particle's path are alike, so only the particles count as independent.
        return TargetDraws(_path(annealed, start, target, generator), count, annealed)
    draws = _with_particles(sampler.pool, start, effort.particles, generator)
    return draws._replace(particles=replace(draws.particles, history=annealed.history))


def _with_particles(
    pool: Pool, start: Start, count: int, generator: torch.Generator
) -> TargetDraws:
    """Return the pool, and so many particles of equal weight from among its draws."""
    chosen = choose(pool.sample(FEWEST_EFFECTIVE).weights, count, generator)
    points, log_target = pool.points[chosen], pool.log_targets[:, chosen].mean(0)
    log_start = start.log_prob(points)
    history = [(1.0, pool.size / len(pool.points), float((log_target - log_start).median()))]
    temperature, log_mass = points.new_ones(1), points.new_tensor([pool.log_mass])
    parts = points[None], log_start[None], log_target[None], temperature, log_mass
    return TargetDraws(pool, pool.size, Particles(*parts, history=history))


def _path(
    particles: Particles, start: Start, target: TargetDensity, generator: torch.Generator
) -> Pool:
    """Return where the particles go under further sweeps, as a pool of equal weights."""
    places, first = [], torch.zeros(1, dtype=torch.long, device="cpu")
    for _ in range(_PATH_BURN_IN + _PATH_LENGTH):
        particles.mix(_PATH_SWEEPS, start, target, first, generator)
        places.append(particles.points[0].clone())
    path = torch.stack(places[_PATH_BURN_IN:], 1)
    points = path.flatten(0, 1)
    log_targets = target.versions(points)
    # Their own density is the target's, normalised. A particle is held out with all of its path.
    log_proposals = log_targets.mean(0) - particles.log_mass + points.new_tensor(len(points)).log()
    is_held_out = every_fourth(len(path)).repeat_interleave(path.shape[1])
    return Pool(points, log_targets, log_proposals, is_held_out)
