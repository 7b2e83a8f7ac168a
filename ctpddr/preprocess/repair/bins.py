"""Mask detector bins that are dead, stuck or erratic, for all or a part of the scan.

Such a bin stands apart from the bins beside it. So does the shadow of a wire or a pin, but that
moves through the neighbouring bins, or has a mirror image about the axis, or lies on the axis.
"""

import numpy as np

from ctpddr.preprocess.filters import binned, median, running_median
from ctpddr.preprocess.repair.sinogram import WIDEST_SPIKE, Sinogram

# All set by hand. They must leave the scans of scripts/benchmarks/sound_scans.py untouched.
_LEAST_ERROR = 0.03  # of the shadow's depth, by which a bin must be wrong
_FLANK = 3  # bins on either side that count as neighbours
_WINDOW = 2 * WIDEST_SPIKE + 1

# Dead bins.
_GROUPS = 12  # of consecutive views, which are averaged against the noise
_UNRESPONSIVE = 0.15  # A stuck bin changes by less than this share of its neighbours' change,
_CHANGE_OVER_NOISE = 2  # while they change by this many times the noise.
_DEAD_LOST = 0.2  # A bin that counts only noise has more than this share of its rays masked,
_STARVED_LOST = 0.05  # and its neighbours less than this one.

# Failing bins.
_SIGMAS = 5.0  # times the noise, by which a ray must be wrong
_FEWEST_WRONG, _LEAST_WRONG_SHARE = 5, 0.04  # A failure lasts for both: views, and of all views.
_WIDEST_FAILURE = 4  # bins
_DROPOUT_SHARE = 0.3  # of a failure's views; with so many masked already, its counts dropped out
_STARVED_DEPTH = 1.5  # of the shadow's depth; neighbours that are deeper lack photons too,
_STARVED_FLANKS = 0.25  # and so do those with this many masked rays for each of the failure's.
_TOGETHER = 0.7  # of a failure's views, in which each of its bins must be wrong
_CLEAR = 0.6  # of a failure's height, by which it must differ from both neighbours
_SIMILAR = 0.35  # of a failure's height; a spike elsewhere that is higher may be the same feature
_MOST_PASSING = 0.25  # views with such a spike in the neighbours, for each view of the failure
_MOST_MIRRORED = 0.3  # the same at the failure's mirror image about the axis
_MIRROR_REACH = 3  # bins around the mirror image, beyond the sinogram's tolerance


