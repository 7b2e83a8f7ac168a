"""Bins whose gain has changed since the flats. Each draws a straight stripe, and then a ring.

A pin or a tube on the axis draws straight stripes too, but in mirror pairs about the axis. One that
is slightly off the axis draws stripes that move. Both are left alone.
"""

import numpy as np

from ctpddr.preprocess.filters import median, running_max, running_median, sample
from ctpddr.preprocess.repair.ripple import ripple_of, ripple_offsets, spread_of
from ctpddr.preprocess.repair.sinogram import Sinogram

_FEWEST_GROUPS, _MOST_GROUPS = 6, 18  # of views, in nearly all of which a stripe must show
_WINDOW, _SIGMAS = 9, 5.0
_LEAST, _LEAST_RIPPLE = 0.004, 0.0015  # of the shadow's depth


def level_stripes(sinogram: Sinogram) -> int:
    """Subtract from each such bin its constant excess over its neighbours."""
    seen = sinogram.seen
    if sinogram.center is None or seen.sum() < 2 * _FEWEST_GROUPS:
        return 0
    groups = np.array_split(
        sinogram.values[seen], np.clip(seen.sum() // 3, _FEWEST_GROUPS, _MOST_GROUPS)
    )
    profiles = np.stack([group.mean(axis=0) for group in groups])
    if not _any_lasting_kink(profiles, _LEAST * sinogram.peak):  # This spares most of the work.
        return 0
    ripple = ripple_of(profiles, sinogram.center)
    if ripple < max(_LEAST_RIPPLE * sinogram.peak, 0.45 * sinogram.noise.min()):
        ripple = 0.0
    offsets = _bands(profiles, 5 * ripple, sinogram)
    for _ in range(3):  # A stripe can hide its neighbour, or its mirror image.
        offsets += (found := _stripes(profiles - offsets, 3.5 * ripple, sinogram))
        if not found.any():
            break
    if ripple:
        offsets += ripple_offsets(profiles - offsets, ripple)
    if offsets.any():
        sinogram.subtract(offsets)
    return int(np.count_nonzero(offsets))


def _any_lasting_kink(profiles: np.ndarray, least: float) -> bool:
    kinks = np.diff(profiles, 4)  # A lone stripe shows six times over, and a curve not at all.
    lasting = median(kinks, axis=0)
    spread = median(np.abs(kinks - lasting), axis=0) / 0.6745
    noise = 4.5 * np.maximum(spread, median(spread)) / len(kinks) ** 0.5
    return bool((np.abs(lasting) > np.maximum(noise, 4 * least)).any())


def mirror_tolerance(sinogram: Sinogram) -> float:
    """By how many bins a real pair may miss being mirror images, and still seem to stand still."""
    swing = 1 - np.cos(min(np.ptp(sinogram.angles), np.pi) / 2)
    return float(0.3 + 4 * sinogram.center_error + 0.6 * (1 / max(swing, 0.01) - 1))


def _excess(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each bin above a baseline that follows slopes and edges but not stripes, and its rise."""
    slope = running_median(np.diff(profiles, prepend=profiles[:, :1]), _WINDOW)
    level = profiles - np.cumsum(slope, axis=1)
    excess = level - running_median(level, _WINDOW)
    baseline = np.pad((profiles - excess).mean(axis=0), 2, mode="edge")
    return excess, np.abs(baseline[4:] - baseline[:-4])


def _stripes(profiles: np.ndarray, floor: float, sinogram: Sinogram) -> np.ndarray:
    """The offsets of stripes that stand out, and are up to four bins wide."""
    assert sinogram.center is not None
    excess, rise = _excess(profiles)
    rough, spread = median(excess, axis=0), spread_of(excess)
    error = np.maximum(running_median(spread, 15), median(spread))
    least = np.maximum(_SIGMAS * error / len(excess) ** 0.5, max(floor, _LEAST * sinogram.peak))
    found = np.abs(rough) > np.maximum(least, 0.25 * running_max(np.abs(rough), 1))
    if not found.any() or found.mean() > 0.5:
        return np.zeros(len(found))

    excess = _above_neighbours(profiles, found)
    offset = median(excess, axis=0)
    size, mended = np.abs(offset), profiles - offset
    found &= (size > np.maximum(least, 0.15 * rise)) & (rough * np.sign(offset) > 0.3 * size)
    found &= np.mean(excess * np.sign(offset) > 0.5 * size, axis=0) > 0.8
    left = _excess(mended)[0]
    found &= running_max(spread_of(left), 1) < 0.2 * size + 2 * error
    bends, bins, doubtful = _bends(profiles), np.arange(len(offset)), {}
    for k in np.flatnonzero(found):
        # A faint stripe could move unnoticed.
        tolerance = mirror_tolerance(sinogram) + min(4.0, 15 * error[k] / size[k])
        mirrored, near = 2 * sinogram.center - k, slice(max(k - 2, 0), k + 3)
        if abs(k - sinogram.center) > 3 + tolerance:
            opposite = np.abs(bins - mirrored) <= tolerance + 1.5
            if bends[opposite].max(initial=0) > 0.5 * size[k]:
                doubtful[k] = True
        elif offset[k] < -8 * _density_at(int(k), mended.mean(axis=0)):  # No hole is that deep.
            doubtful[k] = True
        else:
            around = mirrored + np.linspace(-tolerance, tolerance, 21)
            paired = (sample(offset, around) / offset[k]).max() > 0.3
            still = left[:, near].std(axis=0).max() < 0.08 * size[k] + 2 * error[k]
            doubtful[k] = still and not paired
    # Where a pin or a tube may be the cause, no kink may be left, as their rims would leave one.
    found[list(doubtful)] = False
    certain = np.where(found, offset, 0.0)
    for k in (k for k, possible in doubtful.items() if possible):
        kinks = _bends(profiles - np.where(bins == k, offset, certain))[max(k - 2, 0) : k + 3]
        found[k] = kinks.max() < 0.2 * size[k] and size[k] > 2 * least[k]
    return np.where(found, offset, 0.0)


def _bends(profiles: np.ndarray) -> np.ndarray:
    """The size of each bin's second difference, as far as it lasts through the scan."""
    return np.pad(np.abs(median(np.diff(profiles, 2), axis=0)), 1)


def _above_neighbours(profiles: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Each suspect bin above a curve through the nearest others, and zeros for those others."""
    excess, others = np.zeros(profiles.shape), np.flatnonzero(~suspects)
    for k in np.flatnonzero(suspects):
        at = np.searchsorted(others, k)
        near = others[max(at - 2, 0) : at + 2]
        degree = 3 if len(near) == 4 and np.ptp(near) < 8 else 1
        weights = np.linalg.pinv(np.vander(near - k, degree + 1))[-1]
        excess[:, k] = profiles[:, k] - profiles[:, near] @ weights
    return excess


def _density_at(k: int, profile: np.ndarray) -> float:
    """The attenuation of one bin's length of material on the axis, by Abel's inversion."""
    distances = np.abs(np.arange(len(profile)) - k)
    falls = np.sum((profile[k] - profile) / np.maximum(distances, 1) ** 2)
    return max(float(falls) / (2 * np.pi), float(profile[k]) / len(profile))


def _bands(profiles: np.ndarray, floor: float, sinogram: Sinogram) -> np.ndarray:
    """The offsets of wider stripes: a step, and then the opposite one. No shadow has true steps."""
    assert sinogram.center is not None
    slopes = np.diff(profiles)
    steps = slopes - running_median(slopes, 5)
    step, spread, offsets = median(steps, axis=0), spread_of(steps), np.zeros(profiles.shape[1])
    size, error = np.abs(step), np.maximum(spread, median(spread))
    sharp = (size > np.maximum(3 * error, max(floor, 3 * _LEAST * sinogram.peak))) & (
        size > 3 * np.maximum(np.roll(size, 1), np.roll(size, -1))
    )
    edges, at = list(np.flatnonzero(sharp)), np.arange(len(step)) + 0.5
    while len(edges) > 1:
        first, last = edges.pop(0), edges[0]
        opposite = (
            np.abs(at - (2 * sinogram.center - at[[first, last]])[:, None])
            < mirror_tolerance(sinogram) + 2
        )
        paired = all(size[near].max(initial=0) > 0.4 * size[first] for near in opposite)
        if (
            abs(step[first] + step[last]) < 0.3 * size[first]
            and 2 < last - first < len(step) / 4
            and not paired
        ):
            offsets[first + 1 : edges.pop(0) + 1] = (step[first] - step[last]) / 2
    return offsets
