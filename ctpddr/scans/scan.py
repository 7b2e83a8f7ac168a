"""One scan, read block by block. InputError messages do not repeat the scan's own path."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ctpddr.geometry import Geometry
from ctpddr.scans.options import ScanOptions


@dataclass(frozen=True)
class Grids:  # will live in ctpddr.scans.grids; picklable
    geometry: Geometry  # the output image, after `every`, with the centre
    padded: Geometry  # the grid to solve on; equal to `geometry` when no padding is needed
    decisions: tuple[str, ...]  # centre and padding; print and record after Scan.decisions

    def crop(self, images: np.ndarray) -> np.ndarray:
        """(..., *padded.size) -> (..., *geometry.size)."""
        raise NotImplementedError


class Block(NamedTuple):
    sinogram: np.ndarray  # float32 minus-log (slices, views, bins), finite
    weights: np.ndarray | None  # the same shape; 0 masks a ray
    masked: int


class Scan:
    """Holds no open file and is PICKLABLE: send it to workers as it is, with its Grids."""

    slices: int
    is_stack: bool  # False for a lone 2D sinogram
    sources: tuple[Path, ...]  # every file that it reads
    decisions: tuple[str, ...]
    length_unit: str | None  # such as "mm", where the file says

    def grids(self, start: int = 0, stop: int | None = None) -> Grids:
        """Find the centre and the grids for slices start:stop. Call once for the whole range."""
        raise NotImplementedError

    def read(self, start: int, stop: int) -> Block:
        """Read slices start:stop, after `every`."""
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """Release cached data. The scan can still be read afterwards."""


def open_scan(path: Path, options: ScanOptions) -> Scan:
    """Open a file, or a folder of TIFF projections."""
    raise NotImplementedError
