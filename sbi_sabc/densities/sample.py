"""Weighted samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.statistics.ordering import order_of


def effective_size(weights: Tensor) -> float:
    """(Σ w)² / Σ w²"""
    return float(weights.sum().square() / weights.square().sum().clamp_min(1e-300))


def survival(weights: Tensor, count: int) -> Tensor:
    """Probabilities min(1, c w) that sum to about `count`."""
    rate = count / weights.sum()
    for _ in range(6):
        certain = weights * rate >= 1
        rest = weights.masked_fill(certain, 0).sum()
        if rest * rate < 1e-3 * count:
            break
        rate = (count - certain.sum()) / rest
    return (weights * rate).clamp_max(1)


@dataclass(frozen=True)
class Sample:
    """Points (n, d) with float64 weights (n,), some of which are `held` out for validation."""

    points: Tensor
    weights: Tensor
    held: Tensor

    @classmethod
    def of(
        cls, points: Tensor, generator: torch.Generator, weights: Tensor | None = None
    ) -> "Sample":
        """Copies of a point merge: on both sides of the split, they would reward overfitting."""
        points = points.cpu().double()
        weights = points.new_ones(len(points)) if weights is None else weights
        unit = (points - points.mean(0)) / points.std(0).clamp_min(1e-300)
        key = (unit * unit.new_empty(unit.shape[1]).normal_(generator=generator)).sum(1)
        distinct, group = key.unique(return_inverse=True)
        merged = points.new_empty(len(distinct), points.shape[1]).index_copy_(0, group, points)
        held = torch.empty_like(distinct).uniform_(generator=generator) < 0.25
        return cls(merged, torch.zeros_like(distinct).index_add_(0, group, weights), held)

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        """An even mixture of the parts."""
        weights = torch.cat([part.weights / part.weights.sum() for part in parts])
        return cls(
            torch.cat([p.points for p in parts]), weights, torch.cat([p.held for p in parts])
        )

    def __getitem__(self, rows: Tensor) -> "Sample":
        """The `rows` (n,) that are marked."""
        numbers = rows.nonzero()[:, 0]
        return Sample(*(column.index_select(0, numbers) for column in vars(self).values()))

    def at(self, points: Tensor) -> "Sample":
        """The same rows in other coordinates."""
        return Sample(points, self.weights, self.held)

    def thinned(self, count: int, generator: torch.Generator) -> "Sample":
        """About `count` points or fewer, without bias: light ones play Russian roulette."""
        chance = survival(self.weights, min(count, int(5 * effective_size(self.weights)) + 20))
        kept = torch.empty_like(chance).uniform_(generator=generator) < chance
        return Sample(self.points, self.weights / chance, self.held)[kept]

    def mean(self, values: Tensor) -> Tensor:
        return self.weights @ values / self.weights.sum()

    def quantiles(self, levels: Tensor) -> Tensor:
        """(d, len(levels))"""
        order = order_of(self.points.T)
        values = self.points.T.gather(1, order)
        cumulative = self.weights[order].cumsum(1) / self.weights.sum()
        index = torch.searchsorted(cumulative, levels.expand(len(values), -1).contiguous())
        return values.gather(1, index.clamp_max(len(self.weights) - 1))
