"""A numba type for one number per lane, which LLVM maps to whatever vector instructions the processor has.

Each operation rounds as its scalar twin does, so neither the vector width nor the other lanes change a lane's result.
Arrays have the lanes on their last axis and are C-contiguous.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pandapower_scopf.grid.arrays import Array

LANES = 8  # a set of lanes is the bits of one byte
CACHE_LINE = 64


def lane_array(rows: int, parts: int, dtype: type = np.float64) -> Array:
    """Zeros, aligned so that no vector straddles two cache lines."""
    size = math.prod((rows, parts, LANES, np.dtype(dtype).itemsize))
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(rows, parts, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


SINGLE, DOUBLE = Vector(types.float32), Vector(types.float64)


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = context.get_value_type(wanted)(None)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(function: Any, build: Any) -> None:
    """For two vectors of one precision, or a vector and a number."""

    @type_callable(function)
    def typer(_context: Any) -> Any:
        def result(left: Any, right: Any) -> Vector | None:
            vectors = {each for each in (left, right) if isinstance(each, Vector)}
            return vectors.pop() if len(vectors) == 1 else None

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return build(builder, *(_spread(context, builder, *pair, signature.return_type) for pair in pairs))

    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(lower)


def larger(_a: Any, _b: Any) -> Any:
    """The maximum; the second if either is NaN."""


def smaller(_a: Any, _b: Any) -> Any:
    """The minimum; the second if either is NaN."""


_define(operator.add, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(smaller, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _row(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Vector]:
    """A pointer to the first part of the row that the first two arguments name."""
    given = signature.args[0]
    array, vector = context.make_array(given)(context, builder, values[0]), Vector(given.dtype)
    data = builder.bitcast(array.data, context.get_value_type(vector).as_pointer()) if given.ndim == 3 else array.data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(row, builder.extract_value(array.shape, 1))]), vector


def _is_contiguous(array: Any, *dimensions: int) -> bool:
    return isinstance(array, types.Array) and array.ndim in dimensions and array.layout == "C"


@intrinsic
def load(_context: Any, array: Any, row: Any, part: Any) -> Any:
    """`array[row, part, :]`"""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(_row(context, builder, signature, values)[0], [values[2]]), align=4)

    return (Vector(array.dtype)(array, row, types.intp), lower) if _is_contiguous(array, 3) else None


@intrinsic
def load_block(_context: Any, array: Any, row: Any) -> Any:
    """The four parts of a row. An array without an axis for lanes gives all of them the same."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, vector = _row(context, builder, signature, values)
        parts = [builder.load(cgutils.gep(builder, first, part), align=4) for part in range(4)]
        given = vector if array.ndim == 3 else array.dtype
        return cgutils.pack_array(builder, [_spread(context, builder, part, given, vector) for part in parts])

    return (types.UniTuple(Vector(array.dtype), 4)(array, row), lower) if _is_contiguous(array, 2, 3) else None


@intrinsic
def store_block(_context: Any, array: Any, row: Any, parts: Any) -> Any:
    """`array[row, : len(parts), :] = parts`"""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first, _ = _row(context, builder, signature, values)
        for part, value in enumerate(cgutils.unpack_tuple(builder, values[2])):
            builder.store(value, cgutils.gep(builder, first, part), align=4)

    fits = _is_contiguous(array, 3) and isinstance(parts, types.UniTuple) and parts.dtype == Vector(array.dtype)
    return (types.none(array, row, parts), lower) if fits else None


def _conversion(wanted: Vector, instruction: str) -> Any:
    @intrinsic
    def convert(_context: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            if isinstance(value, Vector):
                return getattr(builder, instruction)(values[0], context.get_value_type(wanted))
            return _spread(context, builder, values[0], value, wanted)

        return wanted(value), lower

    return convert


single, double = _conversion(SINGLE, "fptrunc"), _conversion(DOUBLE, "fpext")  # of a vector or a number


@intrinsic
def root(_context: Any, value: Any) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        name = f"llvm.sqrt.v{LANES}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return value(value), lower


@intrinsic
def positive(_context: Any, value: Any) -> Any:
    """The set of lanes whose value is above zero."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", values[0], values[0].type(None)), ir.IntType(LANES))

    return types.uint8(value), lower


@intrinsic
def choose(_context: Any, lanes: Any, inside: Any, outside: Any) -> Any:
    """`inside` in a set of lanes, and `outside` in the others."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(builder.bitcast(values[0], ir.VectorType(ir.IntType(1), LANES)), *values[1:])

    return (inside(types.uint8, inside, inside), lower) if inside == outside else None
