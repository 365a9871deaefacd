"""Sequential Monte Carlo for a batch of B targets.

Each target's particles go from a start density to that target, along start^(1−t) × target^t. The
temperature t rises as fast as their weights allow.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from sbi_sabc.devices import on_host, running_sums
from sbi_sabc.sampling.moves import Move, crank_nicolson, differential_evolution
from sbi_sabc.sampling.weights import LOG_ZERO, finite, largest_power
from sbi_sabc.simulation.seeding import on_device

# It takes points (b, n, f) and the numbers (b,) of the targets that they belong to.
LogDensity = Callable[[Tensor, Tensor], Tensor]

FIRST_STEP_SIZE = 0.7
KEPT_SHARE = 0.5  # of the particles, which stays effective when the temperature rises
# Steps shorter than this show several modes or a curve. There particles lose modes and lag behind
# necks, a little more with each resampling, so more of them are kept.
_SHORT_STEP, _CAREFUL_KEPT_SHARE = 0.5, 0.75
_WANTED_ACCEPTANCE = 0.3
_MOST_TEMPERATURES = 60  # and one for each dimension; the last goes all the way, so none can hang
_MANY_DIMENSIONS = 15  # beyond which differential evolution is too slow for every second sweep


@dataclass
class Particles:
    """N particles of equal weight for each of B targets. The methods change them in place.

    Attributes:
        points: (B, N, f).
        log_start: (B, N), the start's log density there.
        log_target: (B, N), the target's.
        temperature: (B,), the t that they have reached.
        log_mass: (B,), the log of the tempered target's integral.
        step_sizes: (B,) for each move that has been used.
        history: The first target's t, acceptance and median log ratio of target to start, after
            each `mix`.
    """

    points: Tensor
    log_start: Tensor
    log_target: Tensor
    temperature: Tensor
    log_mass: Tensor
    step_sizes: dict[Move, Tensor] = field(default_factory=dict)
    history: list[tuple[float, float, float]] = field(default_factory=list)

    @classmethod
    def at_start(cls, points: Tensor, start: LogDensity, target: LogDensity) -> "Particles":
        """Return the particles at t = 0, given draws (B, N, f) from the start."""
        everyone, zero = torch.arange(len(points), device=points.device), points[:, 0, 0] * 0
        log_start, log_target = finite(start(points, everyone)), finite(target(points, everyone))
        return cls(points, log_start, log_target, zero, zero.clone())

    def cpu(self) -> "Particles":
        tensors = self.points, self.log_start, self.log_target, self.temperature, self.log_mass
        points, log_start, log_target, temperature, log_mass, *sizes = on_host(
            *tensors, *self.step_sizes.values()
        )
        step_sizes = dict(zip(self.step_sizes, sizes, strict=True))
        return Particles(
            points, log_start, log_target, temperature, log_mass, step_sizes, self.history
        )

    def raise_temperature(self, size: int, kept_share: float, generator: torch.Generator) -> None:
        """Raise t as far as leaves the `kept_share` effective, and resample to `size` particles."""
        is_alive = (self.log_target > LOG_ZERO / 2) & (self.log_start > LOG_ZERO / 2)
        log_ratios = (self.log_target - self.log_start).where(is_alive, LOG_ZERO)
        remaining = 1 - self.temperature
        step = largest_power(log_ratios, remaining, kept_share * is_alive.sum(1).clamp_max(size))
        log_weights = (step[:, None] * log_ratios).where(is_alive, LOG_ZERO)
        self.log_mass = self.log_mass + log_weights.logsumexp(1) - math.log(log_ratios.shape[1])
        self.temperature = (self.temperature + step).where(step < remaining, 1)

        # Systematic resampling, in random order, so that the two halves are alike.
        offset = torch.empty_like(step)[:, None].uniform_(generator=generator)
        places = (torch.randperm(size, generator=generator, device=step.device) + offset) / size
        chosen = torch.searchsorted(running_sums(log_weights.softmax(1), 1), places)
        chosen = chosen.clamp_max_(log_ratios.shape[1] - 1)
        self.points = self.points.take_along_dim(chosen[..., None], 1)
        self.log_start = self.log_start.gather(1, chosen)
        self.log_target = self.log_target.gather(1, chosen)

    def sweep(
        self,
        move: Move,
        start: LogDensity,
        target: LogDensity,
        which: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Take one Metropolis step for the targets `which` (b,), and return their acceptance."""
        t, half = self.temperature[which, None], self.points.shape[1] // 2
        step_sizes = self.step_sizes.setdefault(
            move, torch.full_like(self.log_mass, FIRST_STEP_SIZE)
        )
        first, second = slice(0, half), slice(half, None)
        for own, others in ((first, second), (second, first)):
            old, step_size = self.points[which, own], step_sizes[which]
            old_start, old_target = self.log_start[which, own], self.log_target[which, own]
            new, correction = move(
                old, self.points[which, others], step_size[:, None, None], generator
            )
            new_start, new_target = finite(start(new, which)), finite(target(new, which))
            gain = t * (new_target - old_target) + (1 - t) * (new_start - old_start) + correction
            accepted = gain > torch.empty_like(gain).uniform_(generator=generator).log()
            self.points[which, own] = new.where(accepted[..., None], old)
            self.log_start[which, own] = new_start.where(accepted, old_start)
            self.log_target[which, own] = new_target.where(accepted, old_target)
            acceptance = accepted.double().mean(1)
            growth = (2 * (acceptance - _WANTED_ACCEPTANCE)).exp()
            step_sizes[which] = (step_size * growth).clamp(1e-4, 1)
        return acceptance

    def mix(
        self,
        sweeps: int,
        start: LogDensity,
        target: LogDensity,
        which: Tensor,
        generator: torch.Generator,
    ) -> float:
        """Take so many sweeps with the two cheap moves in turn, and add a row to the history.

        Returns:
            The first target's step size for `crank_nicolson`.
        """
        period = 4 if self.points.shape[2] > _MANY_DIMENSIONS else 2
        acceptance = self.temperature.new_zeros(1)
        for sweep in range(sweeps):
            move: Move = differential_evolution if sweep % period == 0 else crank_nicolson
            acceptance = self.sweep(move, start, target, which, generator)
        log_ratio = (self.log_target[0] - self.log_start[0]).median()
        step_size = self.step_sizes.get(crank_nicolson, self.temperature.new_ones(1))[0]
        row = torch.stack([self.temperature[0], acceptance[0], log_ratio, step_size]).tolist()
        self.history.append((row[0], row[1], row[2]))
        return row[3]


