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
from sbi_sabc.sampling.importance import ImportanceSampler
from sbi_sabc.sampling.particles import Particles, temper
from sbi_sabc.sampling.pool import Pool, every_fourth
from sbi_sabc.sampling.starts import Start

FEWEST_EFFECTIVE = 50  # poorer weights are flattened, so that a density can be fitted to them
_FEW_DIMENSIONS = 15  # beyond, all steps are short, and importance weights may never get good
_CAREFUL_PARTICLES = 3_000
_SMALL_STEP = 400  # draws from each proposal, for a target that is expensive


class TargetDensity(Protocol):
    """A log density that need not be normalised, and that is evaluated on a `device`."""

    @property
    def device(self) -> str: ...

    def __call__(self, y: Tensor, which: Tensor, /) -> Tensor:
        """Return the log density (b, n) of the points (b, n, f)."""

    def versions(self, y: Tensor, /) -> Tensor:
        """Return a pool's log targets (M, n) for the points (n, f)."""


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
    """A pool of weighted draws, and a few particles of equal weight."""

    pool: Pool
    particles: Particles


def anneal(
    target: TargetDensity, start: Start, effort: Effort, generator: torch.Generator
) -> Particles:
    """Return tempered particles from the target, on the CPU."""
    dimensions = len(start.prior.space.discrete)
    size = max(_SMALL_STEP // 2 if effort.is_expensive else effort.particles, 20 * dimensions)
    can_take_care = dimensions <= _FEW_DIMENSIONS and not effort.is_expensive
    points = start.sample(6 * size, generator).to(target.device)[None]
    careful_size = _CAREFUL_PARTICLES if can_take_care else None
    return temper(points, start.to(target.device), target, size, 3, generator, careful_size).cpu()


def around(particles: Particles, generator: torch.Generator) -> Mixture:
    """Return a defensive mixture around the particles of one target."""
    return defensive(rough_fit(Sample.of(particles.points[0], generator), generator))


def draw(
    target: TargetDensity, start: Start, effort: Effort, generator: torch.Generator
) -> TargetDraws:
    """Return weighted draws from the target, and particles of equal weight."""
    step = _SMALL_STEP if effort.is_expensive else effort.most_draws // 6
    components = 8 if effort.is_expensive else 32
    sampler = ImportanceSampler(target.versions, Start(start.prior), step // 2, generator)
    annealed = None
    if effort.is_expensive:
        for guess in start.guesses:
            sampler.add(guess, step // 2)
        sampler.adapt(effort.wanted_size, step, effort.most_draws, components)
        start = Start(start.prior, [defensive(rough_fit(sampler.pool.sample(100), generator))])
    if not effort.is_expensive or sampler.pool.size < 2 * FEWEST_EFFECTIVE:
        annealed = anneal(target, start, effort, generator)
        most_draws = len(sampler.pool.points) + effort.most_draws
        sampler.add(around(annealed, generator), max(step, 2 * _SMALL_STEP))
        sampler.adapt(effort.wanted_size, step, most_draws, components)
    pool = sampler.pool
    has_poor_weights = pool.size < effort.wanted_size / 5
    if annealed and has_poor_weights and pool.points.shape[1] > _FEW_DIMENSIONS:
        return TargetDraws(_path(annealed, start, target, generator), annealed)
    particles = _resampled(pool, start, effort.particles, generator)
    return TargetDraws(pool, replace(particles, history=(annealed or particles).history))


def _resampled(pool: Pool, start: Start, count: int, generator: torch.Generator) -> Particles:
    """Return particles of equal weight from among the pool's draws."""
    chosen = choose(pool.sample(FEWEST_EFFECTIVE).weights, count, generator)
    points, log_target = pool.points[chosen], pool.log_targets[:, chosen].mean(0)
    log_start = start.log_prob(points)
    history = [(1.0, pool.size / len(pool.points), float((log_target - log_start).median()))]
    temperature, log_mass = points.new_ones(1), points.new_tensor([pool.log_mass])
    return Particles(
        points[None], log_start[None], log_target[None], temperature, log_mass, history=history
    )


def _path(
    particles: Particles, start: Start, target: TargetDensity, generator: torch.Generator
) -> Pool:
    """Return where the particles go under further sweeps, as a pool of equal weights."""
    places, first = [], torch.zeros(1, dtype=torch.long, device="cpu")
    for _ in range(12):
        particles.mix(4, start, target, first, generator)
        places.append(particles.points[0].clone())
    path = torch.stack(places[2:], 1)
    points = path.flatten(0, 1)
    log_targets = target.versions(points)
    # Their own density is the target's, normalised. A particle is held out with all of its path.
    log_proposals = log_targets.mean(0) - particles.log_mass + points.new_tensor(len(points)).log()
    is_held_out = every_fourth(len(path)).repeat_interleave(path.shape[1])
    return Pool(points, log_targets, log_proposals, is_held_out)
