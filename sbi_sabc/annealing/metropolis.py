"""The population, and the arithmetic of a Metropolis step on it, in torch for any device.

Particles are columns, so that every operation runs along the long axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.moves import Move, Randomness


@dataclass(frozen=True)
class Target:
    """`log_prior` takes θ (n, f) to (n,). `distances` simulates them and gives (k, n) float32.

    A prior that is constant between two corners (2, f) gives them as `box`.
    """

    log_prior: Callable[[Tensor], Tensor]
    distances: Callable[[Tensor], Tensor]
    box: Tensor | None = None


@dataclass(frozen=True)
class Population:
    """N particles. Whatever belongs to a particle is a column, and moves with it."""

    theta: Tensor  # (f, N)
    log_prior: Tensor  # (N,)
    distances: Tensor  # (k, N)
    energies: Tensor  # (k, N)

    def fields(self) -> tuple[Tensor, ...]:
        return self.theta, self.log_prior, self.distances, self.energies

    def means(self) -> np.ndarray:
        """(2, k) on the host: of the energies, and of the distances."""
        sums = torch.stack([self.energies.sum(1), self.distances.sum(1)])
        return np.array(sums.tolist()) / len(self.log_prior)


class Outcome(NamedTuple):
    """What a step did, and the population's means (k,) after it."""

    accepted: int
    failed: int
    energies: np.ndarray
    distances: np.ndarray


class Metropolis:
    """One step for each particle, at the inverse temperatures `beta` (k,).

    It works on its own copy of the population.
    """

    def __init__(
        self, population: Population, energy: Energy, beta: Tensor, rng: Randomness
    ) -> None:
        theta, log_prior, distances, energies = population.fields()
        beta = beta.to(energies, non_blocking=True)
        log_uniform = beta.new_empty(len(log_prior)).uniform_(1e-30, 1, generator=rng.device).log_()
        # One matrix, so that a particle is replaced in one operation.
        self._all = torch.cat([theta, log_prior[None], distances, energies])
        self._sizes = len(theta), 1, len(beta), len(beta)
        self._energy, self._beta, self._accepted, self._costs = energy, beta, 0, [beta[:0]]
        self._allowance = (beta @ energies - log_uniform).sub(log_prior)

    def propose(
        self, own: slice, others: slice, move: Move, target: Target, rng: Randomness, most: int
    ) -> Tensor:
        """Up to `most` proposals (m, f) for the particles `own`.

        Each is accepted if its β·u stays below a ceiling. Energies are not negative, so one whose
        ceiling is not positive is rejected without a simulation.
        """
        theta = self._all[: self._sizes[0]]
        proposal, correction = move(theta[:, own], theta[:, others], rng)
        log_prior = target.log_prior(proposal.T)
        ceiling = self._allowance[own] + log_prior
        if correction is not None:
            ceiling += correction
        live = (ceiling > 0).nonzero()[:most, 0]
        self._offers = _columns(torch.cat([proposal, log_prior[None], ceiling[None]]), live)
        self._places = live + own.start
        return self._offers[:-2].T

    def settle(self, distances: Tensor) -> None:
        """Accept or reject the last proposals, given their distances (k, m): NaN if they failed."""
        energies = self._energy(distances)
        self._costs.append(self._beta @ energies)
        winners = (self._costs[-1] < self._offers[-1]).nonzero()[:, 0]
        new = _columns(torch.cat([self._offers[:-1], distances, energies]), winners)
        self._all.scatter_(1, self._places.index_select(0, winners).expand_as(new), new)
        self._accepted += new.shape[1]

    def finish(self) -> tuple[Population, Outcome]:
        theta, log_prior, distances, energies = self._all.split_with_sizes(self._sizes)
        population = Population(theta, log_prior[0], distances.float(), energies.float())
        costs = torch.cat(self._costs)
        failed = costs.ne_(costs).sum(0, keepdim=True)
        totals = np.array(torch.cat([self._all.sum(1), failed]).tolist())  # one wait for the device
        means = totals[len(theta) + 1 : -1].reshape(2, -1) / theta.shape[1]
        return population, Outcome(self._accepted, int(totals[-1]), means[1], means[0])


def _columns(values: Tensor, which: Tensor) -> Tensor:
    """values[:, which], but faster."""
    return values.gather(1, which.expand(values.shape[0], -1))
