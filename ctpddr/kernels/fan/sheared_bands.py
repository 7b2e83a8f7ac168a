"""Bands of an image, sheared so that the rays of one class of slopes run nearly upright in them.

A *layer* of ROWS image rows lies in the vector lanes, and a band is a few such layers of a few
slices: (layers, columns, slices, ROWS). Under shear number q, column c holds the pixel
c + shift(q, m) of the layer's row m, where the shift is 2 q m / (ROWS - 1), rounded. A ray whose
slope is nearest to that shear's stays within about two columns over a whole layer, so its pixels
come in a few aligned loads, with no gathers. From one shear to the next no row moves by more than
two columns, which takes one pass of selections.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.runtime.jit import leaf
from ctpddr.kernels.runtime.simd import WIDEST_LANES, counting, load, prefetch, store, zero
from ctpddr.kernels.runtime.transposing import copy_block
from ctpddr.kernels.runtime.vector_math import chosen, floored

ROWS = len(WIDEST_LANES)
SHEARS = ROWS // 2
"""The number of shears for each sign of the slope, the first of which shifts nothing."""
_SLOPE_STEP = 2 / (ROWS - 1)


def nearest_shears(slopes: np.ndarray) -> np.ndarray:
    """Return the number of the shear that suits each of the `slopes`, with the slope's sign."""
    return np.rint(slopes / _SLOPE_STEP).clip(1 - SHEARS, SHEARS - 1).astype(np.int8)


def strays(slopes: np.ndarray, shears: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of  shift - slope m  over the rows m of a layer.

    Each result has an entry for each ray, given by its slope and the number of its shear.
    """
    low, high, steps = np.zeros_like(slopes), np.zeros_like(slopes), shears * _SLOPE_STEP
    for m in range(1, ROWS):
        stray = np.floor(steps * m + 0.5) - slopes * m
        np.minimum(low, stray, out=low)
        np.maximum(high, stray, out=high)
    return low, high


@leaf
def shifts(shear: int, like: np.ndarray) -> Any:
    """Return the vector of each row's shift under a `shear`, in the dtype of `like`."""
    return floored(counting(like, WIDEST_LANES) * (shear * _SLOPE_STEP) + 0.5)


@leaf
def reshear(band: np.ndarray, margin: int, old: int, new: int) -> None:
    """Move the rows of a `band` in place from the shear `old` to the neighbouring shear `new`.

    Its layers have a `margin` of more than ROWS columns on each side of the image.
    """
    layers, columns, slices, _ = band.shape
    sign, stride = new - old, slices * ROWS
    moves, step = (shifts(new, band) - shifts(old, band)) * sign, sign * stride
    first = margin - (ROWS - 1) if sign > 0 else columns - 1 - margin + (ROWS - 1)
    for layer in range(layers):
        at = (layer * columns + first) * stride
        for _ in range(columns - 2 * (margin - (ROWS - 1))):
            for s in range(slices):
                here = at + s * ROWS
                near, far = (
                    load(band, here + step, WIDEST_LANES),
                    load(band, here + 2 * step, WIDEST_LANES),
                )
                moved = chosen(moves, 1, near, far)
                store(band, here, chosen(moves, 0, load(band, here, WIDEST_LANES), moved))
            at += step


@leaf
def clear(band: np.ndarray) -> None:
    """Fill a `band` with zeros."""
    for at in range(0, band.size, ROWS):
        store(band, at, zero(band, WIDEST_LANES))


@leaf
def exchange(
    images: np.ndarray, band: np.ndarray, top: int, margin: int, by_columns: bool, back: bool
) -> None:
    """Copy rows of `images` from `top` on into an unsheared `band` or, if `back`, add it to them.

    If `by_columns`, the images' columns serve as the rows. The band's `margin` is left alone.
    """
    slices, height, width = images.shape
    rows, across = (width, height) if by_columns else (height, width)
    stride = band.shape[2] * ROWS
    for s in range(slices):
        for n in range(0, across, ROWS):
            for layer in range(len(band)):
                m = top + layer * ROWS
                i, j, ahead = (n, m, ROWS * width) if by_columns else (m, n, 2 * ROWS)
                at = (s * height + i) * width + j
                place = (layer * band.shape[1] + margin + n) * stride + s * ROWS
                for k in range(ROWS):
                    prefetch(images, at + k * width + ahead)
                pixels, lanes = (images, at, width), (band, place, stride)
                count, length = min(ROWS, across - n), min(ROWS, rows - m)
                if back:
                    copy_block(lanes, pixels, (count, length), not by_columns, back)
                else:
                    shape = (count, length) if by_columns else (length, count)
                    copy_block(pixels, lanes, shape, not by_columns, back)
