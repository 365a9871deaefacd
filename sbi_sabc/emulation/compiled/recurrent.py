"""The twin of `emulation.recurrent`, for 16 sequences at a time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sbi_sabc.compiling.products import product
from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    add,
    clamp,
    full,
    get,
    if_less,
    inner,
    kernel,
    log,
    put,
    sigmoid,
    total,
    zeros,
)
from sbi_sabc.emulation.compiled.layers import (
    backward,
    clear,
    numbers,
    panel,
    panels,
    scale,
    silu,
)
from sbi_sabc.emulation.compiled.members import MemberKernel
from sbi_sabc.emulation.compiled.scalar_law import SCRATCH_ROWS, log_prob
from sbi_sabc.emulation.recurrent import LAGS, OWN_FEATURES
from sbi_sabc.emulation.scales import ATOM
from sbi_sabc.emulation.steps import Batches

if TYPE_CHECKING:
    from sbi_sabc.emulation.recurrent import Recurrent


class Layers(NamedTuple):
    """One member's matrices, or their gradients. Those that the model lacks are empty."""

    context: Array
    modulation: Array
    first: Array
    embedding: Array
    entry: Array
    memory: Array
    gates: Array
    second: Array
    third: Array
    shift: Array
    last: Array
    own: Array


class Places(NamedTuple):
    """What all members share."""

    channels: Array
    clock: Array
    slopes: Array
    scales: Array
    has_atom: Array  # (D, A)
    occam: float
    stride: int


def member_kernel(model: "Recurrent", weights: list[Array], gradients: list[Array]) -> MemberKernel:
    """For one member's stacks, in the order of `model.member_weights`."""
    nothing = np.zeros((1, 0, 0), np.float32)

    def layers(stacks: list[Array]) -> Layers:
        by_name = dict(zip(model.weights, stacks, strict=True))
        return Layers(*(by_name.get(name, nothing)[0] for name in Layers._fields))

    w, g = layers(weights), layers(gradients)
    places = Places(
        model.sequence.channels.contiguous().numpy(),
        numbers(model.clock),
        numbers(model.slopes),
        numbers(model.scales),
        model.has_atom.T.contiguous().numpy(),
        model.occam,
        min(model.stride, LAGS),
    )

    def run(batches: Batches, rows: Array, step: int | None, out: Array) -> None:
        _run(w, g, places, *model.window(step), *batches[:3], rows, batches.trials(step).start, out)

    return run


@inner
def _load(inputs: Array, values: Array, span: range, lane: int, given: Array, x: Array) -> None:
    """One sequence into its lane: its inputs and conditions, and the `span` of its values
    (1 or 3, conditions + D) into x (1 or 3, lags + D, 16)."""
    conditions = len(given) - 1 - len(inputs)
    for k in range(len(inputs)):
        given[k, lane] = inputs[k]
    for k in range(conditions):
        given[len(inputs) + k, lane] = values[0, k]
    for end in range(len(x)):
        for t in span:
            x[end, LAGS + t, lane] = values[end, conditions + t]


@inner
def _features(
    places: Places, t: int, given: Array, x: Array, last: Any, was_atom: Any, out: Array
) -> Any:
    """Fill `out`, and give the ridge regression's prediction of value t."""
    slopes, predicted = places.slopes[places.channels[t]], full(0)
    for k in range(LAGS):
        predicted = predicted + slopes[k] * get(x, t + k)
    for k in range(len(given)):  # the last is the constant
        predicted = predicted + slopes[LAGS + k] * get(given, k)
        put(out, OWN_FEATURES + k, get(given, k))
    last = clamp(last, -8.0, 8.0)
    put(out, 0, get(x, t + LAGS - 1))
    put(out, 1, get(x, t + LAGS - places.stride))
    put(out, 2, predicted)
    put(out, 3, last)
    put(out, 4, last * last / 4)
    put(out, 5, log(1 + last * last))
    put(out, 6, was_atom)
    for k in range(places.clock.shape[1]):
        put(out, OWN_FEATURES + len(given) - 1 + k, places.clock[t, k])
    return predicted


