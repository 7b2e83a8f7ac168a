"""The slice that the repairs work on, with the measures of it that they share.

A repair judges a flaw against the noise of each ray and against `peak`, the depth of the object's
shadow, so that its thresholds hold for any scale of the values.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctpddr.preprocess.filters import (
    NORMAL_MEDIAN_SIZE,
    SECOND_DIFFERENCE_VARIANCE,
    binned,
    median,
    running_median,
)
from ctpddr.preprocess.masks import filled

# All set by hand.
WIDEST_SPIKE = 5  # bins; a wider peak or dip belongs to the background
_PEAK_VIEWS, _PEAK_CELLS = 16, 128  # The depth is measured on about so coarse a copy.
_NOISE_RAYS = 2**12  # The noise is measured on about so many rays,
_NOISE_QUANTILES = (0.2, 0.4, 0.6, 0.8, 0.93)  # in classes of their depth that part here.
# The terms of `mirror_tolerance`.
_MIRROR_SLACK = 0.3  # bins, in any scan
_MIRROR_SIGMAS = 4  # standard errors of the centre; two, doubled by the mirroring
_UNSEEN_SWING = 0.6  # bins by which a stripe may move and still seem straight
_LEAST_SWING = 0.01  # keeps the tolerance finite for a very short arc


def shadow_depth(values: np.ndarray) -> float:
    """Return the top of a typical view of (views, bins), above zero or above a negative floor."""
    some = values[:: max(1, len(values) // _PEAK_VIEWS)]
    coarse = running_median(binned(some, max(1, some.shape[1] // _PEAK_CELLS)), 5)
    return float(median(coarse.max(axis=1) - np.minimum(coarse.min(axis=1), 0)))


@dataclass
class Sinogram:
    """One slice of line integrals, which the repairs change through `mask` and `subtract`.

    Attributes:
        values: (views, bins) in order of angle, interpolated where they are not `usable`.
        usable: (views, bins), False for the rays that are masked.
        angles: Ascending radians.
        center: The bin of the rotation axis, or None while that is unknown.
        center_error: The standard error of `center`, in bins.
        lacks_air: Whether the scan's other slices lack air at the detector's edges, if known.
        stray_views: Marks the views that are blank or out of place, if other rows have shown that.
    """

    values: np.ndarray
    usable: np.ndarray
    angles: np.ndarray
    center: float | None = None
    center_error: float = 0.0
    lacks_air: bool | None = None
    stray_views: np.ndarray | None = None

    def mask(self, rays: np.ndarray) -> None:
        """Make the marked rays unusable, and interpolate across them. `rays` is broadcast."""
        if (rays & self.usable).any():
            self.usable = self.usable & ~rays
            self._set_values(self.values)

    def subtract(self, offsets: np.ndarray) -> None:
        """Subtract `offsets`, which are broadcast, from the line integrals: a change of gain."""
        self._set_values(self.values - offsets.astype(self.values.dtype))

    @cached_property
    def seen(self) -> np.ndarray:
        """Whether each view has a usable ray."""
        return np.asarray(self.usable.any(axis=1))

    @cached_property
    def peak(self) -> float:
        """The `shadow_depth` of the values."""
        return shadow_depth(self.values)

    @cached_property
    def background(self) -> np.ndarray:
        """The values without their narrow peaks and dips, by a median filter along each view."""
        return running_median(self.values, 2 * WIDEST_SPIKE + 1)

    @cached_property
    def height(self) -> np.ndarray:
        """The values less their `background`."""
        return self.values - self.background

    def noise_at(self, background: np.ndarray) -> np.ndarray:
        """Return the standard deviation of rays with these values of `background`.

        It grows with them, since fewer photons get through.
        """
        return np.asarray(np.interp(background, *self._noise_curve))

    def beyond_noise(self, sizes: np.ndarray, sigmas: float, floor: float = 0.0) -> np.ndarray:
        """Mark the `sizes`, (views, bins), that exceed `floor` and `sigmas` times their noise."""
        marked = np.ascontiguousarray(sizes > max(floor, sigmas * self._noise_curve[1][0]))
        rays = np.divmod(np.flatnonzero(marked), marked.shape[1])  # Few pass the least noise.
        marked[rays] = sizes[rays] > sigmas * self.noise_at(self.background[rays])
        return marked

    def in_seen_views(self, rays: np.ndarray) -> np.ndarray:
        """Return the rows of (views, bins) that belong to `seen` views. It may be no copy."""
        return rays if self.seen.all() else rays[self.seen]

    @cached_property
    def _noise_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """A few rising levels of the background, and the standard deviation of a ray at each."""
        some = slice(None, None, max(1, self.values.size // _NOISE_RAYS))
        rows, levels = self.values[some], self.background[some, 2:-2].ravel()
        # A wide stencil also sees noise that the detector has blurred.
        sizes = np.abs(rows[:, :-4] - 2 * rows[:, 2:-2] + rows[:, 4:]).ravel()
        sizes = sizes / (NORMAL_MEDIAN_SIZE * SECOND_DIFFERENCE_VARIANCE**0.5)
        order = np.argsort(levels)
        cuts = (len(order) * np.array(_NOISE_QUANTILES)).astype(int)
        groups = [group for group in np.split(order, cuts) if len(group)]
        spreads = np.maximum.accumulate([median(sizes[group]) for group in groups])
        return levels[[group[len(group) // 2] for group in groups]], spreads

    @cached_property
    def mirror_tolerance(self) -> float:
        """By how many bins the two straight stripes of a tube may miss being mirror images.

        The tolerance grows with the error of the centre. It also grows as the arc shortens, since
        the shadow of a tube that is off the axis then hardly moves.
        """
        swing = 1 - np.cos(min(np.ptp(self.angles), np.pi) / 2)  # for each bin off the axis
        unseen_offset = _UNSEEN_SWING * (1 / max(swing, _LEAST_SWING) - 1)
        return float(_MIRROR_SLACK + _MIRROR_SIGMAS * self.center_error + unseen_offset)

    def _set_values(self, values: np.ndarray) -> None:
        """Store `values` with the masked rays interpolated, and forget the cached measures."""
        self.values = filled(values, self.usable)
        for name in "seen", "peak", "background", "height", "_noise_curve":
            vars(self).pop(name, None)
