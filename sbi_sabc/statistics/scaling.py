"""Robust centres and spreads, by which statistics and emulators standardise their columns."""

from torch import Tensor

from sbi_sabc.statistics.ordering import ordered


def some(rows: Tensor, count: int = 4_000) -> Tensor:
    """Return at most `count` evenly spaced rows. The default is enough to estimate a quantile."""
    return rows[:: max(1, -(-len(rows) // count))]


def quantiles(values: Tensor, levels: list[float]) -> Tensor:
    """Return the quantiles (len(levels), ...) of values (n, ...), for levels in [0, 1)."""
    return ordered(values)[[int(level * len(values)) for level in levels]]


def centre_and_spread(values: Tensor, tail_span: float = 6) -> tuple[Tensor, Tensor]:
    """Return the median and a robust standard deviation of each column of values (n, ...).

    The spread comes from the interquartile range. It is raised where needed so that the middle 90%
    of the values span at most `tail_span` spreads. It is zero only for a constant column.
    """
    low, lower, middle, upper, high = quantiles(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    spread = ((upper - lower) / 1.35).maximum((high - low) / tail_span)
    return middle, spread.where(spread > 0, (values - middle).square().mean(0).sqrt())
