"""Correct bins whose gain has changed since the flats. Each draws a stripe, and then a ring.

A stripe is a bin that stands above or below its neighbours by the same amount in nearly all of the
scan's `profiles`. A pin or a tube on the axis draws straight stripes too, but in mirror pairs about
the axis. One that is slightly off the axis draws stripes that move. Both are left alone. Wider
stripes are found in `bands.py`, and a small error in every bin in `ripple.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ctpddr.preprocess.filters import (
    NORMAL_MEDIAN_SIZE,
    median,
    running_max,
    running_median,
    sample,
)
from ctpddr.preprocess.repair.bands import band_offsets
from ctpddr.preprocess.repair.profiles import FEWEST_VIEWS, LEAST_OFFSET, profiles_of, spread_of
from ctpddr.preprocess.repair.ripple import ripple_of, ripple_offsets
from ctpddr.preprocess.repair.sinogram import Sinogram

# All set by hand. They must leave the scans of scripts/benchmarks/sound_scans.py untouched.
_ROUNDS = 3  # of the search, since a stripe can hide its neighbour or its mirror image
_LEAST_RIPPLE = 0.0015  # of the shadow's depth
_RIPPLE_OVER_NOISE = 0.45  # of the noise of the quietest ray
_BAND_RIPPLES, _STRIPE_RIPPLES = 5, 3.5  # times the ripple, that a band and a stripe must exceed

# The quick test. A fourth difference shows a lone stripe six times over, and a cubic not at all.
_KINK_SIGMAS = 4.5  # standard errors
_LEAST_KINK = 4  # times the faintest stripe

# Suspects.
_WINDOW = 9  # bins in the baseline's median, which so ignores stripes of up to four
_SPREAD_WINDOW = 15  # bins over which the spread among the profiles is pooled
_SIGMAS = 5.0  # standard errors
_SIDE_LOBE = 0.25  # of a neighbour's excess; less may be a side effect of that one
_MOST_SUSPECTS = 0.5  # of the bins
_CUBIC_SPAN = 8  # bins; neighbours that lie farther apart are joined by a line

# A suspect is kept if all of these hold.
_OVER_RISE = 0.15  # Its offset exceeds this share of the baseline's rise, which is rough at edges.
_AGREEMENT = 0.3  # The first measure of the offset reached this share of the second.
_SHOWN, _SHOWN_IN = 0.5, 0.8  # This share of the offset shows in this share of the profiles.
_LEFT_SPREAD, _LEFT_SIGMAS = 0.2, 2  # What is left varies by less than this share and these errors.

# Telling a stripe from a pin or a tube.
_FAINT_MOVE, _MOST_FAINT_MOVE = 15, 4.0  # bins it may move unseen: times error / offset; at most
_NEAR_AXIS = 3  # bins, beyond the tolerance
_MIRROR_REACH = 1.5  # bins around the mirror image, beyond the tolerance
_MIRROR_BEND = 0.5  # of the offset; a larger second difference there may be a tube's other wall
_MIRROR_OFFSET = 0.3  # of the offset; near the axis, a larger one there is a pin's other side
_MIRROR_SAMPLES = 21  # places that are tried for it
_DEEPEST_HOLE = 8  # bins of the material on the axis; no narrow hole takes away more
_STILL_SPREAD = 0.08  # of the offset, within which the bins around a stripe stand still
_LEFT_BEND = 0.2  # of the offset; a doubtful stripe must leave smaller second differences,
_DOUBTFUL_TIMES = 2  # and be so many times as high as a suspect must be.


def level_stripes(sinogram: Sinogram) -> int:
    """Subtract the offsets of stripes, bands and ripple, and return the number of bins changed.

    Nothing is done while the centre is unknown, since a pin or a tube on the axis could then not
    be recognised.
    """
    if sinogram.center is None or sinogram.seen.sum() < FEWEST_VIEWS:
        return 0
    profiles = profiles_of(sinogram.in_seen_views(sinogram.values))
    if not _any_lasting_kink(profiles, LEAST_OFFSET * sinogram.peak):  # This spares most work.
        return 0
    ripple = ripple_of(profiles, sinogram.center)
    quietest = sinogram.noise_at(sinogram.background.min())
    if ripple < max(_LEAST_RIPPLE * sinogram.peak, _RIPPLE_OVER_NOISE * float(quietest)):
        ripple = 0.0
    offsets = band_offsets(profiles, _BAND_RIPPLES * ripple, sinogram)
    for _ in range(_ROUNDS):
        found = _stripe_offsets(profiles - offsets, _STRIPE_RIPPLES * ripple, sinogram)
        offsets += found
        if not found.any():
            break
    if ripple:
        offsets += ripple_offsets(profiles - offsets, ripple)
    if offsets.any():
        sinogram.subtract(offsets)
    return int(np.count_nonzero(offsets))


def _any_lasting_kink(profiles: np.ndarray, least: float) -> bool:
    """Whether some bin has a kink all through the scan, as from a stripe of height `least`."""
    kinks = np.diff(profiles, 4)
    lasting = median(kinks, axis=0)
    spread = median(np.abs(kinks - lasting), axis=0) / NORMAL_MEDIAN_SIZE
    noise = _KINK_SIGMAS * np.maximum(spread, median(spread)) / len(kinks) ** 0.5
    return bool((np.abs(lasting) > np.maximum(noise, _LEAST_KINK * least)).any())


def _stripe_offsets(profiles: np.ndarray, floor: float, sinogram: Sinogram) -> np.ndarray:
    """Return each bin's offset if it lies in a narrow stripe higher than `floor`, and else 0."""
    excess, rise = _above_baseline(profiles)
    rough, spread = median(excess, axis=0), spread_of(excess)
    error = np.maximum(running_median(spread, _SPREAD_WINDOW), median(spread))
    floor = max(floor, LEAST_OFFSET * sinogram.peak)
    least = np.maximum(_SIGMAS * error / len(excess) ** 0.5, floor)
    found = np.abs(rough) > np.maximum(least, _SIDE_LOBE * running_max(np.abs(rough), 1))
    if not found.any() or found.mean() > _MOST_SUSPECTS:
        return np.zeros(len(found))

    excess = _above_neighbours(profiles, found)
    offset = median(excess, axis=0)
    size, sign = np.abs(offset), np.sign(offset)
    suspects = _Suspects(profiles, offset, error, _above_baseline(profiles - offset)[0])
    found &= size > np.maximum(least, _OVER_RISE * rise)
    found &= rough * sign > _AGREEMENT * size
    found &= np.mean(excess * sign > _SHOWN * size, axis=0) > _SHOWN_IN
    left_spread = running_max(spread_of(suspects.remainder), 1)
    found &= left_spread < _LEFT_SPREAD * size + _LEFT_SIGMAS * error

    causes = {k: suspects.cause(k, sinogram) for k in np.flatnonzero(found).tolist()}
    found[[k for k, cause in causes.items() if cause != "gain"]] = False
    certain = np.where(found, offset, 0.0)
    for k, cause in causes.items():
        if cause == "doubtful" and size[k] > _DOUBTFUL_TIMES * least[k]:
            found[k] = suspects.leaves_no_bend(k, certain)
    return np.where(found, offset, 0.0)


