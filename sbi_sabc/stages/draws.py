"""Drawing a round's parameters from its proposal."""

import math

import torch
from torch import Tensor

from sbi_sabc import thresholds
from sbi_sabc.densities.proposal import are_worthwhile
from sbi_sabc.priors.prior import Prior
from sbi_sabc.weighting.pool import Round

_MOST_ATTEMPTS = 20  # to replace the draws that are not worth a simulation


def proposed(
    latest: Round, n: int, is_defensive: bool, prior: Prior, generator: torch.Generator
) -> tuple[Tensor, Round]:
    """Return n draws (n, f) in free coordinates, and the round with the tries that they took.

    A draw that is not worth a simulation is replaced at once, since a later batch of a few rows
    would leave the workers idle. There are fewer than n only if nearly every draw is such.

    Args:
        latest: The round so far.
        n: The number of draws, at least one.
        is_defensive: Whether a small share of them comes from the prior.
        prior: The prior.
        generator: The source of randomness.
    """
    parts, proposal = [], latest.proposal
    for _ in range(_MOST_ATTEMPTS):
        defensive = math.ceil(thresholds.DEFENSIVE_SHARE * n) if is_defensive else 0
        free = prior.space.drawn(proposal.sample(n - defensive, generator))
        free = torch.cat([prior.sample(defensive, generator), free]) if defensive else free
        parts.append(free[are_worthwhile(free, proposal, prior)])
        latest = Round(
            proposal, latest.from_proposal + n - defensive, latest.from_prior + defensive
        )
        n -= len(parts[-1])
        if not n:
            break
    return torch.cat(parts), latest
