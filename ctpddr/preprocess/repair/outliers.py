"""Mask zingers and other rays that stand out, alone or in small clusters.

A zinger is a stray photon that hits the sensor itself, and makes a ray far too bright. A thin wire
or a crack also casts a spike. But a wire's spike goes on in the next views, and nothing real
changes the sum of a view, as an outlier does. Both signs are weighed as log odds.
"""

import numpy as np

from ctpddr.preprocess.filters import (
    median,
    mirrored_index,
    percentile,
    robust_std,
    running_max,
    running_median,
)
from ctpddr.preprocess.repair.sinogram import WIDEST_SPIKE, Sinogram

# All set by hand. They must leave the scans of scripts/benchmarks/sound_scans.py untouched.
_SIGMAS, _LEAST = 6.0, 0.02  # A spike exceeds both: times the noise, and of the shadow's depth.
_LONGEST = 3  # views that a fault may last
_WINDOW = 2 * _LONGEST + 1

# Patches that are brighter than the beam.
_BELOW_AIR = 0.1  # of the shadow's depth
_MOST_BRIGHT_VIEWS = 0.6  # What shows in a larger share of the views may be an object.

# A spike must also be so many times as high as this percentile of the shadow's own fine detail.
_ROUGHNESS_TIMES, _ROUGHNESS_PERCENTILE = 3, 97
_IN_SHADOW = 0.1  # of the shadow's depth

# Whether a spike goes on in the views around it.
_SIMILAR = 0.35  # of its height, which a spike there must reach
_FARTHEST = 16 * WIDEST_SPIKE  # bins that are searched on either side
_MOST_CONTINUED = 0.55  # of those views

# The log odds of a fault, before the view's sum is looked at.
_ODDS_BRIGHT, _ODDS_DARK = 3.0, 0.5  # for an isolated spike; most faults are bright
_ODDS_SPARSE = -3.5  # added where views are so far apart that a real spike may be isolated,
_SPARSE_MOVE = 4.0  # which is where the detector's edge moves by more bins than this between them
_ODDS_CONTINUED = -8.0  # for a spike that is not isolated
_ODDS_BELOW_AIR = 13  # added for a spike that is brighter than the beam
_ODDS_FIRST_ROUND = 4  # added in choosing the first suspects

# The evidence of the view's sum.
_ROUNDS = 3
_LEAST_SCATTER = 0.01  # of the shadow's depth, by which the sums are taken to scatter
_AREA_ERROR = 0.2  # the relative error of a spike's area
_WANDERING = 1.5  # Sums wander if they scatter so many times as much overall as locally.


def mask_outliers(sinogram: Sinogram) -> int:
    """Mask the rays that are more likely a brief fault than the object, and return how many."""
    return _mask_below_air(sinogram) + _mask_spikes(sinogram)


def _mask_below_air(sinogram: Sinogram) -> int:
    """Mask brief patches of any width that are far brighter than the beam, and count their rays."""
    below = sinogram.beyond_noise(-sinogram.values, _SIGMAS, _BELOW_AIR * sinogram.peak)
    if not (below := below & sinogram.usable).any():
        return 0
    widespread = below.any(axis=1).mean() > _MOST_BRIGHT_VIEWS
    if widespread or (below & running_median(below, _WINDOW, axis=0)).any():
        return 0
    sinogram.mask(below)
    return int(below.sum())


def _mask_spikes(sinogram: Sinogram) -> int:
    """Mask the narrow, brief peaks and dips that are likely faults, and count their rays."""
    values, height, floor = sinogram.values, sinogram.height, _LEAST * sinogram.peak
    size = np.abs(height)
    views, bins = np.divmod(
        np.flatnonzero(sinogram.beyond_noise(size, _SIGMAS, floor)), size.shape[1]
    )
    near = mirrored_index(views + np.arange(-_LONGEST, _LONGEST + 1)[:, None], len(values))
    own = values[views, bins]
    above_views = own - np.sort(values[near, bins], axis=0)[_LONGEST]
    least = np.maximum(_SIGMAS * sinogram.noise_at(sinogram.background[views, bins]), floor)
    brief = (np.abs(above_views) > least) & (height[views, bins] * above_views > 0)
    if not (brief := brief & sinogram.usable[views, bins]).any():  # This spares most of the work.
        return 0
    np.minimum(size, np.abs(values - running_median(values, _WINDOW, axis=0)), out=size)
    below_air = own < -least
    spikes = brief & ((size[views, bins] > _roughness(sinogram, size)) | below_air)
    if not spikes.any():
        return 0
    views, bins = views[spikes], bins[spikes]
    likely = _log_odds_of_fault(sinogram, views, bins, below_air[spikes]) > 0
    if not likely.any():
        return 0
    faulty = np.zeros(values.shape, bool)
    faulty[views[likely], bins[likely]] = True
    rim = running_max(faulty, 1) & sinogram.usable  # A cluster fades out there.
    faulty |= sinogram.beyond_noise(size * rim, _SIGMAS / 2, floor / 2)
    sinogram.mask(faulty)
    return int(np.count_nonzero(faulty))


