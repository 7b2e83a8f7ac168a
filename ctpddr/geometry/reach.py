"""Which detector rows see which slices of a volume."""

import math

import numpy as np

from ctpddr.geometry.base import Geometry


def slice_on_axis(geometry: Geometry) -> np.ndarray:
    """For each row, the fractional slice in which its rays cross the axis."""
    return _slices_at(geometry, np.arange(geometry.sinogram_shape[0]), 0.0)


def row_of(geometry: Geometry, slices: range) -> np.ndarray:
    """For each slice, the row whose rays cross the axis nearest to it."""
    levels = slice_on_axis(geometry)
    return np.rint(np.interp(slices, levels, np.arange(len(levels)))).astype(int)


def rows_seeing(geometry: Geometry, slices: range) -> range:
    """All rows with a ray through these slices, and at least one."""
    low, high = _extents(geometry, _corner(geometry))
    (rows,) = np.nonzero((high > slices.start - 0.5) & (low < slices.stop - 0.5))
    rows = rows if len(rows) else row_of(geometry, slices)
    return range(rows[0], rows[-1] + 1)


def slices_seen(geometry: Geometry, rows: range, radius: float | None = None) -> range:
    """The slices, also past the ends, that these rows cross within `radius` of the axis."""
    low, high = _extents(geometry, _corner(geometry) if radius is None else radius)
    return range(math.floor(low[rows[0]] + 0.5), math.ceil(high[rows[-1]] + 0.5))


def overlap(one: range, other: range) -> range:
    """What two ranges share."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def hull(one: range, other: range) -> range:
    """The shortest range that holds both."""
    return range(min(one.start, other.start), max(one.stop, other.stop))


def _corner(geometry: Geometry) -> float:
    return math.hypot(*geometry.size[1:]) * geometry.pixel_size / 2


def _extents(geometry: Geometry, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest fractional slice of each row's rays."""
    edges = np.arange(geometry.sinogram_shape[0] + 1) - 0.5
    ends = [_slices_at(geometry, edges, side * radius) for side in (-1, 1)]
    return np.min(ends, axis=0)[:-1] + 1e-6, np.max(ends, axis=0)[1:] - 1e-6


def _slices_at(geometry: Geometry, rows: np.ndarray, past_axis: float) -> np.ndarray:
    level, slope = geometry.elevations(rows, np.array([geometry.center]))
    return (level + slope * past_axis)[:, 0] / geometry.pixel_size + geometry.center_slice
