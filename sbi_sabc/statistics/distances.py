"""Distances between simulated statistics and observed ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from sbi_sabc.simulation.containers import as_tensor
from sbi_sabc.simulation.table import finite_rows


def differences(s: Tensor, s_o: Tensor, distance: Callable | None) -> Tensor:
    """Return s − s_o for each statistic, or the user's distances, with the shape (k, n).

    Args:
        s: The statistics (n, ...) of n simulations. Failed ones hold NaN or infinity.
        s_o: The statistics (1, ...) of the observation.
        distance: The user's `distance(s, s_o)`, which gives (n,) or (n, k). It never sees a failed
            simulation, whose distances are NaN.
    """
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
    """Return a unit (k,) for each row of the differences (k, n), so that they fit into float32.

    The unit is one, unless the typical difference is below 10^-6 or above 10^6. Then it is a power
    of two, so that dividing by it rounds nothing.
    """
    size = differences.abs().double().cpu()
    size = size.where(size > 0, torch.nan).nanmedian(1).values.nan_to_num(1.0)
    return size.log2().round().exp2().where((size < 1e-6) | (size > 1e6), 1)


def _standardised_sets(s: Tensor, s_o: Tensor) -> tuple[Tensor, Tensor]:
    """Return the trials (n, T, k) and (T, k), z-scored by the mean and sd of the observed ones."""
    if s.ndim < 2 or s.shape[1] < 2:
        raise ValueError("A sample distance needs several trials: give x_o the shape (trials, k).")
    x, y = s.reshape(len(s), s.shape[1], -1), s_o.reshape(s.shape[1], -1)
    sd = y.std(0).where(y.std(0) > 0, 1)
    return ((x - y.mean(0)) / sd).float(), ((y - y.mean(0)) / sd).float()


def mmd(s: Tensor, s_o: Tensor) -> Tensor:
    """Return the maximum mean discrepancy (n,) between sets of trials (n, T, ...) and (1, T, ...).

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
    """Return the sliced 2-Wasserstein distance (n,) between the same sets as `mmd` takes.

    It averages over 32 directions, which are the same in every call.
    """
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
