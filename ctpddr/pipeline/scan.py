"""One scan, read chunk by chunk. Messages leave it to the caller to name the scan's own path."""

import builtins
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.io.options import ScanOptions
from ctpddr.pipeline.line_integrals import LineIntegrals, Samples, mended
from ctpddr.preprocess import calibration, grids
from ctpddr.preprocess.calibration import Probes
from ctpddr.preprocess.grids import Grids
from ctpddr.preprocess.normalise import poisson_weights, without_stripes
from ctpddr.preprocess.repair import repair

_RAYS_IN_ONE_READ = 2**26


class Chunk(NamedTuple):
    """Finite float32 minus-log data (slices, views, bins), and how far to trust each ray.

    `repairs` counts what was mended, by the names in `preprocess.repair`.
    """

    sinogram: np.ndarray
    weights: np.ndarray | None
    masked: int
    repairs: Counter[str]

    def slice(self, at: int | builtins.slice) -> "Chunk":
        """A range of its slices, or one as (views, bins)."""
        weights = None if self.weights is None else self.weights[at]
        return self._replace(sinogram=self.sinogram[at], weights=weights)


@dataclass
class Scan:
    """A scan with everything decided but its calibration. It holds no open file and can be pickled.

    Attributes:
        geometry: With all views.
        sources: Every file that it reads.
        decisions: A sentence for each thing that was decided from the data.
        length_unit: Such as "mm", where the file says.
        stated_center: The centre that the file gives.
        angles_origin: "guessed", "listed" in or beside the file, or "given" by a flag.
        warnings: Sentences on what may be wrong.
        enclosed: Whether most slices of a stack lack air at the detector's edges. No slice is
            then levelled as if it were air, which would set it apart from its neighbours.
        probed: `lines.probe` of all slices. A pickle leaves it out.
    """

    lines: LineIntegrals
    geometry: Geometry
    options: ScanOptions
    sources: tuple[Path, ...]
    decisions: tuple[str, ...]
    length_unit: str | None
    stated_center: float | None
    angles_origin: str
    warnings: tuple[str, ...]
    enclosed: bool | None
    probed: Samples | None = field(repr=False)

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

    @np.errstate(all="ignore")
    def grids(self, start: int = 0, stop: int | None = None) -> Grids:
        """Calibrate, on all views, for the slices start:stop.

        Call it once for the whole range that is wanted, so that all its chunks agree.
        """
        start, stop = self._checked(start, self.slices if stop is None else stop)
        options, geometry, notes, warnings = self.options, self.geometry, list[str](), list[str]()
        samples, probes, here = self._probes(start, stop)
        given = self.stated_center if options.center is None else options.center
        origin = self.angles_origin
        origin = "given" if origin == "listed" and not options.repair else origin
        geometry = calibration.settle_direction(geometry, probes, origin, given, notes, warnings)

        axis = calibration.find_axis(geometry, probes)
        if np.isfinite(axis.error):  # Stripes pull the centre, and only show once it is near.
            one = int(probes.slices[len(probes.slices) // 2])
            if mended({one: samples[one]}, geometry.angles, axis)[1] & {"stripes", "failing_bins"}:
                probes = mended(samples, geometry.angles, axis)[0]
                axis = calibration.find_axis(geometry, probes)
        if options.center is None and given is not None:
            notes.append(f"Took the rotation centre, bin {given:g}, from the file (--center).")
        measured, slices = self.lines.normaliser.kind != "minus-log", range(start, stop)
        axis = calibration.settle_center(
            axis, geometry.bins, slices, given, measured, notes, warnings
        )
        geometry = geometry.replace(center=axis.center)
        centers = axis.center + axis.lean * (probes.slices - (start + stop - 1) / 2)
        warnings = warnings or calibration.doubts(geometry, probes, origin == "guessed", centers)

        if options.size is None and grids.is_offset_scan(geometry, probes.strongest):
            geometry = grids.whole_field(geometry, notes)
        complete = len(here) == len(slices)
        padded = grids.padded_grid(geometry, here, complete, options.pad, notes)
        geometry, padded = (g.replace(angles=g.angles[self.kept]) for g in (geometry, padded))
        return Grids(geometry, padded, tuple(notes), tuple(warnings), axis.lean, axis.error)

    def read(
        self,
        start: int,
        stop: int,
        centers: Sequence[float] | np.ndarray | None = None,
        center_error: float = 0.0,
    ) -> Chunk:
        """Read and repair the slices start:stop, and then apply `every`.

        Stripes are mended only if the `centers` of these slices are given. Weights are None where
        all would be 1.
        """
        start, stop = self._checked(start, stop)
        options, kept, angles = self.options, self.kept, self.geometry.angles
        shape = (stop - start, len(kept), self.geometry.bins)
        sinograms, weights, masked, repairs = np.empty(shape, np.float32), None, 0, Counter[str]()
        step = max(1, _RAYS_IN_ONE_READ // (self.geometry.views * self.geometry.bins))
        for first in range(start, stop, step):
            slices = self.lines.read(slice(first, min(first + step, stop)))
            for at, (sinogram, usable, counts) in enumerate(slices, first - start):
                if options.repair:
                    center = None if centers is None else centers[at]
                    sinogram, usable, made = repair(
                        sinogram, usable, angles, center, center_error, self.enclosed
                    )
                    repairs += made
                if options.remove_stripes:
                    sinogram = without_stripes(sinogram)
                sinograms[at], usable = sinogram[kept], usable[kept]
                masked += int(usable.size - usable.sum())
                if options.poisson or not usable.all():
                    weights = np.ones(shape, np.float32) if weights is None else weights
                    weights[at] = usable
                    if options.poisson:
                        counts = None if counts is None else counts[kept]
                        weights[at] = poisson_weights(sinogram[kept], usable, counts)
        return Chunk(sinograms, weights, masked, repairs)

    def _probes(self, start: int, stop: int) -> tuple[Samples, Probes, np.ndarray]:
        """Clear slices, from outside start:stop if need be, and those that show its extent."""
        angles = self.geometry.angles
        whole = self.probed or self.lines.probe(0, self.slices)
        samples = whole if (start, stop) == (0, self.slices) else self.lines.probe(start, stop)
        samples = samples or whole
        probes = mended(samples, angles)[0]
        raw = np.stack([samples[index][0] for index in probes.slices])
        here = probes.sinograms if self.options.repair else raw
        if samples is not whole and probes.clarity < 10:
            others = mended(whole, angles)[0]
            if others.clarity > probes.clarity:
                return whole, others, here
        return samples, probes, here

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"probed": None}

    def _checked(self, start: int, stop: int) -> tuple[int, int]:
        if not 0 <= start < stop <= self.slices:
            raise InputError(
                f"slices {start}:{stop} are not in the scan; choose within 0:{self.slices}"
            )
        return start, stop
