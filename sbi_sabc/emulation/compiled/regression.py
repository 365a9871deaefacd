"""The twin of `emulation.regression`, with its network and its law, for 16 rows at a time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from sbi_sabc.compiling.products import product
from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    add,
    allocating,
    clamp,
    erfc,
    exp,
    full,
    get,
    if_less,
    inner,
    is_within,
    kernel,
    log,
    magnitude,
    maximum,
    minimum,
    put,
    sqrt,
    total,
    zeros,
)
from sbi_sabc.emulation.compiled.layers import (
    backward,
    clear,
    gather,
    panel,
    panels,
    scale,
    silu,
)
from sbi_sabc.emulation.compiled.members import MemberKernel
from sbi_sabc.emulation.law import LOG_SCALES, MOST_FISHER_Z, OWN, RESOLVED_MASS
from sbi_sabc.emulation.steps import Batches

if TYPE_CHECKING:
    from sbi_sabc.emulation.regression import Regression

_LOG_ROOT_TAU = math.log(math.tau) / 2


class Weights(NamedTuple):
    """One member's matrices, or their gradients. `coupling` is (K, D, D), or (K, 0, 0)."""

    first: Array
    second: Array
    third: Array
    last: Array
    shape: Array
    coupling: Array


class Components(NamedTuple):
    """Panels with a row for each component and column, or the slopes in them."""

    location: Array
    log_scale: Array
    varying: Array  # the entries of V
    log_weights: Array  # a row for each component


def member_kernel(
    model: "Regression", weights: list[Array], gradients: list[Array]
) -> MemberKernel:
    """For one member's stacks, in the order of `model.member_weights`."""
    w, g = (
        Weights(first[0], inner[0], inner[1], last[0], shape[0], coupling)
        for first, inner, last, shape, coupling in (weights, gradients)
    )
    varying = model.law.varying

    def run(batches: Batches, rows: Array, step: int | None, out: Array) -> None:
        _run(w, g, varying, *batches[:3], rows, batches.trials(step).start, out)

    return run


@inner
def _keep_below_diagonal(matrices: Array) -> None:
    for k in range(len(matrices)):
        for i in range(matrices.shape[1]):
            for j in range(i, matrices.shape[2]):
                matrices[k, i, j] = 0


@inner
def _heads(outputs: Array, size: int, parts: Components, precision: Array) -> None:
    """The components, from the network's outputs."""
    count = len(parts.log_weights)
    logits = 2 * size * (1 + count) if count > 1 else 2 * size
    top, summed = full(-1e30), full(0)
    for k in range(count):
        for j in range(size):
            location, log_scale = get(outputs, j), get(outputs, size + j)
            if count > 1:
                location = location + OWN * get(outputs, 2 * size * (1 + k) + j)
                log_scale = log_scale + OWN * get(outputs, 2 * size * (1 + k) + size + j)
            put(parts.location, k * size + j, location)
            put(parts.log_scale, k * size + j, clamp(log_scale, *LOG_SCALES))
            put(precision, k * size + j, exp(0 - clamp(log_scale, *LOG_SCALES)))
    if count > 1:
        for k in range(count):
            top = maximum(top, get(outputs, logits + k))
        for k in range(count):
            summed = summed + exp(get(outputs, logits + k) - top)
        for k in range(count):
            put(parts.log_weights, k, get(outputs, logits + k) - top - log(summed))
    first = len(outputs) - len(parts.varying)
    for i in range(len(parts.varying)):
        growth = exp(clamp(OWN * get(outputs, first + i), -MOST_FISHER_Z, MOST_FISHER_Z))
        put(parts.varying, i, (growth - 1 / growth) / 2)


@inner
def _head_slopes(outputs: Array, size: int, parts: Components, by: Components, out: Array) -> None:
    count, claimed = len(parts.log_weights), full(0)
    clear(out)
    for k in range(count):
        claimed = claimed + get(by.log_weights, k)
        for j in range(size):
            log_scale, location = get(parts.log_scale, k * size + j), get(by.location, k * size + j)
            is_free = if_less(LOG_SCALES[0], log_scale, if_less(log_scale, LOG_SCALES[1], 1, 0), 0)
            log_scale = get(by.log_scale, k * size + j) * is_free
            add(out, j, location)
            add(out, size + j, log_scale)
            if count > 1:
                put(out, 2 * size * (1 + k) + j, OWN * location)
                put(out, 2 * size * (1 + k) + size + j, OWN * log_scale)
    for k in range(count if count > 1 else 0):
        own = get(by.log_weights, k) - claimed * exp(get(parts.log_weights, k))
        put(out, 2 * size * (1 + count) + k, own)
    first = len(out) - len(parts.varying)
    for i in range(len(parts.varying)):
        sinh = get(parts.varying, i)
        is_free = is_within(OWN * get(outputs, first + i), -MOST_FISHER_Z, MOST_FISHER_Z)
        put(out, first + i, get(by.varying, i) * OWN * sqrt(1 + sinh * sinh) * is_free)


