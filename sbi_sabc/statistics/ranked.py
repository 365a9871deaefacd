"""Statistics that are learned in one step, by a ridge regression of θ on ranks.

The search learns them anew at each of its steps, from a few hundred simulations. A rank is deaf to
how far a simulation lies out, so a few wild ones cannot spoil them.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from sbi_sabc.statistics.features import coarse, features_of, noise_features
from sbi_sabc.statistics.ordering import ranks
from sbi_sabc.statistics.structure import Structure

_COMPONENTS = 24  # principal components of the columns, or two for each parameter if that is more
_ROWS_FOR_A_COMPONENT = 5
_PENALTIES = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0)  # of the ridge, for each row


class Predictions(NamedTuple):
    """The statistics, which are predictions of K targets.

    Attributes:
        simulated: (n, K). Each simulation's, from a regression that has not seen that simulation.
        observed: (K,). The observation's.
    """

    simulated: Tensor
    observed: Tensor


def normal_scores(values: Tensor) -> Tensor:
    """Return the standard normal quantile of each value's rank in its column of (n, k)."""
    return ndtri((ranks(values) + 1) / 2)


def predictions(
    structure: Structure, data: Tensor, observed: Tensor, targets: Tensor, parameters: int
) -> Predictions:
    """Return what the data predict of the targets.

    Args:
        structure: The layout of one simulation.
        data: (n, ...). The simulations, which must be finite.
        observed: (1, ...). The observation.
        targets: (n, K). Functions of each simulation's θ.
        parameters: The number of parameters.
    """
    both, feature_sets = torch.cat([data, observed]), []
    if structure.kind not in ("sample", "list"):
        feature_sets.append(_course_and_noise(structure, both, parameters))
    if structure.kind != "columns":
        features = normal_scores(features_of(structure, both, with_course=False))
        feature_sets.append(torch.cat([*feature_sets, features], 1))
    fits = torch.cat([_ridge(features, targets) for features in feature_sets])
    errors = (fits[:, :-1] - targets).abs().sum(1)
    best = fits.take_along_dim(errors.argmin(0)[None, None], 0)[0]
    return Predictions(best[:-1], best[-1])


def _course_and_noise(structure: Structure, data: Tensor, parameters: int) -> Tensor:
    """Return the principal components of the columns' normal scores, and features of the rest.

    Columns that move together with θ give the components. What they leave shows the noise level.
    """
    scores = normal_scores(coarse(structure, data))
    scores = scores - scores.mean(0)
    most = min(max(_COMPONENTS, 2 * parameters), max(2, len(data) // _ROWS_FOR_A_COMPONENT))
    components, sizes, axes = leading_components(scores, most)
    count = int((sizes > 1e-6 * sizes[0]).sum())
    features = [components[:, :count] * len(data) ** 0.5]
    if (removed := min(count, scores.shape[1] // 3)) >= 2:
        rest = scores - components[:, :removed] * sizes[:removed] @ axes[:removed]
        features.append(normal_scores(noise_features(rest[..., None], rest[..., None])))
    return torch.cat(features, 1)


def leading_components(matrix: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `count` leading terms of the singular value decomposition of a matrix (n, D).

    A wide matrix is first reduced by three power iterations from a fixed random start.
    """
    if matrix.shape[1] <= 3 * count:
        left, sizes, right = torch.linalg.svd(matrix, full_matrices=False)
        return left[:, :count], sizes[:count], right[:count]
    span = matrix.new_empty(len(matrix), 2 * count)
    span.normal_(generator=torch.Generator().manual_seed(0))
    for _ in range(3):
        span = torch.linalg.qr(matrix @ (matrix.T @ span)).Q
    left, sizes, right = torch.linalg.svd(span.T @ matrix, full_matrices=False)
    return span @ left[:, :count], sizes[:count], right[:count]


def _ridge(features: Tensor, targets: Tensor) -> Tensor:
    """Return the predictions (penalties, n + 1, K) of the targets (n, K) for each penalty.

    The last row of the features (n + 1, F) is the observation's. Every other row is predicted with
    itself left out, which for a ridge regression has a closed form.
    """
    n, mean = len(targets), targets.mean(0)
    features, targets = features - features[:-1].mean(0), targets - mean
    variances, axes = torch.linalg.eigh(features[:-1].T @ features[:-1])
    rotated = features @ axes
    inverses = 1 / (variances + n * variances.new_tensor(_PENALTIES)[:, None])
    fits = rotated @ (inverses[..., None] * (rotated[:-1].T @ targets))
    leverages = (inverses @ rotated[:-1].square().T + 1 / n)[..., None]
    fits[:, :-1] = targets - (targets - fits[:, :-1]) / (1 - leverages).clamp_min(1e-6)
    return fits + mean
