"""The marginal likelihood of the observed statistics, estimated by kernel ABC."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from sbi_sabc.densities.sample import effective_size
from sbi_sabc.notices import warn
from sbi_sabc.weighting.kernel import Kernel

_MIN_DRAWS = 20  # effective ones; with fewer, a tolerance of the user's choice brings a warning
_WANTED_DRAWS = 400  # effective ones, which give a standard error of about 5%


class Evidence(NamedTuple):
    """An estimate of the marginal likelihood.

    Attributes:
        log_evidence: The log density, at the observed statistics, of the simulated statistics plus
            normal noise.
        standard_error: The Monte Carlo standard error of `log_evidence`.
        tolerance: The standard deviation (k,) of that noise for each statistic.
    """

    log_evidence: float
    standard_error: float
    tolerance: Tensor


@dataclass(frozen=True)
class Draws:
    """The valid simulations from which the evidence is estimated.

    Attributes:
        offsets: (n, k). The differences s − s_o, in `units`.
        units: (k,). The unit of each statistic.
        log_weights: (n,). The rows' exact log importance weights.
        tried: The number of draws that gave these rows.
    """

    offsets: Tensor
    units: Tensor
    log_weights: Tensor
    tried: float


def evidence(draws: Draws, kernel: Kernel, tolerance: Tensor | None) -> Evidence:
    """Return the evidence at a tolerance.

    Args:
        draws: The weighted simulations.
        kernel: The run's ABC kernel, whose scales give the default tolerance its proportions.
        tolerance: One standard deviation for all statistics, or one for each. By default it is the
            smallest multiple of the kernel's scales, in steps of √2, at which the estimate is good
            to about 5% or rests on a twentieth of all draws.
    """
    units = draws.units
    if tolerance is None:
        scale = kernel.scale.double().where(draws.offsets.any(0), 1) * units
        for power in range(-12, 12):
            found, size = _estimate(draws, scale * 2 ** (power / 2))
            if size >= min(_WANTED_DRAWS, draws.tried / 20):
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
    """Return the evidence at this tolerance (k,), and the effective number of draws behind it."""
    gaps = draws.offsets.double() * (draws.units / tolerance)
    terms = draws.log_weights - gaps.square().sum(1) / 2
    size = effective_size(terms.softmax(0))
    log_evidence = float(terms.logsumexp(0) - (tolerance * math.tau**0.5).log().sum())
    error = math.sqrt(max(1 / size - 1 / draws.tried, 0))
    return Evidence(log_evidence, error, tolerance), size
