"""The rays as records, and the footprints of `ctpddr.kernels.rays` with image rows in the lanes.

The footprints of `line`, `joseph` and `strip` are a pixel's share of a profile across the ray: a
box for the first two, and a trapezoid for the last. So a weight is the difference of the profile's
integrals up to the pixel's two edges, and the weights of a row add up to 1 whatever the rounding.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.rays import FLAT, Rays
from ctpddr.kernels.runtime.jit import leaf
from ctpddr.kernels.runtime.vector_math import absolute, clamped, least, most, with_sign

LINE, STRIP, PIXEL = range(3)
"""The kinds of footprint. LINE also serves `joseph`."""

_RAY = np.dtype(
    [(name, np.float64) for name in ("offset", "slope", "width", "step", "skew", "reach")]
    + [(name, np.int32) for name in ("index", "first_row", "last_row", "taps")]
)


def tabulate(rays: Rays) -> np.ndarray:
    """Return a flat array with one record for each ray.

    Besides fields of `rays`, a record has the ray's index in the sinogram, the range of rows in
    which it meets the image, how far its footprint reaches to each side, and the most pixels
    (`taps`) that it covers in one row. For `line` and `joseph`, `width` is that of the box.
    """
    rows = np.where(rays.by_columns, rays.size[1], rays.size[0])
    across = np.where(rays.by_columns, rays.size[0], rays.size[1])
    width = rays.width
    widest = np.maximum(width, width + rays.width_step * (rows - 1)).clip(min=0)
    if rays.model == "strip":
        reach = (widest + np.abs(rays.slope) + 1) / 2
    elif rays.model == "pixel":
        # w' is linear in the pixel's position, so it is also bounded by its value at the corners.
        corners = [
            width + rays.width_step * m + rays.width_skew * (n - rays.offset - rays.slope * m)
            for m in (0, rows - 1)
            for n in (0, across - 1)
        ]
        skew = np.abs(rays.width_skew)
        near = np.where(skew < 1, widest / np.maximum(1 - skew, FLAT), np.inf)
        reach = np.minimum(near, np.max(corners, axis=0))
    else:
        width = np.abs(rays.slope).clip(FLAT if rays.model == "line" else 1, 1)
        reach = (width + 1) / 2
    slope = np.where(rays.slope == 0, 1e-30, rays.slope)
    ends = [(edge - rays.offset) / slope for edge in (-reach, across - 1 + reach)]

    table = np.empty(rays.offset.shape, _RAY)
    table["offset"], table["slope"], table["reach"] = rays.offset, rays.slope, reach
    table["width"], table["step"], table["skew"] = width, rays.width_step, rays.width_skew
    table["index"] = np.arange(table.size).reshape(table.shape)
    table["first_row"] = np.ceil(np.minimum(*ends)).clip(0, rows)
    table["last_row"] = np.ceil(np.maximum(*ends)).clip(0, rows)
    table["taps"] = np.ceil(2 * reach).clip(min=1)
    return table.ravel()


@leaf
def box_integral(edge: Any, steepness: Any) -> Any:
    """Return the integral from 0 to `edge` of a centred box of area 1 and height `steepness`."""
    return clamped(edge * steepness, -0.5, 0.5)


@leaf
def trapezoid(width: Any, slope: float) -> tuple[Any, Any, Any, Any]:
    """Describe the profile of a strip of this `width` in each lane, for `trapezoid_integral`.

    The profile has the area 1, and is the convolution of boxes of lengths `width` and |`slope`|.

    Returns:
        Half the lengths of its base and of its top, its height, and half the slope of its flanks.
    """
    side, flank = most(width * 0.5, FLAT / 2), max(abs(slope), FLAT**2) / 2
    long, short = most(side, flank), least(side, flank)
    inverse = 0.25 / (long * short)
    return long + short, long - short, (short + short) * inverse, inverse * 0.5


@leaf
def trapezoid_integral(edge: Any, profile: tuple[Any, Any, Any, Any]) -> Any:
    """Return the integral from 0 to `edge` of the centred `profile` that `trapezoid` describes."""
    base, top, height, bend = profile
    within = least(absolute(edge), base)
    sloping = most(within - top, 0)
    return with_sign(within * height - sloping * sloping * bend, edge)


@leaf
def pixel_weight(distance: Any, width: Any, skew: Any) -> Any:
    """Return the footprint of the model `pixel` at a `distance` from a ray of this `width`."""
    inverse = 1 / most(width + distance * skew, FLAT)
    return most(1 - absolute(distance) * inverse, 0) * inverse
