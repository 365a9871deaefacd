"""The twin of `emulation.optimiser`, for all layers in one call.

Every tensor of theirs is a part of one flat array, the *store*. A table says where.
"""

import math

import numpy as np
import torch
from torch import Tensor

from sbi_sabc.compiling.products import matrix_at, transpose, wide_product
from sbi_sabc.compiling.vectors import (
    LANES,
    Array,
    borrowing_kernel,
    clamp,
    full,
    get,
    if_less,
    inner,
    magnitude,
    put,
    sqrt,
    total,
)
from sbi_sabc.emulation.compiled.layers import clear
from sbi_sabc.emulation.optimiser import JITTER, LARGEST_SIDE, MEMORY, MOMENTUM, Pace
from sbi_sabc.emulation.steps import LARGEST_ENTRY, LARGEST_NORM, NORM_MEMORY

# A row of the table has a matrix's sizes, and where each of its tensors begins. Each side has three
# matrices in a row, or −1: the covariance, the basis, and room for the next one.
_ROWS, _COLUMNS, _DECAYING, _WEIGHTS, _GRADIENT, _MEAN, _SQUARE = range(7)
_LEFT, _RIGHT = 7, 10
_COVARIANCE, _BASIS, _NEXT = range(3)


def _padded(size: int) -> int:
    return -(-size // LANES) * LANES


class CompiledSoap:
    """Updates its own copy of the stacks.

    Attributes:
        weights: That copy.
        gradients: To be added to before each step, which clears them. Their rows are padded with
            zeros to whole vectors.
    """

    def __init__(self, stacks: list[Tensor], decaying: list[int], clips: bool) -> None:
        largest = max(self._room(stack) // len(stack) for stack in stacks)
        size = sum(map(self._room, stacks)) + 2 * largest
        self._store = torch.zeros(size, dtype=torch.float32, device="cpu")
        self._used, self._clips, self._usual_norm = 0, clips, 0.0
        self.weights = [self._taken(w.numel()).view_as(w).copy_(w) for w in stacks]
        self.gradients = [self._matrices(*w.shape) for w in stacks]
        self._next_bases: list[Tensor] = []
        layers = zip(self.weights, self.gradients, decaying, strict=True)
        table = [row for layer in layers if layer[0].numel() for row in self._table_rows(*layer)]
        spares = [self._taken(largest).storage_offset() for _ in range(2)]
        self._arrays = self._store.numpy(), np.array(table), np.array(spares)

    @staticmethod
    def _room(stack: Tensor) -> int:
        """Enough numbers for the stack and its state."""
        sides = [_padded(size) for size in stack.shape[1:]]
        squares = sum(min(size, _padded(LARGEST_SIDE)) ** 2 for size in sides)
        return len(stack) * (4 * math.prod(sides) + 3 * squares)

    def _taken(self, count: int) -> Tensor:
        first, self._used = self._used, self._used + _padded(count)
        return self._store[first : first + count]

    def _matrices(self, count: int, rows: int, columns: int) -> Tensor:
        """With rows of whole vectors."""
        return self._taken(count * rows * _padded(columns)).view(count, rows, _padded(columns))

    def _table_rows(self, weights: Tensor, gradients: Tensor, decaying: int) -> list[list[int]]:
        count, *sides = weights.shape
        stacks: list[Tensor | None] = [weights, gradients]
        stacks += [self._matrices(count, *sides) for _ in (_MEAN, _SQUARE)]
        for size in sides:
            if not 1 < size <= LARGEST_SIDE:
                stacks += [None] * 3
                continue
            own = [self._matrices(count, size, size)[..., :size] for _ in range(3)]
            own[_BASIS].diagonal(0, 1, 2).fill_(1)
            self._next_bases.append(own[_NEXT])
            stacks += own
        return [
            [*sides, decaying, *(-1 if s is None else int(s[k].storage_offset()) for s in stacks)]
            for k in range(count)
        ]

    def step(self, pace: Pace) -> None:
        self._usual_norm = _step(*self._arrays, self._clips, self._usual_norm, *pace)
        if pace.is_due:
            for matrices in self._next_bases:
                matrices.copy_(torch.linalg.eigh(matrices).eigenvectors)
            _change_bases(*self._arrays)


@inner
def _multiply(x: Array, factor: float) -> None:
    for i in range(x.size // LANES):
        put(x, i, get(x, i) * factor)


@inner
def _tame(gradient: Array) -> float:
    """Bound its entries, with zero for those that are not finite, and give its squared norm."""
    squares = full(0)
    for i in range(gradient.size // LANES):
        entry = get(gradient, i)
        entry = if_less(magnitude(entry), math.inf, clamp(entry, -LARGEST_ENTRY, LARGEST_ENTRY), 0)
        put(gradient, i, entry)
        squares = squares + entry * entry
    return total(squares)


@inner
def _watch(store: Array, layer: Array, spare: int, gradient: Array) -> None:
    a, b = layer[_ROWS], layer[_COLUMNS]
    if layer[_LEFT] >= 0:
        covariance = matrix_at(store, layer[_LEFT + _COVARIANCE], a, a)
        flipped = matrix_at(store, spare, gradient.shape[1], a)
        transpose(gradient, flipped)
        _multiply(covariance, MEMORY)
        wide_product(gradient[:, :b], flipped, covariance)
    if layer[_RIGHT] >= 0:
        covariance = matrix_at(store, layer[_RIGHT + _COVARIANCE], b, b)
        _multiply(covariance, MEMORY)
        wide_product(gradient[:, :b].T, gradient, covariance)


@inner
def _rotate(store: Array, layer: Array, spares: Array, back: bool) -> None:
    """The matrix in the place of the layer's gradient."""
    a, b = layer[_ROWS], layer[_COLUMNS]
    own, old = matrix_at(store, layer[_GRADIENT], a, b), matrix_at(store, spares[0], a, b)
    if layer[_LEFT] >= 0:
        basis = matrix_at(store, layer[_LEFT + _BASIS], a, a)[:, :a]
        _move(own, old)
        wide_product(basis if back else basis.T, old, own)
    if layer[_RIGHT] >= 0:
        basis = matrix_at(store, layer[_RIGHT + _BASIS], b, b)
        if back:
            flipped = matrix_at(store, spares[1], basis.shape[1], b)
            transpose(basis, flipped)
            basis = flipped
        _move(own, old)
        wide_product(old[:, :b], basis, own)


@inner
def _move(source: Array, target: Array) -> None:
    """Zeros are left behind."""
    for i in range(source.size // LANES):
        put(target, i, get(source, i))
        put(source, i, 0)


@inner
def _adam(gradient: Array, mean: Array, square: Array) -> None:
    """The gradient gives way to the update."""
    for i in range(gradient.size // LANES):
        entry = get(gradient, i)
        put(mean, i, MOMENTUM * get(mean, i) + (1 - MOMENTUM) * entry)
        put(square, i, MEMORY * get(square, i) + (1 - MEMORY) * entry * entry)
        put(gradient, i, get(mean, i) / (sqrt(get(square, i)) + 1e-8))


@inner
def _descend(store: Array, layer: Array, update: Array, rate: float, kept: float) -> None:
    for i in range(len(update)):
        row = store[layer[_WEIGHTS] + i * layer[_COLUMNS] :]
        for j in range(layer[_COLUMNS]):
            row[j] -= np.float32(rate) * update[i, j]
        for j in range(layer[_DECAYING]):
            row[j] *= np.float32(kept)


@inner
def _condition(covariance: Array, out: Array) -> None:
    largest = 1e-30
    for i in range(len(covariance)):
        largest = max(largest, covariance[i, i])
    for i in range(covariance.size // LANES):
        put(out, i, get(covariance, i) / largest)
    for i in range(len(covariance)):
        out[i, i] += JITTER


@borrowing_kernel
def _step(
    store: Array,
    table: Array,
    spares: Array,
    clips: bool,
    usual_norm: float,
    rate: float,
    kept: float,
    is_watched: bool,
    is_due: bool,
) -> float:
    """It gives the new usual norm of the gradient, which is zero before the first step. If new
    bases are due, their room gets the matrices whose eigenvectors they are."""
    squares = 0.0
    for k in range(len(table)):
        squares += _tame(matrix_at(store, table[k, _GRADIENT], table[k, _ROWS], table[k, _COLUMNS]))
    norm = max(math.sqrt(squares), 1e-12)
    usual_norm = usual_norm or norm
    allowed = min(norm, LARGEST_NORM * usual_norm) if clips else norm
    for k in range(len(table)):
        layer, a, b = table[k], table[k, _ROWS], table[k, _COLUMNS]
        gradient = matrix_at(store, layer[_GRADIENT], a, b)
        _multiply(gradient, allowed / norm)
        if is_watched:
            _watch(store, layer, spares[0], gradient)
        _rotate(store, layer, spares, False)
        _adam(
            gradient, matrix_at(store, layer[_MEAN], a, b), matrix_at(store, layer[_SQUARE], a, b)
        )
        _rotate(store, layer, spares, True)
        _descend(store, layer, gradient, rate, kept)
        clear(gradient)
        for side, size in ((_LEFT, a), (_RIGHT, b)):
            if is_due and layer[side] >= 0:
                covariance = matrix_at(store, layer[side + _COVARIANCE], size, size)
                _condition(covariance, matrix_at(store, layer[side + _NEXT], size, size))
    return NORM_MEMORY * usual_norm + (1 - NORM_MEMORY) * allowed


@borrowing_kernel
def _change_bases(store: Array, table: Array, spares: Array) -> None:
    """To the next ones, with both moments carried over into them."""
    for k in range(len(table)):
        layer, a, b = table[k], table[k, _ROWS], table[k, _COLUMNS]
        for side, size in ((_LEFT, a), (_RIGHT, b)):
            if layer[side] < 0:
                continue
            basis = matrix_at(store, layer[side + _BASIS], size, size)
            new = matrix_at(store, layer[side + _NEXT], size, size)
            turn, old = matrix_at(store, spares[1], size, size), matrix_at(store, spares[0], a, b)
            clear(turn)
            wide_product(basis[:, :size].T, new, turn)
            _move(new, basis)
            for place in (_MEAN, _SQUARE):
                moment = matrix_at(store, layer[place], a, b)
                _move(moment, old)
                if side == _LEFT:
                    wide_product(turn[:, :a].T, old, moment)
                else:
                    wide_product(old[:, :b], turn, moment)
                for i in range(turn.size // LANES):
                    put(turn, i, get(turn, i) * get(turn, i))
