"""Move the data onto the detector that the geometry describes: upright, and with one centre.

Resampling comes last, since it spreads each flaw of a pixel over its neighbours.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctpddr.io.scratch import ScratchRows
from ctpddr.preprocess.rebinning import shifted
from ctpddr.scans.reading import Row
from ctpddr.scans.steps.base import RESAMPLING, Step, Upstream, runs

MOST_RAYS_HELD = 2**25
"""The rays of a tilted detector's stored rows that may be held in memory, and not on disk."""


class TurnUpright(Step):
    """Undo the detector's turn in its own plane. Each row is made from several tilted ones.

    Rays that would come from outside the detector get the weight 0.
    """

    position = RESAMPLING

    @property
    def wanted(self) -> bool:
        return self.reading.tilt is not None

    def read(self, upstream: Upstream, rows: range) -> Iterator[Row]:
        for part in runs(rows, len(rows)):
            yield from self._turned(upstream, part)

    def _turned(self, upstream: Upstream, rows: range) -> Iterator[Row]:
        """Yield these consecutive upright rows, each with the counts of its stored namesake.

        Only the stored rows that the next upright one is made from are held.
        """
        tilt, detector = self.reading.tilt, self.reading.detector
        assert tilt
        shape, counts = (detector.rows, detector.bins), dict[int, Row]()
        coming = upstream(tilt.rows_behind(rows, shape))
        with closing(_HeldRows(tilt.rows_spanned(detector.bins), self.reading.scratch)) as held:
            for index in rows:
                stored = tilt.rows_behind(range(index, index + 1), shape)
                counts = {number: row for number, row in counts.items() if number >= stored.start}
                while stored[-1] not in counts:
                    held.add(row := next(coming))
                    nothing = np.empty(0)
                    counts[row.index] = Row(
                        row.index,
                        nothing,
                        nothing,
                        masked=row.masked,
                        dead=row.dead,
                        repairs=row.repairs,
                    )
                    del row
                lines, kept = tilt.undo(held.values, held.weights, stored, index, held.shape)
                namesake = counts.get(index) or Row.of(index, lines)
                yield replace(namesake, values=lines, usable=kept > 0, weights=kept)


class _HeldRows:
    """The latest `count` consecutive rows, in memory or, if they are large, in a file in `folder`.

    They are kept as (bins, views), so that a run of bins lies in one piece.

    Attributes:
        shape: The (views, bins) of each.
    """

    def __init__(self, count: int, folder: Path | None) -> None:
        self._count, self._folder, self.shape = count, folder, (0, 0)
        self._file: ScratchRows | None = None
        self._arrays: dict[int, np.ndarray] = {}  # by slot; a row's values, and then its weights

    def add(self, row: Row) -> None:
        """Hold a row in place of the one that came `count` rows before it."""
        self.shape = views, bins = row.values.shape
        if self._file is None and self._count * row.values.size > MOST_RAYS_HELD:
            self._file = ScratchRows((bins, views), self._folder)
        self._put(slot := self._slot(row.index), row.values.T.astype(np.float32, order="C"))
        if row.weights is not None:
            self._put(slot + 1, row.weights.T.astype(np.float32, order="C"))
        elif row.usable.all():
            self._arrays[slot + 1] = np.broadcast_to(True, (bins, views))
        else:
            self._put(slot + 1, np.ascontiguousarray(row.usable.T))

    def values(self, index: int, bins: slice) -> np.ndarray:
        """Return some bins of the row with this index, as (bins, views)."""
        return self._get(self._slot(index), bins)

    def weights(self, index: int, bins: slice) -> np.ndarray:
        """Return the weights of some bins of the row with this index, as (bins, views)."""
        return self._get(self._slot(index) + 1, bins)

    def close(self) -> None:
        """Delete the file, if there is one."""
        if self._file:
            self._file.close()

    def _slot(self, index: int) -> int:
        """Return the slot for the values of the row with this index."""
        return 2 * (index % self._count)

    def _put(self, slot: int, rays: np.ndarray) -> None:
        """Store (bins, views) in a slot of the file, or else in memory."""
        if self._file:
            self._arrays.pop(slot, None)
            self._file.write(slot, rays)
        else:
            self._arrays[slot] = rays

    def _get(self, slot: int, bins: slice) -> np.ndarray:
        """Return some bins of a slot, as (bins, views)."""
        if slot in self._arrays:
            return self._arrays[slot][bins]
        assert self._file
        return np.asarray(self._file.read(range(slot, slot + 1), bins)[0])


class ShiftToCommonCenter(Step):
    """Shift each row along its bins, so that a slanted axis crosses all rows at the same bin."""

    position = RESAMPLING + 10

    @property
    def wanted(self) -> bool:
        return self.reading.common_center is not None

    def apply(self, row: Row) -> None:
        center_of, common = self.reading.center_of, self.reading.common_center
        assert center_of
        assert common is not None
        values, weights = (x[None].astype(np.float32) for x in (row.values, row.ray_weights))
        (row.values,), (kept,) = shifted(values, weights, np.array([common - center_of(row.index)]))
        row.weights, row.usable = kept, kept > 0
