"""The twin of `emulation.recurrent`, for 16 sequences at a time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.emulation.compiled.layers import (
    Array,
    backward,
    clear,
    forward,
    gradient_buffer,
    numbers,
    panel,
    scale,
    silu,
    trimmed,
)
from sbi_sabc.emulation.compiled.scalar_law import SCRATCH_ROWS, log_prob
from sbi_sabc.emulation.compiled.vectors import (
    LANES,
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
)
from sbi_sabc.emulation.recurrent import LAGS, OWN_FEATURES
from sbi_sabc.emulation.scales import ATOM
from sbi_sabc.emulation.threads import side_by_side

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
    """What all members share. The window is `length` values from `first` on, and the first
    `run_in` of those do not count."""

    channels: Array
    clock: Array
    slopes: Array
    scales: Array
    has_atom: Array  # (D, A)
    occam: float
    stride: int
    given: int
    first: int
    length: int
    run_in: int


def log_probs(
    model: "Recurrent",
    inputs: Tensor,
    values: Tensor,
    window: tuple[int, int, int],
    weights: Tensor | None = None,
) -> tuple[Tensor, list[Tensor]]:
    """(M, n, T) for inputs (M or 1, n, f) and values (M or 1, n or 1, T, 1 or 3, D); and with
    `weights` like that, the gradients of the weighted sum."""
    members, count, trials = model.members, inputs.shape[1], values.shape[2]
    nothing = np.zeros((members, 0, 0), np.float32)
    stacks = {name: numbers(stack) for name, stack in model.weights.items()}
    layers = [stacks.get(name, nothing) for name in Layers._fields]
    buffers = [nothing if weights is None else gradient_buffer(stack) for stack in layers]
    places = Places(
        model.sequence.channels.contiguous().numpy(),
        numbers(model.clock),
        numbers(model.slopes),
        numbers(model.scales),
        model.has_atom.T.contiguous().numpy(),
        model.occam,
        min(model.stride, LAGS),
        model.sequence.given,
        *window,
    )
    theta, x = numbers(inputs), numbers(values.flatten(1, 2))
    shares = np.zeros((members, 0), np.float32) if weights is None else numbers(weights.flatten(1))
    out = np.zeros((members, count * trials), np.float32)

    def work(m: int) -> None:
        own, gradients = (Layers(*(stack[m] for stack in each)) for each in (layers, buffers))
        _run(own, gradients, places, theta[m % len(theta)], x[m % len(x)], shares[m], out[m])

    side_by_side(work, members, out.shape[1] * places.length)
    by_name = dict(zip(Layers._fields, buffers, strict=True))
    found = [] if weights is None else [trimmed(by_name[name], w) for name, w in stacks.items()]
    return torch.from_numpy(out).view(members, count, trials), found


@inner
def _load(
    places: Places, inputs: Array, values: Array, first: int, count: int, given: Array, x: Array
) -> None:
    """The inputs and conditions of 16 of the `count` sequences; and x (1 or 3, lags + D, 16)."""
    trials, f = count // len(inputs), inputs.shape[1]
    for lane in range(LANES):
        sequence = min(first + lane, count - 1)
        row = sequence % len(values)
        for k in range(f):
            given[k, lane] = inputs[sequence // trials, k]
        for k in range(places.given):
            given[f + k, lane] = values[row, 0, k]
        for end in range(len(x)):
            for t in range(max(0, places.first - LAGS), places.first + places.length):
                x[end, LAGS + t, lane] = values[row, end, places.given + t]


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
    forward(w.entry, now[size:], gates)
    forward(w.memory, before, gates)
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


@inner
def _steps(count: int, rows: int) -> Array:
    return np.zeros((count, rows, LANES), np.float32)


@kernel
def _run(
    w: Layers, g: Layers, places: Places, inputs: Array, values: Array, weights: Array, out: Array
) -> None:
    """Fill `out` with each sequence's log probability. With `weights`, add the gradients to `g`."""
    learns, state, size, units = len(weights) > 0, len(w.first), len(w.memory) // 4, len(w.third)
    width, kept = w.last.shape[1], places.length + 1 if learns else 2  # steps that are stored
    given, x = panel(w.context.shape[1]), _steps(values.shape[1], LAGS + len(places.channels))
    inside, inside_slopes, context = panel(units), panel(units), panel(state + units)
    tops, mids, mid_slopes = _steps(kept, width), _steps(kept, size + state), _steps(kept, state)
    gates, cells, by_mids = _steps(kept, 4 * size), _steps(kept, size), _steps(kept, size + state)
    hidden, hidden_slopes, top_slopes = panel(units), panel(units), panel(units)
    outputs, by_outputs = panel(len(w.last)), panel(len(w.last) if learns else 0)
    by_top, by_hidden, by_context, by_cells = (
        panel(width),
        panel(units),
        panel(state + units),
        panel(size),
    )
    scratch, spare, shares, none = panel(SCRATCH_ROWS), panel(LANES), panel(2), panel(0)
    own_gradient = np.zeros((2, -(-width // LANES) * LANES), np.float32)
    put(given, len(given) - 1, 1)
    for first in range(0, len(out), LANES):
        lanes = min(LANES, len(out) - first)
        _load(places, inputs, values, first, len(out), given, x)
        for each in (inside, context, by_context, by_cells, shares, mids[0], cells[0]):
            clear(each)
        for lane in range(lanes if learns else 0):
            shares[0, lane] = weights[first + lane]
        forward(w.context, given, inside)
        silu(inside, inside_slopes)
        forward(w.modulation, inside, context)
        last = was_atom = summed = full(0)

        for step in range(places.length):
            t, before, now = places.first + step, step % kept, (step + 1) % kept
            channel, top, mid = places.channels[t], tops[now], mids[now]
            predicted = _features(places, t, given, x[0], last, was_atom, top[units:])
            for i in range(state):
                put(mid, size + i, get(context, i) + w.embedding[channel, i])
            forward(w.first, top[units:], mid[size:])
            silu(mid[size:], mid_slopes[now])
            if size:
                _remember(w, mids[before], mid, cells[before], cells[now], gates[now])
            for i in range(units):
                put(hidden, i, get(context, state + i) + w.embedding[channel, state + i])
                put(top, i, w.shift[0, i])
            forward(w.second, mid, hidden)
            silu(hidden, hidden_slopes)
            forward(w.third, hidden, top)
            silu(top, top_slopes)
            clear(outputs)
            forward(w.last, top, outputs)
            own = w.own[channel : channel + 1].reshape(-1, width)
            forward(own, top, outputs)

            unit, end = places.scales[channel], get(x[-1], LAGS + t)
            last, atom = (get(x[0], LAGS + t) - predicted) / unit, end - ATOM
            low, high = (get(x[len(x) // 2], LAGS + t) - predicted) / unit, (end - predicted) / unit
            was_atom, counts = if_less(atom, 0, 0, 1), step >= places.run_in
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
            out[first + lane] = shares[1, lane]
        if not learns:
            continue
        for now in range(places.length, 0, -1):
            by_seen, channel = by_mids[now][size:], places.channels[places.first + now - 1]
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
