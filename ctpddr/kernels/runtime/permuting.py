"""Linear interpolation within a pair of vectors, by permuting their lanes.

x86 processors permute by a vector of indices in one instruction. On others LLVM picks the lanes
one by one, which gives the same numbers more slowly. The conventions are those of `simd`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

FRACTION_BITS = 23
"""The fractional bits of a position in fixed point: as many as a float32 has."""

_WORD = ir.IntType(32)
_BITS_OF_ONE = 0x3F800000  # as a float32


@intrinsic
def interpolated(typing: Any, low: Any, high: Any, start: Any, stride: Any) -> Any:
    """Return the vector whose lane n interpolates two float32 vectors at `start` + n `stride`.

    `high` follows `low`. Positions are in fixed point, and must lie before the last entry.
    """

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the positions, two permutations and their weighted sum, and return that sum."""
        floats, words = arguments[0].type, ir.VectorType(_WORD, low.count)

        def each(number: int) -> Any:
            """Return the constant vector with this int32 in every lane."""
            return ir.Constant(words, [number] * low.count)

        def spread(scalar: Any) -> Any:
            """Emit and return the vector with this int64, cut to 32 bits, in every lane."""
            first = builder.insert_element(each(0), builder.trunc(scalar, _WORD), _WORD(0))
            return builder.shuffle_vector(first, first, each(0))

        steps = builder.mul(spread(arguments[3]), ir.Constant(words, [*range(low.count)]))
        positions = builder.add(spread(arguments[2]), steps)
        whole = builder.lshr(positions, each(FRACTION_BITS))
        fraction = builder.and_(positions, each(2**FRACTION_BITS - 1))
        one = builder.bitcast(each(_BITS_OF_ONE), floats)
        share = builder.fsub(
            builder.bitcast(builder.or_(fraction, each(_BITS_OF_ONE)), floats), one
        )
        below, above = (
            _emit_permutation(context, builder, arguments[0], arguments[1], indices)
            for indices in (whole, builder.add(whole, each(1)))
        )
        rise = builder.fmul(share, builder.fsub(above, below), flags=("contract",))
        return builder.fadd(rise, below, flags=("contract",))

    return low(low, high, types.int64, types.int64), emit_ir


def _emit_permutation(context: Any, builder: Any, low: Any, high: Any, indices: Any) -> Any:
    """Emit and return the vector of the entries at `indices` of `low` followed by `high`."""
    count = low.type.count
    if count == 16 and "+avx512f" in context.codegen().magic_tuple()[2]:
        kind = ir.FunctionType(low.type, [low.type, indices.type, low.type])
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), [low, indices, high])
    within = builder.and_(indices, ir.Constant(indices.type, [count - 1] * count))
    halves = []
    for source in low, high:  # LLVM recognises each loop as one permutation.
        half = ir.Constant(source.type, ir.Undefined)
        for lane in map(_WORD, range(count)):
            entry = builder.extract_element(source, builder.extract_element(within, lane))
            half = builder.insert_element(half, entry, lane)
        halves.append(half)
    return builder.select(builder.icmp_signed("==", within, indices), *halves)
