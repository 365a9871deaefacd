"""Weighted samples."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_sabc.statistics.ordering import order_of

_HELD_OUT_SHARE = 0.25


def effective_size(weights: Tensor) -> float:
    """Return the effective sample size (Σ w)² / Σ w²."""
    return float(weights.sum().square() / weights.square().sum().clamp_min(1e-300))


def survival(weights: Tensor, count: int) -> Tensor:
    """Return the probability (n,) of keeping each weighted point, so that about `count` stay.

    They are min(1, c × weight), for a constant c that is found by iteration.
    """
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
    """Weighted points, some of which are held out to validate a fitted density.

    Attributes:
        points: (n, d).
        weights: (n,), in float64. They need not sum to one.
        held: (n,). A mask of the held-out points.
    """

    points: Tensor
    weights: Tensor
    held: Tensor

    @classmethod
    def of(
        cls, points: Tensor, generator: torch.Generator, weights: Tensor | None = None
    ) -> "Sample":
        """Return the points (n, d) as a sample, with a random quarter held out.

        Copies of a point are merged and their weights added. If they fell on both sides of the
        split, they would reward overfitting. The order of the points is not kept.
        """
        points = points.cpu().double()
        weights = points.new_ones(len(points)) if weights is None else weights
        # Copies are found by a random projection, on which distinct points almost surely differ.
        unit = (points - points.mean(0)) / points.std(0).clamp_min(1e-300)
        key = (unit * unit.new_empty(unit.shape[1]).normal_(generator=generator)).sum(1)
        distinct, group = key.unique(return_inverse=True)
        merged = points.new_empty(len(distinct), points.shape[1]).index_copy_(0, group, points)
        held = torch.empty_like(distinct).uniform_(generator=generator) < _HELD_OUT_SHARE
        return cls(merged, torch.zeros_like(distinct).index_add_(0, group, weights), held)

    @classmethod
    def joined(cls, parts: list["Sample"]) -> "Sample":
        """Return the points of all parts, with the same total weight for each part."""
        weights = torch.cat([part.weights / part.weights.sum() for part in parts])
        return cls(
            torch.cat([p.points for p in parts]), weights, torch.cat([p.held for p in parts])
        )

    def __getitem__(self, rows: Tensor) -> "Sample":
        """Return the rows that the boolean mask `rows` (n,) selects."""
        numbers = rows.nonzero()[:, 0]
        return Sample(*(column.index_select(0, numbers) for column in vars(self).values()))

    def at(self, points: Tensor) -> "Sample":
        """Return the sample with these points in the place of its own, such as a transform."""
        return Sample(points, self.weights, self.held)

    def thinned(self, count: int, generator: torch.Generator) -> "Sample":
        """Return about `count` points or fewer, which represent the same distribution.

        Points of small weight are dropped at random, and the weights of those that stay are divided
        by their chance of staying, so there is no bias.
        """
        chance = survival(self.weights, min(count, int(5 * effective_size(self.weights)) + 20))
        kept = torch.empty_like(chance).uniform_(generator=generator) < chance
        return Sample(self.points, self.weights / chance, self.held)[kept]

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted mean of `values` (n,) or (n, m) over the points."""
        return self.weights @ values / self.weights.sum()

    def quantiles(self, levels: Tensor) -> Tensor:
        """Return each column's weighted quantiles (d, L) at the `levels` (L,)."""
        order = order_of(self.points.T)
        values = self.points.T.gather(1, order)
        cumulative = self.weights[order].cumsum(1) / self.weights.sum()
        index = torch.searchsorted(cumulative, levels.expand(len(values), -1).contiguous())
        return values.gather(1, index.clamp_max(len(self.weights) - 1))
