"""The table's rows whose θ has a known density, as a pool of weighted draws from the prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.priors.prior import Prior
from sbi_sabc.sampling.pool import Pool, log_mixture
from sbi_sabc.simulation.table import FOLDS, Table


@dataclass(frozen=True)
class Round:
    """A proposal in unbounded coordinates, and the draws made from it and from the prior.

    The counts include draws that failed, fell outside the support or were thinned away.
    """

    proposal: Mixture
    from_proposal: float = 0
    from_prior: float = 0


def log_density_of_draws(
    y: Tensor, log_prior: Tensor, first_draws: float, rounds: list[Round]
) -> Tensor:
    """Return the log of the number of draws for each unit of volume (n,), over a whole run.

    Args:
        y: (n, f). Points in unbounded coordinates.
        log_prior: (n,). The prior's log density there, in the same coordinates.
        first_draws: How many draws were made from the prior before the first round.
        rounds: The rounds.
    """
    rounds = [each for each in rounds if each.from_proposal + each.from_prior]
    log_densities = [log_prior, *(each.proposal.log_prob(y) for each in rounds)]
    counts = [first_draws + sum(each.from_prior for each in rounds)]
    counts += [each.from_proposal for each in rounds]
    return log_mixture(torch.stack(log_densities), counts)


def pool_of(rows: Table, prior: Prior, first_draws: float, rounds: list[Round]) -> Pool:
    """Return the rows as a pool in free coordinates, whose target is the prior.

    Args:
        rows: Valid rows from the first prior draws and from the rounds.
        prior: The prior.
        first_draws: How many first draws were made from it.
        rounds: The rounds.
    """
    y, log_slope = prior.space.unbound(rows.free)
    log_prior = prior.log_prob(rows.free).double()
    log_draws = log_density_of_draws(y, log_prior - log_slope, first_draws, rounds) + log_slope
    # A row that stayed in a thinned table by luck counts for those that went.
    log_proposals = log_draws + rows.chance.log()
    return Pool(rows.free.double(), log_prior[None], log_proposals, rows.folds < FOLDS // 3)