@dataclass(frozen=True)
class _Suspects:
    """The bins that look like stripes, with the tests that tell them from a pin or a tube.

    Attributes:
        profiles: (groups, bins).
        offset: How far each suspect bin stands above its neighbours; 0 for the other bins.
        error: Each bin's standard deviation among the profiles.
        remainder: (groups, bins), the fine detail that is left once the offsets are subtracted.
    """

    profiles: np.ndarray
    offset: np.ndarray
    error: np.ndarray
    remainder: np.ndarray

    def cause(self, k: int, sinogram: Sinogram) -> Literal["gain", "object", "doubtful"]:
        """Return what drew the stripe in bin k, going by its mirror image about the axis."""
        assert sinogram.center is not None
        size, mirrored = abs(self.offset[k]), 2 * sinogram.center - k
        unseen_move = min(_MOST_FAINT_MOVE, _FAINT_MOVE * self.error[k] / size)
        tolerance = sinogram.mirror_tolerance + unseen_move
        if abs(k - sinogram.center) > _NEAR_AXIS + tolerance:
            opposite = np.abs(np.arange(len(self.offset)) - mirrored) <= tolerance + _MIRROR_REACH
            paired = self.bends[opposite].max(initial=0) > _MIRROR_BEND * size
            return "doubtful" if paired else "gain"
        density = _density_at(k, (self.profiles - self.offset).mean(axis=0))
        if self.offset[k] < -_DEEPEST_HOLE * density:
            return "doubtful"
        around = mirrored + np.linspace(-tolerance, tolerance, _MIRROR_SAMPLES)
        paired = (sample(self.offset, around) / self.offset[k]).max() > _MIRROR_OFFSET
        return "doubtful" if self.stands_still(k) and not paired else "object"

    @cached_property
    def bends(self) -> np.ndarray:
        """The size of each bin's lasting second difference, before any offset is subtracted."""
        return _lasting_bends(self.profiles)

    def stands_still(self, k: int) -> bool:
        """Whether the fine detail around bin k stays the same through the scan."""
        change = self.remainder[:, max(k - 2, 0) : k + 3].std(axis=0).max()
        return bool(change < _STILL_SPREAD * abs(self.offset[k]) + _LEFT_SIGMAS * self.error[k])

    def leaves_no_bend(self, k: int, certain: np.ndarray) -> bool:
        """Whether the profiles are smooth around bin k without its offset and the `certain` ones.

        The rim of a pin or a tube would leave a bend.
        """
        offsets = np.where(np.arange(len(certain)) == k, self.offset, certain)
        bends = _lasting_bends(self.profiles - offsets)[max(k - 2, 0) : k + 3]
        return bool(bends.max() < _LEFT_BEND * abs(self.offset[k]))


