"""Read and write the values of `simd` in arrays, whose type tells a single power flow from a batch.

An array of a batch has three axes: rows, the parts of a row, and lanes. Any other array holds plain numbers. A row has
one part, or is a *pair* such as a complex number, or is a 2x2 *block* with its four parts by rows. All arrays are
C-contiguous, and nothing checks an index or the number of parts.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.powerflow.simd import LANES, Vector, convert

CACHE_LINE = 64  # bytes
SHARED = -1  # in a table of slots: all lanes have the same row


def lane_array(rows: int, parts: int, dtype: type = np.float64) -> Array:
    """Return zeros for a batch, aligned so that no vector straddles two cache lines."""
    size = math.prod((rows, parts, LANES, np.dtype(dtype).itemsize))
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return memory[first : first + size].view(dtype).reshape(rows, parts, LANES)


def _value_type(array: Any) -> Any:
    """Return the numba type of one part of a row."""
    if array.layout != "C":
        raise TypeError(f"A kernel needs a C-contiguous array, not {array}.")
    if array.ndim == 3:
        return Vector(array.dtype)
    return array.dtype.underlying_float if isinstance(array.dtype, types.Complex) else array.dtype


def _point_at_row(context: Any, builder: Any, array_type: Any, array: Any, row: Any, n_parts: int) -> Any:
    """Emit a pointer to the first part of a row."""
    data = context.make_array(array_type)(context, builder, array).data
    parts = builder.bitcast(data, context.get_value_type(_value_type(array_type)).as_pointer())
    return builder.gep(parts, [builder.mul(row, row.type(n_parts))])


def _read_parts(context: Any, builder: Any, array_type: Any, first: Any, wanted: Any) -> Any:
    """Emit the loads of a row, from the pointer to its `first` part, into a tuple of the `wanted` type."""
    parts = [builder.load(cgutils.gep(builder, first, part), align=1) for part in range(wanted.count)]
    given = _value_type(array_type)
    return cgutils.pack_array(builder, [convert(context, builder, part, given, wanted.dtype) for part in parts])


def _read_row(context: Any, builder: Any, array_type: Any, array: Any, row: Any, wanted: Any) -> Any:
    first = _point_at_row(context, builder, array_type, array, row, wanted.count)
    return _read_parts(context, builder, array_type, first, wanted)


def _read_either(builder: Any, condition: Any, read_if_true: Any, read_if_false: Any) -> Any:
    """Emit a branch between two ways to read a row."""
    with builder.if_else(condition) as (if_true, if_false):
        with if_true:
            first, first_block = read_if_true(), builder.block
        with if_false:
            second, second_block = read_if_false(), builder.block
    merged = builder.phi(first.type)
    merged.add_incoming(first, first_block)
    merged.add_incoming(second, second_block)
    return merged


@intrinsic
def load(_context: Any, array: Any, row: Any) -> Any:
    """Return the value in a row of one part."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_point_at_row(context, builder, array, values[0], values[1], n_parts=1), align=1)

    return _value_type(array)(array, types.intp), lower


def _loader_of(n_parts: int) -> Any:
    @intrinsic
    def load_parts(_context: Any, array: Any, row: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _read_row(context, builder, array, values[0], values[1], signature.return_type)

        return types.UniTuple(_value_type(array), n_parts)(array, types.intp), lower

    return load_parts


# These take an array and a row, and return the row's values as a tuple.
load_pair = _loader_of(2)
load_block = _loader_of(4)


@intrinsic
def store(_context: Any, array: Any, row: Any, content: Any) -> Any:
    """Write a whole row: one value, or a tuple of them. Values are converted to the array's precision."""
    is_tuple = isinstance(content, types.BaseTuple)
    given = list(content) if is_tuple else [content]

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        first = _point_at_row(context, builder, array, values[0], values[1], len(given))
        parts = cgutils.unpack_tuple(builder, values[2]) if is_tuple else [values[2]]
        for k, part in enumerate(parts):
            converted = convert(context, builder, part, given[k], _value_type(array))
            builder.store(converted, cgutils.gep(builder, first, k), align=1)

    return types.none(array, types.intp, content), lower


@intrinsic
def load_own_block(_context: Any, is_own: Any, own: Any, shared: Any, row: Any) -> Any:
    """Return a block of `own` if `is_own`, and else that of `shared`, which is the same in all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        condition, own_array, shared_array, at = values
        wanted = signature.return_type
        if own == shared:  # choosing between two addresses needs no branch
            array = builder.select(condition, own_array, shared_array)
            return _read_row(context, builder, own, array, at, wanted)
        return _read_either(
            builder,
            condition,
            lambda: _read_row(context, builder, own, own_array, at, wanted),
            lambda: _read_row(context, builder, shared, shared_array, at, wanted),
        )

    return types.UniTuple(_value_type(own), 4)(types.boolean, own, shared, types.intp), lower


@intrinsic
def load_own_pair(_context: Any, slots: Any, own: Any, shared: Any, row: Any, like: Any) -> Any:
    """Return the pair `own[slots[row]]`, or `shared[row]` where there is no slot, as values of the array `like`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot_array, own_array, shared_array, at, _ = values

        def read_shared() -> Any:
            return _read_row(context, builder, shared, shared_array, at, signature.return_type)

        if slots == types.none:
            return read_shared()
        slot = _read_index(context, builder, slots, slot_array, at)
        return _read_either(
            builder,
            builder.icmp_signed("==", slot, slot.type(SHARED)),
            read_shared,
            lambda: _read_row(context, builder, own, own_array, slot, signature.return_type),
        )

    return types.UniTuple(_value_type(like), 2)(slots, own, shared, types.intp, like), lower


def _read_index(context: Any, builder: Any, table_type: Any, table: Any, row: Any) -> Any:
    index = builder.load(_point_at_row(context, builder, table_type, table, row, n_parts=1))
    return context.cast(builder, index, table_type.dtype, types.intp)


@intrinsic
def translate(_context: Any, table: Any, index: Any) -> Any:
    """Return `table[index]`, or the index itself if the table is None."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return values[1] if table == types.none else _read_index(context, builder, table, *values)

    return types.intp(table, types.intp), lower


@intrinsic
def uniform(_context: Any, number: Any, like: Any) -> Any:
    """Return a number as a value of the array `like`, the same in all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return convert(context, builder, values[0], types.float64, signature.return_type)

    return _value_type(like)(types.float64, like), lower