def mask_dead_bins(sinogram: Sinogram) -> int:
    """Mask the bins that count only noise or are stuck for the whole scan, and return how many."""
    seen, bins = sinogram.in_seen_views, np.arange(sinogram.values.shape[1])
    values, lost = seen(sinogram.values), ~seen(sinogram.usable)
    groups = binned(values, max(1, len(values) // _GROUPS), axis=0)
    around = running_median(groups, _WINDOW)
    gap = np.abs(median(groups - around, axis=0))
    depth = float(median(around.max(axis=1)))  # `peak` would be that of a wide dead patch.
    if not (apart := gap > _LEAST_ERROR * depth).any():
        return 0
    stuck = _ignores_changes(groups, around) & ~_is_steady_rim(values, groups, around, depth)
    # Half of a dead bin's counts fall below the dark field, and the others far below any shadow.
    starved = running_median(lost.mean(axis=0), _WINDOW) > _STARVED_LOST
    dark = (lost.mean(axis=0) > _DEAD_LOST) & (gap > depth / 2) & ~starved
    dead = apart & (stuck | dark) & ~lost.all(axis=0)
    if sinogram.center is not None:  # No photon may get through a pin on the axis.
        dead &= (np.abs(bins - sinogram.center) > _FLANK) | ((groups - around).mean(axis=0) < 0)
    sinogram.mask(dead)
    return int(dead.sum())


def _ignores_changes(groups: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Mark the bins that hardly change during the scan, while those on both sides clearly do.

    `groups` are means of consecutive views, and `around` their running median along the bins.
    """
    changes, noise = groups.std(axis=0), median(np.abs(np.diff(groups, 2)), axis=None)
    beside = np.minimum(np.roll(changes, -_FLANK), np.roll(changes, _FLANK))
    still = changes < _UNRESPONSIVE * np.minimum(beside, around.std(axis=0))
    return still & (beside > _CHANGE_OVER_NOISE * noise)


def _is_steady_rim(
    values: np.ndarray, groups: np.ndarray, around: np.ndarray, depth: float
) -> np.ndarray:
    """Mark the bins at the detector's edges that may be steady because the shadow ends there.

    Air or a round body keeps such a bin steady and brighter than the bins `around` it. One that
    is brighter than air, or exactly constant within the shadow, is not marked.
    """
    bins, level = np.arange(values.shape[1]), median(groups, axis=0)
    rim = (np.minimum(bins, bins[::-1]) < WIDEST_SPIKE) & (level < median(around, axis=0))
    constant = (np.ptp(values, axis=0) == 0) & (level > _LEAST_ERROR * depth)
    return rim & ~constant & ~(level < -_LEAST_ERROR * depth)


def mask_failing_bins(sinogram: Sinogram) -> int:
    """Mask, in all views, the bins that are wrong for a part of the scan, and return how many.

    Nothing is masked while the centre is unknown, since a tube could then not be recognised.
    """
    if sinogram.center is None:
        return 0
    seen, floor = sinogram.in_seen_views, _LEAST_ERROR * sinogram.peak
    height, lost = seen(sinogram.height), ~seen(sinogram.usable)
    wrong = lost | seen(sinogram.beyond_noise(np.abs(sinogram.height), _SIGMAS, floor))
    bins = np.arange(height.shape[1])
    counts = np.bincount(np.flatnonzero(wrong) % len(bins), minlength=len(bins))
    often = (counts >= max(_FEWEST_WRONG, _LEAST_WRONG_SHARE * len(height))) & ~lost.all(axis=0)
    if not often.any():
        return 0
    values, failing = seen(sinogram.values), np.zeros(len(bins), bool)
    for run in np.split(bins, np.flatnonzero(np.diff(often)) + 1):
        if not often[run[0]] or len(run) > _WIDEST_FAILURE:
            continue
        during = wrong[:, run].any(axis=1)
        if lost[:, run].any(axis=1).sum() >= _DROPOUT_SHARE * during.sum():
            starved = _is_photon_starved(values, lost, run, sinogram.peak)
            failing[run] = not starved and (wrong & ~lost)[:, run].any()
            continue
        size = float(median(np.abs(height[:, run]).max(axis=1)[during]))
        failing[run] = (
            counts[run].min() > _TOGETHER * during.sum()
            and _clearance(values[during], run) > _CLEAR * size
            and _count_passing(height[~during], run, size) <= _MOST_PASSING * during.sum()
            and _count_mirrored(sinogram, height, run, size) <= _MOST_MIRRORED * during.sum()
        )
    sinogram.mask(failing)
    return int(failing.sum())


def _flanks(run: np.ndarray, bins: int) -> np.ndarray:
    """Return the indices of the few bins on either side of a `run` of adjacent bins."""
    return np.setdiff1d(np.arange(run[0] - _FLANK, run[-1] + _FLANK + 1).clip(0, bins - 1), run)


def _is_photon_starved(values: np.ndarray, lost: np.ndarray, run: np.ndarray, depth: float) -> bool:
    """Whether the bins of `run` `lost` their rays behind a dense part, as their neighbours show."""
    flanks = _flanks(run, values.shape[1])
    beside = values[:, flanks].max(axis=1)[lost[:, run].any(axis=1)]
    return bool(
        median(beside) > _STARVED_DEPTH * depth
        or lost[:, flanks].sum() > _STARVED_FLANKS * lost[:, run].sum()
    )


def _clearance(views: np.ndarray, run: np.ndarray) -> float:
    """Return by how much the bins of `run` typically lie above, or below, both their neighbours.

    The result is negative if they lie between the two, as on the shoulder of an edge.
    """
    inner, last = views[:, run].mean(axis=1), views.shape[1] - 1
    left, right = (inner - views[:, np.clip(k, 0, last)] for k in (run[0] - 1, run[-1] + 1))
    return median(np.minimum(left * np.sign(left), right * np.sign(left)))


def _count_passing(height: np.ndarray, run: np.ndarray, size: float) -> int:
    """Count the views in which a spike comparable to `size` lies in the bins beside `run`.

    `height` is (views, bins) above the background. A thin feature that rests on one bin for a
    while comes and goes through the next ones.
    """
    beside = np.abs(height[:, _flanks(run, height.shape[1])]).max(axis=1, initial=0)
    return int(np.sum(beside > _SIMILAR * size))


def _count_mirrored(sinogram: Sinogram, height: np.ndarray, run: np.ndarray, size: float) -> int:
    """Count the views in which a spike comparable to `size` mirrors `run` about the axis.

    `height` is (views, bins) above the background. The walls of a tube come in such pairs.
    """
    assert sinogram.center is not None
    distance = np.abs(np.arange(height.shape[1]) - (2 * sinogram.center - run.mean()))
    near = distance <= sinogram.mirror_tolerance + _MIRROR_REACH
    lasting = running_median(np.abs(height[:, near]), 3, axis=0).max(axis=1, initial=0)
    return int(np.sum(lasting > _SIMILAR * size))
