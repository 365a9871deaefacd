"""The normalising constant of a prior's density, by bridge sampling.

Importance weights mix the prior with other proposals, and an evidence integrates over it. Both need
a density that integrates to one, and a user's `log_prob` often lacks the constant.
"""

from collections.abc import Callable

import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import MultivariateNormal

from sbi_sabc.priors.space import Space

_SIGNIFICANT = 5.0  # standard errors, within which a density counts as normalised already
_NEGLIGIBLE = 0.02  # nats


def log_normaliser(space: Space, draws: Tensor, log_prob: Callable[[Tensor], Tensor]) -> float:
    """Return the log of the density's integral; exactly 0 unless it clearly is something else.

    Half of the draws fit a normal law in unbounded coordinates. The estimate is the constant at
    which the other half, and as many draws from that law, are mistaken for each other equally often
    (Bennett's acceptance ratio, the optimal bridge).

    Args:
        space: The prior's coordinates.
        draws: (n, f), from the prior, in free coordinates; integers at the middle of their cells.
        log_prob: Its log density of free coordinates.
    """
    generator = torch.Generator().manual_seed(0)
    y = space.unbound(draws)[0]
    y = y + space.discrete * torch.empty_like(y).uniform_(-0.499, 0.499, generator=generator)
    for_fit, from_prior = y.chunk(2)
    normal = _robust_normal(for_fit)
    noise = torch.empty_like(from_prior).normal_(generator=generator)
    from_normal = normal.loc + noise @ normal.scale_tril.T

    def log_ratios(y: Tensor) -> Tensor:
        return log_prob(space.drawn(y)).double() + space.log_stretch(y) - normal.log_prob(y)

    own, others = log_ratios(from_prior), log_ratios(from_normal)
    both = torch.cat([own, others])
    if not (own.isfinite().any() and others.isfinite().any()):
        return 0.0

    def imbalance(constant: float) -> float:
        return float((constant - own).sigmoid().sum() - (others - constant).sigmoid().sum())

    lowest, highest = both[both.isfinite()].aminmax()
    if imbalance(float(lowest) - 50) > 0:  # the density is zero at too many of its own draws
        return 0.0
    estimate = brentq(imbalance, float(lowest) - 50, float(highest) + 50, maxiter=500, disp=False)
    chances = (both - estimate).sigmoid()
    variance = (1 / (chances * (1 - chances)).sum() - 2 / len(own)).clamp_min(0)
    return estimate if abs(estimate) > _SIGNIFICANT * variance.sqrt() + _NEGLIGIBLE else 0.0


def _robust_normal(y: Tensor) -> MultivariateNormal:
    """Return a normal law that overlaps the draws (n, f) well, also if their tails are heavy."""
    low, centre, high = y.quantile(y.new_tensor([0.16, 0.5, 0.84]), dim=0)
    scale = ((high - low) / 2).clamp_min(1e-100)
    z = ((y - centre) / scale).clamp(-3, 3)
    # With many parameters, estimated correlations are mostly noise, so they are shrunk.
    shrinkage = min(1.0, 1e-6 + (4 * y.shape[1] / len(y)) ** 2)
    identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    factor = torch.linalg.cholesky((z.T @ z / len(z)).lerp(identity, shrinkage))
    return MultivariateNormal(centre, scale_tril=scale[:, None] * factor, validate_args=False)
