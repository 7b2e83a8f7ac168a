"""Choose the views that are solved, and weight their rays."""

from functools import cached_property

import numpy as np

from ctpddr.scans.reading import Row
from ctpddr.scans.steps.base import SELECTION, Step


class KeepViews(Step):
    """Drop the views that --every leaves out, and count the masked rays among the others.

    It comes after the repairs, which see flaws best with all views.
    """

    position = SELECTION

    @cached_property
    def _kept(self) -> np.ndarray:
        return self.reading.kept_views

    def apply(self, row: Row) -> None:
        if self.reading.options.every > 1:
            row.values, row.usable = row.values[self._kept], row.usable[self._kept]
            row.counts = None if row.counts is None else row.counts[self._kept]
        row.masked = int(row.usable.size - np.count_nonzero(row.usable))


class PoissonWeights(Step):
    """Weight each ray by its counts, scaled to a mean of 1 in the row.

    The variance of -log(counts) is about 1 / counts, so these are the inverse variances.
    """

    position = SELECTION + 10

    @property
    def wanted(self) -> bool:
        return self.reading.options.poisson

    def apply(self, row: Row) -> None:
        counts = np.exp(-row.values) if row.counts is None else row.counts
        row.weights = np.where(row.usable, counts, 0.0)
        if row.usable.any():
            row.weights /= row.weights[row.usable].mean()
