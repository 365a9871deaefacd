"""Simulated Annealing ABC (Albert et al.): the population, and one sweep over it.

Particles are columns, so that every operation runs along the long axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.moves import MOVES, Move, Randomness
from sbi_sabc.annealing.schedule import SCHEDULES
from sbi_sabc.simulation.arrays import Array, library, take, tensor, view, where_true


@dataclass(frozen=True)
class Rules:
    """The paper's choices: the schedule, v, the move, δ, and acceptances per resampling / N."""

    temperatures: str = "multi"
    speed: float = 1.0
    move: str = "differential_evolution"
    resampling_strength: float = 0.1
    resampling_interval: float = 2.0


@dataclass(frozen=True)
class Target:
    """`log_prior` takes θ (n, f) to (n,). `distances` simulates them and gives (k, n) float32."""

    log_prior: Callable[[Tensor], Tensor]
    distances: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Population:
    """N particles. Whatever belongs to a particle is a column, and moves with it."""

    theta: Tensor  # (f, N)
    log_prior: Tensor  # (N,)
    distances: Tensor  # (k, N)
    energies: Tensor  # (k, N)

    def fields(self) -> tuple[Tensor, ...]:
        return self.theta, self.log_prior, self.distances, self.energies


@dataclass(frozen=True)
class Annealing:
    """Everything that adapts."""

    population: Population
    energy: Energy
    beta: Tensor  # (k,) float64, on the host
    accepted: int = 0  # since the last resampling

    def to(self, device: str) -> "Annealing":
        population = Population(*(field.to(device) for field in self.population.fields()))
        energy = Energy(self.energy.distances.to(device))
        return Annealing(population, energy, self.beta, self.accepted)


@dataclass(frozen=True)
class Record:
    """What a sweep did, and the population's means (k,) after it."""

    accepted: int
    failed: int
    energies: np.ndarray
    distances: np.ndarray


def start(
    theta: Tensor, distances: Tensor, size: int, target: Target, rules: Rules, rng: Randomness
) -> tuple[Annealing, Record]:
    """From M ≥ `size` prior draws (M, f) with their distances (k, M), which define the energies."""
    energy = Energy.from_prior(distances)
    draws = Population(theta.T, target.log_prior(theta), distances, tensor(energy(view(distances))))
    population = resample(draws, size, rules.resampling_strength, rng)
    record = _measure(population, 0, [])
    return Annealing(population, energy, _cool(record, energy, rules)), record


def sweep(
    state: Annealing,
    target: Target,
    rules: Rules,
    rng: Randomness,
    budget: int,
    move: Move | None = None,
) -> tuple[Annealing, Record]:
    """Update both halves, resample if it is due, and cool; with at most `budget` simulations."""
    population, accepted, costs = update(state, target, move or MOVES[rules.move], rng, budget)
    size, pending = len(population.log_prior), state.accepted + accepted
    if pending >= rules.resampling_interval * size:
        population, pending = resample(population, size, rules.resampling_strength, rng), 0
    record = _measure(population, accepted, costs)
    return Annealing(population, state.energy, _cool(record, state.energy, rules), pending), record


def update(
    state: Annealing, target: Target, move: Move, rng: Randomness, budget: int
) -> tuple[Population, int, list[Array]]:
    """One Metropolis step for every particle, at fixed temperatures.

    Returns a new population, the number of acceptances, and β·u of the simulations: NaN if failed.
    """
    new = Population(*(field.clone() for field in state.population.fields()))
    theta, log_prior, distances, energies = map(view, new.fields())
    size, beta = len(log_prior), view(state.beta.to(new.energies, non_blocking=True))
    # A proposal is accepted if its β·u stays below this plus its log prior.
    uniform = view(new.energies.new_empty(size).uniform_(1e-30, 1, generator=rng.device))
    allowance = beta @ energies - library(uniform).log(uniform) - log_prior
    first, second, accepted, costs = slice(0, size // 2), slice(size // 2, size), 0, []
    for own, others in ((first, second), (second, first)):
        proposal, correction = move(theta[:, own], theta[:, others], rng)
        its_log_prior = view(target.log_prior(tensor(proposal.T)))
        ceiling = allowance[own] + its_log_prior
        if correction is not None:
            ceiling += correction
        # Energies are not negative, so the others are rejected whatever they would simulate.
        live = where_true(ceiling > 0)[:budget]
        if not len(live):
            continue
        budget -= len(live)
        its_distances = view(target.distances(tensor(take(proposal, live).T)))
        its_energies = state.energy(its_distances)
        costs.append(beta @ its_energies)
        winners = where_true(costs[-1] < take(ceiling, live))
        chosen = take(live, winners)
        columns, accepted = chosen + own.start, accepted + len(winners)
        theta[:, columns], log_prior[columns] = take(proposal, chosen), take(its_log_prior, chosen)
        distances[:, columns] = take(its_distances, winners)
        energies[:, columns] = take(its_energies, winners)
    return new, accepted, costs


def resample(population: Population, size: int, strength: float, rng: Randomness) -> Population:
    """Draw `size` particles with weights exp(−δ Σ_i u_i / U_i)."""
    energies = population.energies
    rates = strength / energies.mean(1).clamp_min(1e-30)
    cumulative = (-rates @ energies).double().softmax(0).cumsum(0)
    uniform = cumulative.new_empty(size).uniform_(generator=rng.device)
    chosen = torch.searchsorted(cumulative, uniform).clamp_max_(len(cumulative) - 1)
    return Population(*(field.index_select(-1, chosen) for field in population.fields()))


def _measure(population: Population, accepted: int, costs: list[Array]) -> Record:
    energies, distances = view(population.energies), view(population.distances)
    xp, (k, size) = library(energies), energies.shape
    shares = xp.full_like(energies[0], 1 / size)  # a product is faster than a mean
    parts = [energies @ shares, distances @ shares, *(c[None] @ shares[: len(c)] for c in costs)]
    values = np.array(xp.concatenate(parts).tolist())  # one transfer to the host
    failed = sum(int(xp.isnan(c).sum()) for c in costs) if np.isnan(values).any() else 0
    return Record(accepted, failed, values[:k], values[k : 2 * k])


def _cool(record: Record, energy: Energy, rules: Rules) -> Tensor:
    """A statistic that never varied has no say in the schedule, and takes the mean β."""
    varies = energy.varies
    cooled = SCHEDULES[rules.temperatures](record.energies[varies], rules.speed)
    beta = np.full(len(varies), cooled.sum() / len(cooled))
    beta[varies] = cooled
    return torch.from_numpy(beta)
