"""Many observations as one batch of tensors, annealed against one emulator."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.amortised.model import AmortisedEmulator
from sbi_sabc.emulation.sampling import TemperedPosterior, with_prior
from sbi_sabc.emulation.tempering import temper
from sbi_sabc.simulation.seeding import on_device, seeded

_PARTICLES = 2**16  # of all observations together, at a time
_FEWEST_PARTICLES = 32
_FROM_PRIOR = 8  # every so many starting points, in case the guide misses a mode


@dataclass(frozen=True)
class Batch:
    """For B observations."""

    free: Tensor  # (B, n, f)
    log_normalisers: Tensor  # (B,): of prior × likelihood
    log_likelihoods: Tensor  # (B,): of each observation at a draw from its posterior
    disagreements: Tensor  # (B,): of the members, in nats


def anneal_batch(
    trained: AmortisedEmulator, x: Tensor, count: int, generator: torch.Generator
) -> Batch:
    """`count` draws for each of the complete observations x (B, ...)."""
    f = len(trained.problem.prior.space.discrete)
    size = max(count, _FEWEST_PARTICLES, 6 * f)
    # Resampling leaves copies, which only moves tell apart. A few draws of many need none.
    moves = 0 if 16 * count <= size else 4 + f // 2
    most = max(1, min(_PARTICLES, 2**24 // x[0].numel()) // size)
    with seeded():
        parts = [_anneal(trained, part, size, count, moves, generator) for part in x.split(most)]
    return Batch(*(torch.cat(field) for field in zip(*parts, strict=True)))


def _anneal(
    trained: AmortisedEmulator,
    x: Tensor,
    size: int,
    count: int,
    moves: int,
    generator: torch.Generator,
) -> tuple[Tensor, ...]:
    prior, guide, (data, offsets) = trained.problem.prior, trained.guide, trained.read(x)
    device, few = trained.problem.device, size // _FROM_PRIOR
    outputs = guide.outputs(trained.summaries(data, offsets).to(device))
    points = guide.sample(outputs, size, on_device(generator, device))
    points[:, :few] = prior.space.unbound(prior.sample(len(x) * few, generator))[0].view(
        len(x), few, -1
    )

    def start(y: Tensor, which: Tensor) -> Tensor:
        broad = with_prior(prior, y.flatten(0, 1))[1].view(y.shape[:2]) + math.log(few / size)
        return broad.logaddexp(guide.log_prob(outputs[..., which], y) + math.log1p(-few / size))

    target = TemperedPosterior(prior, trained.likelihood(x[:, None]), trained.fitted.power, device)
    particles = temper(points, start, target, size, moves, generator)
    free = with_prior(prior, particles.points.flatten(0, 1))[0].view_as(particles.points).cpu()
    some = free[:, : 8 if moves == 0 else 100]
    each = target.power * target.likelihood(some.flatten(0, 1), torch.arange(len(x), device="cpu"))
    gaps = (each - each.mean(0)).view(len(each), *some.shape[:2])
    disagreements = (gaps.logsumexp(2) - math.log(some.shape[1]) - gaps.mean(2)).mean(0)
    return (
        free[:, :count],
        particles.log_mass.cpu(),
        trained.log_likelihoods(free[:, 0], data, offsets),
        disagreements,
    )


def log_posterior(
    trained: AmortisedEmulator, x: Tensor, theta: Tensor, log_normalisers: Tensor
) -> Tensor:
    """(B, n): the density that `anneal_batch` draws from, at θ (B, n, d)."""
    prior, flat = trained.problem.prior, theta.flatten(0, 1).cpu().double()
    inside = prior.space.contains(flat)
    free = prior.space.to_free(flat).where(inside[:, None], prior.draws[0].double())
    likelihood = trained.likelihood(x[:, None])(free, torch.arange(len(x), device="cpu")).mean(0)
    total = prior.log_prob(prior.space.clamp(free)) - prior.space.log_jacobian(free)
    total = (total + trained.fitted.power * likelihood).where(inside, -math.inf)
    return total.view(theta.shape[:2]) - log_normalisers[:, None]
