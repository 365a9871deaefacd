"""Simulations from the posterior that cost nothing: the table's own, picked by their weights."""

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.problem.problem import Problem
from sbi_sabc.simulation.table import PRIOR
from sbi_sabc.stages.identity import raw_output
from sbi_sabc.stages.state import Checking
from sbi_sabc.weighting.pool import pool_of

_MOST_ROWS = 300
# Of the weights' effective size. No row is picked twice, so more would lean towards the proposals.
_PICKED_SHARE = 0.5


def from_the_posterior(
    state: Checking, problem: Problem, generator: torch.Generator
) -> Tensor | None:
    """Return stored simulations x (n, ...) whose θ follow the first answer; None if too few do.

    The rounds' proposals are known, so a row's weight is the answer's density over theirs. It does
    not depend on the row's data.
    """
    density, prior, findings = state.answer.approximation, problem.prior, state.findings
    rows = state.table.fair(len(state.table))
    rows = rows[(rows.origin >= PRIOR) & ~rows.failed]
    x = raw_output(state.info, rows)
    if density is None or x is None or not findings.rounds:
        return None
    pool = pool_of(rows, prior, findings.first_draws, findings.rounds)
    theta = prior.space.to_theta(rows.free)
    ratio = density.log_prob(theta, prior).double() - prior.theta_log_prob(theta).double()
    log_weights = pool.log_weights + (rows.chance / rows.spared).log() + ratio
    weights = log_weights.nan_to_num(-torch.inf, -torch.inf).softmax(0).nan_to_num(0)
    size = 1 / float(weights.square().sum()) if weights.any() else 0
    count = min(_MOST_ROWS, int(_PICKED_SHARE * size))
    if count < thresholds.FEWEST_CHECKS:
        return None
    return x[torch.multinomial(weights, count, generator=generator)].to(problem.device)
