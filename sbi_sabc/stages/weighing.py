"""Kernel ABC on the table of simulations. It uses exact importance weights, and no emulator."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.densities.sample import Sample, survival
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling.pool import Pool
from sbi_sabc.simulation.table import PRIOR, Table
from sbi_sabc.stages import plan
from sbi_sabc.stages.learning import unseen
from sbi_sabc.stages.state import Findings
from sbi_sabc.statistics.learners import MIN_ROWS
from sbi_sabc.weighting.kernel import Kernel, weigh
from sbi_sabc.weighting.pool import pool_of


@dataclass(frozen=True)
class Abc:
    """The weighted simulations of kernel ABC.

    Attributes:
        is_used: A mask of the table's rows that are weighted. Their θ have a known proposal
            density.
        rows: Those rows, without their data.
        pool: Their θ, with importance weights that make them a sample of the prior.
        tried: The number of draws that gave these rows.
        kernel: The kernel, which sets the tolerance.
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


def kernel_abc(table: Table, findings: Findings, prior: Prior, share: float) -> Abc | None:
    """Return kernel ABC's weights, or None if there are too few usable rows or no statistics.

    The usable rows are the valid ones from the prior and the rounds, whose proposal density is
    known. Those on which a summary network was trained are left out, if enough others remain.

    Args:
        table: The simulations.
        findings: The statistics, and the proposals from which the rows were drawn.
        prior: The prior.
        share: The effective sample size to aim at, as a share of the usual one.
    """
    is_used, statistics = (table.origin >= PRIOR) & ~table.failed, findings.statistics
    prior_draws, rounds = float(findings.first_draws), findings.rounds
    fresh = is_used & unseen(table, statistics)
    if statistics.weights and fresh.sum() >= MIN_ROWS:
        # The network has seen half of each round up to its training, and half or all prior draws.
        is_used, prior_draws = fresh, 0.0 if statistics.saw_first else prior_draws / 2
        halved = [
            replace(r, from_proposal=r.from_proposal / 2, from_prior=r.from_prior / 2)
            for r in rounds
        ]
        rounds = halved[: statistics.rounds] + rounds[statistics.rounds :]
    if is_used.sum() < MIN_ROWS or not table.offsets.shape[1]:
        return None
    rows = table.without_data()[is_used]
    pool = pool_of(rows, prior, prior_draws, rounds)
    tried = prior_draws + sum(r.from_proposal + r.from_prior for r in rounds)
    target = max(share * plan.target_size(tried), 10 * len(prior.space.discrete))
    relevant = findings.relevant
    if findings.left_out is not None and not statistics.weights:
        remaining = relevant & ~findings.left_out
        relevant = remaining if remaining.any() else ~findings.left_out
    kernel, weights = weigh(rows, pool.log_weights, relevant, min(target, len(rows) / 4))
    return Abc(is_used, rows, pool, tried, kernel, weights)


def within_capacity(table: Table, findings: Findings, prior: Prior) -> Table:
    """Return the table, thinned if it has outgrown its capacity.

    What remains is an unbiased sample of the simulations, and the rows that kernel ABC needs most.
    """
    size = plan.capacity(table.width)
    if len(table) <= 1.25 * size:
        return table
    wanted = torch.zeros_like(table.chance)
    if abc := kernel_abc(table, findings, prior, 1.0):
        wanted[abc.is_used] = survival(abc.weights, size // 4)
    return table.thinned(size // 2, wanted)
