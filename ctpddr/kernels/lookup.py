"""Fetch a vector from scattered places of an array that lie close together.

A gather instruction takes several times as long as two loads and a shuffle, which x86 processors
have from AVX2 on. Elsewhere, and for float64, each lane is loaded by itself.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ctpddr.kernels.simd import Vector, address_of, spread

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
SPAN = 16 if "+avx512f" in _FEATURES else 8
"""The float32 lanes of the widest register."""
WIDE = (0,) * SPAN


@intrinsic
def gather(typing: Any, array: Any, start: Any, offsets: Any) -> Any:
    """Return array[start + offsets]."""
    kind = Vector(array.dtype, offsets.count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lane_by_lane(context, builder, signature, arguments)

    return kind(array, types.intp, offsets), generate


@intrinsic
def gather_near(typing: Any, array: Any, start: Any, offsets: Any, shift: Any) -> Any:
    """Return array[start + offsets + shift], from the 2 SPAN entries that follow `start`."""
    kind = Vector(array.dtype, SPAN)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, first, picks, more = arguments
        picks = builder.add(picks, spread(context, builder, more, types.intp, offsets))
        if array.dtype != types.float32 or "+avx2" not in _FEATURES:
            return _lane_by_lane(context, builder, signature, (source, first, picks))
        low, high = (
            builder.load(address_of(context, builder, signature, (source, at), kind), align=4)
            for at in (first, builder.add(first, first.type(SPAN)))
        )
        if SPAN == 16:
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, picks, high)
        low, high = (_call(builder, "llvm.x86.avx2.permps", half, picks) for half in (low, high))
        upper = builder.icmp_signed(">", picks, ir.Constant(picks.type, [SPAN - 1] * SPAN))
        return builder.select(upper, high, low)

    return kind(array, types.intp, offsets, types.intp), generate


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)


def _lane_by_lane(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (source, first, picks), kind = arguments, signature.return_type
    result = ir.Constant(context.get_value_type(kind), ir.Undefined)
    for lane in map(ir.IntType(32), range(kind.count)):
        at = builder.add(first, builder.sext(builder.extract_element(picks, lane), first.type))
        pointer = address_of(context, builder, signature, (source, at), Vector(kind.dtype, 1))
        value = builder.load(builder.bitcast(pointer, result.type.element.as_pointer()))
        result = builder.insert_element(result, value, lane)
    return result