def _above_baseline(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the profiles less a baseline that follows slopes and edges but not stripes.

    The second result is, for each bin, by how much the mean baseline changes over four bins.
    """
    slope = running_median(np.diff(profiles, prepend=profiles[:, :1]), _WINDOW)
    level = profiles - np.cumsum(slope, axis=1)
    excess = level - running_median(level, _WINDOW)
    baseline = np.pad((profiles - excess).mean(axis=0), 2, mode="edge")
    return excess, np.abs(baseline[4:] - baseline[:-4])


def _above_neighbours(profiles: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Return how far each suspect bin lies above a curve through the nearest other bins.

    The result is (groups, bins), with zeros in the bins that `suspects` does not mark.
    """
    excess, others = np.zeros(profiles.shape), np.flatnonzero(~suspects)
    for k in np.flatnonzero(suspects):
        at = np.searchsorted(others, k)
        near = others[max(at - 2, 0) : at + 2]
        degree = 3 if len(near) == 4 and np.ptp(near) < _CUBIC_SPAN else 1
        weights = np.linalg.pinv(np.vander(near - k, degree + 1))[-1]
        excess[:, k] = profiles[:, k] - profiles[:, near] @ weights
    return excess


def _lasting_bends(profiles: np.ndarray) -> np.ndarray:
    """Return the size of each bin's second difference, as far as it lasts through the scan."""
    return np.pad(np.abs(median(np.diff(profiles, 2), axis=0)), 1)


def _density_at(k: int, profile: np.ndarray) -> float:
    """Estimate the attenuation of one bin's length of material on the axis, which is at bin k.

    This is the inverse Abel transform of the mean view `profile` at radius 0. The result is at
    least that of a uniform object as wide as the detector.
    """
    distances = np.abs(np.arange(len(profile)) - k)
    falls = np.sum((profile[k] - profile) / np.maximum(distances, 1) ** 2)
    return max(float(falls) / (2 * np.pi), float(profile[k]) / len(profile))
