"""Float32 functions for Numba that have no branches or library calls, so that loops vectorise."""

import math
from typing import Any

import numpy as np
from numba import float32, int32, uint32
from numba.extending import intrinsic

from sbi_sabc.compiling.cache import jit
from sbi_sabc.tasks.series import LANES

# Fused and reordered arithmetic, but NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "arcp", "nsz", "afn"},
    "error_model": "numpy",
    "nogil": True,
}
inline = jit(inline="always", **OPTIONS)
f32 = np.float32


def _reinterpret(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


_as_float, _as_bits = _reinterpret(int32, float32), _reinterpret(float32, int32)


@inline
def exp(x: Any) -> Any:
    """exp(x) to a few parts in 10^6, saturating at exp(±40)."""
    y = min(max(x, f32(-40)), f32(40)) * f32(1 / math.log(2))
    whole = np.floor(y + f32(0.5))
    r = (y - whole) * f32(math.log(2))
    tail = f32(1 / 6) + r * (f32(1 / 24) + r * (f32(1 / 120) + r * f32(1 / 720)))
    series = f32(1) + r * (f32(1) + r * (f32(0.5) + r * tail))
    return series * _as_float(int32((int32(whole) + 127) << 23))  # type: ignore[operator]


@inline
def erfc(x: Any) -> Any:
    """1 − erf(x) to 2·10^-6 (Abramowitz and Stegun, formula 7.1.28)."""
    t = min(abs(x), f32(6))
    tail = f32(0.0001520143) + t * (f32(0.0002765672) + t * f32(0.0000430638))
    tail = f32(0.0422820123) + t * (f32(0.0092705272) + t * tail)
    root = f32(1) + t * (f32(0.0705230784) + t * tail)
    root *= root
    root *= root
    root *= root
    upper = f32(1) / (root * root)
    return upper if x > f32(0) else f32(2) - upper


@inline
def _log(x: Any) -> Any:
    power = int32(int32(_as_bits(x) - 0x3F3504F3) >> 23)  # leaves a factor in [√½, √2)
    factor = _as_float(int32(_as_bits(x) - (power << 23)))
    z = (factor - f32(1)) / (factor + f32(1))
    zz = z * z
    series = f32(2) + zz * (f32(2 / 3) + zz * (f32(2 / 5) + zz * f32(2 / 7)))
    return f32(power) * f32(math.log(2)) + z * series


@inline
def _next_bits(state: Any, lane: Any) -> Any:
    """One output of the lane's xoshiro128++ generator (Blackman and Vigna)."""
    a, b = state[lane], state[LANES + lane]
    c, d = state[2 * LANES + lane] ^ a, state[3 * LANES + lane]
    total = uint32(a + d)
    d = uint32(d ^ b)
    state[lane], state[LANES + lane] = a ^ d, b ^ c
    state[2 * LANES + lane] = c ^ uint32(b << uint32(9))
    state[3 * LANES + lane] = uint32(d << uint32(11)) | uint32(d >> uint32(21))
    return uint32(uint32(uint32(total << uint32(7)) | uint32(total >> uint32(25))) + a)


@jit(**OPTIONS)
def fill_normals(state: Any, out: Any, lanes: int) -> None:
    """Two standard normals a lane, by Box-Muller: `state` is (4 LANES,), `out` (2 LANES,).

    Three short loops overlap in the processor better than one long one.
    """
    lanes = min(lanes, LANES)
    for lane in range(lanes):
        out[lane] = (f32(int32(_next_bits(state, lane) >> uint32(1))) + f32(0.5)) * f32(2.0**-31)
        out[LANES + lane] = f32(int32(_next_bits(state, lane))) * f32(math.pi / 2 * 2.0**-31)
    for lane in range(lanes):
        out[lane] = np.sqrt(f32(-2) * _log(out[lane]))
    for lane in range(lanes):
        radius, half = out[lane], out[LANES + lane]
        hh = half * half
        tail = f32(-1 / 5040) + hh * (f32(1 / 362880) + hh * f32(-1 / 39916800))
        sine = half * (f32(1) + hh * (f32(-1 / 6) + hh * (f32(1 / 120) + hh * tail)))
        tail = f32(-1 / 720) + hh * (f32(1 / 40320) + hh * f32(-1 / 3628800))
        cosine = f32(1) + hh * (f32(-0.5) + hh * (f32(1 / 24) + hh * tail))
        out[lane] = radius * f32(2) * sine * cosine
        out[LANES + lane] = radius * (f32(1) - f32(2) * sine * sine)
