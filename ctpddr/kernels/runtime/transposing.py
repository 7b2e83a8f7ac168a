"""Copies and transposes of a block of numbers in registers. The conventions are those of `simd`."""

from collections.abc import Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ctpddr.internals.of_numba import emit_bounds_check
from ctpddr.kernels.runtime.simd import WIDEST_LANES, WIDTH, Vector, emit_broadcast

SIDE = len(WIDEST_LANES)
"""The side of the blocks that `copy_block` takes."""

_WORD = ir.IntType(32)


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    """Return the transpose of an 8 x 8 matrix, both being tuples of 8 row vectors."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the shuffles that transpose an 8 x 8 block, and return its tuple of rows."""
        vectors = [builder.extract_value(arguments[0], n) for n in range(WIDTH)]
        return context.make_tuple(builder, rows, _emit_transpose(builder, vectors))

    return rows(rows), emit_ir


@intrinsic
def copy_block(typing: Any, source: Any, target: Any, shape: Any, turn: Any, add: Any) -> Any:
    """Copy a block of one contiguous array into another, as `frames.copy_rows` does a matrix.

    Args:
        source, target: Each a tuple of an array, the block's first flat index, and the distance
            between its rows.
        shape: The numbers of the source's rows and columns, from 1 to SIDE.
        turn: Whether to write the transpose.
        add: Whether to add to `target` rather than overwrite it.
    """

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit plain code for a whole block and masked code for any other. Return Numba's dummy."""
        sides = [builder.extract_value(arguments[2], n) for n in (0, 1)]
        whole = builder.and_(*(builder.icmp_signed("==", n, n.type(SIDE)) for n in sides))
        for masked in _emit_both_cases(builder, builder.not_(whole)):
            read = _Block(context, builder, source, arguments[0], sides, masked)
            rows = [read.load(n) for n in range(SIDE)]
            for turned in _emit_both_cases(builder, arguments[3]):
                vectors = _emit_transpose(builder, rows) if turned else rows
                extent = sides[::-1] if turned else sides
                write = _Block(context, builder, target, arguments[1], extent, masked)
                for adds in _emit_both_cases(builder, arguments[4]):
                    for n, vector in enumerate(vectors):
                        write.store(n, builder.fadd(vector, write.load(n)) if adds else vector)
        return context.get_dummy_value()

    flag, sides = types.boolean, types.UniTuple(types.intp, 2)
    fits = source[0].dtype == target[0].dtype
    return (types.none(source, target, sides, flag, flag), emit_ir) if fits else None


def _emit_both_cases(builder: Any, condition: Any) -> Iterator[bool]:
    """Emit a branch on `condition`. Yield True within its first arm, and False in the other."""
    with builder.if_else(condition) as arms:
        for arm, holds in zip(arms, (True, False), strict=True):
            with arm:
                yield holds


class _Block:
    """Emits loads and stores of the rows of a block, which if `masked` may be smaller than SIDE.

    Args:
        kind, place: The Numba type and the LLVM value of (array, first index, rows' distance).
        shape: The LLVM values of its numbers of rows and columns.
    """

    def __init__(
        self, context: Any, builder: Any, kind: Any, place: Any, shape: Any, masked: bool
    ) -> None:
        array = context.make_array(kind[0])(context, builder, builder.extract_value(place, 0))
        first, stride = (
            context.cast(builder, builder.extract_value(place, n), kind[n], types.intp)
            for n in (1, 2)
        )
        index, dtype = first.type, kind[0].dtype
        if numba.config.BOUNDSCHECK:
            down, right = (builder.sub(count, index(1)) for count in shape)
            for end in first, builder.add(builder.add(first, builder.mul(down, stride)), right):
                emit_bounds_check(context, builder, end, array.nitems)
        self.builder, self.vector = builder, context.get_value_type(Vector(dtype, SIDE))
        self.align, self.suffix = dtype.bitwidth // 8, f"v{SIDE}f{dtype.bitwidth}.p0"
        starts = (builder.add(first, builder.mul(index(n), stride)) for n in range(SIDE))
        self.pointers = [
            builder.bitcast(builder.gep(array.data, [start]), self.vector.as_pointer())
            for start in starts
        ]
        self.masks = []
        if masked:
            lanes = ir.Constant(ir.VectorType(_WORD, SIDE), [*range(SIDE)])
            count = emit_broadcast(
                context, builder, shape[1], types.intp, Vector(types.int32, SIDE)
            )
            inside = builder.icmp_signed("<", lanes, count)
            self.masks = [
                builder.select(
                    builder.icmp_signed("<", index(n), shape[0]), inside, inside.type(None)
                )
                for n in range(SIDE)
            ]

    def load(self, row: int) -> Any:
        """Emit and return the load of one `row`, with zeros outside the block."""
        if not self.masks:
            return self.builder.load(self.pointers[row], align=self.align)
        operands = self.pointers[row], _WORD(self.align), self.masks[row], self.vector(None)
        return self._call("load", self.vector, operands)

    def store(self, row: int, vector: Any) -> None:
        """Emit the store of a `vector` in one `row`, which leaves out what is outside the block."""
        if not self.masks:
            self.builder.store(vector, self.pointers[row], align=self.align)
            return
        operands = vector, self.pointers[row], _WORD(self.align), self.masks[row]
        self._call("store", ir.VoidType(), operands)

    def _call(self, name: str, result: Any, operands: tuple[Any, ...]) -> Any:
        """Emit and return a call of LLVM's masked operation `name`, whose type is `result`."""
        kind = ir.FunctionType(result, [operand.type for operand in operands])
        name = f"llvm.masked.{name}.{self.suffix}"
        return self.builder.call(self.builder.module.declare_intrinsic(name, fnty=kind), operands)


def _emit_transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Emit and return the rows of the transpose of the square matrix whose rows are `vectors`."""
    side = len(vectors)
    order = ir.VectorType(_WORD, side)
    for bit in (1 << n for n in range(side.bit_length() - 1)):
        # Swap one bit of the lane number with that of the row number.
        low = [(lane ^ bit) + side if lane & bit else lane for lane in range(side)]
        high = [lane + side if lane & bit else lane ^ bit for lane in range(side)]
        vectors = [
            builder.shuffle_vector(
                vectors[row & ~bit], vectors[row | bit], order(high if row & bit else low)
            )
            for row in range(side)
        ]
    return vectors
