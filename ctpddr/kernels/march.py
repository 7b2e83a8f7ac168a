"""Ray-driven projection for rays of any direction, as a fan beam needs.

The image is cut into bands of `BAND` rows, each stored with its rows adjacent, so that a ray walks
through nearly consecutive memory. The weights of a ray in a band are computed in vector lanes, and
then applied to one slice, or to `WIDTH` slices that lie in the lanes themselves.
"""

import numpy as np

from ctpddr.kernels.cpu import CpuKernel
from ctpddr.kernels.jit import inline, kernel
from ctpddr.kernels.rays import FLAT, Rays
from ctpddr.kernels.simd import LANES, WIDTH, fma, load, store, zero

BAND = 64
_LINE, _STRIP, _PIXEL = range(3)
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
        self.margin = int(table["taps"].max())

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
        lanes = LANES if len(images) > 1 else (0,)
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
    band = np.empty((across + 2 * margin, BAND, count), images.dtype)
    values = np.zeros((len(table), count), images.dtype)
    weights = np.empty((margin, BAND), images.dtype)
    scratch = np.empty((4, BAND), images.dtype)
    scratch[0] = np.arange(BAND)
    starts = np.empty(BAND, np.int32)
    if back:
        for r in range(len(table)):
            for s in range(len(images)):
                values[r, s] = sinograms[s, table[r]["index"]] * table[r]["length"]

    for top in range(0, rows, BAND):
        band[:] = 0
        if not back:
            _exchange(images, band[margin:], top, min(BAND, rows - top), across, by_columns, back)
        for r in range(len(table)):
            ray = table[r]
            first, last = max(ray["first_row"] - top, 0), min(ray["last_row"] - top, BAND)
            if first >= last:
                continue
            taps = _weigh(ray, model, top, margin, across, weights, starts, scratch)
            if back:
                value = load(values, r * count, lanes)
                for t in range(taps):
                    for m in range(_index(first), _index(last)):
                        at = (starts[m] + t * BAND) * count
                        store(band, at, fma(weights[_index(t), m], value, load(band, at, lanes)))
            else:
                even, odd = load(values, r * count, lanes), zero(values, lanes)
                for t in range(taps):  # The rows added by rounding weigh zeros, or are true.
                    for m in range(first & ~1, last, 2):
                        a, b = _index(m), _index(m + 1)
                        pixel = load(band, (starts[a] + t * BAND) * count, lanes)
                        even = fma(weights[_index(t), a], pixel, even)
                        pixel = load(band, (starts[b] + t * BAND) * count, lanes)
                        odd = fma(weights[_index(t), b], pixel, odd)
                store(values, r * count, fma(1, even, odd))
        if back:
            _exchange(images, band[margin:], top, min(BAND, rows - top), across, by_columns, back)

    if not back:
        for r in range(len(table)):
            for s in range(len(images)):
                sinograms[s, table[r]["index"]] = values[r, s] * table[r]["length"]


@inline
def _exchange(
    images: np.ndarray,
    band: np.ndarray,
    top: int,
    rows: int,
    across: int,
    by_columns: bool,
    back: bool,
) -> None:
    """Copy some rows of the images into the band or, if `back`, add the band to them."""
    for n in range(across):
        for m in range(rows):
            i, j = (n, top + m) if by_columns else (top + m, n)
            for s in range(len(images)):
                if back:
                    images[s, _index(i), _index(j)] += band[n, m, s]
                else:
                    band[n, m, s] = images[s, _index(i), _index(j)]


@inline
def _weigh(
    ray: np.void,
    model: int,
    top: int,
    margin: int,
    across: int,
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
            u = fraction + slope * scratch[0, m]
            n = np.floor(u)
            starts[m] = np.int32(min(max(n + base, none), limit) * real(BAND) + scratch[0, m])
            share = min(max(half + (u - n - half) * steepness, none), one)
            weights[0, m], weights[1, m] = one - share, share
        return 2

    taps, reach, flank = ray["taps"], real(ray["reach"]), abs(slope) * half
    for m in range(BAND):
        u = fraction + slope * scratch[0, m]
        n = np.floor(u - reach) + one
        starts[m] = np.int32(min(max(n + base, none), limit) * real(BAND) + scratch[0, m])
        scratch[1, m] = n - u
        scratch[2, m] = width + step * scratch[0, m]
    if model == _PIXEL:
        skew = real(ray["skew"])
        for t in range(taps):
            for m in range(BAND):
                e = scratch[1, m] + real(t)
                inverse = one / max(scratch[2, m] + skew * e, tiny)
                weights[t, m] = max(one - abs(e) * inverse, none) * inverse
        return taps

    # A strip gives a pixel the difference of its shares to the left of the pixel's two edges.
    bend = real(0.25) / max(flank, tiny * half)
    rest = weights[taps - 1]
    for m in range(BAND):
        scratch[2, m] = max(scratch[2, m], tiny)
        scratch[3, m], rest[m] = one / scratch[2, m], one
    for t in range(taps - 1):
        for m in range(BAND):
            edge, side = scratch[1, m] + real(t) + half, scratch[2, m] * half
            near_end = max(flank - abs(edge + side), none)
            far_end = max(flank - abs(edge - side), none)
            rounding = (near_end * near_end - far_end * far_end) * bend
            right = half - (min(max(edge, -side), side) + rounding) * scratch[3, m]
            weights[t, m], rest[m] = rest[m] - right, right
    return taps
