"""Proposals for the particles `own` (f, n), from the other half of the population (f, m).

A move returns the proposal (f, n), and the log Hastings correction (n,) or, if symmetric, None.
"""

import random
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

Proposal = tuple[Tensor, Tensor | None]


class Randomness:
    """The generators of one step. That of the `host` is for single numbers."""

    def __init__(self, seed: int, device: torch.device | str) -> None:
        self._seed, self._device, self.host = seed, device, random.Random(seed + 2**32)

    @cached_property
    def device(self) -> torch.Generator:
        """A generator for tensors on the population's device."""
        return torch.Generator(self._device).manual_seed(self._seed)

    @cached_property
    def cpu(self) -> torch.Generator:
        """A generator for tensors on the CPU, wherever the population is."""
        return torch.Generator().manual_seed(self.host.getrandbits(32))


Move = Callable[[Tensor, Tensor, Randomness], Proposal]


def _rotations(m: int, rng: Randomness) -> tuple[int, int]:
    """Two different ones. The m others are in random order, so a random rotation picks partners as
    well as random indices would."""
    first = rng.host.randrange(m)
    return first, (first + rng.host.randrange(1, m)) % m


def _partners(others: Tensor, n: int, *rotations: int) -> list[Tensor]:
    ring = torch.cat([others, others], 1)
    return [ring[:, rotation : rotation + n] for rotation in rotations]


def differential_choices(f: int, m: int, rng: Randomness) -> tuple[int, int, float]:
    """The rotations that give θ_a and θ_b, and γ = 2.38 / √(2f) · (1 + 10^-5 z)."""
    return *_rotations(m, rng), 2.38 / (2 * f) ** 0.5 * rng.host.gauss(1, 1e-5)


def differential_evolution(own: Tensor, others: Tensor, rng: Randomness) -> Proposal:
    """θ + γ (θ_a − θ_b)."""
    first, second, gamma = differential_choices(len(own), others.shape[1], rng)
    a, b = _partners(others, own.shape[1], first, second)
    return (a - b).mul_(gamma).add_(own), None


def stretch(own: Tensor, others: Tensor, rng: Randomness) -> Proposal:
    """θ_a + z (θ − θ_a), with z in [½, 2] drawn in proportion to 1/√z (Goodman and Weare)."""
    (partner,) = _partners(others, own.shape[1], _rotations(others.shape[1], rng)[0])
    z = own.new_empty(own.shape[1]).uniform_(1, 2, generator=rng.device).square_() / 2
    return partner + z * (own - partner), (len(own) - 1) * z.log()


def gaussian(own: Tensor, others: Tensor, rng: Randomness) -> Proposal:
    """A random walk with 0.8 times the covariance of the other half."""
    centred = others.double() - others.double().mean(1, keepdim=True)
    scale = centred.square().mean(1, keepdim=True).sqrt().clamp_min(1e-300)
    correlation = (centred / scale) @ (centred / scale).T / others.shape[1]
    correlation.diagonal().add_(1e-10)
    factor = 0.8**0.5 * scale * torch.linalg.cholesky_ex(correlation).L
    noise = own.new_empty(own.shape).normal_(generator=rng.device)
    return own.addmm(factor.to(own.dtype), noise), None


MOVES: dict[str, Move] = {
    "differential_evolution": differential_evolution,
    "stretch": stretch,
    "gaussian": gaussian,
}
