"""The marginal likelihood of the observed statistics."""

import math
import warnings
from typing import NamedTuple

from torch import Tensor

from sbi_sabc.refinement.kernel import Kernel
from sbi_sabc.refinement.pool import Pool
from sbi_sabc.refinement.sample import effective_size

_MIN_DRAWS = 20


class Evidence(NamedTuple):
    """The log density at s_o of the statistics plus normal noise of sd `tolerance` (k,)."""

    log_evidence: float
    standard_error: float
    tolerance: Tensor


def evidence(pool: Pool, units: Tensor, kernel: Kernel, tolerance: Tensor | None) -> Evidence:
    """By default at the smallest multiple of the kernel's scales that is good to about 5%."""
    if tolerance is None:
        assert pool.rows is not None
        scale = kernel.scale.double().where(pool.rows.offsets.any(0), 1) * units
        for power in range(-12, 12):
            found, size = _estimate(pool, units, scale * 2 ** (power / 2))
            if size >= min(400, sum(pool.counts) / 20):
                break
        return found
    if (
        tolerance.numel() not in (1, len(units))
        or not ((tolerance > 0) & tolerance.isfinite()).all()
    ):
        raise ValueError(f"tolerance must be one positive number, or {len(units)} of them.")
    found, size = _estimate(pool, units, tolerance.flatten().expand(len(units)))
    if size < _MIN_DRAWS:
        warnings.warn(
            f"The evidence rests on about {size:.0f} draws, so it and its error are unreliable. "
            "Choose a tolerance nearer to the default, or raise num_simulations.",
            stacklevel=3,
        )
    return found


def _estimate(pool: Pool, units: Tensor, tolerance: Tensor) -> tuple[Evidence, float]:
    """The evidence, and the effective number of draws behind it. Offsets count in `units`."""
    assert pool.rows is not None
    gaps = pool.rows.offsets.double() * (units / tolerance)
    terms = pool.log_weights() - gaps.square().sum(1) / 2
    size = effective_size(terms.softmax(0))
    log_evidence = float(terms.logsumexp(0) - (tolerance * math.tau**0.5).log().sum())
    error = math.sqrt(max(1 / size - 1 / sum(pool.counts), 0))
    return Evidence(log_evidence, error, tolerance), size
