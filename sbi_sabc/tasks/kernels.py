"""Compiled twins of the torch simulators. Each call steps LANES paths side by side.

A path's variables lie at fixed offsets in one flat array. The compiler can then see that
the lanes are independent, and turns each loop over them into vector instructions.
"""

from typing import Any

import numpy as np

from sbi_sabc.compiling.cache import jit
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


@jit(cached=True, **OPTIONS)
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


# Where the dynamo's variables, and then its constants, lie in its flat array.
_B, _V, _NEWER, _OLDER, _SOURCE, _OPENS, _CLOSES = range(0, 7 * LANES, LANES)
_FRACTION, _GAIN, _CEILING = range(7 * LANES, 10 * LANES, LANES)
_TAU, _NOISE, _INERTIA, _RATIO, _DECAY, _END = range(10 * LANES, 16 * LANES, LANES)
_VECTOR = 8  # lanes of one instruction; those left over would be stepped one by one


@inline
def _delayed_source(y: Any, lanes: int, is_euler: bool) -> None:
    """N F(B(t − T)). Two short loops overlap in the processor better than one long one."""
    for i in range(lanes):
        newer = y[_NEWER + i]
        change, y[_OLDER + i] = y[_OLDER + i] - newer, newer
        delayed = newer + y[_FRACTION + i] * change
        square = delayed * delayed
        sharp = f32(1) / np.sqrt(f32(1) + f32(BLUR) * square * change * change)
        sharp = f32(1) if is_euler else sharp
        y[_OPENS + i] = sharp * (f32(1) - square)
        y[_CLOSES + i] = sharp * (square - y[_CEILING + i])
        y[_SOURCE + i] = y[_GAIN + i] * delayed
    for i in range(lanes):
        y[_SOURCE + i] = y[_SOURCE + i] * erfc(y[_OPENS + i]) * erfc(y[_CLOSES + i])


@inline
def _euler_step(y: Any, normals: Any, lanes: int, h: Any) -> None:
    for i in range(lanes):
        field, slope = y[_B + i], y[_V + i]
        force = field + f32(2) * y[_TAU + i] * slope + y[_SOURCE + i]
        y[_B + i] = field + h * slope
        y[_V + i] = slope + (y[_NOISE + i] * normals[i] - y[_INERTIA + i] * force)


@inline
def _splitting_step(y: Any, normals: Any, lanes: int, h: Any) -> None:
    for i in range(lanes):
        field, x = y[_B + i], y[_RATIO + i]
        slope = y[_V + i] + y[_NOISE + i] * normals[i] - y[_INERTIA + i] * y[_SOURCE + i]
        y[_B + i] = y[_DECAY + i] * (field + x * field + h * slope)
        y[_V + i] = y[_DECAY + i] * (slope - x * slope - y[_INERTIA + i] * field)


@inline
def _dynamo_start(theta: Any, h: Any) -> Any:
    tau, steps_back, b_max = theta[:, 0].copy(), theta[:, 1] / h, theta[:, 4].copy()
    y = np.zeros(_END, f32)
    y[_B:][:LANES] = y[_OLDER:][:LANES] = b_max
    y[_FRACTION:][:LANES] = steps_back - np.floor(steps_back)
    y[_GAIN:][:LANES] = theta[:, 2] / f32(4)
    y[_CEILING:][:LANES] = b_max * b_max
    y[_TAU:][:LANES] = tau
    y[_NOISE:][:LANES] = theta[:, 3] * b_max * np.sqrt(h / (tau * tau * tau))
    y[_INERTIA:][:LANES] = h / (tau * tau)
    y[_RATIO:][:LANES] = h / tau
    y[_DECAY:][:LANES] = np.exp(-y[_RATIO:][:LANES])
    return y


@jit(cached=True, **OPTIONS)
def dynamo_paths(
    theta: Any, state: Any, out: Any, dt: float, stride: int, warm_up: int, is_euler: bool
) -> None:
    """Fill `out` (at most LANES, length) with B².

    Keep the order of the arithmetic. The paths are chaotic, so with another rounding a checkpoint
    would no longer recognise its simulator.
    """
    h, lanes = f32(dt), min(-(-len(out) // _VECTOR) * _VECTOR, LANES)
    y = _dynamo_start(theta, h)
    lag, size = (theta[:, 1] / h).astype(np.int64), 2
    while size < lag.max() + 2:
        size *= 2
    # A ring of B at the latest steps. Unsigned indices spare each access a check of its sign.
    past, mask = np.empty(size * LANES, f32), np.uint64(size * LANES - 1)
    past.reshape(size, LANES)[:] = theta[:, 4]
    back = (np.arange(LANES) - lag * LANES).astype(np.uint64)
    normals, t = np.empty(2 * LANES, f32), 0
    for column in range(out.shape[1]):
        for _ in range(stride if column else warm_up):
            if t % 2 == 0:
                fill_normals(state, normals, lanes)
            now, kicks = np.uint64(t * LANES) & mask, normals[t % 2 * LANES :]
            for i in range(LANES):
                past[now + np.uint64(i)] = y[_B + i]
            for i in range(lanes):
                y[_NEWER + i] = past[(now + back[i]) & mask]
            _delayed_source(y, lanes, is_euler)
            if is_euler:
                _euler_step(y, kicks, lanes, h)
            else:
                _splitting_step(y, kicks, lanes, h)
            t += 1
        for i in range(len(out)):
            out[i, column] = y[_B + i] * y[_B + i]
