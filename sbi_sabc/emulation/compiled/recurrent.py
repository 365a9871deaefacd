"""The twin of `emulation.recurrent`, for 16 sequences at a time."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sbi_sabc.compiling.products import product
from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    add,
    allocating,
    clamp,
    empty,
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
from sbi_sabc.emulation.recurrent import OWN_FEATURES
from sbi_sabc.emulation.ridge import LAGS
from sbi_sabc.emulation.scales import ATOM
from sbi_sabc.emulation.steps import Batches

if TYPE_CHECKING:
    from sbi_sabc.emulation.recurrent import Recurrent

Window = tuple[int, int, int]  # as `Recurrent.window` gives it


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
    interactions: Array  # (C, LAGS, inputs), or without inputs
    scales: Array
    has_atom: Array  # (D, A)
    occam: float
    stride: int


class Tape(NamedTuple):
    """A panel for each step, after one for the start; or two in turns, if nothing is learned."""

    tops: Array  # the last hidden layer, and the features
    mids: Array  # the LSTM's output, and its input
    mid_slopes: Array
    gates: Array
    cells: Array
    by_mids: Array


class Work(NamedTuple):
    """The panels of the step at hand. `slopes` are an activation's, and `by_` those of the loss."""

    given: Array  # the inputs, the conditions and a constant
    inside: Array
    inside_slopes: Array
    context: Array
    by_context: Array
    hidden: Array
    hidden_slopes: Array
    by_hidden: Array
    top_slopes: Array
    by_top: Array
    by_cells: Array
    outputs: Array
    by_outputs: Array
    own_weights: Array  # (C, 2, width), or empty
    own_gradient: Array
    shares: Array  # of each sequence in the loss
    sums: Array
    scratch: Array
    spare: Array
    none: Array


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
        numbers(
            model.slopes[:, :LAGS, None][..., :0]
            if model.interactions is None
            else model.interactions
        ),
        numbers(model.scales),
        model.has_atom.T.contiguous().numpy(),
        model.occam,
        min(model.stride, LAGS),
    )

    def run(batches: Batches, rows: Array, step: int | None, out: Array) -> None:
        _run(w, g, places, model.window(step), *batches[:3], rows, batches.trials(step).start, out)

    return run


@allocating
def _steps(count: int, rows: int) -> Array:
    """Not cleared: they are megabytes, and each is written before it is read."""
    return empty(count * rows, LANES).reshape(count, rows, LANES)


@allocating
def _tape(w: Layers, count: int) -> Tape:
    state, size = len(w.first), len(w.memory) // 4
    return Tape(
        tops=_steps(count, w.last.shape[1]),
        mids=_steps(count, size + state),
        mid_slopes=_steps(count, state),
        gates=_steps(count, 4 * size),
        cells=_steps(count, size),
        by_mids=_steps(count, size + state),
    )


@allocating
def _work(w: Layers, learns: bool) -> Work:
    state, size, units, width = len(w.first), len(w.memory) // 4, len(w.third), w.last.shape[1]
    return Work(
        given=panel(w.context.shape[1]),
        inside=panel(units),
        inside_slopes=panel(units),
        context=panel(state + units),
        by_context=panel(state + units),
        hidden=panel(units),
        hidden_slopes=panel(units),
        by_hidden=panel(units),
        top_slopes=panel(units),
        by_top=panel(units),
        by_cells=panel(size),
        outputs=panel(len(w.last)),
        by_outputs=panel(learns * len(w.last)),
        own_weights=w.own.reshape(len(w.own), 2, width),
        own_gradient=zeros(2, width),
        shares=panel(1),
        sums=panel(1),
        scratch=panel(SCRATCH_ROWS),
        spare=zeros(LANES, max(width, size + state)),
        none=panel(0),
    )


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
    interactions = places.interactions[places.channels[t]]
    for k in range(LAGS):
        coefficient = full(slopes[k])
        for j in range(interactions.shape[1]):
            coefficient = coefficient + interactions[k, j] * get(given, j)
        predicted = predicted + coefficient * get(x, t + k)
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


@inner
def _forward(w: Layers, tape: Tape, work: Work, channel: int, before: int, now: int) -> None:
    """From the features in the top layer to the law's outputs."""
    state, size, units = len(w.first), len(w.memory) // 4, len(w.third)
    top, mid = tape.tops[now], tape.mids[now]
    for i in range(state):
        put(mid, size + i, get(work.context, i) + w.embedding[channel, i])
    product(w.first, top[units:], mid[size:])
    silu(mid[size:], tape.mid_slopes[now])
    if size:
        _remember(w, tape.mids[before], mid, tape.cells[before], tape.cells[now], tape.gates[now])
    for i in range(units):
        put(work.hidden, i, get(work.context, state + i) + w.embedding[channel, state + i])
        put(top, i, w.shift[0, i])
    product(w.second, mid, work.hidden)
    silu(work.hidden, work.hidden_slopes)
    product(w.third, work.hidden, top)
    silu(top, work.top_slopes)
    clear(work.outputs)
    product(w.last, top, work.outputs)
    if len(work.own_weights):
        product(work.own_weights[channel], top, work.outputs)


