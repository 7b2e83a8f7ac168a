"""Bins that are dead, stuck or erratic for all or a part of the scan."""

import numpy as np

from ctpddr.preprocess.filters import binned, median, running_median
from ctpddr.preprocess.repair.sinogram import WIDEST_SPIKE, Sinogram
from ctpddr.preprocess.repair.stripes import mirror_tolerance

_SIGMAS, _LEAST = 5.0, 0.03  # A wrong ray exceeds both: times the noise, and of the shadow's depth.
_FLANK = 3


def mask_dead_bins(sinogram: Sinogram) -> int:
    """Mask each bin that counts only noise, or that does not follow the changes beside it."""
    seen, bins = sinogram.seen, np.arange(sinogram.values.shape[1])
    values, lost = sinogram.values[seen], ~sinogram.usable[seen]
    groups = binned(values, max(1, len(values) // 12), axis=0)
    around = running_median(groups, 2 * WIDEST_SPIKE + 1)
    gap = np.abs(median(groups - around, axis=0))
    depth = float(median(around.max(axis=1)))  # `peak` would be that of a wide dead patch.
    if not (apart := gap > _LEAST * depth).any():
        return 0
    changes, noise = groups.std(axis=0), median(np.abs(np.diff(groups, 2)), axis=None)
    beside = np.minimum(*(np.roll(changes, shift) for shift in (-_FLANK, _FLANK)))
    numb = (changes < 0.15 * np.minimum(beside, around.std(axis=0))) & (beside > 2 * noise)
    # A shadow falls towards the detector's edge, and air or a round body keeps it steady.
    level = median(groups, axis=0)
    rim = (np.minimum(bins, bins[::-1]) < WIDEST_SPIKE) & (level < median(around, axis=0))
    stuck = (np.ptp(values, axis=0) == 0) & (level > _LEAST * depth)
    numb &= ~rim | stuck | (level < -_LEAST * depth)
    # Half of a dead bin's counts fall below the dark field, and the others far below any shadow.
    starved = running_median(lost.mean(axis=0), 2 * WIDEST_SPIKE + 1) > 0.05
    dark = (lost.mean(axis=0) > 0.2) & (gap > depth / 2) & ~starved
    dead = apart & (numb | dark) & ~lost.all(axis=0)
    if sinogram.center is not None:  # No photon may get through a pin on the axis.
        dead &= (np.abs(bins - sinogram.center) > _FLANK) | ((groups - around).mean(axis=0) < 0)
    sinogram.mask(dead)
    return int(dead.sum())


def mask_failing_bins(sinogram: Sinogram) -> int:
    """Mask each bin that is wrong in many views, where the bins beside it never are.

    A thin feature also rests on one bin for a while, but it comes and goes through the next ones.
    """
    if sinogram.center is None:
        return 0
    seen = sinogram.seen
    height, lost = (sinogram.values - sinogram.background)[seen], ~sinogram.usable[seen]
    least = np.maximum(_SIGMAS * sinogram.noise[seen], _LEAST * sinogram.peak)
    wrong = lost | (np.abs(height) > least)
    counts, bins = wrong.sum(axis=0), np.arange(height.shape[1])
    often = (counts >= max(5, 0.04 * len(height))) & ~lost.all(axis=0)
    failing = np.zeros(len(bins), bool)
    for run in np.split(bins, np.flatnonzero(np.diff(often)) + 1) if often.any() else ():
        if not often[run[0]] or len(run) > 4:
            continue
        during = wrong[:, run].any(axis=1)
        size = np.abs(height[:, run]).max(axis=1)
        typical = float(median(size[during]))
        flanks = np.setdiff1d(
            np.arange(run[0] - _FLANK, run[-1] + _FLANK + 1).clip(0, bins[-1]), run
        )
        dead = lost[:, run].any(axis=1).sum() >= 0.3 * during.sum()
        if dead:  # Behind a dense part the neighbours run out of photons too, and are as dark.
            beside = sinogram.values[seen][:, flanks].max(axis=1)[lost[:, run].any(axis=1)]
            starved = (
                median(beside) > 1.5 * sinogram.peak
                or lost[:, flanks].sum() > 0.25 * lost[:, run].sum()
            )
            failing[run] = not starved and (wrong & ~lost)[:, run].any()
            continue
        # It must stand clear of both neighbours, as the shoulder of an edge does not.
        values = sinogram.values[seen][during]
        inner = values[:, run].mean(axis=1)
        left, right = (
            inner - values[:, np.clip(k, 0, bins[-1])] for k in (run[0] - 1, run[-1] + 1)
        )
        clear = median(np.minimum(left * np.sign(left), right * np.sign(left))) > 0.6 * typical
        passing = np.abs(height[~during][:, flanks]).max(axis=1, initial=0) > 0.35 * typical
        steady = counts[run].min() > 0.7 * during.sum()
        mirrored = 2 * sinogram.center - run.mean()
        near = np.abs(bins - mirrored) <= mirror_tolerance(sinogram) + 3
        echo = (
            running_median(np.abs(height[:, near]), 3, axis=0).max(axis=1, initial=0)
            > 0.35 * typical
        )
        real = passing.sum() > 0.25 * during.sum() or echo.sum() > 0.3 * during.sum()
        failing[run] = clear and steady and not real
    sinogram.mask(failing)
    return int(failing.sum())
