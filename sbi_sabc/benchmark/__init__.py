"""Metrics, sbi's methods as baselines, and the benchmarks behind the command line."""

from sbi_sabc.benchmark.comparison import Comparison, compare
from sbi_sabc.benchmark.metrics import c2st, h_min, mmd

__all__ = ["Comparison", "c2st", "compare", "h_min", "mmd"]
