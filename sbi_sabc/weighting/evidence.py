"""The marginal likelihood of the observed statistics."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sbi_sabc.densities.sample import effective_size
from sbi_sabc.notices import warn
from sbi_sabc.weighting.kernel import Kernel

_MIN_DRAWS = 20


class Evidence(NamedTuple):
    """The log density at s_o of the statistics plus normal noise of sd `tolerance` (k,)."""

    log_evidence: float
    standard_error: float
    tolerance: Tensor


@dataclass(frozen=True)
class Draws:
    """The offsets (n, k) of valid simulations in their `units`, and their exact log weights."""

    offsets: Tensor
    units: Tensor
    log_weights: Tensor
    tried: float


def evidence(draws: Draws, kernel: Kernel, tolerance: Tensor | None) -> Evidence:
    """By default at the smallest multiple of the kernel's scales that is good to about 5%."""
    units = draws.units
    if tolerance is None:
        scale = kernel.scale.double().where(draws.offsets.any(0), 1) * units
        for power in range(-12, 12):
            found, size = _estimate(draws, scale * 2 ** (power / 2))
            if size >= min(400, draws.tried / 20):
                break
        return found
    if (
        tolerance.numel() not in (1, len(units))
        or not ((tolerance > 0) & tolerance.isfinite()).all()
    ):
        raise ValueError(f"tolerance must be one positive number, or {len(units)} of them.")
    found, size = _estimate(draws, tolerance.flatten().expand(len(units)))
    if size < _MIN_DRAWS:
        warn(
            f"The evidence rests on about {size:.0f} draws, so it and its error are unreliable. "
            "Choose a tolerance nearer to the default, or raise num_simulations."
        )
    return found


def _estimate(draws: Draws, tolerance: Tensor) -> tuple[Evidence, float]:
    """The evidence, and the effective number of draws behind it."""
    gaps = draws.offsets.double() * (draws.units / tolerance)
    terms = draws.log_weights - gaps.square().sum(1) / 2
    size = effective_size(terms.softmax(0))
    log_evidence = float(terms.logsumexp(0) - (tolerance * math.tau**0.5).log().sum())
    error = math.sqrt(max(1 / size - 1 / draws.tried, 0))
    return Evidence(log_evidence, error, tolerance), size
