"""Products of 2x2 blocks in the processor's vector instructions, which numba would not use for them by itself.

An array of blocks is C-contiguous and has one block in each row, by rows. Nothing checks an index.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

BLOCK = ir.VectorType(ir.DoubleType(), 4)
ARRAY, INDEX = types.float64[:, ::1], types.uint64


@intrinsic
def subtract_products(_context: Any, out: Any, at: Any, left: Any, i: Any, right: Any, j: Any, count: Any) -> Any:
    """Subtract `left[i + k] @ right[j + k].T` from `out[at]`, for each `k` below `count`."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        target, first_left, first_right = _point_at_blocks(context, builder, values[:6])
        total = _sum_products(builder, first_left, first_right, values[6])
        builder.store(builder.fsub(builder.load(target, align=8), total), target, align=8)

    return types.none(ARRAY, INDEX, ARRAY, INDEX, ARRAY, INDEX, INDEX), lower


@intrinsic
def store_product(_context: Any, out: Any, at: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """Set `out[at]` to `left[i] @ right[j].T`."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        target, first_left, first_right = _point_at_blocks(context, builder, values)
        builder.store(_sum_products(builder, first_left, first_right, ir.IntType(64)(1)), target, align=8)

    return types.none(ARRAY, INDEX, ARRAY, INDEX, ARRAY, INDEX), lower


def _point_at_blocks(context: Any, builder: Any, arrays_and_rows: Any) -> list[Any]:
    """Emit a pointer to one block of each array. Arrays and rows alternate."""
    pointers = []
    for array, row in zip(arrays_and_rows[::2], arrays_and_rows[1::2], strict=True):
        data = context.make_array(ARRAY)(context, builder, array).data
        pointers.append(builder.gep(builder.bitcast(data, BLOCK.as_pointer()), [row]))
    return pointers


def _sum_products(builder: Any, first_left: Any, first_right: Any, count: Any) -> Any:
    """Emit the sum of `left @ right.T` over `count` blocks.

    The left blocks are multiplied, number by number, by each row of the right ones. Neighbours are added only at the
    end, since that is the slow instruction.
    """

    def pick(one: Any, other: Any, places: list[int]) -> Any:
        return builder.shuffle_vector(one, other, ir.VectorType(ir.IntType(32), 4)(places))

    sums = [cgutils.alloca_once_value(builder, BLOCK([-0.0] * 4)) for _ in range(2)]
    with cgutils.for_range(builder, count) as loop:
        left, right = (builder.load(builder.gep(first, [loop.index]), align=8) for first in (first_left, first_right))
        for total, row_twice in zip(sums, ([0, 1, 0, 1], [2, 3, 2, 3]), strict=True):
            builder.store(builder.fadd(builder.load(total), builder.fmul(left, pick(right, right, row_twice))), total)
    by_upper, by_lower = map(builder.load, sums)
    return builder.fadd(pick(by_upper, by_lower, [0, 4, 2, 6]), pick(by_upper, by_lower, [1, 5, 3, 7]))