@inner
def _tanh(x: Any) -> Any:
    return 2 * sigmoid(2 * x) - 1


@inner
def _remember(
    w: Layers, before: Array, now: Array, old_cells: Array, cells: Array, gates: Array
) -> None:
    """One step of the LSTM. `now` has its output, and then its input."""
    size = len(cells)
    for i in range(4 * size):
        put(gates, i, w.gates[0, i])
    product(w.entry, now[size:], gates)
    product(w.memory, before, gates)
    for i in range(4 * size):
        put(gates, i, _tanh(get(gates, i)) if i // size == 2 else sigmoid(get(gates, i)))
    for i in range(size):
        cell = get(gates, size + i) * get(old_cells, i) + get(gates, i) * get(gates, 2 * size + i)
        put(cells, i, cell)
        put(now, i, get(gates, 3 * size + i) * _tanh(cell))


@inner
def _gate_slopes(
    by_output: Array, old_cells: Array, cells: Array, gates: Array, by_cells: Array
) -> None:
    """The `gates` become the slopes of their sums, and `by_cells` those of the old cells."""
    size = len(cells)
    for i in range(size):
        entry, forget = get(gates, i), get(gates, size + i)
        new, leave, squashed = (
            get(gates, 2 * size + i),
            get(gates, 3 * size + i),
            _tanh(get(cells, i)),
        )
        by_cell = get(by_cells, i) + get(by_output, i) * leave * (1 - squashed * squashed)
        put(gates, i, by_cell * new * entry * (1 - entry))
        put(gates, size + i, by_cell * get(old_cells, i) * forget * (1 - forget))
        put(gates, 2 * size + i, by_cell * entry * (1 - new * new))
        put(gates, 3 * size + i, get(by_output, i) * squashed * leave * (1 - leave))
        put(by_cells, i, by_cell * forget)


@inner
def _add_totals(slopes: Array, first: int, count: int, gradient: Array) -> None:
    for i in range(count):
        gradient[first + i] += total(get(slopes, i))


@inner
def _add_rows(slopes: Array, first: int, count: int, out: Array) -> None:
    for i in range(count):
        add(out, first + i, get(slopes, i))


@kernel
def _run(
    w: Layers,
    g: Layers,
    places: Places,
    start: int,
    length: int,
    run_in: int,
    inputs: Array,
    values: Array,
    signs: Array,
    rows: Array,
    first_trial: int,
    out: Array,
) -> None:
    """As a `MemberKernel` does, in the window of `Recurrent.window`. The gradients go to `g`."""
    learns, state, size, units = len(signs) > 0, len(w.first), len(w.memory) // 4, len(w.third)
    width, kept = w.last.shape[1], length + 1 if learns else 2  # steps that are stored
    given, x = panel(w.context.shape[1]), panels(values.shape[2], LAGS + len(places.channels))
    inside, inside_slopes, context = panel(units), panel(units), panel(state + units)
    tops, mids, mid_slopes = panels(kept, width), panels(kept, size + state), panels(kept, state)
    gates, cells, by_mids = panels(kept, 4 * size), panels(kept, size), panels(kept, size + state)
    hidden, hidden_slopes, top_slopes = panel(units), panel(units), panel(units)
    outputs, by_outputs = panel(len(w.last)), panel(len(w.last) if learns else 0)
    by_top, by_hidden, by_context, by_cells = (
        panel(width),
        panel(units),
        panel(state + units),
        panel(size),
    )
    scratch, shares, none = panel(SCRATCH_ROWS), panel(2), panel(0)
    spare, own_gradient = zeros(LANES, max(width, size + state)), zeros(2, width)
    own_weights = w.own.reshape(len(w.own), 2, width)
    put(given, len(given) - 1, 1)
    span, trials = range(max(0, start - LAGS), start + length), out.shape[1]
    for first in range(0, out.size, LANES):
        for each in (inside, context, by_context, by_cells, shares, mids[0], cells[0]):
            clear(each)
        lanes = min(LANES, out.size - first)
        for lane in range(lanes):  # the others keep what they had, and have no share
            row, trial = rows[(first + lane) // trials], first_trial + (first + lane) % trials
            _load(inputs[row], values[row % len(values), trial], span, lane, given, x)
            if learns:
                shares[0, lane] = signs[row, trial] / len(rows)
        product(w.context, given, inside)
        silu(inside, inside_slopes)
        product(w.modulation, inside, context)
        last = was_atom = summed = full(0)

        for step in range(length):
            t, before, now = start + step, step % kept, (step + 1) % kept
            channel, top, mid = places.channels[t], tops[now], mids[now]
            predicted = _features(places, t, given, x[0], last, was_atom, top[units:])
            for i in range(state):
                put(mid, size + i, get(context, i) + w.embedding[channel, i])
            product(w.first, top[units:], mid[size:])
            silu(mid[size:], mid_slopes[now])
            if size:
                _remember(w, mids[before], mid, cells[before], cells[now], gates[now])
            for i in range(units):
                put(hidden, i, get(context, state + i) + w.embedding[channel, state + i])
                put(top, i, w.shift[0, i])
            product(w.second, mid, hidden)
            silu(hidden, hidden_slopes)
            product(w.third, hidden, top)
            silu(top, top_slopes)
            clear(outputs)
            product(w.last, top, outputs)
            own = own_weights[channel] if len(own_weights) else none
            product(own, top, outputs)

            unit, end = places.scales[channel], get(x[-1], LAGS + t)
            last, atom = (get(x[0], LAGS + t) - predicted) / unit, end - ATOM
            low, high = (get(x[len(x) // 2], LAGS + t) - predicted) / unit, (end - predicted) / unit
            was_atom, counts = if_less(atom, 0, 0, 1), step >= run_in
            weight = get(shares, 0) * counts
            term = log_prob(
                outputs,
                places.has_atom[t],
                last,
                low,
                high,
                atom,
                math.log(unit),
                weight,
                places.occam,
                scratch,
                by_outputs,
            )
            summed = summed + (term + math.log(math.tau) / 2) * counts
            if not learns:
                continue

            for each in (by_top, by_hidden, by_mids[now]):
                clear(each)
            backward(w.last, by_outputs, top, by_top, g.last, spare)
            if len(own):
                backward(own, by_outputs, top, by_top, own_gradient, spare)
                for i in range(2):
                    for k in range(width):
                        g.own[channel, i * width + k] += own_gradient[i, k]
                        own_gradient[i, k] = 0
            scale(by_top, top_slopes)
            _add_totals(by_top, 0, units, g.shift[0])
            backward(w.third, by_top, hidden, by_hidden, g.third, spare)
            scale(by_hidden, hidden_slopes)
            _add_totals(by_hidden, state, units, g.embedding[channel])
            _add_rows(by_hidden, state, units, by_context)
            backward(w.second, by_hidden, mid, by_mids[now], g.second, spare)

        put(shares, 1, summed)
        for lane in range(lanes):
            out[(first + lane) // trials, (first + lane) % trials] = shares[1, lane]
        if not learns:
            continue
        for now in range(length, 0, -1):
            by_seen, channel = by_mids[now][size:], places.channels[start + now - 1]
            if size:
                _gate_slopes(by_mids[now], cells[now - 1], cells[now], gates[now], by_cells)
                _add_totals(gates[now], 0, 4 * size, g.gates[0])
                backward(w.entry, gates[now], mids[now][size:], by_seen, g.entry, spare)
                backward(w.memory, gates[now], mids[now - 1], by_mids[now - 1], g.memory, spare)
            scale(by_seen, mid_slopes[now])
            _add_totals(by_seen, 0, state, g.embedding[channel])
            _add_rows(by_seen, 0, state, by_context)
            backward(w.first, by_seen, tops[now][units:], none, g.first, spare)
        clear(by_hidden)
        backward(w.modulation, by_context, inside, by_hidden, g.modulation, spare)
        scale(by_hidden, inside_slopes)
        backward(w.context, by_hidden, given, none, g.context, spare)
