"""Whether a linear model with normal noise explains all rows, so that no network is needed."""

import torch
from scipy import stats
from torch import Tensor

from sbi_sabc.emulation.scales import untamed
from sbi_sabc.emulation.training import Dataset
from sbi_sabc.statistics.ordering import ranks
from sbi_sabc.statistics.relevance import dependence
from sbi_sabc.statistics.scaling import some

_ROWS = 20_000
_DOUBT = 1e-3  # for each of four tests; a needless doubt only costs the time of a training
_ROWS_FOR_EACH_COLUMN = 10


def is_linear(examples: Dataset) -> bool:
    """Rows far from the posterior count fully: a bend out there could be another mode."""
    n, trials, ends, size = examples.values.shape
    if trials > 1 or ends > 1 or n < _ROWS_FOR_EACH_COLUMN * (size + examples.inputs.shape[1]):
        return False
    rows = some(examples.present[:, 0].nonzero()[:, 0], _ROWS)
    theta, x = (
        untamed(z[rows].cpu().double()) for z in (examples.inputs, examples.values[:, 0, 0])
    )
    basis = torch.linalg.qr(torch.cat([torch.ones_like(x[:, :1]), theta, x], 1)).Q
    residuals = basis[:, -size:] * len(x) ** 0.5  # white, if the model holds
    scores = (residuals**3).mean(0) / 6**0.5, ((residuals**4).mean(0) - 3) / 24**0.5
    if not _is_plausible(torch.cat(scores) * len(x) ** 0.5):
        return False
    p = dependence(some(theta), some(residuals))
    u, v = _polynomials(theta), _polynomials(residuals)
    others = ~torch.eye(size, dtype=torch.bool, device="cpu").repeat(3, 3)
    links = u.T @ v, (v.T @ v)[others]
    return float(p.min()) * size > _DOUBT and all(_is_plausible(z * len(x) ** 0.5) for z in links)


def _polynomials(columns: Tensor) -> Tensor:
    """The first three Legendre polynomials of the ranks, as columns of length one."""
    u = ranks(columns)
    terms = torch.cat([u, 3 * u**2 - 1, 5 * u**3 - 3 * u], 1)
    terms = terms - terms.mean(0)
    return terms / terms.norm(dim=0).clamp_min(1e-9)


def _is_plausible(z: Tensor) -> bool:
    """Whether none of these is too large for so many standard normal values."""
    return not z.numel() or float(z.abs().max()) < stats.norm.isf(_DOUBT / 2 / z.numel())
