"""The solar dynamo: a stochastic delay equation for the field B, with time in years."""

import math
from functools import partial

import torch
from torch import Tensor

from sbi_sabc.tasks.series import in_chunks, run_kernel, use_kernel
from sbi_sabc.tasks.task import Task, box

_WARM_UP_YEARS = 200
# F switches on and off within less than a step, and sampling it would add noise. So its edges are
# smoothed over the step: by a normal law with a sixth of the squared change in B² as its variance.
BLUR = 4 / 3
# A step is at most a tenth of τ, and shorter still where the noise is too quiet to hide its error.
_QUIET, _MOST_HALVINGS = 0.1, 5  # the prior's hardest corner needs that many
_MODES = range(0, 120, 6)
MIN_LENGTH = 2 * _MODES[-1] + 1  # any shorter, and the highest mode is an alias


def _torch_paths(
    theta: Tensor, length: int, dt: float, stride: int, warm_up: int, is_euler: bool
) -> Tensor:
    """dB = V dt, dV = −[B + 2τV + N F(B(t − T))] / τ² dt + noise.

    A step of the splitting is a kick by F and the noise, and then the exact motion of what is
    left: a critically damped oscillator.
    """
    tau, delay, number, sigma, b_max = theta.T
    noise, x = sigma * b_max * tau**-1.5 * math.sqrt(dt), dt / tau
    lag, fraction = (delay / dt).long(), (delay / dt).frac()
    size, decay, inertia, ceiling = int(lag.max()) + 2, (-x).exp(), x / tau, b_max.square()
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
        sharp = 1 if is_euler else (1 + BLUR * square * (older - newer).square()).rsqrt()
        opens, closes = sharp * (square - 1), sharp * (square - ceiling)
        source = number * (delayed / 4 * (1 + opens.erf()) * closes.erfc())
        if is_euler:
            force = (b + 2 * tau * v + source) / tau.square()
            b, v = b + dt * v, v - dt * force + noise * torch.randn_like(v)
        else:
            v = v + noise * torch.randn_like(v) - inertia * source
            b, v = decay * (b + x * b + dt * v), decay * (v - x * v - inertia * b)
    return out.T


def _paths(
    theta: Tensor, length: int, per_year: int, stride: int, scheme: str, backend: str
) -> Tensor:
    """B² (n, length), with `stride` steps for each sample."""
    steps = per_year * stride
    arguments = length, 1 / steps, stride, _WARM_UP_YEARS * steps, scheme == "euler"
    if not use_kernel(backend, theta):
        return _torch_paths(theta, *arguments)
    from sbi_sabc.tasks.kernels import dynamo_paths

    return run_kernel(dynamo_paths, theta, *arguments)


def _series(
    theta: Tensor, length: int, per_year: int, max_step: float, scheme: str, backend: str
) -> Tensor:
    """Paths that need the same number of halvings of the step are simulated together."""
    if not (theta.isfinite().all() and (theta[:, :2] > 0).all()):
        raise ValueError("The dynamo needs finite parameters, with tau and T above zero.")
    stride, tau, sigma = math.ceil(1 / (per_year * max_step) - 1e-9), theta[:, 0], theta[:, 3]
    longest = max_step * tau * (sigma.abs() / _QUIET).clamp_max(1).sqrt()
    halvings = (-(longest * per_year * stride).log2()).ceil().clamp(0, _MOST_HALVINGS)
    halvings *= scheme != "euler"
    out = theta.new_empty(len(theta), length)
    for count in halvings.unique().tolist():
        rows, steps = (halvings == count).nonzero()[:, 0], stride * 2 ** int(count)
        out[rows] = _paths(theta[rows], length, per_year, steps, scheme, backend)
    return out


def fourier_moduli(series: Tensor) -> Tensor:
    """|Σ w_n x_n exp(2πikn/L)| / L for k = 0, 6, ..., 114 and the Hann window w: (..., 20)."""
    length = series.shape[-1]
    n = torch.arange(length, dtype=torch.float64, device=series.device)
    angle = 2 * math.pi / length * n[:, None] * n.new_tensor(_MODES)
    window = (math.pi * n / (length - 1)).sin().square()[:, None] / length
    basis = (window * torch.cat([angle.cos(), angle.sin()], 1)).to(series.dtype)
    return torch.hypot(*(series @ basis).chunk(2, -1))


def solar_dynamo(
    *,
    length: int = 271,
    samples_per_year: int = 1,
    max_step: float = 0.1,
    scheme: str = "splitting",
    backend: str = "auto",
) -> Task:
    """A record of B², summarised by 20 Fourier moduli. The default is the yearly record's size.

    Args:
        length: Number of values in the record.
        samples_per_year: 1 for a yearly record, 12 for a monthly one.
        max_step: In years. The step is the largest one up to this that divides a sample. With
            "splitting" it is halved until it is also at most this share of τ.
        scheme: "splitting", or "euler" for the authors' scheme, which is wrong for τ below 1.
        backend: "numba", "torch", or "auto" for the compiled kernel where it can run.
    """
    use_kernel(backend)
    if length < MIN_LENGTH:
        raise ValueError(f"The 20 Fourier modes need length >= {MIN_LENGTH}, not {length}.")
    if samples_per_year < 1 or not 0 < max_step <= 0.1:
        raise ValueError("samples_per_year must be at least 1, and max_step in (0, 0.1].")
    if scheme not in ("splitting", "euler"):
        raise ValueError(f"scheme must be 'splitting' or 'euler', not {scheme!r}.")
    one = partial(_series, length=length, per_year=samples_per_year, max_step=max_step)
    one = partial(one, scheme=scheme, backend=backend)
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
