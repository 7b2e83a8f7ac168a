"""Ray-driven projection for rays of any direction, as a fan beam needs.

The image is cut into bands of `BAND` rows, each stored with its rows adjacent, so that a ray walks
through nearly consecutive memory. The weights of a ray in a band are computed in vector lanes, and
then applied to one slice, or to `WIDTH` slices that lie in the lanes themselves.
"""

import numpy as np

from ctpddr.kernels.cpu import CpuKernel
from ctpddr.kernels.frames import copy_rows
from ctpddr.kernels.jit import finite, inline, kernel, leaf
from ctpddr.kernels.rays import FLAT, Rays
from ctpddr.kernels.simd import LANES, WIDTH, fma, interleaved, load, store, total, zero

BAND = 64
_LINE, _STRIP, _PIXEL = range(3)
_ROW, _ROW_START, _FIRST, _WIDTH, _SIDE, _INVERSE = range(6)  # What the scratch holds for each row.
_QUAD = (0,) * 4
_RAY = np.dtype(
    [(name, np.float64) for name in ("offset", "slope", "length", "width", "step", "skew", "reach")]
    + [(name, np.int32) for name in ("index", "first_row", "last_row", "taps")]
)
_index = np.uintp  # Numba checks a signed index for wrap-around.


class MarchKernel(CpuKernel):
    """Any model on any table of rays."""

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays)
        self.model = {"strip": _STRIP, "pixel": _PIXEL}.get(rays.model, _LINE)
        table = _tabulate(rays)
        by_columns = rays.by_columns.ravel()
        self.table = np.concatenate([table[~by_columns], table[by_columns]])
        self.by_rows = int(np.count_nonzero(~by_columns))
        self.margin = -(-int(table["taps"].max()) // 4) * 4

    def _group_size(self, slices: int, workers: int) -> int:
        return WIDTH if slices > 1 else 1

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        self._march(images, sinograms, part, parts, False)

    def _spread(self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int) -> None:
        images[:] = 0
        self._march(images, sinograms, part, parts, True)

    def _march(
        self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int, back: bool
    ) -> None:
        first, last = (len(self.table) * n // parts for n in (part, part + 1))
        turn = min(max(self.by_rows, first), last)
        lanes = (0,) * next(count for count in (1, 4, WIDTH) if count >= len(images))
        flat = sinograms.reshape(len(images), -1)
        for table, by_columns in (self.table[first:turn], False), (self.table[turn:last], True):
            if len(table):
                _march(table, self.model, self.margin, by_columns, back, images, flat, lanes)


def _tabulate(rays: Rays) -> np.ndarray:
    """Add to each ray the rows in which it meets the image, and the most pixels that it covers."""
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


@kernel
def _march(
    table: np.ndarray,
    model: int,
    margin: int,
    by_columns: bool,
    back: bool,
    images: np.ndarray,
    sinograms: np.ndarray,
    lanes: tuple[int, ...],
) -> None:
    """Write the rays of `table` into `sinograms` or, if `back`, add them to `images`."""
    count = len(lanes)
    rows, across = images.shape[:0:-1] if by_columns else images.shape[1:]
    # The distances in the band between neighbouring pixels of a row, and between rows.
    padded = across + 2 * margin
    pixel_stride, row_stride = (1, padded | 1) if count == 1 else (BAND * count, count)
    band = np.empty((padded + 1) * BAND * count, images.dtype)
    inside = band[margin * pixel_stride :]
    values = np.zeros((len(table), count), images.dtype)
    weights = np.zeros((margin, BAND), images.dtype)
    scratch = np.empty((6, BAND), images.dtype)
    scratch[_ROW] = np.arange(BAND)
    scratch[_ROW_START] = np.arange(BAND) * row_stride
    quads = np.empty(4 * BAND, images.dtype)
    starts = np.empty(BAND, np.int32)
    if back:
        for r in range(len(table)):
            for s in range(len(images)):
                values[r, s] = sinograms[s, table[r]["index"]] * table[r]["length"]

    for top in range(0, rows, BAND):
        band[:] = 0
        extent = top, min(BAND, rows - top), across, pixel_stride, row_stride
        if not back:
            _exchange(images, inside, extent, by_columns, back)
        work = weights, starts, scratch, quads
        _cross(table, model, top, margin, across, pixel_stride, back, band, values, work, lanes)
        if back:
            _exchange(images, inside, extent, by_columns, back)

    if not back:
        for r in range(len(table)):
            for s in range(len(images)):
                sinograms[s, table[r]["index"]] = values[r, s] * table[r]["length"]


@leaf
def _cross(
    table: np.ndarray,
    model: int,
    top: int,
    margin: int,
    across: int,
    pixel_stride: int,
    back: bool,
    band: np.ndarray,
    values: np.ndarray,
    work: tuple[np.ndarray, ...],
    lanes: tuple[int, ...],
) -> None:
    """Take every ray through one band."""
    weights, starts, scratch, quads = work
    count = len(lanes)
    for r in range(len(table)):
        ray = table[r]
        # Rounding outwards adds rows in which the ray meets only the margin.
        first = max(ray["first_row"] - top, 0) & ~1
        last = min(ray["last_row"] - top, BAND)
        if first >= last:
            continue
        taps = _weigh(ray, model, top, margin, across, pixel_stride, weights, starts, scratch)
        if count > 1:
            value, odd = load(values, r * count, lanes), zero(values, lanes)
            for t in range(taps):
                for m in range(first, last, 2):
                    a, b = _index(m), _index(m + 1)
                    at_a, at_b = starts[a] + t * pixel_stride, starts[b] + t * pixel_stride
                    if back:
                        store(band, at_a, fma(weights[t, a], value, load(band, at_a, lanes)))
                        store(band, at_b, fma(weights[t, b], value, load(band, at_b, lanes)))
                    else:
                        value = fma(weights[t, a], load(band, at_a, lanes), value)
                        odd = fma(weights[t, b], load(band, at_b, lanes), odd)
            store(values, r * count, fma(1, value, odd))
            continue
        for t in range(0, taps, 4):
            _interleave(weights, t, taps, 2 if model == _LINE else margin, quads)
            even = uneven = zero(band, _QUAD)
            factor = values[r, 0]
            for block in range(first // WIDTH, (last + WIDTH - 1) // WIDTH):
                for k in range(WIDTH // 2):
                    m, at = block * WIDTH + k, (block * WIDTH + 2 * k) * 4
                    at_a, at_b = starts[_index(m)] + t, starts[_index(m + WIDTH // 2)] + t
                    quad_a, quad_b = load(quads, at, _QUAD), load(quads, at + 4, _QUAD)
                    if back:
                        store(band, at_a, fma(factor, quad_a, load(band, at_a, _QUAD)))
                        store(band, at_b, fma(factor, quad_b, load(band, at_b, _QUAD)))
                    else:
                        even = fma(quad_a, load(band, at_a, _QUAD), even)
                        uneven = fma(quad_b, load(band, at_b, _QUAD), uneven)
            values[r, 0] += total(fma(1, even, uneven))


@inline
def _interleave(weights: np.ndarray, t: int, taps: int, filled: int, quads: np.ndarray) -> None:
    """Put the weights t to t + 3 of each row side by side, with zeros from `taps` on."""
    none = weights.dtype.type(0)
    for k in range(taps, min(t + 4, filled)):
        for m in range(BAND):
            weights[_index(k), m] = none
    for m in range(0, BAND, WIDTH):
        at = t * BAND + m
        first, second = load(weights, at, LANES), load(weights, at + BAND, LANES)
        third, fourth = load(weights, at + 2 * BAND, LANES), load(weights, at + 3 * BAND, LANES)
        store(quads, 4 * m, interleaved((first, second, third, fourth)))


@kernel
def _exchange(
    images: np.ndarray, band: np.ndarray, extent: tuple[int, ...], by_columns: bool, back: bool
) -> None:
    """Copy some rows of the images into the band or, if `back`, add the band to them."""
    top, rows, across, pixel_stride, row_stride = extent
    flat, (slices, height, width) = images.ravel(), images.shape
    corner = top if by_columns else top * width
    lines, length = (across, rows) if by_columns else (rows, across)
    if pixel_stride == 1 and back:
        copy_rows(band, row_stride, flat[corner:], width, rows, across, by_columns, True)
    elif pixel_stride == 1:
        copy_rows(flat[corner:], width, band, row_stride, lines, length, by_columns, False)
    else:  # A line of each slice makes a matrix, whose transpose has the slices in the lanes.
        between, along = (pixel_stride, row_stride) if by_columns else (row_stride, pixel_stride)
        for n in range(lines):
            image, lanes = flat[corner + n * width :], band[n * between :]
            if back:
                copy_rows(lanes, along, image, height * width, length, slices, True, True)
            else:
                copy_rows(image, height * width, lanes, along, slices, length, True, False)


@finite
def _weigh(
    ray: np.void,
    model: int,
    top: int,
    margin: int,
    across: int,
    pixel_stride: int,
    weights: np.ndarray,
    starts: np.ndarray,
    scratch: np.ndarray,
) -> int:
    """Fill in where the ray's pixels start in each row of a band, and their weights."""
    real = weights.dtype.type
    none, half, one, tiny = real(0), real(0.5), real(1), real(FLAT)
    # Positions count from a nearby pixel, so that float32 is as exact at any image size.
    crossing = ray["offset"] + ray["slope"] * top
    near = np.floor(crossing)
    fraction, slope = real(crossing - near), real(ray["slope"])
    width, step = real(ray["width"] + ray["step"] * top), real(ray["step"])
    base, limit = real(near + margin), real(across + margin)

    if model == _LINE:
        steepness = real(ray["reach"])
        for m in range(BAND):
            u = fraction + slope * scratch[_ROW, m]
            n = np.floor(u)
            starts[m] = np.int32(min(max(n + base, none), limit) * real(pixel_stride) + scratch[_ROW_START, m])
            share = min(max(half + (u - n - half) * steepness, none), one)
            weights[0, m], weights[1, m] = one - share, share
        return 2

    taps, reach, flank = ray["taps"], real(ray["reach"]), abs(slope) * half
    for m in range(BAND):
        u = fraction + slope * scratch[_ROW, m]
        n = np.floor(u - reach) + one
        starts[m] = np.int32(min(max(n + base, none), limit) * real(pixel_stride) + scratch[_ROW_START, m])
        scratch[_FIRST, m] = n - u
        scratch[_WIDTH, m] = width + step * scratch[_ROW, m]
    if model == _PIXEL:
        skew = real(ray["skew"])
        for t in range(taps):
            for m in range(BAND):
                e = scratch[_FIRST, m] + real(t)
                inverse = one / max(scratch[_WIDTH, m] + skew * e, tiny)
                weights[t, m] = max(one - abs(e) * inverse, none) * inverse
        return taps

    # A strip gives a pixel the difference of its shares to the left of the pixel's two edges.
    bend = real(0.25) / max(flank, tiny * half)
    rest = _index(taps - 1)
    for m in range(BAND):
        kept = max(scratch[_WIDTH, m], tiny)
        scratch[_SIDE, m], scratch[_INVERSE, m], weights[rest, m] = kept * half, one / kept, one
    for t in range(taps - 1):
        for m in range(BAND):
            edge, side = scratch[_FIRST, m] + (real(t) + half), scratch[_SIDE, m]
            near_end = max(flank - abs(edge + side), none)
            far_end = max(flank - abs(edge - side), none)
            rounding = (near_end * near_end - far_end * far_end) * bend
            right = half - (min(max(edge, -side), side) + rounding) * scratch[_INVERSE, m]
            weights[t, m], weights[rest, m] = weights[rest, m] - right, right
    return taps