@inner
def _normal_score(r: Any, tail: float, skew: float) -> Any:
    """z, dz / dr, and dz / d log(tail)."""
    u = tail * r
    stretch = sqrt(1 + u * u)
    angle = log(magnitude(u) + stretch) * if_less(u, 0, -1 / tail, 1 / tail)
    return angle + skew, 1 / stretch, r / stretch - angle


@inner
def _column(r: Any, log_scale: Any, tail: float, skew: float) -> Any:
    """The log density, and its slopes in r, the log scale, log(tail) and the skew."""
    z, by_r, by_tail = _normal_score(r, tail, skew)
    bend = tail * tail * r * by_r * by_r
    term = log(by_r) - log_scale - 0.5 * z * z
    return term, 0 - bend - z * by_r, full(-1), 0 - bend * r - z * by_tail, 0 - z


@inner
def _cell(
    r: Any, below: Any, above: Any, precision: Any, tail: float, skew: float, density: Any
) -> Any:
    """The same for the mass of the cell that reaches so far `below` and `above` the value."""
    a, a_by_r, a_by_tail = _normal_score(r + below * precision, tail, skew)
    b, b_by_r, b_by_tail = _normal_score(r + above * precision, tail, skew)
    side = if_less(a + b, 0, -(0.5**0.5), 0.5**0.5)
    mass = magnitude(erfc(minimum(side * a, 8)) - erfc(minimum(side * b, 8))) / 2
    share = 1 / maximum(mass, RESOLVED_MASS)
    start, stop = (
        exp(-0.5 * a * a - _LOG_ROOT_TAU) * share,
        exp(-0.5 * b * b - _LOG_ROOT_TAU) * share,
    )
    by_scale = (start * a_by_r * below - stop * b_by_r * above) * precision
    width = above - below
    narrow = density[0] + log(minimum(if_less(0, width, width, 1), 1))
    return (
        if_less(RESOLVED_MASS, mass, _LOG_ROOT_TAU - log(share), narrow),
        if_less(RESOLVED_MASS, mass, stop * b_by_r - start * a_by_r, density[1]),
        if_less(RESOLVED_MASS, mass, by_scale, density[2]),
        if_less(RESOLVED_MASS, mass, stop * b_by_tail - start * a_by_tail, density[3]),
        if_less(RESOLVED_MASS, mass, stop - start, density[4]),
    )


