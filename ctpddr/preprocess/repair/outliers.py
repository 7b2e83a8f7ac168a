"""Zingers and other rays that stand out, alone or in small clusters.

A thin wire or a crack also casts a spike. But a wire's spike goes on in the next views, and
nothing real changes the sum of a view, as an outlier does. Both are weighed as log odds.
"""

import numpy as np

from ctpddr.preprocess.filters import (
    median,
    mirrored_index,
    robust_std,
    running_max,
    running_median,
)
from ctpddr.preprocess.repair.sinogram import WIDEST_SPIKE, Sinogram

_SIGMAS, _LEAST = 6.0, 0.02  # A spike exceeds both: times the noise, and of the shadow's depth.
_LONGEST = 3  # views
_DENSE = 4.0  # bins that the object's rim moves between views


def mask_outliers(sinogram: Sinogram) -> int:
    """Mask the spikes that are more likely a fault than a part of the object."""
    return _mask_below_air(sinogram) + _mask_spikes(sinogram)


def _mask_below_air(sinogram: Sinogram) -> int:
    """Patches of any size that are far brighter than the beam. An object would be in every view."""
    if not (below := sinogram.values < -0.1 * sinogram.peak).any():
        return 0
    below &= (sinogram.values < -_SIGMAS * sinogram.noise) & sinogram.usable
    if below.any(axis=1).mean() > 0.6 or (below & running_median(below, 7, axis=0)).any():
        return 0
    sinogram.mask(below)
    return int(below.sum())


def _mask_spikes(sinogram: Sinogram) -> int:
    values = sinogram.values
    height = values - sinogram.background
    least = np.maximum(_SIGMAS * sinogram.noise, _LEAST * sinogram.peak)
    if not (high := np.abs(height) > least).any():
        return 0
    views, bins = np.nonzero(high)  # Most are the object's, which the views around them show.
    near = mirrored_index(views[:, None] + np.arange(-_LONGEST, _LONGEST + 1), len(values))
    around = values[near, bins[:, None]]
    if not (np.abs(values[high] - median(around, axis=1)) > least[high]).any():
        return 0
    along = values - running_median(values, 2 * _LONGEST + 1, axis=0)
    size = np.minimum(np.abs(height), np.abs(along))
    shadow = sinogram.background > 0.1 * sinogram.peak
    roughness = 3 * np.percentile(size[shadow], 97) if shadow.any() else 0.0
    spikes = (size > least) & (height * along > 0) & sinogram.usable
    spikes &= (size > roughness) | (values < -least)
    if not spikes.any():
        return 0

    views, bins = np.nonzero(spikes)
    heights = height[views, bins]
    moves = np.gradient(sinogram.angles) * values.shape[1] / 2
    alone = _alone(height, views, bins, moves)
    # Neighbours on the detector are one spike.
    first = np.append(True, (np.diff(views) > 0) | (np.diff(bins) > 1))
    spike = np.cumsum(first) - 1
    weight, view = np.bincount(spike, heights), views[first]
    alone = np.bincount(spike, alone) > np.bincount(spike) / 2
    below_air = np.bincount(spike, (values < -least)[views, bins] & (heights < 0)) > 0

    # Most faults are bright, and the sparser the views, the more a real spike can be alone.
    prior = np.where(weight < 0, 3.0, 0.5) - 3.5 * (moves[view] > _DENSE)
    prior = np.where(alone, prior, -8.0) + 13 * below_air
    odds, sums = prior + 4, values.sum(axis=1, dtype=float)
    for _ in range(3):  # Each spike is judged with the likely faults taken out of the sums.
        suspects = weight * (odds > 0)
        excess = _excess(sums - np.bincount(view, suspects, len(values)))
        scatter = max(robust_std(excess), 0.01 * sinogram.peak)
        excess = excess[view] + suspects
        variance = scatter**2 + (0.2 * weight) ** 2  # A spike's own size is not known exactly.
        odds = prior + (excess**2 - (excess - weight) ** 2) / (2 * variance)

    faulty = np.zeros(values.shape, bool)
    faulty[views, bins] = odds[spike] > 0
    if faulty.any():  # A cluster fades out at its rim.
        faulty |= running_max(faulty, 1) & (size > least / 2) & sinogram.usable
        sinogram.mask(faulty)
    return int(faulty.sum())


def _alone(
    height: np.ndarray, views: np.ndarray, bins: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Whether nothing like each spike lies within its reach, in most of the views around it."""
    count, width = height.shape
    own, echoes, tried = height[views, bins], np.zeros(len(views)), np.zeros(len(views))
    for lag in range(1, _LONGEST + 1):
        reach = min(int(lag * median(moves)) + 1, width // 2, 16 * WIDEST_SPIKE)
        near = (bins[:, None] + np.arange(-reach, reach + 1)).clip(0, width - 1)
        for other in views - lag, views + lag:
            there = height[other.clip(0, count - 1)[:, None], near] / own[:, None]
            exists = (other >= 0) & (other < count)
            echoes += exists & (there.max(axis=1) > 0.35)
            tried += exists
    return echoes < 0.55 * tried


def _excess(sums: np.ndarray) -> np.ndarray:
    """Each sum above those of all views or, if the sums wander, of the views around it."""
    padded = np.pad(sums, 3, mode="reflect")
    around = np.median([padded[k : k + len(sums)] for k in (0, 1, 2, 4, 5, 6)], axis=0)
    overall = sums - median(sums)
    return overall if robust_std(overall) < 1.5 * robust_std(sums - around) else sums - around
