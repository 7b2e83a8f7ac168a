"""Aligned buffers, and quick copies between an image and a *frame*.

A frame is a padded copy of an image, transposed if need be so that the rays step from one of its
rows to the next.
"""

import numpy as np
from numpy.typing import DTypeLike

from ctpddr.kernels.runtime.jit import bare_kernel
from ctpddr.kernels.runtime.simd import LANES, WIDTH, fma, load, store
from ctpddr.kernels.runtime.transposing import SIDE, copy_block


def aligned(count: int, dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array of `count` numbers that starts on a 64-byte cache line."""
    array = np.empty(count + 64, dtype)
    return array[-array.ctypes.data % 64 // array.itemsize :][:count]


@bare_kernel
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
    """Copy a `rows` x `columns` matrix from the flat array `source` into the flat array `target`.

    Args:
        source_stride, target_stride: The distance between the rows of each array, in elements.
        turn: Whether to write the transpose.
        add: Whether to add to `target` rather than overwrite it.
    """
    if turn:
        for j in range(0, columns, SIDE):
            for i in range(0, rows, SIDE):
                copy_block(
                    (source, i * source_stride + j, source_stride),
                    (target, j * target_stride + i, target_stride),
                    (min(SIDE, rows - i), min(SIDE, columns - j)),
                    True,
                    add,
                )
        return
    whole = columns - columns % WIDTH
    for i in range(rows):
        start, at = i * source_stride, i * target_stride
        for j in range(0, whole, WIDTH):
            vector = load(source, start + j, LANES)
            store(target, at + j, fma(1, load(target, at + j, LANES), vector) if add else vector)
        for j in range(whole, columns):
            value, here = source[np.uintp(start + j)], np.uintp(at + j)
            target[here] = target[here] + value if add else value