def _roughness(sinogram: Sinogram, size: np.ndarray) -> float:
    """Return the `size` of spike that the object's own fine detail can reach in its shadow."""
    shadow = sinogram.background > _IN_SHADOW * sinogram.peak
    if not shadow.any():
        return 0.0
    return _ROUGHNESS_TIMES * percentile(size[shadow], _ROUGHNESS_PERCENTILE)


def _log_odds_of_fault(
    sinogram: Sinogram, views: np.ndarray, bins: np.ndarray, below_air: np.ndarray
) -> np.ndarray:
    """Return the log odds of a fault for each of the rays at (`views`, `bins`).

    The rays are in the order of the array, and those adjacent in a view are judged as one spike.
    `below_air` says for each whether it is clearly brighter than the beam.
    """
    height = sinogram.height
    heights = height[views, bins]
    first = np.append(True, (np.diff(views) > 0) | (np.diff(bins) > 1))
    spike = np.cumsum(first) - 1
    area, view = np.bincount(spike, heights), views[first]
    moves = np.gradient(sinogram.angles) * height.shape[1] / 2
    isolated = np.bincount(spike, _is_isolated(height, views, bins, moves)) > np.bincount(spike) / 2
    too_bright = np.bincount(spike, below_air & (heights < 0)) > 0

    prior = np.where(area < 0, _ODDS_BRIGHT, _ODDS_DARK)
    prior[moves[view] > _SPARSE_MOVE] += _ODDS_SPARSE
    prior[~isolated] = _ODDS_CONTINUED
    prior[too_bright] += _ODDS_BELOW_AIR
    return _weigh_by_sums(sinogram, prior, area, view)[spike]


def _weigh_by_sums(
    sinogram: Sinogram, prior: np.ndarray, area: np.ndarray, view: np.ndarray
) -> np.ndarray:
    """Return each spike's `prior` log odds of a fault, updated by the sum of its `view`.

    A fault adds its `area` to that sum, and a real feature adds nothing. The update is the log
    likelihood ratio of the two for Gaussian scatter, with the other likely faults taken out.
    """
    odds, sums = prior + _ODDS_FIRST_ROUND, sinogram.values.sum(axis=1, dtype=float)
    for _ in range(_ROUNDS):
        suspects = np.where(odds > 0, area, 0.0)
        excess = _excess_sums(sums - np.bincount(view, suspects, len(sums)))
        scatter = max(robust_std(excess), _LEAST_SCATTER * sinogram.peak)
        excess = excess[view] + suspects
        variance = scatter**2 + (_AREA_ERROR * area) ** 2
        odds = prior + (excess**2 - (excess - area) ** 2) / (2 * variance)
    return odds


def _is_isolated(
    height: np.ndarray, views: np.ndarray, bins: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """Mark the rays at (`views`, `bins`) whose spike does not go on in the views around them.

    `height` is the sinogram above its background. `moves` holds, for each view, the most bins by
    which a feature can move until the next one.
    """
    count, width = height.shape
    own, continued, tried = height[views, bins], np.zeros(len(views)), np.zeros(len(views))
    for lag in range(1, _LONGEST + 1):
        reach = min(int(lag * median(moves)) + 1, width // 2, _FARTHEST)
        near = (bins[:, None] + np.arange(-reach, reach + 1)).clip(0, width - 1)
        for other in views - lag, views + lag:
            there = height[other.clip(0, count - 1)[:, None], near] / own[:, None]
            exists = (other >= 0) & (other < count)
            continued += exists & (there.max(axis=1) > _SIMILAR)
            tried += exists
    return continued < _MOST_CONTINUED * tried


def _excess_sums(sums: np.ndarray) -> np.ndarray:
    """Return each view's sum less the median of all or, if the sums wander, of its neighbours."""
    padded = np.pad(sums, _LONGEST, mode="reflect")
    neighbours = [padded[k : k + len(sums)] for k in range(_WINDOW) if k != _LONGEST]
    overall, local = sums - median(sums), sums - median(np.array(neighbours), axis=0)
    return overall if robust_std(overall) < _WANDERING * robust_std(local) else local
