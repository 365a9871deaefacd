"""Annealing against a learned likelihood, for many observations at once.

Each observation's particles go from a start density to the target along start^(1−t) target^t, as
fast as their weights allow (sequential Monte Carlo). Points (B, N, f) are in unbounded coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.simulation.seeding import on_device

LogDensity = Callable[[Tensor, Tensor], Tensor]  # points (B, N, f), and the numbers of those B

KEPT = 0.5  # the share of the particles that stays effective in a step
_SHORT_STRIDE = 0.5  # a shorter one shows several modes or a curve, which no Gaussian move follows
_MOST_STEPS = 60  # the last one goes all the way, so that no run can hang
_NOTHING = -1e30  # a log density of zero that arithmetic keeps finite


@dataclass
class Particles:
    """The particles of B observations, and how they got there."""

    points: Tensor  # (B, N, f)
    log_start: Tensor  # (B, N)
    log_target: Tensor  # (B, N)
    progress: Tensor  # (B,): t
    log_mass: Tensor  # (B,): of the target, over that of the start
    stride: Tensor  # (B, 2): of the two moves
    history: list[tuple[float, float, float]]  # of the first: t, acceptance, mean log ratio
    cramped: int = 0  # steps at which the first had to take short strides

    def cpu(self) -> "Particles":
        return Particles(*(v.cpu() if isinstance(v, Tensor) else v for v in vars(self).values()))  # type: ignore[arg-type]


def temper(
    points: Tensor,
    start: LogDensity,
    target: LogDensity,
    size: int,
    final_moves: int,
    generator: torch.Generator,
    kept: float = KEPT,
) -> Particles:
    """`size` particles of equal weight from the target, given at least as many from the start.

    They are on the device of `points`. Each step in t leaves the share `kept` of them effective.
    """
    count, everyone = len(points), torch.arange(len(points), device=points.device)
    generator = on_device(generator, points.device)
    densities = [_finite(density(points, everyone)) for density in (start, target)]
    zero, stride = points.new_zeros(count), points.new_full((count, 2), 0.7)
    particles = Particles(points, densities[0], densities[1], zero, zero.clone(), stride, [])
    moves = 3 + points.shape[2] // 8  # more dimensions mix more slowly
    for step in range(_MOST_STEPS + points.shape[2]):
        _cool(particles, size, kept, step == _MOST_STEPS + points.shape[2] - 1, generator)
        active = (particles.progress < 1).nonzero()[:, 0]
        if not len(active):
            break
        move(particles, start, target, active, moves, generator)
    move(particles, start, target, everyone, final_moves, generator)
    return particles


def _finite(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(_NOTHING, _NOTHING, _NOTHING)


def _cool(
    particles: Particles, size: int, kept: float, at_once: bool, generator: torch.Generator
) -> None:
    """Take the longest step in t that keeps enough effective particles, and resample."""
    alive = (particles.log_target > _NOTHING / 2) & (particles.log_start > _NOTHING / 2)
    gaps = (particles.log_target - particles.log_start).where(alive, _NOTHING)
    wanted = kept * alive.sum(1).clamp_max(size)

    def is_gentle(step: Tensor) -> Tensor:
        return (step[:, None] * gaps).softmax(1).square().sum(1) * wanted <= 1

    step = 1 - particles.progress
    if not at_once and not (gentle := is_gentle(step)).all():
        low, high = torch.full_like(step, -40), torch.zeros_like(step)
        for _ in range(9):
            middle = (low + high) / 2
            passes = is_gentle(step * middle.exp())
            low, high = middle.where(passes, low), high.where(passes, middle)
        step = step.where(gentle, step * low.exp())
    log_weights = step[:, None] * gaps
    particles.log_mass = particles.log_mass + log_weights.logsumexp(1) - math.log(gaps.shape[1])
    particles.progress = (particles.progress + step).where(step < 1 - particles.progress, 1)
    offset = torch.empty_like(step)[:, None].uniform_(generator=generator)
    places = (torch.randperm(size, generator=generator, device=step.device) + offset) / size
    chosen = torch.searchsorted(log_weights.softmax(1).cumsum(1), places)
    chosen = chosen.clamp_max_(gaps.shape[1] - 1)
    particles.points = particles.points.take_along_dim(chosen[..., None], 1)
    particles.log_start, particles.log_target = (
        v.gather(1, chosen) for v in (particles.log_start, particles.log_target)
    )


def move(
    particles: Particles,
    start: LogDensity,
    target: LogDensity,
    which: Tensor,
    count: int,
    generator: torch.Generator,
) -> None:
    """`count` Metropolis sweeps of the observations `which`, each half guided by the other."""
    half, t = particles.points.shape[1] // 2, particles.progress[which, None]
    rate = t.new_zeros(1)
    halves = slice(0, half), slice(half, None)
    for sweep in range(count):
        kind = int(sweep % 2 == 1 or (particles.points.shape[2] > 15 and sweep % 4 > 0))
        for own, others in (halves, halves[::-1]):
            old, stride = particles.points[which, own], particles.stride[which, kind, None, None]
            new, correction = _MOVES[kind](old, particles.points[which, others], stride, generator)
            log_start, log_target = _finite(start(new, which)), _finite(target(new, which))
            gain = t * (log_target - particles.log_target[which, own]) + correction
            gain += (1 - t) * (log_start - particles.log_start[which, own])
            accepted = gain > torch.empty_like(gain).uniform_(generator=generator).log()
            particles.points[which, own] = new.where(accepted[..., None], old)
            particles.log_start[which, own] = log_start.where(
                accepted, particles.log_start[which, own]
            )
            particles.log_target[which, own] = log_target.where(
                accepted, particles.log_target[which, own]
            )
            rate = accepted.double().mean(1)
            particles.stride[which, kind] = (stride[:, 0, 0] * (2 * (rate - 0.3)).exp()).clamp(
                1e-4, 1
            )
    gap = particles.log_target[0] - particles.log_start[0]
    particles.history.append((float(particles.progress[0]), float(rate[0]), float(gap.median())))
    particles.cramped += int(particles.stride[0, 1] < _SHORT_STRIDE)


def _differential(
    own: Tensor, others: Tensor, stride: Tensor, generator: torch.Generator
) -> tuple[Tensor, float]:
    """Along the difference of two others: at scales that vary, and at times all of it, which
    leads from one mode to another."""
    pairs = torch.randint(
        others.shape[1], (2, own.shape[1]), generator=generator, device=own.device
    )
    uniform = torch.empty_like(own[..., :1]).uniform_(generator=generator)
    scale = stride * (2 * uniform - 1.5).exp() * 2.38 / own.shape[2] ** 0.5
    return own + scale.where(uniform > 0.1, 1) * (others[:, pairs[0]] - others[:, pairs[1]]), 0.0


def _autoregressive(
    own: Tensor, others: Tensor, stride: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A step that leaves the others' Gaussian as it is, so it stays long in many dimensions."""
    mean = others.mean(1, keepdim=True)
    covariance = (others - mean).mT @ (others - mean) / others.shape[1]
    ridge = 1e-9 + (others.shape[2] / others.shape[1]) ** 2
    covariance.diagonal(0, 1, 2).mul_(1 + ridge).add_(1e-100)
    factor = torch.linalg.cholesky_ex(covariance).L
    old = torch.linalg.solve_triangular(factor, (own - mean).mT, upper=False).mT
    new = (1 - stride**2).sqrt() * old + stride * torch.empty_like(old).normal_(generator=generator)
    return mean + new @ factor.mT, (new.square().sum(2) - old.square().sum(2)) / 2


_MOVES: tuple[Callable, ...] = _differential, _autoregressive
