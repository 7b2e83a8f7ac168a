"""Work out which detector rows see which slices of a volume, as slabs and padding need.

A ray climbs in a straight line, so the slices that a row crosses lie between its heights where it
enters and leaves the cylinder around the volume. The rays of the central bin stand for each row.
"""

import math

import numpy as np

from ctpddr.geometry.base import Geometry


def slice_on_axis(geometry: Geometry) -> np.ndarray:
    """Return, for each detector row, the fractional slice in which its rays cross the axis."""
    return _slices_at(geometry, np.arange(geometry.sinogram_shape[0]), 0.0)


def row_of(geometry: Geometry, slices: range) -> np.ndarray:
    """Return, for each of `slices`, the detector row whose rays cross the axis nearest to it."""
    levels = slice_on_axis(geometry)
    return np.rint(np.interp(slices, levels, np.arange(len(levels)))).astype(int)


def rows_seeing(geometry: Geometry, slices: range) -> range:
    """Return the detector rows with a ray through `slices`, or the nearest if there are none."""
    low, high = _extents(geometry, _corner(geometry))
    (rows,) = np.nonzero((high > slices.start - 0.5) & (low < slices.stop - 0.5))
    rows = rows if len(rows) else row_of(geometry, slices)
    return range(rows[0], rows[-1] + 1)


def slices_seen(geometry: Geometry, rows: range, radius: float | None = None) -> range:
    """Return the slices that detector `rows` cross within the distance `radius` of the axis.

    The range may reach past the volume's ends. By default the radius takes in the grid's corners.
    """
    low, high = _extents(geometry, _corner(geometry) if radius is None else radius)
    return range(math.floor(low[rows[0]] + 0.5), math.ceil(high[rows[-1]] + 0.5))


def rows_a_slice(geometry: Geometry) -> float:
    """Return how many detector rows see one slice at the axis, as a fraction."""
    return 1 / float(np.ptp(_slices_at(geometry, np.arange(2), 0.0)))


def well_seen(geometry: Geometry) -> range:
    """Return the slices that every view sees in the inner half of their width.

    Fewer rays see the others, so the prior decides them more than the data. The range may be empty.
    """
    rows, radius = geometry.sinogram_shape[0], min(geometry.size[1:]) * geometry.pixel_size / 4
    edges = [_slices_at(geometry, np.array([-0.5, rows - 0.5]), side * radius) for side in (-1, 1)]
    low, high = np.max(edges, axis=0)[0], np.min(edges, axis=0)[1]
    seen = range(math.ceil(low + 0.5 - 1e-6), math.floor(high + 0.5 + 1e-6))
    return overlap(seen, range(geometry.size[0]))


def overlap(one: range, other: range) -> range:
    """Return the intersection of two ranges."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def hull(one: range, other: range) -> range:
    """Return the shortest range that holds both ranges."""
    return range(min(one.start, other.start), max(one.stop, other.stop))


def _corner(geometry: Geometry) -> float:
    """Return the distance from the axis to a corner of a slice, in the unit of length."""
    return math.hypot(*geometry.size[1:]) * geometry.pixel_size / 2


def _extents(geometry: Geometry, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest fractional slice that each row crosses within `radius`."""
    edges = np.arange(geometry.sinogram_shape[0] + 1) - 0.5
    ends = [_slices_at(geometry, edges, side * radius) for side in (-1, 1)]
    return np.min(ends, axis=0)[:-1] + 1e-6, np.max(ends, axis=0)[1:] - 1e-6


def _slices_at(geometry: Geometry, rows: np.ndarray, past_axis: float) -> np.ndarray:
    """Return the fractional slice of each row's central ray, `past_axis` beyond the axis."""
    level, slope = geometry.elevations(rows, np.array([geometry.center]))
    return (level + slope * past_axis)[:, 0] / geometry.pixel_size + geometry.center_slice
