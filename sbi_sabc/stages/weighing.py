"""Kernel ABC on the table: exact weights, and no model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, survival
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling.pool import Pool
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.learning import unseen
from sbi_sabc.stages.state import Search
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.weighting.kernel import Kernel, weigh
from sbi_sabc.weighting.pool import pool_of


@dataclass(frozen=True)
class Abc:
    """Kernel ABC's weights.

    Attributes:
        is_used: A mask of the table's rows that have a known density.
        rows: Those rows, without their data.
        pool: Their weights under the prior.
        tried: The number of draws that gave them.
        kernel: The tolerance.
        weights: The pool's weights times the kernel.
    """

    is_used: Tensor
    rows: Table
    pool: Pool
    tried: float
    kernel: Kernel
    weights: Tensor

    @property
    def sample(self) -> Sample:
        return Sample(self.pool.points, self.weights, self.pool.is_held_out)


def kernel_abc(table: Table, search: Search, prior: Prior, share: float) -> Abc | None:
    """With `share` of the usual sample size; None if too few rows have a known density."""
    is_used, statistics = (table.origin >= PRIOR) & ~table.failed, search.statistics
    first, rounds = float(search.first_draws), search.rounds
    fresh = is_used & unseen(table, statistics)
    if statistics.weights and fresh.sum() >= MIN_ROWS:
        is_used, first = fresh, 0.0
        halved = [
            replace(r, from_proposal=r.from_proposal / 2, from_prior=r.from_prior / 2)
            for r in rounds
        ]
        rounds = halved[: statistics.rounds] + rounds[statistics.rounds :]
    if is_used.sum() < MIN_ROWS or not table.offsets.shape[1]:
        return None
    rows = table.without_data()[is_used]
    pool = pool_of(rows, prior, first, rounds)
    tried = first + sum(r.from_proposal + r.from_prior for r in rounds)
    target = max(share * plan.target_size(tried), 10 * len(prior.space.discrete))
    relevant = search.relevant
    if search.left_out is not None and not statistics.weights:
        relevant = (
            relevant & ~search.left_out if (relevant & ~search.left_out).any() else ~search.left_out
        )
    kernel, weights = weigh(rows, pool.log_weights, relevant, min(target, len(rows) / 4))
    return Abc(is_used, rows, pool, tried, kernel, weights)


def within_capacity(table: Table, search: Search, prior: Prior) -> Table:
    """A full table shrinks to a fair sample, and beside it the rows that ABC needs most."""
    size = plan.capacity(table.width)
    if len(table) <= 1.25 * size:
        return table
    wanted = torch.zeros_like(table.chance)
    if abc := kernel_abc(table, search, prior, 1.0):
        wanted[abc.is_used] = survival(abc.weights, size // 4)
    return table.thinned(size // 2, wanted)
