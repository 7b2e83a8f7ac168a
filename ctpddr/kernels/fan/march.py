"""Ray-driven projection for rays of any direction, as a fan beam needs.

The image is cut into bands of rows, which stay in the cache while all rays cross them. Rows lie in
the vector lanes, so one slice fills them at any angles. The rays are sorted by their slopes, and
`sheared_bands` shears a band to suit each class in turn. A ray's weights are computed as it goes,
once for up to eight slices.
"""

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from ctpddr.internals.of_numba import tuple_setitem
from ctpddr.kernels.fan import sheared_bands
from ctpddr.kernels.fan.march_weights import (
    LINE,
    PIXEL,
    STRIP,
    box_integral,
    pixel_weight,
    tabulate,
    trapezoid,
    trapezoid_integral,
)
from ctpddr.kernels.fan.sheared_bands import ROWS, SHEARS, clear, exchange, reshear, shifts
from ctpddr.kernels.rays import Rays
from ctpddr.kernels.runtime.cpu_kernel import CpuKernel
from ctpddr.kernels.runtime.frames import aligned
from ctpddr.kernels.runtime.jit import bare_kernel, leaf
from ctpddr.kernels.runtime.simd import WIDEST_LANES, counting, load, repeated, splat, store, zero
from ctpddr.kernels.runtime.vector_math import totals

_GROUPS = 1, 4, 8  # the numbers of slices for which the kernel is compiled
_CACHED = 2**20  # bytes in a band
_unsigned = np.uintp  # Numba checks a signed index for wrap-around.


class Sweep(NamedTuple):
    """The rays that step along one image axis, with slopes of one sign.

    Attributes:
        table: Records from `tabulate`, in the order of their shears. `taps` counts the columns
            that a ray covers in a sheared layer, and `reach` is how far the first can lie before
            the point at which the ray crosses the layer's first row.
        starts: The index in `table` of the first ray of each shear, and then the end.
        model: LINE, STRIP or PIXEL.
        margin: The columns on each side of the image in a band.
    """

    table: np.ndarray
    starts: np.ndarray
    by_columns: bool
    sign: int
    model: int
    margin: int


