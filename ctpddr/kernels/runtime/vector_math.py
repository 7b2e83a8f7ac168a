"""Arithmetic on the floating-point vectors of `simd`, whose conventions it follows.

Importing it also gives those vectors the operators +, -, * and /. One operand may be a scalar,
which is converted to the vector's dtype and put in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from ctpddr.kernels.runtime.simd import Vector, emit_broadcast, shuffle_mask


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Make Numba compile the operator `function` on vectors to this LLVM `instruction`."""

    def result_type(first: Any, second: Any) -> Any:
        """Return the type of the vector among two operands, or None if they do not go together."""
        vector, other = (first, second) if isinstance(first, Vector) else (second, first)
        fits = isinstance(vector, Vector) and (other == vector or isinstance(other, types.Number))
        return vector if fits else None

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the operation, which LLVM may fuse with another, and return its result."""
        operands = _emit_vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(function)(lambda context: result_type)
    for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *operands)(emit_ir)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _emit_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Emit and return a call's `arguments`, scalars or vectors, as vectors of its result's type."""
    return [
        emit_broadcast(context, builder, value, kind, signature.return_type)
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def _emit_call(builder: Any, name: str, kind: Vector, vectors: Any, result: Any) -> Any:
    """Emit LLVM's function `name` of a `kind` of `vectors`, and return its `result`-typed value."""
    name = f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}"
    signature = ir.FunctionType(result, [vector.type for vector in vectors])
    return builder.call(
        builder.module.declare_intrinsic(name, fnty=signature), vectors, fastmath=("nnan", "nsz")
    )


def _emit_choice(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    """Emit and return `first` in the lanes where the `comparison` holds, and else `second`."""
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


@intrinsic
def least(typing: Any, vector: Any, bound: Any) -> Any:
    """Return the smaller of a vector and a `bound`, which may be a scalar. Neither may hold NaN."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit and return the lane-wise minimum."""
        return _emit_choice(builder, "<", *_emit_vectors(context, builder, signature, arguments))

    return vector(vector, bound), emit_ir


@intrinsic
def most(typing: Any, vector: Any, bound: Any) -> Any:
    """Return the larger of a vector and a `bound`, which may be a scalar. Neither may hold NaN."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit and return the lane-wise maximum."""
        return _emit_choice(builder, ">", *_emit_vectors(context, builder, signature, arguments))

    return vector(vector, bound), emit_ir


@intrinsic
def clamped(typing: Any, vector: Any, low: Any, high: Any) -> Any:
    """Return each lane limited to the range from `low` to `high`, which may be scalars."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a lane-wise maximum and then a minimum, and return that."""
        value, bottom, top = _emit_vectors(context, builder, signature, arguments)
        return _emit_choice(builder, "<", _emit_choice(builder, ">", value, bottom), top)

    return vector(vector, low, high), emit_ir


@intrinsic
def chosen(typing: Any, keys: Any, key: Any, matching: Any, other: Any) -> Any:
    """Return `matching` in the lanes where `keys` equals the scalar `key`, and else `other`."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a comparison and a selection, and return the selected vector."""
        vectors = _emit_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("==", *vectors[:2]), *vectors[2:])

    return keys(keys, key, matching, other), emit_ir


def _lane_wise(name: str) -> Any:
    """Return the intrinsic that applies LLVM's function `name` to each lane of a vector."""

    def apply(typing: Any, vector: Any) -> Any:
        """Return the function of each lane."""

        def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            """Emit the call of LLVM's function, and return its result."""
            return _emit_call(builder, name, vector, arguments, arguments[0].type)

        return vector(vector), emit_ir

    return intrinsic(apply)


absolute, floored, root = map(_lane_wise, ("fabs", "floor", "sqrt"))


@intrinsic
def with_sign(typing: Any, vector: Any, signs: Any) -> Any:
    """Return the magnitudes of `vector`, each with the sign of the same lane of `signs`."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the call of LLVM's `copysign`, and return its result."""
        return _emit_call(builder, "copysign", vector, arguments, arguments[0].type)

    return vector(vector, vector), emit_ir


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """Return the largest of the lanes, none of which may hold NaN."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the reduction of a vector to its maximum, and return that scalar."""
        element = arguments[0].type.element
        return _emit_call(builder, "vector.reduce.fmax", vector, arguments, element)

    return vector.dtype(vector), emit_ir


@intrinsic
def totals(typing: Any, vectors: Any) -> Any:
    """Return the vector whose lane n is the sum of the lanes of `vectors[n]`.

    The tuple's length must be a power of two, and no greater than the number of lanes.
    """
    kind = Vector(vectors.dtype.dtype, len(vectors))

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit sums of even and odd lanes, merging two vectors at a time, and return the last."""
        sums = [builder.extract_value(arguments[0], n) for n in range(kind.count)]
        while len(sums) > 1 or sums[0].type.count > kind.count:
            pairs = zip(sums[::2], sums[1::2], strict=True) if sums[1:] else [(sums[0], sums[0])]
            lanes = sums[0].type.count * min(2, len(sums))
            masks = [shuffle_mask([*range(start, lanes, 2)]) for start in (0, 1)]
            sums = [
                builder.fadd(*(builder.shuffle_vector(*two, m) for m in masks)) for two in pairs
            ]
        return sums[0]

    return kind(vectors), emit_ir


@intrinsic
def narrowed(typing: Any, vector: Any, array: Any) -> Any:
    """Return a vector in the array's dtype: floats that are no wider, or integers by truncation."""
    kind = Vector(array.dtype, vector.count)

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the conversion of each lane, and return the converted vector."""
        if kind == vector:
            return arguments[0]
        convert = builder.fptosi if array.dtype in types.integer_domain else builder.fptrunc
        return convert(arguments[0], context.get_value_type(kind))

    return kind(vector, array), emit_ir
