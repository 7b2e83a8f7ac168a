"""The footprints of `ctpddr.kernels.rays`, evaluated for one ray in all rows of a band at once."""

import numpy as np

from ctpddr.kernels.rays import FLAT, Rays
from ctpddr.kernels.runtime.jit import finite_leaf, leaf
from ctpddr.kernels.runtime.simd import counting, splat, store
from ctpddr.kernels.runtime.vector_math import absolute, clamped, floored, least, most, narrowed

LINE, STRIP, PIXEL = range(3)
ROW, ROW_START, _FIRST, _WIDTH, _SIDE, _INVERSE = range(6)  # What the scratch holds for each row.
_RAY = np.dtype(
    [(name, np.float64) for name in ("offset", "slope", "length", "width", "step", "skew", "reach")]
    + [(name, np.int32) for name in ("index", "first_row", "last_row", "taps")]
)
_unsigned = np.uintp  # Numba checks a signed index for wrap-around.


def tabulate(rays: Rays) -> np.ndarray:
    """Return a flat array with one record for each ray, as `weigh` reads it.

    Besides the fields of `rays`, a record has the ray's index in the sinogram, the range of rows in
    which it meets the image, and the most pixels (`taps`) that it covers in one row.
    """
    rows = np.where(rays.by_columns, rays.size[1], rays.size[0])
    across = np.where(rays.by_columns, rays.size[0], rays.size[1])
    widest = np.maximum(rays.width, rays.width + rays.width_step * (rows - 1)).clip(min=0)
    if rays.model == "strip":
        reach = (widest + np.abs(rays.slope) + 1) / 2
    elif rays.model == "pixel":
        # w' is linear in the pixel's position, so it is also bounded by its value at the corners.
        corners = [
            rays.width + rays.width_step * m + rays.width_skew * (n - rays.offset - rays.slope * m)
            for m in (0, rows - 1)
            for n in (0, across - 1)
        ]
        skew = np.abs(rays.width_skew)
        near = np.where(skew < 1, widest / np.maximum(1 - skew, FLAT), np.inf)
        reach = np.minimum(near, np.max(corners, axis=0))
    else:
        reach = np.ones_like(widest)
    slope = np.where(rays.slope == 0, 1e-30, rays.slope)
    ends = np.sort([(edge - rays.offset) / slope for edge in (-reach, across - 1 + reach)], axis=0)

    table = np.empty(rays.offset.shape, _RAY)
    table["offset"], table["slope"], table["length"] = rays.offset, rays.slope, rays.length
    table["width"], table["step"], table["skew"] = rays.width, rays.width_step, rays.width_skew
    if rays.model == "line":  # For the two thin models, `reach` holds the steepness of the flanks.
        table["reach"] = 1 / np.maximum(np.abs(rays.slope), FLAT)
    else:
        table["reach"] = reach
    table["index"] = np.arange(table.size).reshape(table.shape)
    table["first_row"], table["last_row"] = np.ceil(ends).clip(0, rows)
    table["taps"] = np.ceil(2 * reach).clip(min=1)
    return table.ravel()


