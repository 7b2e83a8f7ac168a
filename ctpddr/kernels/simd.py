"""Short vectors for Numba kernels, where its own vectoriser gives up or adds slow remainders.

They are LLVM's generic vectors, which it maps onto whatever the processor has. Their length is
that of a tuple such as `LANES`, since Numba knows a tuple's length when it compiles.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 8
LANES = (0,) * WIDTH


class Vector(types.Type):
    """The Numba type of `count` numbers of one `dtype`, held in registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Vector) -> Any:
    """Point to the vector at `array[index]`, the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(kind.count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems, 0)
    pointer = builder.gep(array.data, [index], inbounds=True)
    return builder.bitcast(pointer, context.get_value_type(kind).as_pointer())


def _spread(context: Any, builder: Any, scalar: Any, source: Any, kind: Vector) -> Any:
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    scalar = context.cast(builder, scalar, source, kind.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _picks([0] * kind.count))


def _picks(indices: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)


@intrinsic
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return `len(lanes)` numbers of a contiguous array, from the flat `index` on."""
    kind = Vector(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _address(context, builder, signature, arguments, kind)
        return builder.load(pointer, align=kind.dtype.bitwidth // 8)

    return kind(array, index, lanes), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` into a contiguous array, from the flat `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _address(context, builder, signature, arguments, vector)
        builder.store(arguments[2], pointer, align=vector.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, index, vector), generate


@intrinsic
def zero(typing: Any, array: Any, lanes: Any) -> Any:
    """Return `len(lanes)` zeros of the array's dtype."""
    kind = Vector(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), None)

    return kind(array, lanes), generate


@intrinsic
def fma(typing: Any, factor: Any, vector: Any, addend: Any) -> Any:
    """Return `factor * vector + addend` for a scalar `factor`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        spread = _spread(context, builder, arguments[0], signature.args[0], vector)
        product = builder.fmul(spread, arguments[1], flags=("contract",))
        return builder.fadd(product, arguments[2], flags=("contract",))

    return vector(factor, vector, addend), generate


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    """Transpose a tuple of `WIDTH` vectors of `WIDTH` lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = list(cgutils.unpack_tuple(builder, arguments[0]))
        for bit in (1, 2, 4):  # Swap one bit of the lane number with that of the row number.
            low = [(lane ^ bit) + WIDTH if lane & bit else lane for lane in range(WIDTH)]
            high = [lane + WIDTH if lane & bit else lane ^ bit for lane in range(WIDTH)]
            vectors = [
                builder.shuffle_vector(
                    vectors[row & ~bit], vectors[row | bit], _picks(high if row & bit else low)
                )
                for row in range(WIDTH)
            ]
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), generate
