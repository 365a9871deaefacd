"""The solar dynamo: a stochastic delay equation for the field B, with time in years."""

import math
from functools import partial

import torch
from torch import Tensor

from sbi_sabc.tasks.series import in_chunks, run_kernel, use_kernel
from sbi_sabc.tasks.task import Task, box

_WARM_UP_YEARS = 200
_MODES = range(0, 120, 6)
MIN_LENGTH = 2 * _MODES[-1] + 1  # any shorter, and the highest mode is an alias


def _torch_series(theta: Tensor, length: int, dt: float, stride: int, warm_up: int) -> Tensor:
    """Euler-Maruyama for dB = V dt, dV = −[B + 2τV + N F(B(t − T))] / τ² dt + noise."""
    tau, delay, number, sigma, b_max = theta.T
    noise = sigma * b_max * tau**-1.5 * math.sqrt(dt)
    lag, fraction = (delay / dt).long(), (delay / dt).frac()
    size = int(lag.max()) + 2 if len(lag) else 1
    past = b_max.repeat(size, 1)  # a ring: row t % size holds B at step t
    b, v = b_max, torch.zeros_like(b_max)
    out = theta.new_empty(length, len(b))
    for t in range(warm_up + (length - 1) * stride + 1):
        if t >= warm_up and (t - warm_up) % stride == 0:
            out[(t - warm_up) // stride] = b.square()
        past[t % size] = b
        newer, older = past.gather(0, torch.stack([t - lag, t - lag - 1]) % size)
        delayed = newer.lerp(older, fraction)
        square = delayed.square()
        source = delayed / 4 * (1 + (square - 1).erf()) * (square - b_max.square()).erfc()
        force = (b + 2 * tau * v + number * source) / tau.square()
        b, v = b + dt * v, v - dt * force + noise * torch.randn_like(v)
    return out.T


def _series(theta: Tensor, length: int, per_year: int, stride: int, backend: str) -> Tensor:
    if not (theta.isfinite().all() and (theta[:, :2] > 0).all()):
        raise ValueError("The dynamo needs finite parameters, with tau and T above zero.")
    arguments = 1 / (per_year * stride), stride, _WARM_UP_YEARS * per_year * stride
    if not use_kernel(backend, theta):
        return _torch_series(theta, length, *arguments)
    from sbi_sabc.tasks.kernels import dynamo_paths

    return run_kernel(dynamo_paths, theta, length, *arguments)


def fourier_moduli(series: Tensor) -> Tensor:
    """|Σ w_n x_n exp(2πikn/L)| / L for k = 0, 6, ..., 114 and the Hann window w: (..., 20)."""
    length = series.shape[-1]
    n = torch.arange(length, dtype=torch.float64, device=series.device)
    angle = 2 * math.pi / length * n[:, None] * n.new_tensor(_MODES)
    window = (math.pi * n / (length - 1)).sin().square()[:, None] / length
    basis = (window * torch.cat([angle.cos(), angle.sin()], 1)).to(series.dtype)
    return torch.hypot(*(series @ basis).chunk(2, -1))


def solar_dynamo(
    *, length: int = 271, samples_per_year: int = 1, max_step: float = 0.1, backend: str = "auto"
) -> Task:
    """A record of B², summarised by 20 Fourier moduli. The default is the yearly record's size.

    Args:
        length: Number of values in the record.
        samples_per_year: 1 for a yearly record, 12 for a monthly one.
        max_step: In years. The step is the largest one up to this that divides a sample.
        backend: "numba", "torch", or "auto" for the compiled kernel where it can run.
    """
    use_kernel(backend)
    if length < MIN_LENGTH:
        raise ValueError(f"The 20 Fourier modes need length >= {MIN_LENGTH}, not {length}.")
    if samples_per_year < 1 or not 0 < max_step <= 0.1:
        raise ValueError("samples_per_year must be at least 1, and max_step in (0, 0.1].")
    stride = math.ceil(1 / (samples_per_year * max_step) - 1e-9)
    one = partial(_series, length=length, per_year=samples_per_year, stride=stride, backend=backend)
    series = partial(in_chunks, series=one, rows=max(256, min(8192, 2**23 // length)))
    years = length / samples_per_year
    return Task(
        "solar_dynamo",
        box([0.1, 0.1, 1.0, 0.01, 1.0], [10.0, 10.0, 15.0, 0.3, 15.0]),
        partial(series, summarise=fourier_moduli),
        ("tau", "T", "N_d", "sigma", "B_max"),
        tuple(f"k={k} ({years / k:.1f} y)" if k else "k=0 (mean)" for k in _MODES),
        series,
        fourier_moduli,
    )
