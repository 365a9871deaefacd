"""Simulated Annealing ABC (Albert et al.): the population, and one sweep over it.

Particles are columns, so that every operation runs along the long axis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.moves import MOVES, Randomness
from sbi_sabc.annealing.schedule import SCHEDULES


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
    draws = Population(theta.T, target.log_prior(theta), distances, energy(distances))
    population = resample(draws, size, rules.resampling_strength, rng)
    record = _measure(population, 0, [])
    return Annealing(population, energy, _cool(record, energy, rules)), record


@torch.inference_mode()
def sweep(
    state: Annealing, target: Target, rules: Rules, rng: Randomness, budget: int
) -> tuple[Annealing, Record]:
    """Update both halves, resample if it is due, and cool; with at most `budget` simulations."""
    population, accepted, costs = update(state, target, rules.move, rng, budget)
    size, pending = len(population.log_prior), state.accepted + accepted
    if pending >= rules.resampling_interval * size:
        population, pending = resample(population, size, rules.resampling_strength, rng), 0
    record = _measure(population, accepted, costs)
    return Annealing(population, state.energy, _cool(record, state.energy, rules), pending), record


def update(
    state: Annealing, target: Target, move: str, rng: Randomness, budget: int
) -> tuple[Population, int, list[Tensor]]:
    """One Metropolis step for every particle, at fixed temperatures.

    Returns a new population, the number of acceptances, and β·u of the simulations: NaN if failed.
    """
    new = Population(*(field.clone() for field in state.population.fields()))
    size, beta = new.theta.shape[1], state.beta.to(new.energies, non_blocking=True)
    # A proposal is accepted if its β·u stays below this plus its log prior.
    log_uniform = new.energies.new_empty(size).uniform_(generator=rng.device).log_()
    allowance = log_uniform.addmv_(new.energies.T, beta, beta=-1) - new.log_prior
    halves, allowances = new.theta.tensor_split([size // 2], 1), allowance.tensor_split([size // 2])
    accepted, costs = 0, []
    for half in (0, 1):
        proposal, correction = MOVES[move](halves[half], halves[1 - half], rng)
        log_prior = target.log_prior(proposal.T)
        ceiling = allowances[half].add_(log_prior)
        if correction is not None:
            ceiling += correction
        # Energies are not negative, so the others are rejected whatever they would simulate.
        live = _positive(ceiling, budget)
        if not live.numel():
            continue
        budget -= live.numel()
        distances = target.distances(proposal.index_select(1, live).T)
        energies = state.energy(distances)
        costs.append(beta @ energies)
        winners = _positive(ceiling.index_select(0, live).sub_(costs[-1]), size)
        chosen = live.index_select(0, winners)
        columns = chosen + size // 2 if half else chosen
        accepted += winners.numel()
        new.theta.index_copy_(1, columns, proposal.index_select(1, chosen))
        new.log_prior.index_copy_(0, columns, log_prior.index_select(0, chosen))
        new.distances.index_copy_(1, columns, distances.index_select(1, winners))
        new.energies.index_copy_(1, columns, energies.index_select(1, winners))
    return new, accepted, costs


def _positive(values: Tensor, most: int) -> Tensor:
    """The indices of the first `most` values above zero. On a GPU, the host waits for them."""
    if values.is_cpu:  # torch does not vectorise this
        return torch.from_numpy((values.numpy() > 0).nonzero()[0][:most])
    return (values > 0).nonzero()[:most, 0]


def resample(population: Population, size: int, strength: float, rng: Randomness) -> Population:
    """Draw `size` particles with weights exp(−δ Σ_i u_i / U_i)."""
    energies = population.energies
    rates = strength / energies.mean(1).clamp_min(1e-30)
    cumulative = (-rates @ energies).double().softmax(0).cumsum(0)
    uniform = cumulative.new_empty(size).uniform_(generator=rng.device)
    chosen = torch.searchsorted(cumulative, uniform).clamp_max_(len(cumulative) - 1)
    return Population(*(field.index_select(-1, chosen) for field in population.fields()))


def _measure(population: Population, accepted: int, costs: list[Tensor]) -> Record:
    sums = [population.energies.sum(1), population.distances.sum(1)]
    values = torch.cat(sums + [cost.sum(0, keepdim=True) for cost in costs]).cpu().numpy()
    k, size = population.energies.shape
    energies, distances = values[: 2 * k].astype(float).reshape(2, k) / size
    failed = int(torch.cat(costs).isnan().sum()) if math.isnan(sum(values[2 * k :].tolist())) else 0
    return Record(accepted, failed, energies, distances)


def _cool(record: Record, energy: Energy, rules: Rules) -> Tensor:
    """A statistic that never varied has no say in the schedule, and takes the mean β."""
    varies = energy.varies
    cooled = SCHEDULES[rules.temperatures](record.energies[varies], rules.speed)
    beta = np.full(len(varies), cooled.sum() / len(cooled))
    beta[varies] = cooled
    return torch.from_numpy(beta)
