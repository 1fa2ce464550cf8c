"""Give kernels one arithmetic for a single power flow and for a batch of them.

A batch solves `LANES` power flows in step, one in each lane of the processor's vector instructions. A *value* is a
plain number in a single power flow, and a `Vector` with one number per lane in a batch. Kernels are written once for
values, and numba compiles them for whichever they are given.

Comparing values gives a *set of lanes*: an integer with one bit per lane, or a boolean in a single power flow. Sets
combine by `&`, `|` and `& ~`, and `choose` takes the place of `if`.

Each operation rounds as it does on a plain number, so neither the vector width nor the other lanes change a result.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8  # a set of lanes fits into one byte

Value = Any  # a float or a `Vector`
LaneSet = int


class Vector(types.Type):
    """The numba type of one number per lane. LLVM maps it to whatever vector instructions the processor has."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def convert(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """Emit the code that turns a value of the `given` type into the `wanted` one. A number goes into every lane."""
    if given == wanted:
        return value
    if not isinstance(wanted, Vector):
        return context.cast(builder, value, given, wanted)
    vector = context.get_value_type(wanted)
    if isinstance(given, Vector):
        resize = builder.fpext if wanted.dtype.bitwidth > given.dtype.bitwidth else builder.fptrunc
        return resize(value, vector)
    number = context.cast(builder, value, given, wanted.dtype)
    in_first_lane = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(in_first_lane, vector(None), ir.VectorType(ir.IntType(32), LANES)(None))


def _common_vector(*operands: Any) -> Vector | None:
    """Return the type of the vectors among the operands, unless there are none or their precisions differ."""
    vectors = {each for each in operands if isinstance(each, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _convert_operands(context: Any, builder: Any, signature: Any, values: Any, wanted: Any) -> list[Any]:
    return [convert(context, builder, *pair, wanted) for pair in zip(values, signature.args, strict=True)]


def _define_binary(function: Any, build: Callable[..., Any], result: Any = None) -> None:
    """Define an operator on two vectors, or on a vector and a number. It gives a vector unless `result` is a type."""

    @type_callable(function)
    def typer(_context: Any) -> Any:
        def result_type(left: Any, right: Any) -> Any:
            vector = _common_vector(left, right)
            return result if vector and result else vector

        return result_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _common_vector(*signature.args)
        return build(builder, *_convert_operands(context, builder, signature, values, vector))

    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(lower)


def _define_comparison(function: Any, symbol: str) -> None:
    """Define a comparison that gives the set of lanes in which it holds. It never holds for NaN."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(symbol, left, right), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    _define_binary(function, build, types.int64)


def _define_unary(function: Any, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def typer(_context: Any) -> Any:
        return lambda value: _common_vector(value)

    @lower_builtin(function, Vector)
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return build(builder, values[0])


def _call_llvm(builder: Any, name: str, vector: Any) -> Any:
    bits = 32 if isinstance(vector.type.element, ir.FloatType) else 64
    function_type = ir.FunctionType(vector.type, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{LANES}f{bits}")
    return builder.call(function, [vector])


def _hypot(builder: Any, a: Any, b: Any) -> Any:
    return _call_llvm(builder, "sqrt", builder.fadd(builder.fmul(a, a), builder.fmul(b, b)))


_define_binary(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define_binary(math.hypot, _hypot)
_define_comparison(operator.lt, "<")
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.eq, "==")
_define_unary(operator.neg, lambda builder, a: builder.fneg(a))
_define_unary(abs, lambda builder, a: _call_llvm(builder, "fabs", a))
_define_unary(math.sqrt, lambda builder, a: _call_llvm(builder, "sqrt", a))


def _select_by(symbol: str) -> Any:
    """Return a function of two values that gives the first where `first <symbol> second`, and else the second."""

    @intrinsic
    def select(_context: Any, first: Any, second: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = _convert_operands(context, builder, signature, values, signature.return_type)
            return builder.select(builder.fcmp_ordered(symbol, a, b), a, b)

        return (_common_vector(first, second) or types.float64)(first, second), lower

    return select


# The maximum and the minimum of two values. Both give the second if either is NaN.
larger = _select_by(">")
smaller = _select_by("<")


def _round_vectors_to(dtype: Any) -> Any:
    """Return a function that gives a vector this precision, and leaves a plain number as it is."""

    @intrinsic
    def with_precision(_context: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return convert(context, builder, values[0], value, signature.return_type)

        return (Vector(dtype) if isinstance(value, Vector) else value)(value), lower

    return with_precision


# Memory bandwidth sets the pace of a batch, so it keeps its factors and steps in single precision. They only steer the
# iteration on the exact mismatch. A single power flow has double precision throughout.
narrow = _round_vectors_to(types.float32)
widen = _round_vectors_to(types.float64)


@intrinsic
def choose(typing: Any, lanes: Any, inside: Any, outside: Any) -> Any:
    """Return `inside` in a set of lanes, and `outside` in the others. Both are values, or tuples of values."""
    result = _common_vector(inside, outside) or typing.unify_types(inside, outside)
    is_tuple = isinstance(result, types.UniTuple)

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if isinstance(result.dtype if is_tuple else result, Vector):
            bits = builder.trunc(values[0], ir.IntType(LANES))
            condition = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        else:
            condition = cgutils.is_not_null(builder, values[0])
        first = convert(context, builder, values[1], inside, result)
        second = convert(context, builder, values[2], outside, result)
        if not is_tuple:
            return builder.select(condition, first, second)
        pairs = zip(cgutils.unpack_tuple(builder, first), cgutils.unpack_tuple(builder, second), strict=True)
        return cgutils.pack_array(builder, [builder.select(condition, *pair) for pair in pairs])

    return result(types.int64, inside, outside), lower


@intrinsic
def count_lanes(_context: Any, lanes: Any) -> Any:
    """Return how many lanes a set has."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.int64), lower
