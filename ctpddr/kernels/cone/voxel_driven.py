"""The inner loop of the voxel-driven cone-beam model, over tiles, views and columns of voxels.

Each column of voxels falls between two detector columns. It is interpolated linearly between those
two, and `axial` resamples it between slices and rows. Each view is one link of that column.
"""

from typing import Any, NamedTuple

import numpy as np

from ctpddr.kernels.cone.axial import (
    LINK_LANES,
    LINKS,
    Axis,
    Links,
    gather,
    plan,
    scatter,
    stage,
)
from ctpddr.kernels.runtime.jit import kernel, leaf
from ctpddr.kernels.runtime.simd import counting, load, store
from ctpddr.kernels.runtime.vector_math import absolute, clamped, floored, largest, most, narrowed

_PAIR = (0, 0)


class Scan(NamedTuple):
    """The constants of a cone beam that the loop reads.

    Attributes:
        detector: As in `Rays`.
        aspect, center_slice, center_rows: As in `ConeRays`.
        width: The width of a slice.
        side: The side of a square tile, and so the number of rows in a band.
    """

    detector: np.ndarray
    aspect: float
    center_slice: float
    center_rows: np.ndarray
    width: int
    side: int


@kernel
def visit(
    scan: Scan,
    axis: Axis,
    links: Links,
    columns: np.ndarray,
    detector_columns: np.ndarray,
    views: tuple[int, int],
    band: tuple[int, int],
    back: bool,
) -> None:
    """Add the projection of the voxel `columns` of a `band` of the slices' rows to some `views`.

    If `back`, it adds the transpose to `columns`. `views` and `band` are ranges, and `links` is
    scratch. Each view of `detector_columns` ends in a spare column, which lies beyond the detector.
    """
    numbers = np.empty((7, LINKS))
    for left in range(0, scan.width, scan.side):
        for first in range(views[0], views[1], LINKS):
            some = first, min(first + LINKS, views[1])
            for link in range(LINKS):
                view = min(first + link, some[1] - 1)
                for n in range(6):
                    numbers[n, link] = scan.detector[view, n // 3, n % 3]
                numbers[6, link] = scan.center_rows[view]
            tile = band, (left, min(left + scan.side, scan.width))
            _cross_tile(scan, axis, links, numbers, columns, detector_columns, some, tile, back)


@leaf
def _cross_tile(
    scan: Scan,
    axis: Axis,
    links: Links,
    numbers: np.ndarray,
    columns: np.ndarray,
    detector_columns: np.ndarray,
    views: tuple[int, int],
    tile: tuple[tuple[int, int], tuple[int, int]],
    back: bool,
) -> None:
    """Add the projection of a `tile` of voxel `columns` to a range of at most LINKS `views`.

    If `back`, the transpose is added to the tile, which is a range of rows and one of columns.
    `numbers`, (7, LINKS), holds each view's `Scan.detector` and then its centre row.
    """
    (top, bottom), (left, right) = tile
    pitch, some, boxes = detector_columns.shape[1], (0, views[1] - views[0]), np.bool_(False)
    for i in range(top, bottom):
        for j in range(left, right):
            magnification = 1 / _linear(numbers, 3, i, j)
            position = _linear(numbers, 0, i, j) * magnification
            k, stretch = clamped(floored(position), 0, pitch - 2), magnification * (1 / scan.aspect)
            gain = magnification * stretch
            near, far = most(1 - absolute(position - k), 0), most(1 - absolute(position - k - 1), 0)
            if largest(near) == 0:
                continue
            starts = (counting(numbers, LINK_LANES) + views[0]) * pitch + k
            store(links.starts, 0, narrowed(starts, links.starts))
            store(links.weights, 0, narrowed(gain * near, links.weights))
            store(links.weights, LINKS, narrowed(gain * far, links.weights))
            origin = load(numbers, 6 * LINKS, LINK_LANES) - stretch * scan.center_slice
            driver = ((i - top) * columns.shape[1] + j) * columns.shape[2]
            if not back:
                stage(links, axis, columns, driver)
            taps = plan(links, axis, origin, stretch, boxes, back)
            if back:
                gather(
                    links, axis, columns, driver, detector_columns, some, np.intp(0), _PAIR, taps
                )
            else:
                scatter(links, axis, detector_columns, some, np.intp(0), _PAIR, taps, boxes)


@leaf
def _linear(numbers: np.ndarray, row: int, i: int, j: int) -> Any:
    """Return the vector a + b `i` + c `j`, where a, b and c are `numbers` from this `row` on."""
    at = row * LINKS
    constant, per_row = load(numbers, at, LINK_LANES), load(numbers, at + LINKS, LINK_LANES)
    return constant + per_row * i + load(numbers, at + 2 * LINKS, LINK_LANES) * j
