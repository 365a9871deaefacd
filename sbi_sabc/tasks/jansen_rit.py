"""The stochastic Jansen-Rit neural mass model (Ableidinger et al. 2017)."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.tasks.series import in_chunks, run_kernel, use_kernel
from sbi_sabc.tasks.task import Task, box

_RATE = 128  # samples a second
_LENGTH = 1024
_DROPPED = 2 * _RATE  # the transient from the fixed start


def linear_step(h: float) -> np.ndarray:
    """The exact step of the three damped oscillators (q, p) under unit noise: (7, 3).

    The rows are the transition matrix (qq, qp, pq, pp) and the Cholesky factor of the noise
    (q, cross, p). The variance of q cancels badly, hence float64.
    """
    rate = np.array([100.0, 100.0, 50.0])
    x = rate * h
    decay = np.exp(-x)
    var_q = (1 - decay**2 * (1 + 2 * x + 2 * x**2)) / (4 * rate**3)
    var_p = (1 - decay**2 * (1 - 2 * x + 2 * x**2)) / (4 * rate)
    cross = (h * decay) ** 2 / 2 / np.sqrt(var_q)
    transition = [decay * (1 + x), decay * h, -decay * rate * x, decay * (1 - x)]
    return np.array([*transition, np.sqrt(var_q), cross, np.sqrt(var_p - cross**2)])


def _torch_series(theta: Tensor, substeps: int) -> Tensor:
    """Strang splitting: half a kick by the sigmoids, the exact linear step, half a kick."""
    h = 1 / (_RATE * substeps)
    c, mu, sigma, gain = theta.T
    qq, qp, pq, pp, noise_q, cross, noise_p = theta.new_tensor(linear_step(h))[..., None]
    strength = torch.stack([torch.full_like(c, 0.01), sigma, torch.ones_like(c)])

    def half_kick(q: Tensor) -> Tensor:
        potential = torch.stack([q[1] - q[2], c * q[0], 0.25 * c * q[0]])
        rate = 5 * torch.sigmoid(0.56 * (potential - 6))
        drive = [325 * rate[0], 325 * (mu + 0.8 * c * rate[1]), 1100 * 0.25 * c * rate[2]]
        return h / 2 * torch.stack(drive)

    q, p = theta.new_tensor([[0.08, 18, 15], [-0.5, 0, 0]])[..., None].expand(2, 3, len(c))
    kick = half_kick(q)
    out = theta.new_empty(_DROPPED + _LENGTH, len(c))
    for sample in out:
        for _ in range(substeps):
            a, b = strength * theta.new_empty(2, *q.shape).normal_()
            p = p + kick
            q, p = qq * q + qp * p + noise_q * a, pq * q + pp * p + cross * a + noise_p * b
            kick = half_kick(q)
            p = p + kick
        sample.copy_(q[1] - q[2])
    return (10 ** (gain / 10) * out[_DROPPED:]).T


def _series(theta: Tensor, substeps: int, backend: str) -> Tensor:
    if not use_kernel(backend, theta):
        return _torch_series(theta, substeps)
    from sbi_sabc.tasks.kernels import jansen_rit_paths

    h = 1 / (_RATE * substeps)
    step = linear_step(h).astype(np.float32)
    return run_kernel(jansen_rit_paths, theta, _LENGTH, step, h, substeps, _DROPPED)


def welch(series: Tensor) -> Tensor:
    """One-sided power spectral density (..., 33): Hann segments of 64, overlapping by half."""
    # Removing the mean, the window and the transform are linear: one matrix does all three.
    identity = torch.eye(64, dtype=series.dtype, device=series.device)
    window = torch.hann_window(64, dtype=series.dtype, device=series.device)
    basis = torch.fft.rfft((identity - 1 / 64) * window)
    basis = torch.cat([basis.real, basis.imag], 1)
    parts = []
    for part in series.reshape(-1, series.shape[-1]).split(64):  # small enough for the cache
        segments = (part - part.mean(1, keepdim=True)).unfold(1, 64, 32).contiguous()
        parts.append((segments @ basis).square_().mean(1))
    power = torch.cat(parts).reshape(*series.shape[:-1], 2, 33).sum(-2)
    power[..., 1:-1] *= 2
    return power / (_RATE * window.square().sum())


def jansen_rit(*, substeps: int = 4, backend: str = "auto") -> Task:
    """Eight seconds of EEG at 128 Hz, summarised by its spectrum.

    Args:
        substeps: Integration steps a sample. With 1 the alpha peak moves from 10 Hz to 8 Hz.
        backend: "numba", "torch", or "auto" for the compiled kernel where it can run.
    """
    use_kernel(backend)
    if substeps < 1:
        raise ValueError(f"substeps must be at least 1, not {substeps}.")
    series = partial(in_chunks, series=partial(_series, substeps=substeps, backend=backend))
    return Task(
        "jansen_rit",
        box([10.0, 50.0, 100.0, -20.0], [250.0, 500.0, 5000.0, 20.0]),
        partial(series, rows=4096, summarise=welch),
        ("C", "mu", "sigma", "gain"),
        tuple(f"{2 * i} Hz" for i in range(33)),
        partial(series, rows=4096),
        welch,
    )
