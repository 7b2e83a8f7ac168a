"""Copy an image to and from a *frame*: padded rows in the direction that the rays march."""

import numpy as np

from ctpddr.kernels.jit import inline, kernel, leaf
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
    down, across = (1, target_stride) if turn else (target_stride, 1)
    if whole_columns == 0:  # The inner loop should be the long one.
        for j in range(columns):
            _copy_line(source, j, source_stride, target, j * across, down, rows, add)
        return
    for i in range(rows):
        j = whole_columns if i < whole_rows else 0
        at = i * down + j * across
        _copy_line(source, i * source_stride + j, 1, target, at, across, columns - j, add)


@leaf
def _copy_line(
    source: np.ndarray,
    start: int,
    source_step: int,
    target: np.ndarray,
    at: int,
    target_step: int,
    count: int,
    add: bool,
) -> None:
    for k in range(count):
        value, place = source[np.uintp(start + k * source_step)], np.uintp(at + k * target_step)
        target[place] = target[place] + value if add else value


@inline
def _put(array: np.ndarray, index: int, vector: object, add: bool) -> None:
    store(array, index, fma(1, load(array, index, LANES), vector) if add else vector)
