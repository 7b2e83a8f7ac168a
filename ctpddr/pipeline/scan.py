"""One scan, read chunk by chunk. Messages leave it to the caller to name the scan's own path."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.io.options import ScanOptions
from ctpddr.io.stack import Stack
from ctpddr.preprocess.filters import noise_level
from ctpddr.preprocess.grids import Grids, choose_center, padded_grid
from ctpddr.preprocess.normalise import Normaliser, poisson_weights, without_stripes

_PROBES, _BEST_PROBES = 5, 3
_RAYS_IN_ONE_READ = 2**26


class Chunk(NamedTuple):
    """Finite float32 minus-log data (slices, views, bins), and how far to trust each ray."""

    sinogram: np.ndarray
    weights: np.ndarray | None
    masked: int

    def slice(self, at: int) -> "Chunk":
        """One of its slices, as (views, bins)."""
        weights = None if self.weights is None else self.weights[at]
        return self._replace(sinogram=self.sinogram[at], weights=weights)


@dataclass(frozen=True)
class LineIntegrals:
    """The stored slices, normalised as they are read."""

    data: Stack
    normaliser: Normaliser
    flat: Stack | None = None
    dark: Stack | None = None

    def read(
        self, slices: slice, values: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """What the `Normaliser` returns for each slice. `values` spares reading them again."""
        values = self.data.read(slices) if values is None else values
        shape = len(values), self.data.bins
        flats, darks = (
            np.broadcast_to(frames.mean_frame(slices), shape) if frames else [None] * shape[0]
            for frames in (self.flat, self.dark)
        )
        return map(self.normaliser, values, flats, darks)

    def probe(self, start: int, stop: int, values: np.ndarray | None = None) -> np.ndarray | None:
        """The clearest of a few slices in this range, or None if none has a usable ray."""
        found = [s for s, usable, _ in self.read(spread(start, stop), values) if usable.any()]
        found.sort(key=np.std, reverse=True)
        strong = [s for s in found[:_BEST_PROBES] if np.std(s) >= 0.3 * np.std(found[0])]
        return np.stack(strong) if strong else None


@dataclass
class Scan:
    """A scan with everything decided but its centre. It holds no open file and can be pickled.

    Attributes:
        geometry: With all views.
        sources: Every file that it reads.
        decisions: A sentence for each thing that was decided from the data.
        length_unit: Such as "mm", where the file says.
        stated_center: The centre that the file gives.
        probed: `lines.probe` of all slices. A pickle leaves it out.
    """

    lines: LineIntegrals
    geometry: Geometry
    options: ScanOptions
    sources: tuple[Path, ...]
    decisions: tuple[str, ...]
    length_unit: str | None
    stated_center: float | None
    probed: np.ndarray | None = field(repr=False)

    @property
    def slices(self) -> int:
        """How many there are."""
        return self.lines.data.slices

    @property
    def is_stack(self) -> bool:
        """False for a lone 2D sinogram."""
        return len(self.lines.data.axes) == 3

    @property
    def kept(self) -> np.ndarray:
        """The views that `every` leaves."""
        return np.sort(np.argsort(self.geometry.angles, kind="stable")[:: self.options.every])

    def grids(self, start: int = 0, stop: int | None = None) -> Grids:
        """Find the centre, on all views, and the grids for the slices start:stop.

        Call it once for the whole range that is wanted, so that all its chunks agree.
        """
        start, stop = self._checked(start, self.slices if stop is None else stop)
        with np.errstate(all="ignore"):
            whole = self.lines.probe(0, self.slices) if self.probed is None else self.probed
            here = whole if (start, stop) == (0, self.slices) else self.lines.probe(start, stop)
            clearest = here
            if here is None or _clarity(here) < 10:
                clearest = max((part for part in (here, whole) if part is not None), key=_clarity)
            assert clearest is not None
            notes: list[str] = []
            center = self.options.center
            if center is None and (center := self.stated_center) is not None:
                notes.append(f"Took the rotation centre, bin {center:g}, from the file (--center).")
            if center is None:
                measured = self.lines.normaliser.kind != "minus-log"
                center = choose_center(self.geometry, clearest, measured, notes)
            angles = self.geometry.angles[self.kept]
            geometry = self.geometry.replace(center=center, angles=angles)
            here = clearest if here is None else here
            padded = padded_grid(geometry, here, len(here) == stop - start, self.options.pad, notes)
        return Grids(geometry, padded, tuple(notes))

    def read(self, start: int, stop: int) -> Chunk:
        """Read the slices start:stop, after `every`. Weights are None where all would be 1."""
        start, stop = self._checked(start, stop)
        kept = self.kept
        shape = (stop - start, len(kept), self.geometry.bins)
        sinograms, weights, masked = np.empty(shape, np.float32), None, 0
        step = max(1, _RAYS_IN_ONE_READ // (self.geometry.views * self.geometry.bins))
        for first in range(start, stop, step):
            part = slice(first, min(first + step, stop))
            slices = self.lines.read(part)
            for at, (sinogram, usable, counts) in enumerate(slices, first - start):
                if self.options.remove_stripes:
                    sinogram = without_stripes(sinogram)
                sinograms[at], usable = sinogram[kept], usable[kept]
                masked += int(usable.size - usable.sum())
                if self.options.poisson or not usable.all():
                    weights = np.ones(shape, np.float32) if weights is None else weights
                    weights[at] = usable
                    if self.options.poisson:
                        counts = None if counts is None else counts[kept]
                        weights[at] = poisson_weights(sinogram[kept], usable, counts)
        return Chunk(sinograms, weights, masked)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"probed": None}

    def _checked(self, start: int, stop: int) -> tuple[int, int]:
        if not 0 <= start < stop <= self.slices:
            raise InputError(
                f"slices {start}:{stop} are not in the scan; choose within 0:{self.slices}"
            )
        return start, stop


def spread(start: int, stop: int) -> slice:
    """A few slices, evenly spread over the range and away from its ends."""
    step = -(-(stop - start) // _PROBES)
    return slice(start + (stop - start - 1) % step // 2 + step // 4, stop, step)


def _clarity(sinograms: np.ndarray) -> float:
    """Signal over noise."""
    return float(np.std(sinograms) / (noise_level(sinograms) + 1e-300))