@inner
def _component(
    w: Weights, k: int, tails: Array, parts: Components, precision: Array, x: Array, notes: Array
) -> Any:
    """Its log density of x (1 or 3, D, 16). The `notes` (6, D, 16) get the residuals, the same
    after their coupling and scaling, and each column's four slopes."""
    size, count = x.shape[1], len(parts.log_weights)
    values, residuals, scaled, summed = x[0], notes[0], notes[1], full(0)
    for j in range(size):
        put(residuals, j, get(values, j) - get(parts.location, k * size + j))
        put(scaled, j, get(residuals, j))
    product(w.coupling[k], residuals, scaled)
    scale(scaled, precision[k * size : (k + 1) * size])
    entry = _first_entry(k, size, parts)
    for j in range(size):
        r, tail, skew = get(scaled, j), tails[k, j], w.shape[count + k, j]
        for i in range(j if len(parts.varying) else 0):
            r = r + get(parts.varying, entry + j * (j - 1) // 2 + i) * get(scaled, i)
        found = _column(r, get(parts.log_scale, k * size + j), tail, skew)
        if len(x) == 3:
            below, above = get(x, size + j) - get(values, j), get(x, 2 * size + j) - get(values, j)
            found = _cell(r, below, above, get(precision, k * size + j), tail, skew, found)
        summed = summed + found[0]
        for i in range(1, 5):
            put(notes, (1 + i) * size + j, found[i])
    return summed


@inner
def _first_entry(k: int, size: int, parts: Components) -> int:
    """Of component k's V. The components may share one."""
    entries = size * (size - 1) // 2
    return k * entries if len(parts.varying) > entries else 0


@inner
def _component_slopes(
    w: Weights,
    g: Weights,
    k: int,
    weight: Any,
    parts: Components,
    precision: Array,
    notes: Array,
    by: Components,
    by_shape: Array,
    spare: Array,
) -> None:
    """Add the slopes of weight × its log density. This uses up the `notes`."""
    size, count = notes.shape[1], len(parts.log_weights)
    residuals, scaled, by_scaled, by_residuals = notes[0], notes[1], notes[2], notes[3]
    entry = _first_entry(k, size, parts)
    add(by.log_weights, k, weight)
    for j in range(size):
        by_r = weight * get(by_scaled, j)
        put(by_scaled, j, by_r)
        add(by.log_scale, k * size + j, weight * get(notes, 3 * size + j))
        add(by_shape, k * size + j, weight * get(notes, 4 * size + j))
        add(by_shape, (count + k) * size + j, weight * get(notes, 5 * size + j))
        for i in range(j if len(parts.varying) else 0):
            place = entry + j * (j - 1) // 2 + i
            add(by.varying, place, by_r * get(scaled, i))
            add(by_scaled, i, by_r * get(parts.varying, place))
    for j in range(size):
        add(by.log_scale, k * size + j, 0 - get(by_scaled, j) * get(scaled, j))
        put(by_scaled, j, get(by_scaled, j) * get(precision, k * size + j))
        put(by_residuals, j, get(by_scaled, j))
    backward(w.coupling[k], by_scaled, residuals, by_residuals, g.coupling[k], spare)
    for j in range(size):
        add(by.location, k * size + j, 0 - get(by_residuals, j))


@allocating
def _components(count: int, size: int, entries: int) -> Components:
    return Components(panel(count * size), panel(count * size), panel(entries), panel(count))


@kernel
def _run(
    w: Weights,
    g: Weights,
    varying: int,
    inputs: Array,
    values: Array,
    signs: Array,
    rows: Array,
    first_trial: int,
    out: Array,
) -> None:
    """As a `MemberKernel` does. The gradients go to `g`."""
    learns, units, trials = len(signs) > 0, len(w.first), out.shape[1]
    ends, size = values.shape[2:]
    count, entries = len(w.coupling), varying * size * (size - 1) // 2
    parts, by = _components(count, size, entries), _components(count, size, entries)
    precision, by_shape, terms = panel(count * size), panel(2 * count * size), panel(count)
    notes, x = panel(count * 6 * size).reshape(count, 6, size, LANES), panels(ends, size)
    one, two, top, outputs = (
        panel(units + 1),
        panel(units + 1),
        panel(w.last.shape[1]),
        panel(len(w.last)),
    )
    by_one, by_two, by_top, by_outputs = (
        panel(units),
        panel(units),
        panel(units),
        panel(len(outputs)),
    )
    slopes, shares, tails = panels(3, units), panel(2), zeros(count, size)
    spare = zeros(LANES, max(len(top), w.coupling.shape[1]))
    w = Weights(w.first, w.second, w.third, w.last, w.shape, w.coupling.copy())
    _keep_below_diagonal(w.coupling)
    for k in range(count):
        for j in range(size):
            tails[k, j] = math.exp(min(max(3 * w.shape[k, j] - 1.2, -4), 3))
    for first in range(0, len(rows), LANES):
        lanes = min(LANES, len(rows) - first)
        for each in (one, two, top, outputs, by_one, by_two, by_top, shares):
            clear(each)
        for each in by:
            clear(each)
        for each in (one, two, top):
            put(each, len(each) - 1, 1)
        gather(inputs, rows, first, top[units:])
        product(w.first, top[units:], one)
        silu(one, slopes[0])
        product(w.second, one, two)
        silu(two, slopes[1])
        product(w.third, two, top)
        silu(top, slopes[2])
        product(w.last, top, outputs)
        _heads(outputs, size, parts, precision)

        for trial in range(trials):
            for end in range(ends):
                gather(values[:, first_trial + trial, end], rows, first, x[end])
            best, summed = full(-1e38), full(0)
            for k in range(count):
                term = _component(w, k, tails, parts, precision, x, notes[k])
                put(terms, k, term + get(parts.log_weights, k))
                best = maximum(get(terms, k), best)
            for k in range(count):
                gap = get(terms, k) - best
                put(terms, k, if_less(gap, -30, 0, exp(gap)))
                summed = summed + get(terms, k)
            put(shares, 1, best + log(summed))
            for lane in range(lanes):
                out[first + lane, trial] = shares[1, lane]
                if learns:
                    shares[0, lane] = signs[rows[first + lane], first_trial + trial] / len(rows)
            for k in range(count if learns else 0):
                weight = get(shares, 0) * get(terms, k) / summed
                _component_slopes(w, g, k, weight, parts, precision, notes[k], by, by_shape, spare)

        if learns:
            _head_slopes(outputs, size, parts, by, by_outputs)
            backward(w.last, by_outputs, top, by_top, g.last, spare)
            scale(by_top, slopes[2])
            backward(w.third, by_top, two, by_two, g.third, spare)
            scale(by_two, slopes[1])
            backward(w.second, by_two, one, by_one, g.second, spare)
            scale(by_one, slopes[0])
            backward(w.first, by_one, top[units:], spare[:0], g.first, spare)
    if not learns:
        return
    _keep_below_diagonal(g.coupling)
    for k in range(count):
        for j in range(size):
            if -4 <= 3 * w.shape[k, j] - 1.2 <= 3:
                g.shape[k, j] = 3 * total(get(by_shape, k * size + j))
            g.shape[count + k, j] = total(get(by_shape, (count + k) * size + j))
