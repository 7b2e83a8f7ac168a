"""Short vectors for Numba kernels, where its own vectoriser gives up or adds slow remainders.

They are LLVM's generic vectors, which it maps onto whatever the processor has. Their length is that
of a tuple such as `LANES`, since Numba knows a tuple's length when it compiles.

Each public function is a Numba intrinsic, which only a kernel can call, leaving out `typing`. Its
docstring describes that call. The Python function itself sees only types: it returns the call's
signature, and `emit_ir`, which writes the call's LLVM instructions.
"""

import functools
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, register_model

from ctpddr.internals.of_numba import emit_bounds_check


def _compiles_for_avx512() -> bool:
    """Return whether Numba targets AVX-512, going by the features under which it caches code."""
    features = numba.config.CPU_FEATURES
    if features is None:
        return bool(numba.config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    return "+avx512f" in features.split(",")


WIDTH = 8
LANES = (0,) * WIDTH
WIDEST_LANES = (0,) * 16 if _compiles_for_avx512() else LANES
"""A tuple as long as the processor's vectors of float32."""


class Vector(types.Type):
    """The Numba type of `count` numbers of one `dtype`, held in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _emit_address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Vector) -> Any:
    """Emit and return an LLVM pointer to a `kind` of vector at `array[index]`.

    The array and the flat index are the first two of an intrinsic's `arguments`.
    """
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if numba.config.BOUNDSCHECK:
        for end in (index, builder.add(index, index.type(kind.count - 1))):
            emit_bounds_check(context, builder, end, array.nitems)
    pointer = builder.gep(array.data, [index], inbounds=True)
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def emit_broadcast(context: Any, builder: Any, scalar: Any, source: Any, kind: Vector) -> Any:
    """Emit and return a `kind` of vector with `scalar`, of Numba type `source`, in every lane.

    A value that is such a vector already is returned as it is.
    """
    if source == kind:
        return scalar
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    scalar = context.cast(builder, scalar, source, kind.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, shuffle_mask([0] * kind.count))


def shuffle_mask(indices: list[int]) -> Any:
    """Return `indices` as the constant LLVM vector that picks the lanes of a shuffle."""
    return ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)


@intrinsic
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return `len(lanes)` numbers of a contiguous array, from the flat `index` on."""
    kind = Vector(array.dtype, len(lanes))

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit an unaligned vector load from an array, and return the loaded value."""
        pointer = _emit_address(context, builder, signature, arguments, kind)
        return builder.load(pointer, align=kind.dtype.bitwidth // 8)

    return kind(array, index, lanes), emit_ir


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` into a contiguous array, from the flat `index` on."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit an unaligned vector store into an array, and return Numba's dummy value."""
        pointer = _emit_address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], pointer, align=vector.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, index, vector), emit_ir


@intrinsic
def zero(typing: Any, array: Any, lanes: Any) -> Any:
    """Return `len(lanes)` zeros of the array's dtype."""
    kind = Vector(array.dtype, len(lanes))

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Return the constant LLVM vector of zeros."""
        return ir.Constant(context.get_value_type(kind), None)

    return kind(array, lanes), emit_ir


@intrinsic
def fma(typing: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """Return `factor * vector + addend`, for a scalar or a vector `factor`."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a vector multiplication and addition that LLVM may fuse, and return the sum."""
        factors = emit_broadcast(context, builder, arguments[0], signature.args[0], vector)
        product = builder.fmul(factors, arguments[1], flags=("contract",))
        return builder.fadd(product, arguments[2], flags=("contract",))

    return vector(factor, vector, addend), emit_ir


@intrinsic
def add(typing: Any, first: Any, second: Any) -> Any:
    """Return the sum of two vectors."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the addition of two integer or floating-point vectors, and return the sum."""
        return (builder.add if first.dtype in types.integer_domain else builder.fadd)(*arguments)

    return first(first, second), emit_ir


@intrinsic
def converted(typing: Any, integers: Any, array: Any) -> Any:
    """Return a vector of integers in the array's floating-point dtype."""
    kind = Vector(array.dtype, integers.count)

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the conversion of a vector of signed integers, and return the vector of floats."""
        return builder.sitofp(arguments[0], context.get_value_type(kind))

    return kind(integers, array), emit_ir


@intrinsic
def splat(typing: Any, scalar: Any, like: Any) -> Any:
    """Return `scalar` in every lane of a vector of the type of `like`."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the broadcast of a scalar to all lanes, and return that vector."""
        return emit_broadcast(context, builder, arguments[0], scalar, like)

    return like(scalar, like), emit_ir


@intrinsic
def repeated(typing: Any, scalar: Any, like: Any) -> Any:
    """Return the tuple that holds `scalar` as many times as the tuple `like` has entries."""
    kind = types.UniTuple(scalar, len(like))

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit and return the tuple."""
        return context.make_tuple(builder, kind, [arguments[0]] * len(like))

    return kind(scalar, like), emit_ir


@intrinsic
def counting(typing: Any, array: Any, lanes: Any) -> Any:
    """Return the vector (0, 1, 2, ...) of `len(lanes)` numbers in the array's dtype."""
    kind = Vector(array.dtype, len(lanes))

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Return the constant LLVM vector (0.0, 1.0, 2.0, ...)."""
        return ir.Constant(context.get_value_type(kind), [*map(float, range(kind.count))])

    return kind(array, lanes), emit_ir


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the addition of a vector's lanes in any order, and return the scalar sum."""
        lanes = (
            builder.extract_element(arguments[0], ir.IntType(32)(n)) for n in range(vector.count)
        )
        return functools.reduce(functools.partial(builder.fadd, flags=("reassoc",)), lanes)

    return vector.dtype(vector), emit_ir


@intrinsic
def pair(typing: Any, even: Any, odd: Any, like: Any) -> Any:
    """Return the vector (even, odd, even, odd, ...) of two scalars, with the type of `like`."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit two broadcasts and a shuffle, and return the vector that alternates two scalars."""
        both = (
            emit_broadcast(context, builder, arguments[n], signature.args[n], like) for n in (0, 1)
        )
        order = [lane + like.count * (lane % 2) for lane in range(like.count)]
        return builder.shuffle_vector(*both, shuffle_mask(order))

    return like(even, odd, like), emit_ir


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]` into the cache. An index outside the array does no harm."""

    def emit_ir(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit a call of `llvm.prefetch` for an array element, and return Numba's dummy value."""
        data = context.make_array(array)(context, builder, arguments[0]).data
        address, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), address)
        kind = ir.FunctionType(ir.VoidType(), [address, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", fnty=kind)
        builder.call(function, [pointer, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit_ir
