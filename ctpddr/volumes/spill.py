"""Keep rows of line integrals in a scratch file, so that each is read and repaired only once."""

from pathlib import Path

import numpy as np

from ctpddr.geometry.block import Window
from ctpddr.io.scratch import ScratchRows
from ctpddr.scans.scan import Chunk


class SpilledRows:
    """Rows of (views, bins) on disk, with their weights, from which blocks cut their windows."""

    def __init__(self, shape: tuple[int, ...], folder: Path | None) -> None:
        self._file, self._filled = ScratchRows(shape, folder), 0
        self._slots: dict[int, range] = {}  # of each row's line integrals, and of any weights

    def add(self, index: int, row: Chunk) -> None:
        """Store one row, given as (views, bins), under this index."""
        self._file.write(first := self._filled, row.sinogram)
        self._filled += 1
        if row.weights is not None and not (row.weights == 1).all():
            self._file.write(self._filled, row.weights)
            self._filled += 1
        self._slots[index] = range(first, self._filled)

    def cut(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the window's line integrals (rows, views, bins), and its weights if it has any."""
        first_rows = window.first_rows
        needed = range(first_rows.min(), first_rows.max() + window.rows)
        shape = window.rows, len(first_rows), window.bins
        weighted = any(len(self._slots[index]) > 1 for index in needed)
        parts = [np.empty(shape, np.float32), *([np.ones(shape, np.float32)] if weighted else [])]
        for index in needed:
            (views,) = np.nonzero((first_rows <= index) & (index < first_rows + window.rows))
            if not len(views):
                continue
            stored = self._file.read(self._slots[index], slice(views[0], views[-1] + 1))
            runs = np.lib.stride_tricks.sliding_window_view(stored, window.bins, axis=2)
            for part, rays in zip(parts, runs, strict=False):
                part[index - first_rows[views], views] = rays[
                    views - views[0], window.first_bins[views]
                ]
        return parts[0], parts[1] if weighted else None

    def close(self) -> None:
        """Delete the file."""
        self._file.close()
