"""A geometry in the terms that other libraries take. All lengths are in pixels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ctpddr.geometry import ByGeometry, FanBeam, Geometry, ParallelBeam


def axis_shift(geometry: Geometry) -> float:
    """The bins from where the axis falls to the middle of the detector."""
    return (geometry.bins - 1) / 2 - geometry.center


def fan_distances(geometry: Geometry) -> tuple[float, float] | None:
    """From the axis to the source and to the detector, or None for parallel rays."""
    return _DISTANCES.of(geometry)(geometry)


def _fan_distances(geometry: FanBeam) -> tuple[float, float]:
    source, p = geometry.source_to_axis, geometry.pixel_size
    return source / p, (geometry.source_to_detector - source) / p


_DISTANCES: ByGeometry[Callable[[Any], Any]] = ByGeometry("layout in another library")
_DISTANCES.update({ParallelBeam: lambda _: None, FanBeam: _fan_distances})


def vectors(geometry: Geometry) -> NDArray[np.float64]:
    """The source (or ray direction), the detector's middle, and its steps along a row and a column.

    The shape is (4, views, 3). A vector is (x, y, z), where y grows with the row index, as in
    ASTRA's 3D code, and z with the slice. A detector row is as tall as the shadow of one slice.
    """
    cos, sin, zero = np.cos(geometry.angles), np.sin(geometry.angles), np.zeros(geometry.views)
    source = np.stack([sin, cos, zero], axis=1)
    along = np.stack([cos, -sin, zero], axis=1) * (geometry.bin_width / geometry.pixel_size)
    middle = axis_shift(geometry) * along
    if fan := fan_distances(geometry):
        to_source, to_detector = fan
        source, middle = to_source * source, middle - to_detector * source
    up = np.stack([zero, zero, zero + geometry.magnification], axis=1)
    return np.stack([source, middle, along, up])


class CentredDetector:
    """Stands in for an off-centre detector where a library has none.

    `geometry` has a wider detector with the axis in its middle, from which `crop` takes the real
    bins. That is exact where the centre is a multiple of half a bin. Elsewhere it interpolates
    linearly, over at most a quarter of a bin. `spread` is the exact transpose of `crop`.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._bins = geometry.bins
        shift = axis_shift(geometry)
        exact = (2 * shift).is_integer()
        spare = round(2 * abs(shift)) + (0 if exact else 2)
        self.geometry = geometry.replace(bins=geometry.bins + spare, center=None)
        start = spare / 2 + shift
        first = math.floor(start)
        share = start - first
        self._taps = [(first, 1.0)] if exact else [(first, 1 - share), (first + 1, share)]

    def crop(self, wide: Tensor) -> Tensor:
        return torch.stack([w * wide[..., k : k + self._bins] for k, w in self._taps]).sum(0)

    def spread(self, narrow: Tensor) -> Tensor:
        spare = self.geometry.bins - self._bins
        return torch.stack([w * pad(narrow, (k, spare - k)) for k, w in self._taps]).sum(0)
