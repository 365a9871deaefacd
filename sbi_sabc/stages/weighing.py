"""Kernel ABC on the table: exact weights, and no model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, survival
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.learning import unseen
from sbi_sabc.stages.state import Search
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.weighting.kernel import Kernel, weigh
from sbi_sabc.weighting.pool import Pool


@dataclass(frozen=True)
class Abc:
    """The `pool` is the table's rows `members`, which `tried` draws gave."""

    members: Tensor
    pool: Pool
    tried: float
    kernel: Kernel
    weights: Tensor

    @property
    def sample(self) -> Sample:
        return self.pool.sample(self.weights)


def kernel_abc(table: Table, search: Search, prior: Prior, share: float) -> Abc | None:
    """With `share` of the usual sample size; None if too few rows have a known density."""
    members, statistics = (table.origin >= PRIOR) & ~table.failed, search.statistics
    first, rounds = float(search.first_draws), search.rounds
    fresh = members & unseen(table, statistics)
    if statistics.weights and fresh.sum() >= MIN_ROWS:
        members, first = fresh, 0.0
        halved = [
            replace(r, from_proposal=r.from_proposal / 2, from_prior=r.from_prior / 2)
            for r in rounds
        ]
        rounds = halved[: statistics.rounds] + rounds[statistics.rounds :]
    if members.sum() < MIN_ROWS or not table.offsets.shape[1]:
        return None
    rounds = [r for r in rounds if r.from_proposal + r.from_prior]
    pool = Pool.of(table.without_data()[members], prior, first, rounds)
    tried = first + sum(r.from_proposal + r.from_prior for r in rounds)
    target = max(share * plan.target_size(tried), 10 * len(prior.space.discrete))
    relevant = search.relevant
    if search.left_out is not None and not statistics.weights:
        relevant = (
            relevant & ~search.left_out if (relevant & ~search.left_out).any() else ~search.left_out
        )
    return Abc(members, pool, tried, *weigh(pool, relevant, min(target, len(pool.rows) / 4)))


def within_capacity(table: Table, search: Search, prior: Prior) -> Table:
    """A full table shrinks to a fair sample, and beside it the rows that ABC needs most."""
    size = plan.capacity(table.width)
    if len(table) <= 1.25 * size:
        return table
    wanted = torch.zeros_like(table.chance)
    if abc := kernel_abc(table, search, prior, 1.0):
        wanted[abc.members] = survival(abc.weights, size // 4)
    return table.thinned(size // 2, wanted)
