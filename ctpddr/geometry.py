"""Scan geometries: where the pixels, the rays and the detector bins lie.

Row 0 is the top: pixel (i, j) is centred on x = (j - (W-1)/2) p, y = ((H-1)/2 - i) p.
At angle t the detector runs along (cos t, sin t), and bin k lies at (k - center) bin_width.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctpddr.choices import count, number, positive
from ctpddr.errors import InputError


class Geometry:
    """What parallel and fan beams share. Instances are immutable, hashable and compare by value."""

    _arc: ClassVar[float]
    _arguments: ClassVar[tuple[str, ...]] = (
        "size", "angles", "bins", "bin_width", "pixel_size", "center",
    )  # fmt: skip

    size: tuple[int, int]
    angles: NDArray[np.float64]
    bins: int
    bin_width: float
    pixel_size: float
    center: float

    def __init__(
        self,
        size: int | tuple[int, int],
        angles: int | ArrayLike,
        bins: int | None = None,
        bin_width: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
    ) -> None:
        fields = vars(self)
        fields["size"] = _checked_size(size)
        fields["angles"] = _checked_angles(angles, self._arc)
        fields["bin_width"] = positive("bin_width", bin_width)
        fields["pixel_size"] = positive("pixel_size", pixel_size)
        shadow = self._shadow(max(self.size) * self.pixel_size)
        covering = max(1, math.ceil(shadow / self.bin_width - 1e-9))
        fields["bins"] = covering if bins is None else count("bins", bins)
        fields["center"] = (self.bins - 1) / 2 if center is None else number("center", center)

    @property
    def views(self) -> int:
        """The number of angles."""
        return len(self.angles)

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        """(views, bins)."""
        return self.views, self.bins

    @property
    def magnification(self) -> float:
        """How much larger an object on the axis appears on the detector."""
        return 1.0

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some constructor arguments changed."""
        return type(self)(**{name: getattr(self, name) for name in self._arguments} | changes)

    def _shadow(self, diameter: float) -> float:
        """The width on the detector of a centred disc."""
        return diameter

    def _key(self) -> tuple[Any, ...]:
        scalars = (getattr(self, name) for name in self._arguments if name != "angles")
        return (type(self), self.angles.tobytes(), *scalars)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a geometry cannot be changed; use geometry.replace({name}=...)")

    def __repr__(self) -> str:
        shown = {name: repr(getattr(self, name)) for name in self._arguments}
        shown["angles"] = f"<{self.views} views>"
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"


class ParallelBeam(Geometry):
    """Parallel rays: the ray at angle t through (x, y) meets the detector at x cos t + y sin t.

    Args:
        size: The image, as a side or as (H, W), in pixels.
        angles: Radians in any order, or a count of views spread over [0, pi).
        bins: Detector bins. By default, enough to cover the image's longer side.
        bin_width: The width of a bin, in any unit of length.
        pixel_size: The side of a pixel, in the same unit.
        center: The 0-based bin that the rotation axis falls on. By default (bins - 1) / 2.
    """

    _arc = math.pi


class FanBeam(Geometry):
    """Rays from a point source at source_to_axis (sin t, -cos t) to a flat detector.

    Args:
        size: The image, as a side or as (H, W), in pixels.
        angles: Radians in any order, or a count of views spread over [0, 2 pi).
        bins: Detector bins. By default, enough to see a disc as wide as the image's longer side.
        bin_width: The width of a bin on the detector, in any unit of length.
        pixel_size: The side of a pixel, in the same unit.
        center: The 0-based bin that the ray through the axis meets. By default (bins - 1) / 2.
        source_to_axis: The distance from the source to the rotation axis.
        source_to_detector: The distance from the source to the detector.
    """

    _arc = 2 * math.pi
    _arguments = (*Geometry._arguments, "source_to_axis", "source_to_detector")

    source_to_axis: float
    source_to_detector: float

    def __init__(
        self,
        size: int | tuple[int, int],
        angles: int | ArrayLike,
        bins: int | None = None,
        bin_width: float = 1.0,
        pixel_size: float = 1.0,
        center: float | None = None,
        *,
        source_to_axis: float,
        source_to_detector: float,
    ) -> None:
        vars(self)["source_to_axis"] = positive("source_to_axis", source_to_axis)
        vars(self)["source_to_detector"] = positive("source_to_detector", source_to_detector)
        if self.source_to_detector < self.source_to_axis:
            raise InputError(
                f"source_to_detector ({source_to_detector:g}) is less than source_to_axis "
                f"({source_to_axis:g}); measure it from the source, not from the axis"
            )
        corner = math.hypot(*_checked_size(size)) * positive("pixel_size", pixel_size) / 2
        if self.source_to_axis <= corner:
            raise InputError(
                f"the source ({source_to_axis:g} from the axis) passes through the image, whose "
                f"corners lie {corner:g} from it; give all lengths in one unit, or a smaller image"
            )
        super().__init__(size, angles, bins, bin_width, pixel_size, center)

    @property
    def magnification(self) -> float:
        """How much larger an object on the axis appears on the detector."""
        return self.source_to_detector / self.source_to_axis

    def _shadow(self, diameter: float) -> float:
        return 2 * self.source_to_detector * math.tan(math.asin(diameter / 2 / self.source_to_axis))


def _checked_size(size: Any) -> tuple[int, int]:
    sides = tuple(size) if np.ndim(size) == 1 else (size, size)
    if len(sides) != 2:
        raise InputError(f"size is {size!r}; give one side or (height, width)")
    return count("size", sides[0]), count("size", sides[1])


def _checked_angles(angles: Any, arc: float) -> NDArray[np.float64]:
    if hasattr(angles, "detach"):
        angles = angles.detach().cpu().tolist()
    if np.ndim(angles) == 0:
        views = count("angles (as a count of views)", angles)
        radians = np.linspace(0, arc, views, endpoint=False, dtype=np.float64)
    else:
        try:
            radians = np.array(angles, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("angles holds something other than numbers; give radians") from None
    if radians.ndim != 1 or radians.size == 0:
        raise InputError(f"angles has shape {radians.shape}; give one angle for each view")
    if not np.isfinite(radians).all():
        raise InputError("angles holds NaN or infinity; drop those views or give their angles")
    radians.flags.writeable = False
    return radians
