"""The rows whose θ has a known density, each weighted against the mixture of all proposals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.densities.mixture import Mixture
from sbi_sabc.densities.sample import Sample
from sbi_sabc.priors.prior import Prior
from sbi_sabc.simulation.table import FOLDS, Table


@dataclass(frozen=True)
class Round:
    """A proposal in unbounded coordinates, and the draws made from it and from the prior.

    The counts include draws that failed, fell outside the support or were thinned away.
    """

    proposal: Mixture
    from_proposal: float = 0
    from_prior: float = 0


@dataclass(frozen=True)
class Pool:
    """Σ exp(log_weights) g(θ, s) estimates the mean of g under prior and simulator."""

    rows: Table
    log_weights: Tensor

    @classmethod
    def of(cls, rows: Table, prior: Prior, first_draws: float, rounds: list[Round]) -> "Pool":
        """For valid rows from `first_draws` from the prior, and from the rounds."""
        y, log_slope = prior.space.unbound(rows.free)
        base = log_slope - prior.log_prob(rows.free).double()
        ratios = [base.new_zeros(len(y)), *(r.proposal.log_prob(y) + base for r in rounds)]
        counts = [first_draws + sum(r.from_prior for r in rounds)]
        counts += [r.from_proposal for r in rounds]
        return cls(rows, log_weights(torch.stack(ratios, 1), counts, rows.chance))

    def sample(self, weights: Tensor) -> Sample:
        return Sample(self.rows.free.double(), weights, self.rows.folds < FOLDS // 3)


def log_weights(log_ratios: Tensor, counts: list[float], chance: Tensor) -> Tensor:
    """−log Σ_r n_r q_r / prior, from log(q_r / prior) (n, R); more for rows that stayed by luck."""
    return -(log_ratios + log_ratios.new_tensor(counts).log()).logsumexp(1) - chance.log()
