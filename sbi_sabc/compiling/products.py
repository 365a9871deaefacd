"""Matrix products and transposes, on float32 arrays whose rows are whole vectors.

They are written in LLVM's own language, where a Python loop can unroll them.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sbi_sabc.compiling.vectors import FLOATS, INTEGERS, LANES, Array, inner, intrinsic, spread


class _Matrix:
    """An argument with two axes, while code is generated for it."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._context, self._builder, self._kind = context, builder, kind
        self._array = context.make_array(kind)(context, builder, value)
        self.rows, self.columns = cgutils.unpack_tuple(builder, self._array.shape)

    def _address(self, *place: Any) -> Any:
        return cgutils.get_item_pointer(
            self._context, self._builder, self._kind, self._array, place
        )

    def number(self, row: Any, column: Any) -> Any:
        """In every lane."""
        number = self._builder.load(self._address(row, column))
        return spread(self._context, self._builder, number, self._kind.dtype)

    def vector(self, row: Any, column: Any, kind: Any = FLOATS) -> Any:
        address = self._builder.bitcast(self._address(row, column), kind.as_pointer())
        return self._builder.load(address, align=4, typ=kind)

    def quarters(self, rows: list[Any], column: Any) -> Any:
        """One vector, of four numbers from each of four rows."""
        parts = [self.vector(row, column, ir.VectorType(ir.FloatType(), 4)) for row in rows]
        for size in (8, 16):
            lanes = ir.VectorType(INTEGERS.element, size)(list(range(size)))
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self._builder.shuffle_vector(a, b, lanes) for a, b in pairs]
        return parts[0]

    def store(self, row: Any, column: Any, vector: Any) -> None:
        address = self._builder.bitcast(self._address(row, column), FLOATS.as_pointer())
        self._builder.store(vector, address, align=4)


def _matrices(context: Any, builder: Any, signature: Any, values: Any) -> list[_Matrix]:
    pairs = zip(signature.args, values, strict=True)
    return [_Matrix(context, builder, *pair) for pair in pairs if isinstance(pair[0], types.Array)]


