"""The ridge regression on θ and the earlier values, from which an autoregressive emulator starts.

Where many steps share one regression, the coefficients of the earlier values change linearly with
θ. That is exact for an autoregression, and a network would learn such products only slowly.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from sbi_sabc.devices import moved
from sbi_sabc.emulation.scales import atom_numbers
from sbi_sabc.emulation.training import FIRST_SHARED_FOLD, Dataset
from sbi_sabc.emulation.wild_steps import is_dropped
from sbi_sabc.statistics.scaling import some

LAGS = 12  # the number of earlier values that the regression sees
_PENALTY = 0.5
_FEWEST_SHARED_STEPS, _MOST_INPUTS = 16, 16  # for the coefficients to change with θ
_VALUES, _MORE_VALUES = 200_000, 800_000  # that are fitted, without and with such coefficients
_NUMBERS = 2**20  # of the design matrix that are held at a time
_LINEAR_RANGE = 5.0  # standard units, beyond which the scale of the values is compressed


class Ridge(NamedTuple):
    """The regression of each of C channels.

    Attributes:
        slopes: (C, LAGS + inputs + 1). On the earlier values, on θ and the conditions, and on one.
        interactions: (C, LAGS, inputs). On the products of the first two, or None.
        scales: (C,). The standard deviation of the residuals.
    """

    slopes: Tensor
    interactions: Tensor | None
    scales: Tensor


def fit_ridge(examples: Dataset, channels: Tensor, given: int) -> Ridge:
    """Fit the regression to rows of the folds that all members share.

    Args:
        examples: The standardised simulations.
        channels: (D,). The channel of each value that is modelled.
        given: The number of conditions, which come before those values.
    """
    inputs = examples.inputs.shape[1] + given
    has_products = len(channels) >= _FEWEST_SHARED_STEPS * len(channels.unique())
    has_products &= inputs <= _MOST_INPUTS
    gram = _moments(examples, channels, given, has_products)
    left, right, count = gram[:, :-1, :-1].clone(), gram[:, :-1, -1], gram[:, -2, -2]
    left.diagonal(0, 1, 2).add_(_PENALTY)
    coefficients = torch.linalg.solve_ex(left, right)[0]
    squares = gram[:, -1, -1] - (coefficients * right).sum(1)
    variances = (squares + 0.1) / (count - left.shape[1] / 2).clamp_min(1)
    products, slopes = coefficients.float().tensor_split([-(LAGS + inputs + 1)], 1)
    interactions = products.reshape(-1, LAGS, inputs).contiguous() if has_products else None
    return Ridge(slopes.contiguous(), interactions, variances.clamp(1e-6, 4).sqrt().float())


def _moments(examples: Dataset, channels: Tensor, given: int, products: bool) -> Tensor:
    """Return each channel's sums of products (C, K, K) of the regressors and the value.

    They are over some of the shared rows of full weight, or of all rows if those are too few.
    Atoms and dropped steps are left out as targets.
    """
    is_shared, most = examples.folds >= FIRST_SHARED_FOLD, _MORE_VALUES if products else _VALUES
    usable = (examples.weights == 1) & is_shared & examples.present[:, 0]
    usable = usable if usable.sum() >= 5 else examples.present[:, 0]
    rows = some(usable.nonzero()[:, 0], max(200, most // len(channels)))
    width = (LAGS + 1) * (examples.inputs.shape[1] + given + 1) if products else 2 * LAGS
    in_channel = moved(one_hot(channels).T.double(), rows.device)
    grams = []
    for part in rows.split(max(64, _NUMBERS // (width * len(channels)))):
        design = _design(examples.inputs[part], examples.values[part, 0], given, products)
        if len(in_channel) == 1:
            grams.append((design.flatten(0, 1).T @ design.flatten(0, 1))[None])
        else:
            grams.append(torch.einsum("cd,dij->cij", in_channel, design.mT @ design))
    return torch.stack(grams).sum(0)


def _design(inputs: Tensor, values: Tensor, given: int, products: bool) -> Tensor:
    """Return the regressors and the value (D, n, K), which are zero where a step does not count.

    Args:
        inputs: (n, f). The standardised θ.
        values: (n, 1 or 3, given + D). The standardised sequences, with their conditions first.
        given: The number of conditions.
        products: Whether the regressors begin with the products of earlier values and inputs.
    """
    inputs = torch.cat([inputs, values[:, 0, :given]], 1)
    y = values[:, 0, given:].T
    counts = ((atom_numbers(values[:, -1]) < 0) & ~is_dropped(values))[:, given:].T
    lagged = pad(y, (0, 0, LAGS, -1)).unfold(0, LAGS, 1)
    parts = [lagged, inputs.expand(len(y), -1, -1), torch.ones_like(y)[..., None], y[..., None]]
    if products:
        counts = counts & (lagged[..., -1].abs() < _LINEAR_RANGE)
        parts.insert(0, (lagged[..., None] * inputs[:, None]).flatten(2))
    return (torch.cat(parts, 2) * counts[..., None]).double()