class MarchKernel(CpuKernel):
    """The exact ray-driven projector on a CPU, for any model and any table of rays.

    Attributes:
        table: The tables of four `Sweep`s, end to end: by rows and then by columns, each with
            rising and then with falling slopes.
        starts: The index in `table` of the first ray of each of their shears, and then the end.
        lengths: The `length` of each ray in `table`.
    """

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays)
        self.model = {"strip": STRIP, "pixel": PIXEL}.get(rays.model, LINE)
        table, slopes = tabulate(rays), rays.slope.ravel()
        shears = sheared_bands.nearest_shears(slopes)
        low, high = sheared_bands.strays(slopes, shears)
        table["taps"] = np.ceil(2 * table["reach"] + high - low).clip(min=1)
        table["reach"] += high
        self.margin = ROWS + int(table["taps"].max())

        sweeps = 2 * rays.by_columns.ravel() + (shears < 0)
        classes = (sweeps * SHEARS + np.abs(shears)).astype(np.int8)
        order = np.argsort(classes, kind="stable")
        self.table, self.lengths = table.take(order), rays.length.ravel()[order]
        self.starts = np.searchsorted(classes[order], np.arange(4 * SHEARS + 1))

    def subset(self, views: slice | np.ndarray) -> Self:
        """Return the kernel of some `views`, a slice or distinct indices, from these tables."""
        kernel, (total, bins) = copy.copy(self), self.sinogram_shape
        numbers = np.full((total, bins), -1, np.int32)
        shape = numbers[views].shape
        numbers[views] = np.arange(shape[0] * bins).reshape(shape)
        indices = numbers.take(self.table["index"])
        kept = np.flatnonzero(indices >= 0)
        kernel.table, kernel.lengths = self.table.take(kept), self.lengths[kept]
        kernel.table["index"] = indices[kept]
        kernel.starts, kernel.sinogram_shape = np.searchsorted(kept, self.starts), shape
        return kernel

    def _group_size(self, slices: int, workers: int) -> int:
        """Return 8, the most slices that share the work on the weights."""
        return _GROUPS[-1]

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        """Project a group of `images` into part number `part` of the rays in `sinograms`."""
        self._march(images, sinograms, part, parts, False)

    def _back_project(
        self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int
    ) -> None:
        """Overwrite a group of `images` with the back projection of part `part` of the rays."""
        images.view(np.uint8).fill(0)  # NumPy fills bytes several times as quickly as floats.
        self._march(images, sinograms, part, parts, True)

    def _march(
        self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int, back: bool
    ) -> None:
        """Project `images` into part number `part` of the rays or, if `back`, add the transpose."""
        first, last = (len(self.table) * n // parts for n in (part, part + 1))
        starts = self.starts.clip(first, last)
        group = (0,) * next(count for count in _GROUPS if count >= len(images))
        flat, column = sinograms.reshape(len(images), -1), len(group) * ROWS
        # An odd number of columns keeps the layers out of each other's cache sets.
        widest = (max(self.size) + 2 * self.margin) | 1
        room = aligned(max(_CACHED // images.itemsize, widest * column), images.dtype)
        for number in range(4):
            own = starts[number * SHEARS :][: SHEARS + 1]
            if own[0] == own[-1]:
                continue
            by_columns, sign, rays = number > 1, -1 if number % 2 else 1, slice(own[0], own[-1])
            sweep = Sweep(self.table[rays], own - own[0], by_columns, sign, self.model, self.margin)
            columns = (self.size[1 - by_columns] + 2 * self.margin) | 1
            layers = len(room) // (columns * column)
            band = room[: layers * columns * column].reshape(layers, columns, len(group), ROWS)
            values = np.zeros((len(sweep.table), len(group)), images.dtype)
            _march(sweep, self.lengths[rays], back, images, flat, band, values, group)


@bare_kernel
def _march(
    sweep: Sweep,
    lengths: np.ndarray,
    back: bool,
    images: np.ndarray,
    sinograms: np.ndarray,
    room: np.ndarray,
    values: np.ndarray,
    group: tuple[int, ...],
) -> None:
    """Project `images` along the rays of a `sweep` or, if `back`, add the back projection to them.

    Args:
        lengths: The `length` of each of those rays.
        images: (slices, H, W).
        sinograms: (slices, rays), of which only the sweep's rays are read or written.
        room: Scratch for the thickest band, (layers, columns, len(group), ROWS).
        values: Zeros, (rays of the sweep, len(group)).
        group: A tuple with an entry for each slice that a band holds, so that Numba knows their
            number. It is no less than that of `images`.
    """
    table, starts, by_columns, sign, _, margin = sweep
    rows, shears = images.shape[2] if by_columns else images.shape[1], SHEARS
    while starts[shears - 1] == len(table):
        shears -= 1
    if back:
        for r in range(len(table)):
            for s in range(len(images)):
                values[r, s] = sinograms[s, _unsigned(table[r]["index"])] * lengths[r]

    for top in range(0, rows, len(room) * ROWS):
        band = room[: (rows - top + ROWS - 1) // ROWS]
        clear(band)
        if not back:
            exchange(images, band, top, margin, by_columns, back)
        for n in range(shears):
            shear = shears - 1 - n if back else n  # The transpose takes the steps in reverse.
            if n:
                reshear(band, margin, sign * (shear + 1 if back else shear - 1), sign * shear)
            _cross_band(sweep, shear, top, back, band, values, group)
        if back:
            exchange(images, band, top, margin, by_columns, back)

    if not back:
        for r in range(len(table)):
            for s in range(len(images)):
                sinograms[s, _unsigned(table[r]["index"])] = values[r, s] * lengths[r]


@leaf
def _cross_band(
    sweep: Sweep,
    shear: int,
    top: int,
    back: bool,
    band: np.ndarray,
    values: np.ndarray,
    group: tuple[int, ...],
) -> None:
    """Add to `values` the sums over a `band` along the rays of one `shear` of a `sweep`.

    If `back`, it instead spreads their `values` over the band, which starts at image row `top`.
    """
    shift, none = shifts(sweep.sign * shear, band), zero(band, WIDEST_LANES)
    for r in range(sweep.starts[shear], sweep.starts[shear + 1]):
        ray = sweep.table[_unsigned(r)]
        first = max(ray["first_row"] - top, 0) // ROWS
        last = min((ray["last_row"] - top + ROWS - 1) // ROWS, len(band))
        if first >= last:
            continue
        sums, layers = repeated(none, group), (first, last)
        if back:
            for s in range(len(group)):
                sums = tuple_setitem(sums, s, splat(values[_unsigned(r), s], none))
            _follow_ray(sweep, ray, shift, top, layers, band, sums, np.bool_(True))
        else:
            sums = _follow_ray(sweep, ray, shift, top, layers, band, sums, np.bool_(False))
            store(values, r * len(group), load(values, r * len(group), group) + totals(sums))


@leaf
def _follow_ray(
    sweep: Sweep,
    ray: np.void,
    shift: Any,
    top: int,
    layers: tuple[int, int],
    band: np.ndarray,
    sums: tuple[Any, ...],
    back: bool,
) -> tuple[Any, ...]:
    """Return `sums`, a vector for each slice, plus a `ray`'s weighted pixels in some `layers`.

    If `back`, it instead adds the weighted `sums` to those pixels. The `band` starts at image row
    `top`, and `shift` is the vector of its rows' shifts.
    """
    slope, taps, skew = ray["slope"], ray["taps"], ray["skew"]
    stride, lanes = len(sums) * ROWS, counting(band, WIDEST_LANES)
    # The right edge of a column lies this far from the ray, less the ray's place in the first row.
    edges, rows = shift - lanes * slope + 0.5, lanes + (top + layers[0] * ROWS)
    width, step = splat(ray["width"], lanes), splat(ray["step"], lanes)
    steepness = 1 / width if sweep.model == LINE else width
    # Each layer is prepared while the one before is summed, which hides a long chain of latencies.
    coming = _enter(ray, top, layers[0], band, sweep.margin, edges)
    next_profile = trapezoid(width + step * rows, slope)
    for layer in range(layers[0], layers[1]):
        (at, edge), before = coming, splat(-0.5, lanes)
        coming, last = (
            _enter(ray, top, layer + 1, band, sweep.margin, edges),
            at + (taps - 1) * stride,
        )
        if sweep.model == STRIP:
            profile, rows = next_profile, rows + ROWS
            next_profile = trapezoid(width + step * rows, slope)
            while at < last:
                covered = trapezoid_integral(edge, profile)
                sums = _apply(band, at, covered - before, sums, back)
                at, edge, before = at + stride, edge + 1, covered
            sums = _apply(band, at, 0.5 - before, sums, back)
        elif sweep.model == LINE:
            while at < last:
                covered = box_integral(edge, steepness)
                sums = _apply(band, at, covered - before, sums, back)
                at, edge, before = at + stride, edge + 1, covered
            sums = _apply(band, at, 0.5 - before, sums, back)
        else:
            centre, here, rows = edge - 0.5, width + step * rows, rows + ROWS
            while at <= last:
                sums = _apply(band, at, pixel_weight(centre, here, skew), sums, back)
                at, centre = at + stride, centre + 1
    return sums


@leaf
def _enter(
    ray: np.void, top: int, layer: int, band: np.ndarray, margin: int, edges: Any
) -> tuple[int, Any]:
    """Return the flat index of a `ray`'s first column in one `layer` of a `band`, and its edges.

    Those are the distances of that column's right edge from the ray, in each row. `edges` holds
    them for a column that the ray crosses in the first row.
    """
    # Positions count from a nearby column, so that float32 is as exact at any image size.
    crossing, columns = ray["offset"] + ray["slope"] * (top + layer * ROWS), band.shape[1]
    first = np.floor(crossing - ray["reach"]) + 1
    column = min(max(int(first) + margin, 0), columns - ray["taps"])
    return (layer * columns + column) * band.shape[2] * ROWS, edges + (first - crossing)


@leaf
def _apply(
    band: np.ndarray, at: int, weight: Any, sums: tuple[Any, ...], back: bool
) -> tuple[Any, ...]:
    """Return `sums` plus `weight` times each slice's vector in the column at the flat index `at`.

    If `back`, it instead adds `weight` times `sums` to that column, and returns them as they are.
    """
    for s in range(len(sums)):
        pixels = load(band, at + s * ROWS, WIDEST_LANES)
        if back:
            store(band, at + s * ROWS, pixels + weight * sums[s])
        else:
            sums = tuple_setitem(sums, s, sums[s] + weight * pixels)
    return sums