@intrinsic
def matrix_at(context: Any, store: Any, first: Any, rows: Any, columns: Any) -> Any:
    """The matrix that begins at store[first], with rows of whole vectors. Unlike a reshaped slice,
    it holds no reference to the store."""
    kind = types.Array(types.float32, 2, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (first, rows, columns), index = values[1:], values[1].type
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        width = builder.and_(builder.add(columns, index(LANES - 1)), index(-LANES))
        matrix = context.make_array(kind)(context, builder)
        strides = builder.mul(width, index(4)), index(4)
        context.populate_array(
            matrix,
            data=builder.gep(data, [first]),
            shape=(rows, width),
            strides=strides,
            itemsize=4,
            meminfo=None,
        )
        return matrix._getvalue()

    return kind(store, types.intp, types.intp, types.intp), generate


def _sums_at_once(context: Any) -> int:
    """Eight sums hide the latency of the multiplier, but only with AVX-512 do they fit into the
    registers."""
    features = context.codegen().magic_tuple()[2]
    return 8 if "+avx512f" in features else 4


def _add_block(builder: Any, matrices: list[_Matrix], rows: list[Any], columns: list[Any]) -> None:
    """Write the code of out += matrix @ x, for these rows and these vectors' first columns."""
    matrix, x, out = matrices
    places = [(j, k) for j in range(len(rows)) for k in range(len(columns))]
    sums = [cgutils.alloca_once_value(builder, out.vector(rows[j], columns[k])) for j, k in places]
    with cgutils.for_range(builder, matrix.columns) as loop:
        numbers = [matrix.number(row, loop.index) for row in rows]
        vectors = [x.vector(loop.index, column) for column in columns]
        for (j, k), own in zip(places, sums, strict=True):
            term = builder.fmul(numbers[j], vectors[k], flags=["contract"])
            builder.store(builder.fadd(builder.load(own), term, flags=["contract"]), own)
    for (j, k), own in zip(places, sums, strict=True):
        out.store(rows[j], columns[k], builder.load(own))


def _adding(vectors: int) -> Any:
    """Return out += matrix @ x for so many vectors' width of `x` and `out`, from a column on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("noinline")  # each copy would take its time to compile
        matrices, index = _matrices(context, builder, signature, values), values[3].type
        columns = [builder.add(values[3], index(k * LANES)) for k in range(vectors)]
        count, size = matrices[0].rows, _sums_at_once(context) // vectors
        whole, last = builder.and_(count, index(-size)), builder.sub(count, index(1))
        with cgutils.for_range_slice(builder, index(0), whole, index(size)) as (first, _):
            rows = [builder.add(first, index(j)) for j in range(size)]
            _add_block(builder, matrices, rows, columns)
        # The rest goes in half blocks. Beyond the last row, that row repeats.
        with cgutils.for_range_slice(builder, whole, count, index(size // 2)) as (first, _):
            rows = [builder.add(first, index(j)) for j in range(size // 2)]
            rows = [builder.select(builder.icmp_signed("<", j, last), j, last) for j in rows]
            _add_block(builder, matrices, rows, columns)

    return intrinsic(
        lambda context, matrix, x, out, column: (types.void(matrix, x, out, types.intp), generate)
    )


_add_one_vector, _add_two_vectors = _adding(1), _adding(2)


@inner
def product(matrix: Array, x: Array, out: Array) -> None:
    """out += matrix @ x for two panels, in as many rows as the matrix has. Its own rows may have
    any length."""
    _add_one_vector(matrix, x, out, 0)


@inner
def wide_product(matrix: Array, x: Array, out: Array) -> None:
    """The same for rows of any number of vectors. Two at a time share what they read."""
    width = out.shape[1]
    for column in range(0, width - LANES, 2 * LANES):
        _add_two_vectors(matrix, x, out, column)
    if width % (2 * LANES):
        _add_one_vector(matrix, x, out, width - LANES)


@intrinsic
def _transpose_tile(context: Any, x: Any, out: Any, row: Any, column: Any) -> Any:
    """The same as `transpose`, for 16 × 16 numbers.

    Without AVX-512, only shuffles within a quarter of a vector are quick. So the loads put each
    4 × 4 block in its place, and two perfect shuffles transpose the blocks.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (x, out), (row, column) = _matrices(context, builder, signature, values), values[2:]
        index, left = row.type, builder.sub(x.rows, row)
        rows = [builder.add(row, index(j)) for j in range(LANES)]
        rows = [builder.select(builder.icmp_signed("<", own, x.rows), own, row) for own in rows]
        exists = builder.fcmp_ordered(
            "<", FLOATS(list(range(LANES))), spread(context, builder, left, types.intp)
        )
        zips = [
            INTEGERS([k - k % 4 + first + k % 4 // 2 + k % 2 * LANES for k in range(LANES)])
            for first in (0, 2)
        ]
        for start in range(0, LANES, 4):
            first = builder.add(column, index(start))
            vectors = [x.quarters(rows[j::4], first) for j in range(4)]
            for _ in range(2):
                pairs = zip(vectors[:2], vectors[2:], strict=True)
                vectors = [builder.shuffle_vector(a, b, lanes) for a, b in pairs for lanes in zips]
            for j, vector in enumerate(vectors):
                vector = builder.select(exists, vector, FLOATS(None))
                out.store(builder.add(first, index(j)), row, vector)

    return types.void(x, out, types.intp, types.intp), generate


@inner
def transpose(x: Array, out: Array) -> None:
    """Into the first rows and vectors of `out`; zeros fill the last vector of a row."""
    for row in range(0, len(x), LANES):
        for column in range(0, x.shape[1], LANES):
            _transpose_tile(x, out, row, column)
