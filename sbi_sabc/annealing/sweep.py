"""Simulated Ensemble ABC (Albert et al.): one sweep over the population."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.energy import Energy
from sbi_sabc.annealing.metropolis import Metropolis, Outcome, Population, Target
from sbi_sabc.annealing.moves import MOVES, Move, Randomness
from sbi_sabc.annealing.schedule import SCHEDULES
from sbi_sabc.devices import running_sums


@dataclass(frozen=True)
class Rules:
    """The paper's choices: the schedule, v, the move, δ, and acceptances per resampling / N."""

    temperatures: str = "multi"
    speed: float = 1.0
    move: str = "differential_evolution"
    resampling_strength: float = 0.1
    resampling_interval: float = 2.0


@dataclass(frozen=True)
class Ensemble:
    """Everything that adapts."""

    population: Population
    energy: Energy
    beta: Tensor  # (k,) float64, on the host
    accepted: int = 0  # since the last resampling

    def to(self, device: str) -> "Ensemble":
        population = Population(*(field.to(device) for field in self.population.fields()))
        energy = Energy(self.energy.distances.to(device))
        return Ensemble(population, energy, self.beta, self.accepted)


def start(
    theta: Tensor, distances: Tensor, size: int, target: Target, rules: Rules, rng: Randomness
) -> tuple[Ensemble, Outcome]:
    """From M ≥ `size` prior draws (M, f) with their distances (k, M), which define the energies."""
    energy = Energy.from_prior(distances)
    draws = Population(theta.T, target.log_prior(theta), distances, energy(distances))
    population = resample(draws, size, rules.resampling_strength, rng)
    outcome = Outcome(0, 0, *population.means())
    return Ensemble(population, energy, _cool(outcome, energy, rules)), outcome


def sweep(
    state: Ensemble,
    target: Target,
    rules: Rules,
    rng: Randomness,
    budget: int,
    move: Move | None = None,
    metropolis: type[Metropolis] = Metropolis,
) -> tuple[Ensemble, Outcome]:
    """Update both halves, resample if it is due, and cool; with at most `budget` simulations."""
    move = move or MOVES[rules.move]
    population, outcome = update(state, target, move, rng, budget, metropolis)
    size, pending = len(population.log_prior), state.accepted + outcome.accepted
    if pending >= rules.resampling_interval * size:
        population, pending = resample(population, size, rules.resampling_strength, rng), 0
        outcome = Outcome(outcome.accepted, outcome.failed, *population.means())
    return Ensemble(population, state.energy, _cool(outcome, state.energy, rules), pending), outcome


def update(
    state: Ensemble,
    target: Target,
    move: Move,
    rng: Randomness,
    budget: int,
    metropolis: type[Metropolis] = Metropolis,
) -> tuple[Population, Outcome]:
    """One Metropolis step for every particle, at fixed temperatures."""
    size = len(state.population.log_prior)
    step = metropolis(state.population, state.energy, state.beta, rng)
    first, second = slice(0, size // 2), slice(size // 2, size)
    for own, others in ((first, second), (second, first)):
        theta = step.propose(own, others, move, target, rng, budget)
        if count := len(theta):
            step.settle(target.distances(theta))
            budget -= count
    return step.finish()


def resample(population: Population, size: int, strength: float, rng: Randomness) -> Population:
    """Draw `size` particles with weights exp(−δ Σ_i u_i / U_i)."""
    energies = population.energies
    rates = strength / energies.mean(1).clamp_min(1e-30)
    cumulative = running_sums((-rates @ energies).double().softmax(0), 0)
    uniform = cumulative.new_empty(size).uniform_(generator=rng.device)
    chosen = torch.searchsorted(cumulative, uniform).clamp_max_(len(cumulative) - 1)
    return Population(*(field.index_select(-1, chosen) for field in population.fields()))


def _cool(outcome: Outcome, energy: Energy, rules: Rules) -> Tensor:
    """A statistic that never varied has no say in the schedule, and takes the mean β."""
    varies = energy.varies
    cooled = SCHEDULES[rules.temperatures](outcome.energies[varies], rules.speed)
    if len(cooled) == len(varies):
        return torch.from_numpy(cooled)
    beta = np.full(len(varies), cooled.sum() / len(cooled))
    beta[varies] = cooled
    return torch.from_numpy(beta)