@finite_leaf
def weigh(
    ray: np.void,
    model: int,
    top: int,
    margin: int,
    across: int,
    pixel_stride: int,
    weights: np.ndarray,
    starts: np.ndarray,
    scratch: np.ndarray,
    band: tuple[int, ...],
) -> int:
    """Compute one ray's weights in each row of a band, and return their number in a row.

    Args:
        ray: A record from `tabulate`.
        model: LINE (which also serves `joseph`), STRIP or PIXEL.
        top: The band's first image row.
        margin: The zeros before the `across` pixels of each row, which lie `pixel_stride` apart.
        weights: Receives the weights, (taps, rows).
        starts: Receives the position of each row's first weighted pixel in the band.
        scratch: (6, rows), with the row numbers in ROW and their positions in ROW_START.
        band: A tuple with an entry for each row, so that Numba knows their number when it compiles.
    """
    real = weights.dtype.type
    none, half, one, tiny = real(0), real(0.5), real(1), real(FLAT)
    # Positions count from a nearby pixel, so that float32 is as exact at any image size.
    crossing = ray["offset"] + ray["slope"] * top
    near = np.floor(crossing)
    fraction, slope = real(crossing - near), real(ray["slope"])
    width, step = real(ray["width"] + ray["step"] * top), real(ray["step"])
    base, limit = real(near + margin), real(across + margin)

    if model == LINE:
        steepness = real(ray["reach"])
        for m in range(len(band)):
            u = fraction + slope * scratch[ROW, m]
            n = np.floor(u)
            starts[m] = np.int32(
                min(max(n + base, none), limit) * real(pixel_stride) + scratch[ROW_START, m]
            )
            share = min(max(half + (u - n - half) * steepness, none), one)
            weights[0, m], weights[1, m] = one - share, share
        return 2

    taps, reach, flank = ray["taps"], real(ray["reach"]), abs(slope) * half
    for m in range(len(band)):
        u = fraction + slope * scratch[ROW, m]
        n = np.floor(u - reach) + one
        starts[m] = np.int32(
            min(max(n + base, none), limit) * real(pixel_stride) + scratch[ROW_START, m]
        )
        scratch[_FIRST, m] = n - u
        scratch[_WIDTH, m] = width + step * scratch[ROW, m]
    if model == PIXEL:
        skew = real(ray["skew"])
        for t in range(taps):
            for m in range(len(band)):
                e = scratch[_FIRST, m] + real(t)
                inverse = one / max(scratch[_WIDTH, m] + skew * e, tiny)
                weights[t, m] = max(one - abs(e) * inverse, none) * inverse
        return taps

    # A strip gives a pixel the difference of its shares to the left of the pixel's two edges.
    bend = real(0.25) / max(flank, tiny * half)
    rest = _unsigned(taps - 1)
    for m in range(len(band)):
        kept = max(scratch[_WIDTH, m], tiny)
        scratch[_SIDE, m], scratch[_INVERSE, m], weights[rest, m] = kept * half, one / kept, one
    for t in range(taps - 1):
        for m in range(len(band)):
            edge, side = scratch[_FIRST, m] + (real(t) + half), scratch[_SIDE, m]
            near_end = max(flank - abs(edge + side), none)
            far_end = max(flank - abs(edge - side), none)
            rounding = (near_end * near_end - far_end * far_end) * bend
            right = half - (min(max(edge, -side), side) + rounding) * scratch[_INVERSE, m]
            weights[t, m], weights[rest, m] = weights[rest, m] - right, right
    return taps


@leaf
def weigh_rows(
    ray: np.void,
    model: int,
    top: int,
    margin: int,
    across: int,
    strides: tuple[int, int],
    weights: np.ndarray,
    starts: np.ndarray,
    band: tuple[int, ...],
) -> int:
    """Compute one ray's weights in each row of a band, and return their number in a row.

    Args:
        ray: A record from `tabulate`.
        model: LINE (which also serves `joseph`), STRIP or PIXEL.
        top: The band's first image row.
        margin: The zeros before the `across` pixels of each row.
        strides: The distances in the band between rows, and between the pixels of a row.
        weights: Receives the weights, (taps, rows) flattened.
        starts: Receives the position of each row's first weighted pixel in the band.
        band: A tuple with an entry for each row, so that Numba knows their number when it compiles.
    """
    # Positions count from a nearby pixel, so that float32 is as exact at any image size.
    crossing, rows = ray["offset"] + ray["slope"] * top, counting(weights, band)
    near = np.floor(crossing)
    u = rows * ray["slope"] + (crossing - near)
    n = floored(u) if model == LINE else floored(u - ray["reach"]) + 1
    place = clamped(n + (near + margin), 0, across + margin) * strides[1] + rows * strides[0]
    store(starts, 0, narrowed(place, starts))
    if model == LINE:
        share = clamped((u - n - 0.5) * ray["reach"] + 0.5, 0, 1)
        store(weights, 0, 1 - share)
        store(weights, len(band), share)
        return 2

    e, taps = n - u, ray["taps"]
    width = rows * ray["step"] + (ray["width"] + ray["step"] * top)
    if model == PIXEL:
        for t in range(taps):
            inverse = 1 / most(width + e * ray["skew"], FLAT)
            store(weights, t * len(band), most(1 - absolute(e) * inverse, 0) * inverse)
            e += 1
        return taps

    # A strip gives a pixel the difference of its shares to the left of the pixel's two edges.
    side, flank = most(width * 0.5, FLAT / 2), max(abs(ray["slope"]), FLAT) / 2
    long, short = most(side, flank), least(side, flank)
    inverse = 1 / (long * short)
    rise, bend = short * inverse * 0.5, long * inverse * 0.25
    outer, inner, edge, before = long + short, long - short, e + 0.5, splat(-0.5, e)
    for t in range(taps - 1):
        within = clamped(edge, 0 - outer, outer)
        sloping = within - clamped(within, 0 - inner, inner)
        left = (within - sloping * absolute(sloping) * bend) * rise
        store(weights, t * len(band), left - before)
        edge, before = edge + 1, left
    store(weights, (taps - 1) * len(band), 0.5 - before)
    return taps
