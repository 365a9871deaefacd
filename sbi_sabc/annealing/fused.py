"""The Metropolis step as loops compiled by Numba, for long annealings on the CPU.

On a few thousand particles a torch operation is mostly overhead, and the step has some forty.
This one draws its uniform numbers itself; given the same ones, the two differ only by rounding.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.annealing.energy import SHIFT, Energy
from sbi_sabc.annealing.metropolis import Metropolis, Outcome, Population, Target
from sbi_sabc.annealing.moves import Move, Randomness, differential_choices, differential_evolution
from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    allocating,
    get,
    kernel,
    log,
    put,
    summing_kernel,
)
from sbi_sabc.threads import shares, side_by_side, threads_for

_NUMBERS_PER_THREAD = 200_000  # fewer are done sooner than a thread is started


class FusedMetropolis(Metropolis):
    """For a population on the CPU whose energies have a table."""

    def __init__(
        self, population: Population, energy: Energy, beta: Tensor, rng: Randomness
    ) -> None:
        assert energy.table is not None
        self._fields = [field.numpy().copy() for field in population.fields()]
        self._law, self._totals = (energy.table.numpy(), beta.numpy().astype(np.float32)), [(0, 0)]
        _, log_prior, _, energies = self._fields
        luck = _log_uniform(len(log_prior), rng)
        self._room = _allowance(log_prior, energies, self._law[1], luck)

    def propose(
        self, own: slice, others: slice, move: Move, target: Target, rng: Randomness, most: int
    ) -> Tensor:
        (theta, log_prior), room = self._fields[:2], self._room[own]
        if move is differential_evolution:
            *rotations, gamma = differential_choices(len(theta), others.stop - others.start, rng)
            ends = own.start, own.stop, others.start, others.stop
            proposal = _differential(theta, *ends, *rotations, theta.dtype.type(gamma))
        else:
            particles = torch.from_numpy(theta)
            moved, correction = move(particles[:, own], particles[:, others], rng)
            proposal = moved.contiguous().numpy()
            room = room if correction is None else room + correction.numpy()
        if target.box is None:
            its_log_prior = target.log_prior(torch.from_numpy(proposal).T).numpy()
        else:
            its_log_prior = _in_box(proposal, target.box.numpy(), log_prior[0])
        self._chosen = _screen(proposal, its_log_prior, room, own.start, most)
        return torch.from_numpy(self._chosen[0])

    def settle(self, distances: Tensor) -> None:
        rho = np.ascontiguousarray(distances.numpy())
        arguments = *self._fields, *self._law, *self._chosen, rho
        threads, totals = threads_for(rho.size, _NUMBERS_PER_THREAD), self._totals
        if threads == 1:
            totals.append(_settle(*arguments, 0, rho.shape[1]))
            return
        parts = shares(rho.shape[1], threads)
        side_by_side(
            lambda at: totals.append(_settle(*arguments, at.start, at.stop)), parts, threads
        )

    def finish(self) -> tuple[Population, Outcome]:
        accepted, failed = map(sum, zip(*self._totals, strict=True))
        outcome = Outcome(accepted, failed, _means(self._fields[3]), _means(self._fields[2]))
        return Population(*map(torch.from_numpy, self._fields)), outcome


def _log_uniform(count: int, rng: Randomness) -> Array:
    return _hashed_log_uniform(count, rng.host.getrandbits(63))


@kernel
def _hashed_log_uniform(count: int, seed: int) -> Array:
    """By SplitMix64 (Steele et al. 2014), in a quarter of the time that torch's generator takes."""
    values, state = np.empty(count + LANES, np.float32), np.uint64(seed)
    for j in range(len(values)):
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        values[j] = np.int32(bits >> np.uint64(33)) | np.int32(1)  # odd, below 2^31
    for i in range(len(values) // LANES):
        put(values, i, log(get(values, i) * 2.0**-31))
    return values[:count]


@kernel
def _allowance(log_prior: Array, energies: Array, beta: Array, log_uniform: Array) -> Array:
    cost = np.zeros(len(log_prior), np.float32)
    for i in range(len(beta)):
        row, weight = energies[i], beta[i]
        for j in range(len(cost)):
            cost[j] += weight * row[j]
    room = np.empty(len(cost), log_prior.dtype)
    for j in range(len(cost)):
        room[j] = cost[j] - log_uniform[j] - log_prior[j]
    return room


@kernel
def _differential(
    theta: Array, start: int, stop: int, first: int, last: int, a: int, b: int, gamma: float
) -> Array:
    """For the particles from `start` to `stop`, with the others from `first` to `last`."""
    proposal, others, done = np.empty((len(theta), stop - start), theta.dtype), last - first, 0
    while done < stop - start:
        # The others form a ring. So many particles move before either partner passes its end.
        count = min(stop - start - done, min(others - a, others - b))
        for i in range(len(theta)):
            own, new = theta[i, start + done :], proposal[i, done:]
            ahead, behind = theta[i, first + a :], theta[i, first + b :]
            for j in range(count):
                new[j] = own[j] + gamma * (ahead[j] - behind[j])
        done, a, b = done + count, (a + count) % others, (b + count) % others
    return proposal


@kernel
def _in_box(theta: Array, corners: Array, log_density: float) -> Array:
    log_prior = np.full(theta.shape[1], log_density)
    for i in range(len(theta)):
        row, low, high = theta[i], corners[0, i], corners[1, i]
        for j in range(len(row)):
            log_prior[j] = log_prior[j] if (row[j] >= low) & (row[j] <= high) else -np.inf
    return log_prior


@kernel
def _screen(
    proposal: Array, log_prior: Array, room: Array, first: int, most: int
) -> tuple[Array, Array, Array, Array]:
    """The first `most` proposals that could be accepted: θ, log prior, particle and ceiling."""
    live, count = np.empty(len(room), np.uint32), np.uint32(0)
    for j in range(len(room)):  # without a branch, as in `_where_below`
        live[count] = j
        count += np.uint32(room[j] + log_prior[j] > 0)
    live = live[:count][:most]
    theta = np.empty((len(live), len(proposal)), proposal.dtype)
    for i in range(len(proposal)):
        row = proposal[i]
        for j in range(len(live)):
            theta[j, i] = row[live[j]]
    its_log_prior, ceiling = np.empty(len(live), log_prior.dtype), np.empty(len(live), room.dtype)
    for j in range(len(live)):
        its_log_prior[j], ceiling[j] = log_prior[live[j]], room[live[j]] + log_prior[live[j]]
        live[j] += np.uint32(first)
    return theta, its_log_prior, live, ceiling


@kernel
def _settle(
    theta: Array,
    log_prior: Array,
    distances: Array,
    energies: Array,
    table: Array,
    beta: Array,
    its_theta: Array,
    its_log_prior: Array,
    columns: Array,
    ceiling: Array,
    its_distances: Array,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """For the proposals from `start` to `stop`: how many were accepted, and how many failed."""
    bits, cost = its_distances.view(np.uint32), np.zeros(stop - start, np.float32)
    for i in range(len(beta)):
        row, cells, weight = bits[i, start:stop], table[i], beta[i]
        for j in range(len(cost)):
            cost[j] += weight * cells[row[j] >> np.uint32(SHIFT)]
    failed = 0
    for j in range(len(cost)):
        failed += cost[j] != cost[j]
    winners = _where_below(cost, ceiling[start:stop])
    places = np.empty(len(winners), np.uint32)
    for j in range(len(winners)):
        winners[j] += np.uint32(start)
        places[j] = columns[winners[j]]
        log_prior[places[j]] = its_log_prior[winners[j]]
    for i in range(len(theta)):
        for j in range(len(winners)):
            theta[i, places[j]] = its_theta[winners[j], i]
    for i in range(len(beta)):
        for j in range(len(winners)):
            distances[i, places[j]] = its_distances[i, winners[j]]
            energies[i, places[j]] = table[i, bits[i, winners[j]] >> np.uint32(SHIFT)]
    return len(winners), failed


@allocating
def _where_below(low: Array, high: Array) -> Array:
    """The indices at which low < high. A branch here would be mispredicted half of the time."""
    found, count = np.empty(len(low), np.uint32), np.uint32(0)
    for j in range(len(low)):
        found[count] = j
        count += np.uint32(low[j] < high[j])
    return found[:count]


@summing_kernel
def _means(values: Array) -> Array:
    means = np.empty(len(values))
    for i in range(len(values)):
        row, total = values[i], 0.0
        for j in range(len(row)):
            total += row[j]
        means[i] = total / len(row)
    return means
