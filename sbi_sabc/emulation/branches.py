"""A mixture of linear regressions, fitted by expectation maximisation (EM).

Gradient descent rarely separates the components of a mixture whose branches lie far apart and
depend differently on θ. EM finds such branches, which then initialise a network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sbi_sabc.devices import kth_smallest

# Only some restarts find a rare branch, and each of six members needs a fit of its own that has it.
_RESTARTS, _ITERATIONS = 24, 20
# Each branch gets this many pseudo-observations with a tenth of the data's standard deviation, so
# that neither its weight nor its variance can collapse to zero.
_PRIOR_ROWS = 2.0


class Branches(NamedTuple):
    """A mixture of K linear regressions for each of M members.

    Attributes:
        coefficients: (M, K, D, f + 1). The regression coefficients, with the intercept last.
        log_scales: (M, K, D). The log standard deviations of the residuals.
        log_shares: (M, K). The log mixture weights.
    """

    coefficients: Tensor
    log_scales: Tensor
    log_shares: Tensor


def find_branches(
    inputs: Tensor, values: Tensor, count: int, members: int, generator: torch.Generator
) -> Branches:
    """Fit the mixture from several random starts, and return the best fits, one for each member.

    Each member gets a different fit, so that a spurious branch through a few rows misleads only one
    of them.

    Args:
        inputs: (n, f). The standardised θ.
        values: (n, D). The standardised data.
        count: The number K of branches.
        members: The number M of fits to return, at most the number of restarts.
        generator: The source of the random starts.
    """
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1).T
    values, (width, n) = values.T, design.shape
    squares, products = ((design[:, None] * z).flatten(0, 1).T for z in (design, values))
    # Each branch begins as the linear function through a few random rows.
    uniform = design.new_empty(_RESTARTS, count, n).uniform_(generator=generator)
    shares = (uniform <= kth_smallest(uniform, min(width, n), 2)[..., None]).to(design)
    common = values.var(1).clamp_min(1e-6)
    for _ in range(_ITERATIONS):
        # M step: a ridge regression for each branch, with its responsibilities as the weights.
        gram = (shares @ squares).unflatten(2, (width, width))
        gram.diagonal(0, 2, 3).add_(1e-2)
        coefficients = torch.linalg.solve_ex(gram, (shares @ products).unflatten(2, (width, -1)))[
            0
        ].mT
        errors = (coefficients @ design).sub_(values).square_()
        sizes = shares.sum(2, keepdim=True) + _PRIOR_ROWS
        variances = ((errors @ shares[..., None])[..., 0] + _PRIOR_ROWS * common / 100) / sizes
        log_shares = sizes.log().log_softmax(1)
        # E step: each branch's responsibility for each row.
        distances = (variances.reciprocal()[:, :, None] @ errors)[:, :, 0]
        terms = log_shares - (distances + variances.log().sum(2, keepdim=True)) / 2
        shares = (terms - terms.amax(1, keepdim=True)).clamp_min(-30).softmax(1)
    best = terms.logsumexp(1).sum(1).nan_to_num(-torch.inf).topk(members).indices
    return Branches(coefficients[best], variances[best].log() / 2, log_shares[best, :, 0])
