"""A cone beam by FDK, in chunks of slices that are each made in one pass over their rows.

Memory holds the slices in hand and a small piece of the data, whatever the scan's size; `bands`
does the work. A ray far from the orbit's plane crosses many more slices than a chunk may have, so
the fit to the data is measured in that plane alone, on a binned copy.
"""

import math
import time
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ctpddr.geometry import Geometry, SliceStack
from ctpddr.preprocess.filters import binned
from ctpddr.reconstruction import devices, solving
from ctpddr.scans.scan import Chunk
from ctpddr.volumes import bands, filtered_slices, memory, timing
from ctpddr.volumes.coarse import Coarsening
from ctpddr.volumes.division import Demands, Division, Solved, middle_of
from ctpddr.volumes.report import relative_residual
from ctpddr.volumes.slabs import rows_counted

_MOST_CHECKED_BINS = 256
_LEAST_SPLIT = 128  # slices; thinner chunks would share too many rows, so only memory cuts them
_MOST_VISITS = 2**42  # voxels times views in a chunk, so that a kill loses minutes and not hours
_SHARE_FOR_READERS = 0.4  # of the room, beyond what one takes
# Rays that are back-projected at once. With fewer views, moving the voxels takes the time.
_FEWEST_VIEWS, _MOST_RAYS, _SHARE_FOR_VIEWS = 8, 2**24, 0.15
# Bytes.
_A_VOXEL, _A_VOXEL_OF_A_PHANTOM, _A_VOXEL_ON_CARD = 4, 32, 12
_A_RAY_AT_ONCE, _A_RAY_AT_ONCE_ON_CARD = 10, 40
_A_RAY_FILTERED = 32  # its weight, and the copies of the rows that are being filtered
_A_RAY_CHECKED = 100  # in the tables of the projector that measures the fit, which stay cached


