"""The twin of `emulation.scalar_law`: a value's log probability, and its slopes in the outputs."""

import math
from typing import Any

from sbi_sabc.compiling.vectors import (
    Array,
    add,
    clamp,
    erfc,
    exp,
    full,
    get,
    if_less,
    inner,
    is_within,
    log,
    magnitude,
    maximum,
    minimum,
    put,
    sigmoid,
    softplus,
    total,
)
from sbi_sabc.emulation.scalar_law import COMPONENTS, KINDS, LOG_SCALES, RESOLVED_MASS

_OFFSETS, _SCALES, _LOGITS, _SHAPES = (2 + i * COMPONENTS for i in range(4))
_SKEWED, _BOXES = KINDS[0], KINDS[0] + KINDS[1]  # the first component of each kind
_MASSES = _SHAPES + COMPONENTS - _SKEWED
_LOG_ROOT_TAU = math.log(math.tau) / 2
SCRATCH_ROWS = 9 * COMPONENTS


@inner
def _gumbel_score(k: int, z: Any, output: Any) -> Any:
    """Its value, its slopes in z and in the output; and ξ with its slope."""
    side, shape = 1.0 if k == _SKEWED else -1.0, sigmoid(maximum(output, -4))
    reach = 1 + shape * side * z
    by_reach = if_less(reach, 1e-4, 0, side / maximum(reach, 1e-4))
    score, pace = log(maximum(reach, 1e-4)) / shape, if_less(output, -4, 0, shape * (1 - shape))
    return score, by_reach, (z * by_reach - score) / shape * pace, shape, pace


@inner
def _sharpness(output: Any) -> Any:
    sharpness = exp(clamp(0 - output, -2.0, 7.0))
    return sharpness, 0 - sharpness * is_within(output, -7.0, 2.0)


@inner
def _log_density(k: int, z: Any, output: Any) -> Any:
    """Of component k, with its slopes in z and in the output that gives its shape."""
    if k < _SKEWED:
        return -0.5 * z * z - _LOG_ROOT_TAU, 0 - z, full(0)
    if k < _BOXES:
        score, by_z, by_output, shape, pace = _gumbel_score(k, z, output)
        bounded = maximum(score, -8)
        steep = exp(0 - bounded)
        slope = if_less(score, -8, 0, steep - 1 - shape)
        return 0 - steep - (1 + shape) * bounded, slope * by_z, slope * by_output - bounded * pace
    sharpness, pace = _sharpness(output)
    lower, upper, rest = (z + 1) * sharpness, (1 - z) * sharpness, exp(-2 * sharpness)
    left, right = sigmoid(0 - lower), sigmoid(0 - upper)
    value = (
        log((1 - rest) / 2) - softplus(minimum(0 - lower, 80)) - softplus(minimum(0 - upper, 80))
    )
    by_sharpness = (z + 1) * left + (1 - z) * right + 2 * rest / (1 - rest)
    return value, sharpness * (left - right), by_sharpness * pace


@inner
def _cdf(k: int, z: Any, output: Any) -> Any:
    """The same for its CDF, up to a constant."""
    if k < _SKEWED:
        return erfc(z * -(0.5**0.5)) / 2, exp(-0.5 * z * z - _LOG_ROOT_TAU), full(0)
    if k < _BOXES:
        score, by_z, by_output, _, _ = _gumbel_score(k, z, output)
        steep = exp(clamp(0 - score, -30.0, 4.0))
        value = exp(0 - steep) * (1.0 if k == _SKEWED else -1.0)
        slope = if_less(score, 30, value * steep, 0)
        return value, slope * by_z, slope * by_output
    sharpness, pace = _sharpness(output)
    reach = 1 + 16 / sharpness
    is_near = if_less(magnitude(z), reach, 1, 0)
    z = minimum(maximum(z, 0 - reach), reach)
    lower, upper = (z + 1) * sharpness, (z - 1) * sharpness
    value, left, right = (
        (softplus(lower) - softplus(upper)) / (2 * sharpness),
        sigmoid(lower),
        sigmoid(upper),
    )
    by_sharpness = (((z + 1) * left - (z - 1) * right) / 2 - value) / sharpness
    return value, is_near * (left - right) / 2, is_near * by_sharpness * pace


@inner
def _logit_row(i: int) -> int:
    return _LOGITS + i if i < COMPONENTS else _MASSES + i - COMPONENTS


@inner
def _normalise(outputs: Array, has_atom: Array) -> None:
    """Turn the logits into log weights."""
    count, top, summed = COMPONENTS + len(has_atom), full(-1e30), full(0)
    for i in range(count):
        if i >= COMPONENTS and not has_atom[i - COMPONENTS]:
            put(outputs, _logit_row(i), -30)
        top = maximum(top, get(outputs, _logit_row(i)))
    for i in range(count):
        summed = summed + exp(get(outputs, _logit_row(i)) - top)
    shift = 0 - top - log(summed)
    for i in range(count):
        add(outputs, _logit_row(i), shift)


