"""Copy an image to and from a *frame*: padded rows in the direction that the rays march."""

import numpy as np

from ctpddr.kernels.jit import inline, kernel
from ctpddr.kernels.simd import LANES, WIDTH, fma, load, store, transposed


@inline
def _load_block(array: np.ndarray, start: int, stride: int) -> tuple[object, ...]:
    return (
        load(array, start, LANES),
        load(array, start + stride, LANES),
        load(array, start + 2 * stride, LANES),
        load(array, start + 3 * stride, LANES),
        load(array, start + 4 * stride, LANES),
        load(array, start + 5 * stride, LANES),
        load(array, start + 6 * stride, LANES),
        load(array, start + 7 * stride, LANES),
    )


@kernel
def copy_rows(
    source: np.ndarray,
    source_stride: int,
    target: np.ndarray,
    target_stride: int,
    rows: int,
    columns: int,
    turn: bool,
    add: bool,
) -> None:
    """Write or `add` a rows x columns matrix between flat arrays, transposed if `turn`."""
    whole_rows = rows - rows % WIDTH if turn else rows
    whole_columns = columns - columns % WIDTH
    if turn:
        for j in range(0, whole_columns, WIDTH):
            for i in range(0, whole_rows, WIDTH):
                block = transposed(_load_block(source, i * source_stride + j, source_stride))
                for k in range(WIDTH):
                    _put(target, (j + k) * target_stride + i, block[k], add)
    else:
        for i in range(rows):
            for j in range(0, whole_columns, WIDTH):
                _put(target, i * target_stride + j, load(source, i * source_stride + j, LANES), add)
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            at = j * target_stride + i if turn else i * target_stride + j
            value = source[i * source_stride + j]
            target[at] = target[at] + value if add else value


@inline
def _put(array: np.ndarray, index: int, vector: object, add: bool) -> None:
    store(array, index, fma(1, load(array, index, LANES), vector) if add else vector)
