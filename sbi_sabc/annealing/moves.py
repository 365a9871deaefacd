"""Proposals for the particles `own` (f, n), from the other half of the population (f, m).

A move returns the proposal (f, n), and the log Hastings correction (n,) or, if symmetric, None.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch

from sbi_sabc.simulation.arrays import Array, library, tensor, view

Proposal = tuple[Array, Array]


@dataclass(frozen=True)
class Randomness:
    """A generator for tensors on the population's device, and one for numbers on the host."""

    device: torch.Generator
    host: random.Random

    @classmethod
    def from_seed(cls, seed: int, device: torch.device | str) -> "Randomness":
        return cls(torch.Generator(device).manual_seed(seed), random.Random(seed + 2**32))

    @cached_property
    def cpu(self) -> torch.Generator:
        """A generator for tensors on the CPU, wherever the population is."""
        return torch.Generator().manual_seed(self.host.getrandbits(32))


Move = Callable[[Array, Array, Randomness], Proposal]


def _partners(others: Array, n: int, count: int, rng: Randomness) -> list[Array]:
    """One or two different partners for each of n particles.

    The population is in random order, so a random rotation serves as well as n random indices.
    """
    ring, m = library(others).concatenate([others, others], 1), others.shape[1]
    first = rng.host.randrange(m)
    shifts = first, (first + rng.host.randrange(1, m)) % m
    return [ring[:, shift : shift + n] for shift in shifts[:count]]


def differential_evolution(own: Array, others: Array, rng: Randomness) -> Proposal:
    """θ + γ (θ_a − θ_b), with γ = 2.38 / √(2f) · (1 + 10^-5 z)."""
    a, b = _partners(others, own.shape[1], 2, rng)
    gamma = 2.38 / (2 * own.shape[0]) ** 0.5 * rng.host.gauss(1, 1e-5)
    return own + gamma * (a - b), None


def stretch(own: Array, others: Array, rng: Randomness) -> Proposal:
    """θ_a + z (θ − θ_a), with z in [½, 2] drawn in proportion to 1/√z (Goodman and Weare)."""
    (partner,) = _partners(others, own.shape[1], 1, rng)
    z = tensor(own).new_empty(own.shape[1]).uniform_(1, 2, generator=rng.device).square_() / 2
    return partner + view(z) * (own - partner), view((len(own) - 1) * z.log())


def gaussian(own: Array, others: Array, rng: Randomness) -> Proposal:
    """A random walk with 0.8 times the covariance of the other half."""
    own, others = tensor(own), tensor(others)
    centred = others.double() - others.double().mean(1, keepdim=True)
    scale = centred.square().mean(1, keepdim=True).sqrt().clamp_min(1e-300)
    correlation = (centred / scale) @ (centred / scale).T / others.shape[1]
    correlation.diagonal().add_(1e-10)
    factor = 0.8**0.5 * scale * torch.linalg.cholesky_ex(correlation).L
    noise = own.new_empty(own.shape).normal_(generator=rng.device)
    return view(own.addmm(factor.to(own.dtype), noise)), None


MOVES: dict[str, Move] = {
    "differential_evolution": differential_evolution,
    "stretch": stretch,
    "gaussian": gaussian,
}