@inner
def log_prob(
    outputs: Array,
    has_atom: Array,
    value: Any,
    low: Any,
    high: Any,
    atom: Any,
    log_unit: float,
    weight: Any,
    occam: float,
    scratch: Array,
    slopes: Array,
) -> Any:
    """Of an innovation in units of exp(log_unit); of its cell, where `low` < `high`; or of the
    `atom`, where that is not negative. Unless `slopes` is empty, it gets those of weight × that."""
    _normalise(outputs, has_atom)
    is_cell = if_less(low, high, 1, 0)
    has_cells, top, mass = total(is_cell) > 0, full(-1e30), full(0)
    for k in range(COMPONENTS):
        location, log_weight = (
            get(outputs, 0) + get(outputs, _OFFSETS + k),
            get(outputs, _LOGITS + k),
        )
        log_scale = clamp(get(outputs, 1) + get(outputs, _SCALES + k), *LOG_SCALES)
        precision, shape = exp(0 - log_scale), get(outputs, _SHAPES + max(k - _SKEWED, 0))
        z = (value - location) * precision
        term, by_z, by_shape = _log_density(k, z, shape)
        term = term - log_scale + log_weight
        top, share = maximum(top, term), exp(log_weight)
        # Rows for the density and then for the mass: its value, and its slopes in the location,
        # the log scale and the shape.
        put(scratch, 9 * k, term)
        put(scratch, 9 * k + 1, 0 - by_z * precision)
        put(scratch, 9 * k + 2, -1 - by_z * z)
        put(scratch, 9 * k + 3, by_shape)
        put(scratch, 9 * k + 8, share)
        if has_cells:
            a, b = (low - location) * precision, (high - location) * precision
            start, stop = _cdf(k, a, shape), _cdf(k, b, shape)
            put(scratch, 9 * k + 4, share * (stop[0] - start[0]))
            put(scratch, 9 * k + 5, share * (start[1] - stop[1]) * precision)
            put(scratch, 9 * k + 6, share * (start[1] * a - stop[1] * b))
            put(scratch, 9 * k + 7, share * (stop[2] - start[2]))
            mass = mass + get(scratch, 9 * k + 4)
    summed = shares = full(0)
    for k in range(COMPONENTS):
        gap = get(scratch, 9 * k) - top
        put(scratch, 9 * k, if_less(gap, -30, 0, exp(gap)))
        summed, shares = summed + get(scratch, 9 * k), shares + get(scratch, 9 * k + 8)
    density, least = top + log(summed), math.log(RESOLVED_MASS)
    narrow = density + log(clamp(high - low, 1e-30, 1.0))
    of_cell = if_less(
        RESOLVED_MASS, mass, log(maximum(mass, RESOLVED_MASS)), minimum(narrow, least)
    )
    found = if_less(low, high, of_cell, density - log_unit)
    for j in range(len(has_atom)):
        found = if_less(atom, j - 0.5, found, get(outputs, _MASSES + j))
    if not len(slopes):
        return found

    plain = if_less(atom, 0, weight, 0)
    by_mass = if_less(RESOLVED_MASS, mass, plain * is_cell / maximum(mass, RESOLVED_MASS), 0)
    is_narrow = if_less(RESOLVED_MASS, mass, 0, if_less(least, narrow, 0, 1))
    by_density = plain * if_less(low, high, is_narrow, 1) / summed
    pull = occam * weight * (get(scratch, 8) / shares) * (get(scratch, 8) / shares)
    claimed = by_location = by_scale = full(0)
    for k in range(COMPONENTS):
        own = by_density * get(scratch, 9 * k)
        location, log_scale, shape = (
            own * get(scratch, 9 * k + 1),
            own * get(scratch, 9 * k + 2),
            own * get(scratch, 9 * k + 3),
        )
        if has_cells:
            own, location = (
                own + by_mass * get(scratch, 9 * k + 4),
                location + by_mass * get(scratch, 9 * k + 5),
            )
            log_scale, shape = (
                log_scale + by_mass * get(scratch, 9 * k + 6),
                shape + by_mass * get(scratch, 9 * k + 7),
            )
        log_scale = log_scale * is_within(get(outputs, 1) + get(outputs, _SCALES + k), *LOG_SCALES)
        put(slopes, _OFFSETS + k, location)
        put(slopes, _SCALES + k, log_scale)
        put(
            slopes,
            _LOGITS + k,
            own + pull * ((k == 0) - get(scratch, 9 * k + 8) / shares),
        )
        if k >= _SKEWED:
            put(slopes, _SHAPES + k - _SKEWED, shape)
        claimed, by_location, by_scale = claimed + own, by_location + location, by_scale + log_scale
    put(slopes, 0, by_location)
    put(slopes, 1, by_scale)
    claimed = claimed + weight - plain
    for j in range(len(has_atom)):
        put(slopes, _MASSES + j, if_less(magnitude(atom - j), 0.5, weight, 0))
    for i in range(COMPONENTS + len(has_atom)):
        add(slopes, _logit_row(i), 0 - claimed * exp(get(outputs, _logit_row(i))))
    return found
