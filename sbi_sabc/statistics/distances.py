"""Statistics to distances."""

from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.table import finite_rows


def differences(s: Tensor, s_o: Tensor, distance: Callable | None) -> Tensor:
    """(k, n): s − s_o for each statistic, or the columns of the user's `distance`."""
    if distance is None:
        columns = s.reshape(-1, s_o.numel()).T
        return torch.sub(columns, s_o.reshape(-1, 1), out=s.new_empty(columns.shape))
    valid = finite_rows(s)
    safe = s.where(valid.reshape(-1, *[1] * (s.ndim - 1)), s_o.to(s.dtype))
    rho = as_tensor(distance(safe, s_o.to(s.dtype, copy=True))).to(s.device)
    if rho.ndim not in (1, 2) or len(rho) != len(s):
        raise ValueError(
            f"distance(s, s_o) must give the shape (batch,) or (batch, k), but gave "
            f"{tuple(rho.shape)} for a batch of {len(s)}."
        )
    if (rho < 0).any():
        raise ValueError(
            f"The distance is negative ({float(rho[rho < 0].min()):.3g}). It must be zero for a "
            "perfect match and positive otherwise: take its absolute value or shift it."
        )
    return rho.reshape(len(s), -1).T.where(valid, torch.nan).contiguous()


def float32_units(differences: Tensor) -> Tensor:
    """(k,): powers of two that bring extreme differences into the range of float32."""
    size = differences.abs().double().cpu()
    size = size.where(size > 0, torch.nan).nanmedian(1).values.nan_to_num(1.0)
    return size.log2().round().exp2().where((size < 1e-6) | (size > 1e6), 1)


def _standardised_sets(s: Tensor, s_o: Tensor) -> tuple[Tensor, Tensor]:
    if s.ndim < 2 or s.shape[1] < 2:
        raise ValueError("A sample distance needs several trials: give x_o the shape (trials, k).")
    x, y = s.reshape(len(s), s.shape[1], -1), s_o.reshape(s.shape[1], -1)
    sd = y.std(0).where(y.std(0) > 0, 1)
    return ((x - y.mean(0)) / sd).float(), ((y - y.mean(0)) / sd).float()


def mmd(s: Tensor, s_o: Tensor) -> Tensor:
    """(n,): the maximum mean discrepancy between the sets of trials (n, T, ...) and (1, T, ...).

    The kernel is a sum of Gaussians of 1, 4 and 16 times the observed trials' spread, so that the
    distance keeps growing far from the observation.
    """
    x, y = _standardised_sets(s, s_o)

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        squares = torch.cdist(a, b).square_() / (-4 * y.shape[1])
        terms = [(squares / w**2).clamp_min_(-60).exp_().mean((1, 2)) for w in (1, 4, 16)]
        return terms[0] + terms[1] + terms[2]

    own = kernel(y[None], y[None])
    parts = x.split(max(1, 2**20 // len(y) ** 2))
    squares = torch.cat([kernel(a, a) - 2 * kernel(a, y[None]) + own for a in parts])
    return squares.clamp_min(0).sqrt()


def sliced_wasserstein(s: Tensor, s_o: Tensor) -> Tensor:
    """(n,): the 2-Wasserstein distance between sets of trials, over 32 fixed directions."""
    x, y = _standardised_sets(s, s_o)
    generator = torch.Generator().manual_seed(0)
    count = 32 if y.shape[1] > 1 else 1
    directions = torch.randn(y.shape[1], count, generator=generator, device="cpu").to(y)
    directions /= directions.norm(dim=0)
    own = (y @ directions).sort(0).values
    parts = x.split(max(1, 2**16 // len(y)))
    return torch.cat(
        [((a @ directions).sort(1).values - own).square().mean((1, 2)) for a in parts]
    ).sqrt()


SAMPLE_DISTANCES = {"mmd": mmd, "sliced_wasserstein": sliced_wasserstein}
