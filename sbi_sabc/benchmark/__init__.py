"""The measurements behind the docs. The public names here are those of `comparison`."""

from sbi_sabc.comparison.metrics import c2st, h_min, mmd
from sbi_sabc.comparison.side_by_side import Comparison, compare

__all__ = ["Comparison", "c2st", "compare", "h_min", "mmd"]
