"""Slices that are solved each by itself, a batch at a time."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ctpddr.geometry import Geometry, SliceStack
from ctpddr.preprocess.estimate.fit import measure_fit
from ctpddr.reconstruction import solving
from ctpddr.scans.scan import Chunk
from ctpddr.volumes import memory
from ctpddr.volumes.division import Demands, Division, Solved, middle_of
from ctpddr.volumes.report import SolveReport


@dataclass(frozen=True)
class SeparateSlices(Division):
    """A lone slice, or a stack whose slices each have their own weight and their own centre."""

    coupled = False

    def planned(self, sharers: int) -> Self:
        return replace(
            self, step=memory.chunk_size(self.calibration.padded, self.settings, sharers)
        )

    def planned_for_one(self, index: int, sharers: int) -> Self:
        return replace(self, calibration=self.calibration.for_one_slice(index), step=1)

    def solve(self, chunk: range, watch: solving.Watcher | None = None) -> Solved:
        data, results = self.scan.read_slices(chunk, self.calibration), []
        solver, kept = self.settings.solver, (self.calibration.within_slice,) * 2
        for geometry, part in self._batches(chunk):
            sinogram, weights, *_ = data.slice(part)
            own = solving.watch_part(watch, part.start / len(chunk), len(sinogram) / len(chunk))
            results.append(solving.solve(geometry, solver, sinogram, weights, own, kept=kept))
        images = np.concatenate([solving.to_numpy(result.image) for result in results])
        report = SolveReport.joined([SolveReport.of_result(r, len(r.image)) for r in results])
        return replace(self.checked(chunk, data, images, report), history=results[0].history)

    def demands(self, chunk: range) -> Demands:
        grid, count = self.calibration.padded, len(chunk)
        return Demands(count, count * memory.for_slice(grid), SliceStack(grid, count))

    def checked(self, chunk: range, data: Chunk, images: np.ndarray, report: SolveReport) -> Solved:
        """Measure how well padded images explain their data, complete their report, and crop them.

        Images beyond the chunk's slices show its one slice again, and are not measured.
        """
        projections = [
            solving.project(geometry, self.settings.solver, images[part])
            for geometry, part in self._batches(chunk)
        ]
        residuals = np.concatenate(projections) - data.sinogram
        fits = [measure_fit(each, *data.slice(k)[:2]) for k, each in enumerate(residuals)]
        centers = np.resize(list(map(self.calibration.center_of, chunk)), len(images))
        report = replace(report, masked_rays=data.masked, repairs=data.repairs, fits=fits)
        report = replace(report, dead_rows=data.dead_rows)
        return Solved(self.crop(images), data, residuals, report.with_slices(center=centers))

    def diagnose(self, slices: range) -> dict[str, Any]:
        one, solver = middle_of(slices), self.settings.solver
        if self.settings.compare:
            solver = replace(solver, method="pddr-mismatched")
        ((geometry, _),) = self._batches(one)
        data = self.scan.read_slices(one, self.calibration).slice(0)
        where = {"slice": one.start} if self.scan.truth(one) is None else {}
        return where | solving.diagnose(geometry, solver, data.sinogram, data.weights)

    def _batches(self, chunk: range) -> Iterator[tuple[Geometry, slice]]:
        """Yield each run of slices that share a centre: its padded geometry, and its place."""
        start = 0
        for center, run in itertools.groupby(map(self.calibration.center_of, chunk)):
            stop = start + len(list(run))
            yield self.calibration.padded.replace(center=center), slice(start, stop)
            start = stop
