"""Mask the rays that hold no measurement, and interpolate across them.

These steps run even under --no-repair, since the solver needs finite values. The interpolated
values serve FBP and the estimates; the iterative methods give masked rays no weight.
"""

import numpy as np

from ctpddr.preprocess.filters import median
from ctpddr.preprocess.masks import filled, long_runs
from ctpddr.scans.reading import Row
from ctpddr.scans.steps.base import RAW, REPAIRS, Step

_LEAST_VIEWS = 8  # With fewer, a sound bin may well repeat its value.
_LEAST_STUCK_RUN = 8  # bins; narrower runs are left to `frozen_bins` and to the repairs
_ABSURD = 1e3  # Times the usual peak of a view. No object does that, but a damaged float does.
_LARGEST = float(np.finfo(np.float32).max)


class MaskUnmeasured(Step):
    """Convert to float64, and mask the values that are not finite and the bins that are frozen."""

    position = RAW

    def apply(self, row: Row) -> None:
        if row.values.dtype.kind == "f":
            row.mask(~np.isfinite(row.values))
        row.mask(frozen_bins(row.values))
        if self.reading.noisy:
            row.mask(stuck_runs(row.values))
        row.values = row.values.astype(float)


class FillMasked(Step):
    """Mask absurdly large line integrals, and then interpolate across all masked rays."""

    position = REPAIRS - 2

    def apply(self, row: Row) -> None:
        sizes = np.abs(row.values)
        if not (peaks := sizes.max(axis=1)).max() < _LARGEST:
            row.mask(~(sizes < _LARGEST))
        if not row.usable.all():
            peaks = sizes.max(axis=1, where=row.usable, initial=0)
        # A row of exact air has no peak of its own.
        if (peak := median(peaks) or self.reading.depth) and peaks.max() >= _ABSURD * peak:
            row.mask(sizes >= _ABSURD * peak)
        if not row.usable.all():
            row.values = filled(row.values, row.usable)


def stuck_runs(values: np.ndarray) -> np.ndarray:
    """Mark the wide runs of bins in (views, bins) that have the same value in every view."""
    still = values[0] == values[-1]
    if len(values) < 2 or still.sum() < _LEAST_STUCK_RUN:
        return np.zeros_like(still)
    return long_runs((values == values[0]).all(axis=0), _LEAST_STUCK_RUN)


def frozen_bins(values: np.ndarray) -> np.ndarray:
    """Mark the bins of (views, bins) that never change, between neighbours that mostly do.

    Only runs of one or two bins count, since a wider steady patch may be air.
    """
    frozen = np.zeros(values.shape[1], bool)
    if len(values) >= _LEAST_VIEWS and (values[:_LEAST_VIEWS] == values[-1]).all(axis=0).any():
        changes = np.mean(values[1:] != values[:-1], axis=0)
        still, changing = changes == 0, changes > 0.5
        frozen[1:-1] = still[1:-1] & changing[:-2] & changing[2:]
        pairs = still[1:-2] & still[2:-1] & changing[:-3] & changing[3:]
        frozen[1:-2] |= pairs
        frozen[2:-1] |= pairs
    return frozen
