"""A Numba type for 16 float32 numbers side by side, with arithmetic and the usual functions.

A *panel* is a contiguous float32 array (rows, 16): one vector for each unit of a layer.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from sbi_sabc.compiling.cache import jit

Array = np.ndarray
LANES = 16
_LINE = 4 * LANES  # bytes in a vector, and in a line of the cache
intrinsic: Callable[[Callable], Any] = extending.intrinsic  # whose results take other arguments
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_ONLY_FROM_KERNELS: dict[str, Any] = {"is_part": True, "fastmath": False}
# Python calls a `kernel`. Only compiled code calls an `allocating` or an `inner` function.
kernel: Callable[[Callable], Callable] = jit(cached=True, **_OPTIONS)
allocating: Callable[[Callable], Any] = jit(**_OPTIONS, **_ONLY_FROM_KERNELS)
# An `inner` function makes no array, so it need not count references to those that it is given.
_BORROWING: dict[str, Any] = _OPTIONS | _ONLY_FROM_KERNELS | {"_nrt": False}
inner: Callable[[Callable], Any] = jit(**_BORROWING)
# A kernel that Python gives all its arrays.
borrowing_kernel: Callable[[Callable], Callable] = jit(cached=True, **_OPTIONS, _nrt=False)
# A kernel and an inner function that may sum in any order, so that plain loops are vectorised.
_ANY_ORDER: dict[str, Any] = {"fastmath": {"reassoc", "contract"}}
summing_kernel: Callable[[Callable], Callable] = jit(cached=True, **_OPTIONS, **_ANY_ORDER)
summing: Callable[[Callable], Any] = jit(**_BORROWING | _ANY_ORDER, forceinline=True)

FLOATS, INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


class Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("sbi_sabc.vector")


_VECTOR = Vector()


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, FLOATS)


def spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is; a number in every lane."""
    if isinstance(kind, Vector):
        return value
    number, first = context.cast(builder, value, kind, types.float32), ir.IntType(32)(0)
    one = builder.insert_element(FLOATS(ir.Undefined), number, first)
    return builder.shuffle_vector(one, one, INTEGERS(None))


def _lowered(build: Callable) -> Callable:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(spread(context, builder, *pair) for pair in pairs))

    return generate


def _unary(build: Callable, result: Any = _VECTOR) -> Any:
    return intrinsic(lambda context, a: (result(a), _lowered(build)))


def _binary(build: Callable) -> Any:
    return intrinsic(lambda context, a, b: (_VECTOR(a, b), _lowered(build)))


def _llvm(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, **options)


class _Arithmetic(templates.AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return _VECTOR(*arguments) if _VECTOR in arguments else None


def _define(symbol: Callable, instruction: str) -> None:
    """Make an operator work on two vectors, and on a vector and a number."""
    generate = _lowered(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )
    templates.infer_global(symbol)(_Arithmetic)
    lower_builtin(symbol, Vector, Vector)(generate)
    for number in (types.Number, types.Boolean):
        lower_builtin(symbol, Vector, number)(generate)
        lower_builtin(symbol, number, Vector)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

full = _unary(lambda builder, a: a)
sqrt = _unary(lambda builder, a: _llvm(builder, "sqrt", FLOATS, a))
magnitude = _unary(lambda builder, a: _llvm(builder, "fabs", FLOATS, a))
total = _unary(
    lambda builder, a: _llvm(
        builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), a, fastmath=["reassoc"]
    ),
    types.float32,
)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
_floor = _unary(lambda builder, a: _llvm(builder, "floor", FLOATS, a))
_power_of_two = _unary(
    lambda builder, whole: builder.bitcast(
        builder.shl(builder.add(builder.fptosi(whole, INTEGERS), INTEGERS(127)), INTEGERS(23)),
        FLOATS,
    )
)
# The power of two that leaves a factor in [√½, √2).
_exponent = _unary(
    lambda builder, a: builder.sitofp(
        builder.ashr(builder.sub(builder.bitcast(a, INTEGERS), INTEGERS(0x3F3504F3)), INTEGERS(23)),
        FLOATS,
    )
)


@intrinsic
def if_less(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane."""
    return _VECTOR(a, b, then, otherwise), _lowered(
        lambda builder, a, b, then, otherwise: builder.select(
            builder.fcmp_ordered("<", a, b), then, otherwise
        )
    )


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, FLOATS.as_pointer()), [values[1]], source_etype=FLOATS)


@intrinsic
def get(context: Any, panel: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=FLOATS)

    return _VECTOR(panel, types.intp), generate


@intrinsic
def put(context: Any, panel: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = spread(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return types.void(panel, types.intp, value), generate


@intrinsic
def add(context: Any, panel: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        vector = spread(context, builder, values[2], signature.args[2])
        summed = builder.fadd(
            builder.load(address, align=4, typ=FLOATS), vector, flags=["contract"]
        )
        builder.store(summed, address, align=4)

    return types.void(panel, types.intp, value), generate


@allocating
def empty(rows: int, columns: int) -> Array:
    """With rows of whole vectors, none of which straddles two lines of the cache."""
    width = -(-columns // LANES) * LANES
    flat = np.empty(rows * width + LANES, np.float32)
    first = -np.int64(flat.ctypes.data) % _LINE // 4
    return flat[first : first + rows * width].reshape(rows, width)


@allocating
def zeros(rows: int, columns: int) -> Array:
    matrix = empty(rows, columns)
    matrix.fill(0)
    return matrix


@inner
def clamp(x: Any, low: float, high: float) -> Any:
    return minimum(maximum(x, low), high)


@inner
def is_within(x: Any, low: float, high: float) -> Any:
    """One or zero: the slope of `clamp`."""
    return if_less(x, low, 0, if_less(high, x, 0, 1))


@inner
def exp(x: Any) -> Any:
    """It saturates at exp(±50), which keeps products clear of slow subnormal numbers."""
    x = minimum(maximum(x, -50), 50)
    whole = _floor(x * (1 / math.log(2)) + 0.5)
    r = x - whole * 0.693359375 + whole * 2.12194440e-4  # log 2 in two parts
    tail = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return (1 + r * (1 + r * (0.5 + r * tail))) * _power_of_two(whole)


@inner
def log(x: Any) -> Any:
    power = _exponent(x)
    factor = x * _power_of_two(0 - power)
    z = (factor - 1) / (factor + 1)
    square = z * z
    return power * math.log(2) + z * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inner
def sigmoid(x: Any) -> Any:
    return 1 / (1 + exp(0 - x))


@inner
def softplus(x: Any) -> Any:
    return maximum(x, 0) + log(1 + exp(0 - magnitude(x)))


@inner
def erfc(x: Any) -> Any:
    """To a part in 10^7, also in the upper tail (the Chebyshev fit of Press et al.)."""
    t = 1 / (1 + 0.5 * magnitude(x))
    tail = 0.27886807 + t * (-1.13520398 + t * (1.48851587 + t * (-0.82215223 + t * 0.17087277)))
    tail = 0.37409196 + t * (0.09678418 + t * (-0.18628806 + t * tail))
    upper = t * exp(t * (1.00002368 + t * tail) - 1.26551223 - x * x)
    return if_less(x, 0, 2 - upper, upper)
