"""The geometry of a scan: its rotation centre, the image asked for, and the grid to solve on."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ctpddr.errors import InputError
from ctpddr.geometry import FanBeam, Geometry, ParallelBeam
from ctpddr.limits import MAX_SIZE
from ctpddr.preprocess.center import find_center, is_truncated, sees_object

Images = TypeVar("Images", bound=Any)

_CLOSE = 0.1  # bins; a smaller shift of the axis cannot be seen
_WIDER = 1.5  # the padded grid over the field of view, for an object that overflows it


@dataclass(frozen=True)
class Grids:
    """Where to reconstruct.

    Attributes:
        geometry: The image asked for.
        padded: The grid to solve on. It holds the whole object, and is often just `geometry`.
        decisions: Sentences on the centre and the padding.
    """

    geometry: Geometry
    padded: Geometry
    decisions: tuple[str, ...]

    def crop(self, images: Images) -> Images:
        """Cut (..., *padded.size) down to (..., *geometry.size)."""
        side = self.geometry.size[0]
        margin = (self.padded.size[0] - side) // 2
        return images[..., margin : margin + side, margin : margin + side]


def base_geometry(
    angles: np.ndarray, bins: int | None, lengths: dict[str, float], size: int | None
) -> Geometry:
    """A fan beam if the source's distances are among the `lengths`, and else a parallel beam.

    By default a pixel is a bin at the axis, and the image is as wide as the detector. For a
    simulation, which has no `bins`, the detector is fitted to the image instead.
    """
    distances = {name: value for name, value in lengths.items() if name.startswith("source")}
    if len(distances) == 1:
        raise InputError("a fan beam needs both --source-to-axis and --source-to-detector")
    beam: Any = FanBeam if distances else ParallelBeam
    point = beam(1, angles, 1, lengths.get("bin_width", 1.0), 1e-300, **distances)
    if bins is None and "bin_width" not in lengths:
        point = point.replace(bin_width=lengths.get("pixel_size", 1.0) * point.magnification)
    at_axis = point.bin_width / point.magnification
    pixel = point.replace(pixel_size=lengths.get("pixel_size", at_axis)).pixel_size
    across = (bins or 1) * at_axis / pixel
    if size is None and across > MAX_SIZE:
        raise InputError(
            f"pixels of {pixel:g} make the image {across:.3g} wide; "
            "give --pixel-size in the unit of --bin-width"
        )
    size = size or max(1, math.ceil(across - 1e-6))
    return point.replace(size=size, bins=bins, pixel_size=pixel, center=None)


def choose_center(
    geometry: Geometry, sinograms: np.ndarray, measured: bool, notes: list[str]
) -> float:
    """Find the axis. The detector's middle is kept unless the data speaks against it.

    Raw counts are `measured`, and seldom centred. Line integrals are often simulated or aligned
    already, so they must speak more clearly.
    """
    center, error = find_center(sinograms, geometry.angles, geometry.focal_length)
    middle = (geometry.bins - 1) / 2
    if not error < max(1.0, geometry.bins / 64):
        finding = "the data cannot tell where it is, so check the image"
    elif abs(center - middle) < max(_CLOSE, (1 if measured else 4) * error):
        remark = ", so check the image" if abs(center - middle) > 1 else ""
        finding = f"the data gives {center:.1f} +/- {max(error, _CLOSE):.1f}{remark}"
    else:
        remark = f", uncertain by {error:.1f} bins" if error > 0.5 else ""
        notes.append(f"Found the rotation centre at bin {center:.2f}{remark} (--center overrides).")
        return round(center, 2)
    notes.append(
        f"Kept the rotation centre at the detector's middle, bin {middle:g}: {finding} "
        "(--center overrides)."
    )
    return middle


def padded_grid(
    geometry: Geometry, sinograms: np.ndarray, complete: bool, pad: bool | None, notes: list[str]
) -> Geometry:
    """Return a grid that holds the object. `complete` says that `sinograms` are all the slices."""
    side = geometry.size[0]
    per_bin = geometry.bin_width / geometry.magnification / geometry.pixel_size
    offsets = np.abs(np.arange(geometry.bins) - geometry.center)
    reach = 2 * (offsets.max() + 0.5) * per_bin

    def seen_outside(width: float) -> bool:
        return sees_object(sinograms, np.flatnonzero(2 * offsets * per_bin > width))

    detector = geometry.bins * per_bin
    if pad is False:
        return geometry
    if pad or is_truncated(sinograms):
        reason = "--pad asks for it" if pad else "the data is not zero at the detector's edge"
        needed = _WIDER * reach
    elif seen_outside(max(side, detector)):
        needed, reason = reach, "the object reaches outside the image"
    elif not complete or seen_outside(side):
        needed, reason = detector, "the object may reach outside the image"
    else:
        return geometry
    needed = min(needed, geometry.widest_image)
    margin = math.ceil((needed - side) / 2 - 1e-6)
    if margin <= 0:
        return geometry
    side += 2 * margin
    if side > 2 * MAX_SIZE:
        raise InputError(
            f"a grid that holds the object is {side} pixels wide; check --center and "
            "--pixel-size, or say --no-pad"
        )
    notes.append(
        f"Solving on {side} x {side} pixels, then cropping: {reason} (--no-pad overrides)."
    )
    return geometry.replace(size=side)
