"""Keep rows of a detector on disk for a while, where memory could not hold them."""

import math
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ctpddr.io.storage import fill


class ScratchRows:
    """Numbered slots for 2D arrays of one `shape`, in a file in `folder` or the system's own.

    The file has no name, so it vanishes even if the run is killed. It is read and not mapped, since
    mapped pages would count as the process's memory. Only one thread may use it at a time.
    """

    def __init__(
        self, shape: tuple[int, ...], folder: Path | None, dtype: DTypeLike = np.float32
    ) -> None:
        self.shape, self._dtype = shape, np.dtype(dtype)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def write(self, slot: int, values: np.ndarray) -> None:
        """Store `values` in a slot."""
        self._seek(slot, 0)
        self._file.write(np.ascontiguousarray(values, self._dtype).data)

    def read(self, slots: range, lines: slice = slice(None)) -> np.ndarray:
        """Return consecutive `lines` of some slots, as (slots, lines, columns)."""
        wanted = range(self.shape[0])[lines]
        result = np.empty((len(slots), len(wanted), *self.shape[1:]), self._dtype)
        for slot, values in zip(slots, result, strict=True):
            self._seek(slot, wanted.start)
            fill(self._file, values)
        return result

    def close(self) -> None:
        """Delete the file."""
        self._file.close()

    def _seek(self, slot: int, line: int) -> None:
        """Move to the start of a line of a slot."""
        values = (slot * self.shape[0] + line) * math.prod(self.shape[1:])
        self._file.seek(values * self._dtype.itemsize)