@dataclass(frozen=True)
class StreamedCone(Division):
    """A cone beam by FDK. It needs no padded grid, since each voxel is computed by itself.

    Attributes:
        readers: The threads that repair rows, besides the one that reads them.
        rays: About how many rays are back-projected at once.
    """

    coupled = True

    readers: int = 0
    rays: int = _MOST_RAYS

    def planned(self, sharers: int) -> Self:
        """Share the room among reading, views and slices. An earlier step stands if it fits."""
        budget, cone = memory.budget(self.settings, sharers), self.calibration.geometry
        equipped, area = self._equipped(budget), math.prod(self.size)
        a_voxel = _A_VOXEL if self.scan.truth(range(1)) is None else _A_VOXEL_OF_A_PHANTOM
        fixed, on_card = equipped._bytes_beside_slices(), _A_RAY_AT_ONCE_ON_CARD * equipped.rays
        fitting = min(
            (budget.cap - budget.program - fixed) / (a_voxel * area),
            (budget.card - on_card) / (_A_VOXEL_ON_CARD * area),
        )
        if fitting < 1:
            raise budget.refusal(
                f"even one slice of this volume ({' x '.join(map(str, cone.size))})",
                # The share of the views grows with the cap.
                (fixed + a_voxel * area) / (1 - _SHARE_FOR_VIEWS),
                f"make it smaller with --binning {2 * self.settings.scan.binning} or --region",
                on_card + _A_VOXEL_ON_CARD * area,
            )
        if 0 < self.step <= fitting:
            return equipped
        count = len(self.calibration.slices)
        most = int(min(fitting, max(_LEAST_SPLIT, _MOST_VISITS / (area * cone.views))))
        shared = min(sharers, math.ceil(count / _LEAST_SPLIT))  # Each worker is to have a chunk.
        return replace(equipped, step=min(most, math.ceil(count / shared)))

    def planned_for_one(self, index: int, sharers: int) -> Self:
        return replace(self._equipped(memory.budget(self.settings, sharers)), step=1)

    def solve(self, chunk: range, watch: solving.Watcher | None = None) -> Solved:
        solver, cone = self.settings.solver, self.calibration.geometry
        started, counts = time.perf_counter(), list[Chunk]()
        (plane, data), check = self._plane, self._check  # Before the slices take their room.
        images = self.images(chunk, solver.filter, watch, counts)
        report = replace(
            filtered_slices.report_of_fbp(plane, solver, len(chunk), time.perf_counter() - started),
            masked_rays=sum(row.masked for row in counts),
            repairs=sum((row.repairs for row in counts), Counter()),
            dead_rows=[index for row in counts for index in row.dead_rows],
            fits=[check.fit] * len(chunk),
            squares=[len(chunk) * each for each in check.squares],
            errors=self._errors(chunk, images),
        ).with_slices(
            misfit=np.repeat(relative_residual(*np.array(check.squares)), len(chunk)),
            center=[cone.center] * len(chunk),
        )
        residual = check.residual_as(data.sinogram.shape[1:])
        return Solved(images, None, dict.fromkeys(range(len(chunk)), residual), report)

    def images(
        self,
        slices: range,
        window: str,
        watch: solving.Watcher | None = None,
        counts: list[Chunk] | None = None,
    ) -> np.ndarray:
        """Return these slices of the region by FDK, with this `window` on the ramp filter.

        `counts` gets, without their arrays, the rows whose repairs are counted with these slices.
        """
        cone, box = self.calibration.geometry, (slices, *self.region)
        needed = bands.rows_needed(cone, box)
        owned = rows_counted(cone, slices, self.calibration.slices, needed)

        def rows() -> Generator[Chunk, None, None]:
            """Yield the rows that are needed, and keep the counts of those that are owned."""
            each = self.scan.each_row(needed, self.calibration, self.readers)
            for index, row in zip(needed, each, strict=True):
                if counts is not None and index in owned:
                    counts.append(row._replace(sinogram=np.empty(0), weights=None))
                yield row

        with closing(rows()) as reading:  # Its threads must end even after an error.
            return bands.fdk(cone, box, reading, window, self._means(), watch)

    def demands(self, chunk: range) -> Demands:
        cone = self.calibration.geometry
        rows = len(bands.rows_needed(cone, (chunk, *self.region)))
        need = self._bytes_beside_slices() + _A_VOXEL * len(chunk) * math.prod(self.size)
        return Demands(rows, need, scratch=4 * min(rows, 2 * bands.BAND) * cone.views * cone.bins)

    def seconds_a_row(self, count: int) -> float:
        """Measure the seconds to read, repair and filter a row, on about `count` of them."""
        cone = self.calibration.geometry
        first = max(0, self.calibration.planar_slice(0) - count // 2)
        slices = range(cone.size[0])[first : first + count]
        box = slices, *(middle_of(range(side)) for side in cone.size[1:])  # voxels on the axis
        needed, means = bands.rows_needed(cone, box), self._means()
        rows = self.scan.each_row(needed, self.calibration, self.readers)
        return timing.seconds_of(lambda: bands.fdk(cone, box, rows, "ramp", means)) / len(needed)

    def diagnose(self, slices: range) -> dict[str, Any]:
        raise NotImplementedError("FDK has no fixed point to diagnose")

    def checked_row(self) -> tuple[Chunk, np.ndarray]:
        """Return the row in which the fit is measured, (1, views, bins), and its residual."""
        data = self._plane[1]
        return data, self._check.residual_as(data.sinogram.shape[1:])

    def _means(self) -> bands.Means:
        """Return the threads, the device and the folder that `bands` is to work with."""
        device = devices.choose(self.settings.solver.device).device
        return bands.Means(self.readers, self.rays, device, self.folder)

    def _equipped(self, budget: memory.Budget) -> Self:
        """Return the division with as many readers, and views at once, as suit the budget."""
        cone, room = self.calibration.geometry, budget.cap - budget.program
        a_view = min(bands.BAND, cone.sinogram_shape[0]) * cone.bins
        rays = _SHARE_FOR_VIEWS * min(room / _A_RAY_AT_ONCE, budget.card / _A_RAY_AT_ONCE_ON_CARD)
        rays = min(max(min(rays, _MOST_RAYS), _FEWEST_VIEWS * a_view), cone.views * a_view)
        alone = replace(self, readers=0, rays=int(rays))
        spare = _SHARE_FOR_READERS * (room - alone._bytes_beside_slices())
        return replace(
            alone,
            readers=memory.most_readers(
                lambda n: replace(alone, readers=n)._bytes_beside_slices(), spare
            ),
        )

    def _bytes_beside_slices(self) -> int:
        """Estimate the host's bytes for reading, filtering, the fit and a group of views."""
        cone = self.calibration.geometry
        filtering = _A_RAY_FILTERED * cone.views * cone.bins * (1 + self.readers // 2)
        reading = self.scan.reading_bytes(self.calibration, self.readers)
        checking = _A_RAY_CHECKED * cone.views * min(cone.bins, _MOST_CHECKED_BINS)
        return reading + filtering + checking + _A_RAY_AT_ONCE * self.rays

    @cached_property
    def _plane(self) -> tuple[Geometry, Chunk]:
        """The fan beam of the padded grid, and the row that is nearest to the orbit's plane."""
        index = self.calibration.planar_slice(middle_of(self.calibration.slices).start)
        row = self.scan.read_slices(range(index, index + 1), self.calibration)
        return self.calibration.padded.plane, row

    @cached_property
    def _check(self) -> filtered_slices.Check:
        """How well FBP explains the row in the orbit's plane, after binning it if it is wide."""
        (fan, data), solver = self._plane, self.settings.solver
        factor = math.ceil(fan.bins / _MOST_CHECKED_BINS)
        coarse = Coarsening(SliceStack(fan, 1), factor).geometry.plane
        weights = None if data.weights is None else binned(data.weights, factor)
        data = data._replace(sinogram=binned(data.sinogram, factor), weights=weights)
        image = filtered_slices.fbp(coarse, solver, data)
        return filtered_slices.check(coarse, solver, image, data)[0]

    def _errors(self, chunk: range, images: np.ndarray) -> list[float] | None:
        """Return the summed squared errors of a phantom's images and of windowed FDK, or None."""
        if (truth := self.scan.truth(chunk)) is None:
            return None
        windowed = self.images(chunk, solving.comparison_window(self.settings.solver))
        return [float(np.sum((each - truth) ** 2, dtype=float)) for each in (images, windowed)]
