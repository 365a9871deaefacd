"""A mixture of linear regressions, by expectation maximisation.

Gradient steps rarely part the components of a mixture whose branches lie far apart and slope
differently. This finds such branches, as a start for those steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_RESTARTS, _ROUNDS = 8, 20
_PRIOR_ROWS = 2.0  # in each branch, with a tenth of the common sd: none can then collapse


class Branches(NamedTuple):
    slopes: Tensor  # (M, K, D, f + 1), the last for the constant
    log_scales: Tensor  # (M, K, D)
    log_shares: Tensor  # (M, K)


def find_branches(
    inputs: Tensor, values: Tensor, count: int, members: int, generator: torch.Generator
) -> Branches:
    """`count` branches of values (n, D) given inputs (n, f): the best of several restarts.

    Each member gets another, so that a spare branch through a few rows misleads only one.
    """
    design = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1).T
    values, (width, n) = values.T, design.shape
    squares, products = ((design[:, None] * z).flatten(0, 1).T for z in (design, values))
    # Each branch begins as the line through a few rows.
    lots = design.new_empty(_RESTARTS, count, n).uniform_(generator=generator)
    shares = (lots <= lots.kthvalue(min(width, n), keepdim=True).values).to(design)
    common = values.var(1).clamp_min(1e-6)
    for _ in range(_ROUNDS):
        gram = (shares @ squares).unflatten(2, (width, width))
        gram.diagonal(0, 2, 3).add_(1e-2)
        slopes = torch.linalg.solve_ex(gram, (shares @ products).unflatten(2, (width, -1)))[0].mT
        errors = (slopes @ design).sub_(values).square_()
        sizes = shares.sum(2, keepdim=True) + _PRIOR_ROWS
        variances = ((errors @ shares[..., None])[..., 0] + _PRIOR_ROWS * common / 100) / sizes
        log_shares = sizes.log().log_softmax(1)
        misfits = (variances.reciprocal()[:, :, None] @ errors)[:, :, 0]
        terms = log_shares - (misfits + variances.log().sum(2, keepdim=True)) / 2
        shares = (terms - terms.amax(1, keepdim=True)).clamp_min(-30).softmax(1)
    best = terms.logsumexp(1).sum(1).nan_to_num(-torch.inf).topk(members).indices
    return Branches(slopes[best], variances[best].log() / 2, log_shares[best, :, 0])
