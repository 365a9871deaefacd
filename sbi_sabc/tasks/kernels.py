"""Compiled twins of the torch simulators. Each call steps LANES paths side by side.

A path's variables lie at fixed offsets in one flat array. The compiler can then see that
the lanes are independent, and turns each loop over them into vector instructions.
"""

from typing import Any

import numpy as np
from numba import njit

from sbi_sabc.tasks.lanes import OPTIONS, erfc, exp, f32, fill_normals, inline
from sbi_sabc.tasks.series import LANES
from sbi_sabc.tasks.solar_dynamo import BLUR


@inline
def _firing_rate(potential: Any) -> Any:
    return f32(5) / (f32(1) + exp(f32(0.56) * (f32(6) - potential)))


@inline
def _kick(y: Any, c: Any, mu: Any, h: Any) -> None:
    for i in range(LANES):
        drive = c[i] * y[i]
        y[3 * LANES + i] += h * f32(325) * _firing_rate(y[LANES + i] - y[2 * LANES + i])
        y[4 * LANES + i] += h * f32(325) * (mu[i] + f32(0.8) * c[i] * _firing_rate(drive))
        y[5 * LANES + i] += h * f32(275) * c[i] * _firing_rate(f32(0.25) * drive)


@inline
def _oscillate(y: Any, j: Any, step: Any, strength: Any, normals: Any) -> None:
    qq, qp, pq, pp = step[0, j], step[1, j], step[2, j], step[3, j]
    noise_q, cross, noise_p = step[4, j], step[5, j], step[6, j]
    pair = y[j * LANES :]
    for i in range(LANES):
        q, p = pair[i], pair[3 * LANES + i]
        a, b = strength[j, i] * normals[i], strength[j, i] * normals[LANES + i]
        pair[i] = qq * q + qp * p + noise_q * a
        pair[3 * LANES + i] = pq * q + pp * p + cross * a + noise_p * b


@njit(**OPTIONS)
def jansen_rit_paths(
    theta: Any, state: Any, out: Any, step: Any, h: float, substeps: int, dropped: int
) -> None:
    """Fill `out` (at most LANES, length). The half kicks of successive steps merge into one."""
    c, mu = theta[:, 0].copy(), theta[:, 1].copy()
    gain = f32(10) ** (theta[:, 3] / f32(10))
    strength = np.ones((3, LANES), f32)
    strength[0], strength[1] = 0.01, theta[:, 2]
    y = np.repeat(np.array([0.08, 18, 15, -0.5, 0, 0], f32), LANES)
    normals = np.empty(2 * LANES, f32)
    _kick(y, c, mu, f32(h / 2))
    for sample in range(-dropped, out.shape[1]):
        for _ in range(substeps):
            for j in range(3):
                fill_normals(state, normals, LANES)
                _oscillate(y, j, step, strength, normals)
            _kick(y, c, mu, f32(h))
        if sample >= 0:
            for i in range(len(out)):
                out[i, sample] = gain[i] * (y[LANES + i] - y[2 * LANES + i])


@njit(**OPTIONS)
def dynamo_paths(
    theta: Any, state: Any, out: Any, dt: float, stride: int, warm_up: int, is_euler: bool
) -> None:
    """Fill `out` (at most LANES, length) with B²."""
    h, lanes = f32(dt), min(len(out), LANES)
    tau, steps_back, b = theta[:, 0].copy(), theta[:, 1] / h, theta[:, 4].copy()
    lag, fraction = steps_back.astype(np.int64), steps_back - np.floor(steps_back)
    gain, ceiling, inertia = theta[:, 2] / f32(4), b * b, h / (tau * tau)
    noise, x = theta[:, 3] * b * np.sqrt(h / (tau * tau * tau)), h / tau
    decay, size = np.exp(-x), 2
    while size < lag.max() + 2:
        size *= 2
    past = np.empty((size, LANES), f32)
    past[:] = b
    v, source, normals = np.zeros(LANES, f32), np.empty(LANES, f32), np.empty(2 * LANES, f32)
    older = b.copy()
    for t in range(warm_up + (out.shape[1] - 1) * stride + 1):
        if t >= warm_up and (t - warm_up) % stride == 0:
            column = (t - warm_up) // stride
            for i in range(lanes):
                out[i, column] = b[i] * b[i]
        if t % 2 == 0:
            fill_normals(state, normals, lanes)
        now, kicks = past[t & (size - 1)], normals[t % 2 * LANES :]
        for i in range(lanes):
            now[i] = b[i]
        for i in range(lanes):
            source[i] = past[np.uint64((t - lag[i]) & (size - 1)), i]
        for i in range(lanes):
            newer = source[i]
            change, older[i] = older[i] - newer, newer
            delayed = newer + fraction[i] * change
            square = delayed * delayed
            sharp = f32(1) / np.sqrt(f32(1) + f32(BLUR) * square * change * change)
            sharp = f32(1) if is_euler else sharp
            opens, closes = sharp * (f32(1) - square), sharp * (square - ceiling[i])
            source[i] = gain[i] * delayed * erfc(opens) * erfc(closes)
        if is_euler:
            for i in range(lanes):
                force = b[i] + f32(2) * tau[i] * v[i] + source[i]
                b[i] += h * v[i]
                v[i] += noise[i] * kicks[i] - inertia[i] * force
            continue
        for i in range(lanes):
            field, slope = b[i], v[i] + noise[i] * kicks[i] - inertia[i] * source[i]
            b[i] = decay[i] * (field + x[i] * field + h * slope)
            v[i] = decay[i] * (slope - x[i] * slope - inertia[i] * field)
