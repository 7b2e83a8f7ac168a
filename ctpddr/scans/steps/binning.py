"""Average neighbouring pixels of the detector, before anything else is done to them."""

from collections.abc import Iterator
from itertools import islice

from ctpddr.scans.reading import Row
from ctpddr.scans.steps.base import BINNING, Step, Upstream, runs


class Binning(Step):
    """Turn each square of --binning x --binning stored pixels into its mean."""

    position = BINNING

    @property
    def wanted(self) -> bool:
        return self.reading.detector.binning > 1

    def read(self, upstream: Upstream, rows: range) -> Iterator[Row]:
        detector = self.reading.detector
        down = detector.row_binning
        for part in runs(rows, len(rows)):
            stored = upstream(range(part.start * down, part.stop * down))
            for index in part:
                group = [row.values for row in islice(stored, down)]
                yield Row.of(index, detector.bin_pixels(group))
