"""Metropolis proposals for one half of the particles, guided by the other half.

A move takes the particles (B, n, f) of B targets, the other half (B, m, f), and a step size
(B, 1, 1) between zero and one. It returns its proposals, and their log Hastings correction.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.densities.proposal import defensive, rough_fit
from sbi_sabc.densities.sample import Sample

Move = Callable[[Tensor, Tensor, Tensor, torch.Generator], tuple[Tensor, Tensor | float]]

_JUMP_SHARE = 0.1  # of the differential moves, which take the whole difference
_MIXTURE_COMPONENTS = 32


def differential_evolution(
    own: Tensor, others: Tensor, step_size: Tensor, generator: torch.Generator
) -> tuple[Tensor, float]:
    """Move along the difference of two other particles, at a random scale.

    Some moves take the whole difference, which leads from one mode to another.
    """
    count, dimensions = own.shape[1:]
    pairs = torch.randint(others.shape[1], (2, count), generator=generator, device=own.device)
    difference = others[:, pairs[0]] - others[:, pairs[1]]
    uniform = torch.empty_like(own[..., :1]).uniform_(generator=generator)
    scale = step_size * (2 * uniform - 1.5).exp() * 2.38 / dimensions**0.5
    return own + scale.where(uniform > _JUMP_SHARE, 1) * difference, 0.0


def crank_nicolson(
    own: Tensor, others: Tensor, step_size: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Take a step that leaves the others' Gaussian unchanged, so it stays long in any dimension."""
    count, dimensions = others.shape[1:]
    mean = others.mean(1, keepdim=True)
    covariance = (others - mean).mT @ (others - mean) / count
    ridge = 1e-9 + (dimensions / count) ** 2
    covariance.diagonal(0, 1, 2).mul_(1 + ridge).add_(1e-100)
    factor = torch.linalg.cholesky_ex(covariance).L
    old = torch.linalg.solve_triangular(factor, (own - mean).mT, upper=False).mT
    noise = torch.empty_like(old).normal_(generator=generator)
    new = (1 - step_size**2).sqrt() * old + step_size * noise
    return mean + new @ factor.mT, (new.square().sum(2) - old.square().sum(2)) / 2


def independent_mixture(
    own: Tensor, others: Tensor, step_size: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw from a mixture fitted to the others, which leads from any mode to any other.

    The fit is worth its cost only where each proposal is a simulation. It takes one target, on the
    CPU, and has no step size.
    """
    mixture = defensive(rough_fit(Sample.of(others[0], generator), generator, _MIXTURE_COMPONENTS))
    new = mixture.sample(own.shape[1], generator)
    return new[None], (mixture.log_prob(own[0]) - mixture.log_prob(new))[None]
