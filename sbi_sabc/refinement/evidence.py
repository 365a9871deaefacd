"""The marginal likelihood of the observed statistics."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.refinement.pool import Pool
from sbi_sabc.refinement.sample import effective_size


class Evidence(NamedTuple):
    """The log density at s_o of the statistics plus normal noise of sd `tolerance` (k,)."""

    log_evidence: float
    standard_error: float
    tolerance: Tensor


def estimate_evidence(pool: Pool, units: Tensor, tolerance: Tensor) -> tuple[Evidence, float]:
    """The evidence, and the effective number of draws behind it. Offsets count in `units`."""
    assert pool.rows is not None
    gaps = pool.rows.offsets.double() * (units / tolerance)
    terms = pool.log_weights() - gaps.square().sum(1) / 2
    size = effective_size(terms.softmax(0))
    log_evidence = float(terms.logsumexp(0) - (tolerance * math.tau**0.5).log().sum())
    error = math.sqrt(max(1 / size - 1 / sum(pool.counts), 0))
    return Evidence(log_evidence, error, tolerance), size


def default_tolerance(pool: Pool, units: Tensor, scale: Tensor) -> Tensor:
    """The smallest multiple of `scale`, in steps of √2, whose estimate is good to about 5%."""
    wanted = min(400, sum(pool.counts) / 20)
    for power in torch.arange(-12, 12, device="cpu").tolist():
        tolerance = scale.double() * units * 2 ** (power / 2)
        if estimate_evidence(pool, units, tolerance)[1] >= wanted:
            break
    return tolerance