def temper(
    points: Tensor,
    start: LogDensity,
    target: LogDensity,
    size: int,
    final_sweeps: int,
    generator: torch.Generator,
    careful_size: int | None = None,
) -> Particles:
    """Return particles from the target, on the device of `points`.

    Args:
        points: (B, N, f), at least `size` draws from the start.
        start: Its normalised log density.
        target: The log density to reach, which need not be normalised.
        size: The number of particles for each target.
        final_sweeps: Sweeps at t = 1, which part the copies that resampling leaves.
        generator: A generator of the CPU.
        careful_size: If given, the number of particles from the moment that the first target
            forces short steps on them.
    """
    dimensions, kept_share = points.shape[2], KEPT_SHARE
    generator = on_device(generator, points.device)
    particles = Particles.at_start(points, start, target)
    sweeps = 3 + dimensions // 8  # more dimensions mix more slowly
    for steps_left in reversed(range(_MOST_TEMPERATURES + dimensions)):
        particles.raise_temperature(size, kept_share if steps_left else 0, generator)
        unfinished = (particles.temperature < 1).nonzero()[:, 0]
        if not len(unfinished):
            break
        step_size = particles.mix(sweeps, start, target, unfinished, generator)
        if careful_size and step_size < _SHORT_STEP:
            size, kept_share = careful_size, _CAREFUL_KEPT_SHARE
    everyone = torch.arange(len(points), device=points.device)
    particles.mix(final_sweeps, start, target, everyone, generator)
    return particles
