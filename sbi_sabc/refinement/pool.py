"""All draws of the importance stage, each weighted against the mixture of all proposals."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_sabc.refinement.mixture import Mixture
from sbi_sabc.refinement.sample import survival
from sbi_sabc.simulation.prior import Prior
from sbi_sabc.simulation.space import Space


@dataclass(frozen=True)
class Rows:
    """Simulations that gave valid data."""

    free: Tensor  # (n, f)
    offsets: Tensor  # (n, k): s − s_o, or the user's distances
    data: Tensor  # (n, ...) while statistics are still to be learned again, else (n, 0)
    log_prior: Tensor
    log_ratios: Tensor  # (n, R): log(proposal / prior), for each round
    origin: Tensor  # the round that made the row; 0 is the first draws from the prior
    ticket: Tensor  # uniform; the row stays in the pool while this is below `chance`
    chance: Tensor

    def __len__(self) -> int:
        return len(self.free)

    def __getitem__(self, rows: Tensor | slice) -> "Rows":
        return Rows(*(field[rows] for field in vars(self).values()))

    @property
    def held(self) -> Tensor:
        """The quarter of the rows that validates every fit, by far digits of the ticket."""
        return self.ticket * 2**30 % 1 < 0.25


@dataclass(frozen=True)
class Pool:
    """`counts` has the numbers of draws from the prior and each proposal, failed ones included.

    No row with a ticket below `spared` has been pruned, so those rows are a fair sample.
    """

    rows: Rows | None
    proposals: list[Mixture]
    counts: list[int]
    spared: float = 1.0

    @classmethod
    def empty(cls) -> "Pool":
        return cls(None, [], [0])

    def with_proposal(self, proposal: Mixture, space: Space) -> "Pool":
        """Open a new round."""
        rows = self.rows
        if rows is not None:
            column = _log_ratios([proposal], space, rows.free, rows.log_prior)
            rows = replace(rows, log_ratios=torch.cat([rows.log_ratios, column], 1))
        return Pool(rows, [*self.proposals, proposal], [*self.counts, 0], self.spared)

    def with_draws(
        self,
        prior: Prior,
        simulated: tuple[Tensor, Tensor, Tensor],
        tried: tuple[int, int],
        generator: torch.Generator,
    ) -> "Pool":
        """Add (free, offsets, data), the valid ones of `tried` = (prior's, last proposal's)."""
        counts = [self.counts[0] + tried[0], *self.counts[1:]]
        counts[-1] += tried[1]
        free = simulated[0]
        if not len(free):
            return replace(self, counts=counts)
        log_prior = prior.log_prob(free).double()
        rows = Rows(
            *simulated,
            log_prior,
            _log_ratios(self.proposals, prior.space, free, log_prior),
            torch.full_like(log_prior, len(self.proposals), dtype=torch.int16),
            torch.empty_like(log_prior).uniform_(generator=generator),
            torch.ones_like(log_prior),
        )
        if self.rows is not None:
            pairs = zip(vars(self.rows).values(), vars(rows).values(), strict=True)
            rows = Rows(*(torch.cat(pair) for pair in pairs))
        return replace(self, rows=rows, counts=counts)

    def log_coverage(self, rows: Rows) -> Tensor:
        """log(Σ_r n_r q_r / prior): how many draws the pool has for each unit of prior mass."""
        counts = rows.log_prior.new_tensor(self.counts)
        top = rows.log_ratios.amax(1, keepdim=True).clamp_min(0) if self.proposals else None
        if top is None:
            return counts.log().expand(len(rows))
        ratios = torch.cat([-top, rows.log_ratios - top], 1).clamp_min_(-80).exp_()
        return (ratios.double() @ counts).log() + top[:, 0]

    def log_weights(self) -> Tensor:
        """Σ exp(log_weights) g(θ, s) estimates the mean of g under prior and simulator."""
        assert self.rows is not None
        return -self.log_coverage(self.rows) - self.rows.chance.log()

    def fair_rows(self, most: int) -> Rows:
        """Up to about `most` rows, chosen whatever their statistics."""
        assert self.rows is not None
        fair = self.rows.ticket < self.spared
        return self.rows[self.rows.ticket < self.spared * min(1, most / max(1, int(fair.sum())))]

    def pruned(self, importance: Tensor, size: int) -> "Pool":
        """About `size` rows. Those that survive by luck weigh more, so no estimate changes."""
        assert self.rows is not None
        rows, spared = self.rows, min(self.spared, size / 3 / sum(self.counts))
        wanted = survival(importance, 2 * size // 3) * rows.chance
        chance = wanted.clamp_min(spared).minimum(rows.chance)
        return replace(self, rows=replace(rows, chance=chance)[rows.ticket < chance], spared=spared)


def _log_ratios(proposals: list[Mixture], space: Space, free: Tensor, log_prior: Tensor) -> Tensor:
    y, log_slope = space.unbound(free)
    columns = [proposal.log_prob(y) + log_slope - log_prior for proposal in proposals]
    return torch.stack(columns, 1).float() if columns else y.new_empty(len(y), 0).float()
