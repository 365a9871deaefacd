"""Test whether a linear model with normal noise fits all rows, so that no network is needed."""

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.devices import on_host
from sbi_sabc.emulation.scales import untamed
from sbi_sabc.emulation.training import Dataset
from sbi_sabc.statistics.ordering import ranks
from sbi_sabc.statistics.relevance import dependence
from sbi_sabc.statistics.scaling import some

_ROWS = 20_000
# The level of each of the four tests. A false rejection costs only the time of a training.
_SIGNIFICANCE = 1e-3
_ROWS_FOR_EACH_COLUMN = 10


def is_linear(examples: Dataset) -> bool:
    """Return whether the standardised data are linear in the inputs, with constant normal noise.

    Four tests look at the whitened residuals of a least-squares fit: their skewness and kurtosis,
    their dependence on θ, and the correlations of polynomials of their ranks with those of θ and
    with each other. Rows far from the posterior count fully, because a nonlinearity there could
    give another mode.

    The answer is False without a test if a row has several trials, if the columns have cells, or if
    there are too few rows.
    """
    n, trials, ends, size = examples.values.shape
    if trials > 1 or ends > 1 or n < _ROWS_FOR_EACH_COLUMN * (size + examples.inputs.shape[1]):
        return False
    present, *columns = on_host(examples.present[:, 0], examples.inputs, examples.values[:, 0, 0])
    rows = some(present.nonzero()[:, 0], _ROWS)
    theta, x = (untamed(z[rows].double()) for z in columns)
    basis = torch.linalg.qr(torch.cat([torch.ones_like(x[:, :1]), theta, x], 1)).Q
    residuals = basis[:, -size:] * len(x) ** 0.5  # independent N(0, 1), if the model holds
    skewness = (residuals**3).mean(0) / 6**0.5
    kurtosis = ((residuals**4).mean(0) - 3) / 24**0.5
    if not _is_plausible(torch.cat([skewness, kurtosis]) * len(x) ** 0.5):
        return False
    p = dependence(some(theta), some(residuals))
    u, v = _polynomials(theta), _polynomials(residuals)
    others = ~torch.eye(size, dtype=torch.bool, device="cpu").repeat(3, 3)
    correlations = u.T @ v, (v.T @ v)[others]
    is_independent = float(p.min()) * size > _SIGNIFICANCE
    return is_independent and all(_is_plausible(z * len(x) ** 0.5) for z in correlations)


def _polynomials(columns: Tensor) -> Tensor:
    """Return the Legendre polynomials of degrees 1 to 3 of the ranks in each column of (n, k).

    The result is (n, 3 k). Its columns are centred and have unit norm.
    """
    u = ranks(columns)
    terms = torch.cat([u, 3 * u**2 - 1, 5 * u**3 - 3 * u], 1)
    terms = terms - terms.mean(0)
    return terms / terms.norm(dim=0).clamp_min(1e-9)


def _is_plausible(z: Tensor) -> bool:
    """Return whether the z-scores pass a two-sided test with Bonferroni's correction."""
    return not z.numel() or float(z.abs().max()) < stats.norm.isf(_SIGNIFICANCE / 2 / z.numel())