@inner
def _back_to_memory(w: Layers, g: Layers, tape: Tape, work: Work, channel: int, now: int) -> None:
    """From the slopes in one step's outputs to those in its middle layer."""
    state, units, top = len(w.first), len(w.third), tape.tops[now]
    by_top, by_hidden, spare = work.by_top, work.by_hidden, work.spare
    for each in (by_top, by_hidden, tape.by_mids[now]):
        clear(each)
    backward(w.last, work.by_outputs, top, by_top, g.last, spare)
    if len(work.own_weights):
        backward(work.own_weights[channel], work.by_outputs, top, by_top, work.own_gradient, spare)
        for i in range(2):
            for k in range(len(top)):
                g.own[channel, i * len(top) + k] += work.own_gradient[i, k]
                work.own_gradient[i, k] = 0
    scale(by_top, work.top_slopes)
    _add_totals(by_top, 0, units, g.shift[0])
    backward(w.third, by_top, work.hidden, by_hidden, g.third, spare)
    scale(by_hidden, work.hidden_slopes)
    _add_totals(by_hidden, state, units, g.embedding[channel])
    _add_rows(by_hidden, state, units, work.by_context)
    backward(w.second, by_hidden, tape.mids[now], tape.by_mids[now], g.second, spare)


@inner
def _back_through_time(w: Layers, g: Layers, tape: Tape, work: Work, channels: Array) -> None:
    """From the slopes in the middle layers of all steps, which have these `channels`."""
    state, size, units = len(w.first), len(w.memory) // 4, len(w.third)
    mids, by_mids, cells, spare, none = tape.mids, tape.by_mids, tape.cells, work.spare, work.none
    for now in range(len(channels), 0, -1):
        by_seen, gates = by_mids[now][size:], tape.gates[now]
        if size:
            _gate_slopes(by_mids[now], cells[now - 1], cells[now], gates, work.by_cells)
            _add_totals(gates, 0, 4 * size, g.gates[0])
            backward(w.entry, gates, mids[now][size:], by_seen, g.entry, spare)
            backward(w.memory, gates, mids[now - 1], by_mids[now - 1], g.memory, spare)
        scale(by_seen, tape.mid_slopes[now])
        _add_totals(by_seen, 0, state, g.embedding[channels[now - 1]])
        _add_rows(by_seen, 0, state, work.by_context)
        backward(w.first, by_seen, tape.tops[now][units:], none, g.first, spare)
    clear(work.by_hidden)
    backward(w.modulation, work.by_context, work.inside, work.by_hidden, g.modulation, spare)
    scale(work.by_hidden, work.inside_slopes)
    backward(w.context, work.by_hidden, work.given, none, g.context, spare)


@inner
def _sequences(
    w: Layers, g: Layers, places: Places, window: Window, x: Array, tape: Tape, work: Work
) -> None:
    """Sum the log probabilities of 16 sequences into `work.sums`; and learn, if there is room for
    the slopes."""
    start, length, run_in = window
    learns, kept = len(work.by_outputs) > 0, len(tape.tops)
    for each in (work.inside, work.context, work.by_context, work.by_cells):
        clear(each)
    for each in (tape.mids[0], tape.cells[0], tape.by_mids[0]):
        clear(each)
    product(w.context, work.given, work.inside)
    silu(work.inside, work.inside_slopes)
    product(w.modulation, work.inside, work.context)
    last = was_atom = summed = full(0)
    for step in range(length):
        t, now = start + step, (step + 1) % kept
        channel, features = places.channels[t], tape.tops[now][len(w.third) :]
        predicted = _features(places, t, work.given, x[0], last, was_atom, features)
        _forward(w, tape, work, channel, step % kept, now)
        unit, end = places.scales[channel], get(x[-1], LAGS + t)
        last, atom = (get(x[0], LAGS + t) - predicted) / unit, end - ATOM
        low, high = (get(x[len(x) // 2], LAGS + t) - predicted) / unit, (end - predicted) / unit
        was_atom, counts = if_less(atom, 0, 0, 1), step >= run_in
        term = log_prob(
            work.outputs,
            places.has_atom[t],
            last,
            low,
            high,
            atom,
            math.log(unit),
            get(work.shares, 0) * counts,
            places.occam,
            work.scratch,
            work.by_outputs,
        )
        summed = summed + (term + math.log(math.tau) / 2) * counts
        if learns:
            _back_to_memory(w, g, tape, work, channel, now)
    put(work.sums, 0, summed)
    if learns:
        _back_through_time(w, g, tape, work, places.channels[start : start + length])


@kernel
def _run(
    w: Layers,
    g: Layers,
    places: Places,
    window: Window,
    inputs: Array,
    values: Array,
    signs: Array,
    rows: Array,
    first_trial: int,
    out: Array,
) -> None:
    """As a `MemberKernel` does. The gradients go to `g`."""
    (start, length, _), learns, trials = window, len(signs) > 0, out.shape[1]
    tape, work = _tape(w, length + 1 if learns else 2), _work(w, learns)
    x = panels(values.shape[2], LAGS + len(places.channels))
    span = range(max(0, start - LAGS), start + length)
    put(work.given, len(work.given) - 1, 1)
    for first in range(0, out.size, LANES):
        clear(work.shares)
        lanes = min(LANES, out.size - first)
        for lane in range(lanes):  # the others keep what they had, and have no share
            row, trial = rows[(first + lane) // trials], first_trial + (first + lane) % trials
            _load(inputs[row], values[row % len(values), trial], span, lane, work.given, x)
            if learns:
                work.shares[0, lane] = signs[row, trial] / len(rows)
        _sequences(w, g, places, window, x, tape, work)
        for lane in range(lanes):
            out[(first + lane) // trials, (first + lane) % trials] = work.sums[0, lane]
