"""Cone-beam projection on a CPU, with the axis of rotation in the vector lanes.

The inner loops read columns along that axis, so that a weight in the orbit's plane serves a whole
column, and `axial` does the rest. Only a *batch* of views and a *band* of the volume are turned
into columns at a time, so neither array is ever copied whole. A band is some neighbouring *lines*:
rows of the slices or, for rays that step `by_columns`, their columns. Slices and detector rows that
the other side cannot reach are left out.

Each ray and each voxel is summed in an order that does not depend on the number of threads.
"""

import copy
import math
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.cone import ray_driven, voxel_driven
from ctpddr.kernels.cone.axial import (
    LINKS,
    Axis,
    Links,
    aligned_zeros,
    axis_between,
    new_links,
    padded,
    reached,
)
from ctpddr.kernels.cone.columns import RayFactors, exchange_band, exchange_views
from ctpddr.kernels.cone.rays import RUNS, ConeRays
from ctpddr.kernels.fan.march_weights import tabulate
from ctpddr.kernels.runtime import threads
from ctpddr.kernels.runtime.frames import aligned

_CACHED = 2**16  # voxels in a tile
# Each batch costs one pass over the volume. So it holds this many rays or, if that is more, this
# share of the number of voxels.
_BATCH_RAYS = 2**22
_BATCH_SHARE = 1 / 8
_EVEN_SHARE = 0.58  # of the work, up to which a thread takes one direction of the rays by itself

Span = tuple[int, int]
"""The start and the end of a range, as compiled code takes it."""


class ConeKernel:
    """A projection and its exact transpose, on contiguous (volumes, ...) tensors.

    Attributes:
        slices, rows: The parts of the volume and of the detector that can reach each other.
        depth, height: The lengths of those two.
        scan: The inner loop's constants, a named tuple whose arrays have an entry for each view.
        work: (views, 2): the work that each view makes in bands of rows, and in bands of columns.
        band: The number of lines in a band.
        run, run_phases: The number of lines in a run, and the field of `ConeRays`.
        margin: The columns of zeros on each side of a line.
    """

    scan: Any
    axis: Axis
    work: np.ndarray
    band: int
    margin = 0

    def __init__(self, rays: ConeRays, gains: np.ndarray) -> None:
        """Set up the sizes. `gains`, (views, bins), is each ray's factor in the orbit's plane."""
        self.size, self.detector = (rays.slices, *rays.plane.size), (rays.rows, gains.shape[1])
        self.run, self.run_phases = RUNS[rays.plane.model], rays.run_phases
        slices, rows = (rays.slices, rays.center_slice), (rays.rows, rays.center_rows)
        self.slices = reached(slices, rows, np.array(rays.heights))
        self.rows = reached(rows, slices, 1 / np.array(rays.heights))
        self.depth, self.height = (part.stop - part.start for part in (self.slices, self.rows))
        self.center_slice = float(rays.center_slice - self.slices.start)
        rises = np.broadcast_to(rays.rises, gains.shape)
        self.factors = RayFactors(gains, rises, rays.center_rows - self.rows.start)

    def subset(self, views: slice) -> Self:
        """Return the kernel of some of the views, with its own copy of their part of the tables."""
        kernel = copy.copy(self)
        kernel.scan, kernel.factors = _in_views(self.scan, views), _in_views(self.factors, views)
        kernel.work = self.work[views]
        return kernel

    def forward(self, volumes: Tensor) -> Tensor:
        """Return the projections: (volumes, D, H, W) -> (volumes, rows, views, bins)."""
        rows, bins = self.detector
        sinograms = _new_result(volumes, (rows, len(self.work), bins), self.rows)
        for volume, data in zip(volumes.numpy(), sinograms, strict=True):
            # Threads share out the views. How those are batched has no effect on a ray's sum.
            for views in self._batches(2 * self._threads(len(self.work))):
                self._project(volume[self.slices], data[self.rows], views)
        return torch.from_numpy(sinograms)

    def transpose(self, sinograms: Tensor) -> Tensor:
        """Return the back projections: (volumes, rows, views, bins) -> (volumes, D, H, W)."""
        volumes = _new_result(sinograms, self.size, self.slices)
        for data, volume in zip(sinograms.numpy(), volumes, strict=True):
            for views in self._batches(1):
                self._back_project(data[self.rows], volume[self.slices], views)
        return torch.from_numpy(volumes)

    def _project(self, volume: np.ndarray, data: np.ndarray, views: slice) -> None:
        """Write the projection of `volume` into a batch of `views` of `data`.

        Two threads each take one direction of the rays, so that they need not wait for each other.
        Otherwise all threads work on one band at a time, each for a range of the views.
        """
        scan, detector_columns = _in_views(self.scan, views), self._detector_columns(views, data)
        work, count = self.work[views], len(detector_columns)

        def sweep(direction: int) -> None:
            """Project all bands of rows (`direction` 0) or of columns (1), on the free threads."""
            by_columns = bool(direction)
            columns = self._band_columns(by_columns, volume)
            parts = _even_ranges(work[:, direction], self._threads(count))
            links = [self._links(volume) for _ in parts]

            def task(band: Span, n: int) -> None:
                """Project the `band` that is in `columns` into range number `n` of the views."""
                arrays = links[n], columns, detector_columns
                self._cross(scan, *arrays, parts[n], band, by_columns, False)

            for band in self._bands(by_columns):
                self._exchange_band(volume, columns, band, by_columns, False, False)
                columns[band[1] - band[0] :][: self.run - 1] = 0  # The volume may end within a run.
                threads.run(partial(task, band), len(parts))

        totals = work.sum(0)
        if self._threads(count) == 2 and totals.max() <= _EVEN_SHARE * totals.sum():
            threads.run(sweep, 2)
        else:
            for direction in np.flatnonzero(totals).tolist():
                sweep(direction)
        self._exchange_views(data, detector_columns, views, True)

    def _back_project(self, data: np.ndarray, volume: np.ndarray, views: slice) -> None:
        """Add the back projection of a batch of `views` to `volume`, which the first overwrites.

        Each thread takes whole bands, so no two write to the same voxel.
        """
        scan, detector_columns = _in_views(self.scan, views), self._detector_columns(views, data)
        self._exchange_views(data, detector_columns, views, False)

        def task(by_columns: bool, add: bool, bands: list[Span], idle: deque[Any], n: int) -> None:
            """Back-project into band `n`, with scratch from those that are `idle`, or new."""
            try:
                links, columns = idle.pop()
                columns.view(np.uint8).fill(0)
            except IndexError:
                links, columns = self._links(volume), self._band_columns(by_columns, volume)
            arrays = links, columns, detector_columns
            self._cross(scan, *arrays, (0, len(detector_columns)), bands[n], by_columns, True)
            self._exchange_band(volume, columns, bands[n], by_columns, True, add)
            idle.append((links, columns))

        for n, by_columns in enumerate(map(bool, np.flatnonzero(self.work[views].sum(0)))):
            add, bands = n > 0 or views.start > 0, self._bands(by_columns, multiple=2)
            threads.run(partial(task, by_columns, add, bands, deque()), len(bands))

    def _threads(self, views: int) -> int:
        """Return how many threads are worth using for a projection of so many `views`."""
        return threads.usable_threads(self.depth * self.size[1] * self.size[2] * views / 8)

    def _batches(self, least: int) -> Iterator[slice]:
        """Cut the views into even batches, with room for `least` views or more in each."""
        room = max(_BATCH_RAYS, _BATCH_SHARE * self.depth * self.size[1] * self.size[2])
        most = max(least, int(room / (self.detector[1] * padded(self.height))))
        total = len(self.work)
        count = -(-total // most)
        return (slice(total * n // count, total * (n + 1) // count) for n in range(count))

    def _bands(self, by_columns: bool, multiple: int = 1) -> list[Span]:
        """Return the range of lines in each band. The first starts with a run, perhaps at -1.

        The bands are about equally thick, and their number is a `multiple` of this if it can be.
        """
        start, lines = -self.run_phases[by_columns], self.size[1 + by_columns]
        runs = math.ceil((lines - start) / self.run)
        count = min(runs, math.ceil(runs * self.run / self.band / multiple) * multiple)
        cuts = [start + runs * n // count * self.run for n in range(count)]
        return list(pairwise([*cuts, lines]))

    def _band_columns(self, by_columns: bool, like: np.ndarray) -> np.ndarray:
        """Return zeros for the columns of one band, (lines, pixels and margins, padded slices)."""
        lines, across = self.size[1 + by_columns], self.size[2 - by_columns] + 2 * self.margin
        # An odd number of columns in a line keeps the lines out of each other's cache sets.
        shape = min(self.band, lines + 2 * (self.run - 1)), across | 1, padded(self.depth)
        return aligned_zeros(shape, like.dtype)

    def _detector_columns(self, views: slice, like: np.ndarray) -> np.ndarray:
        """Return zeros for the columns of a batch, (views, bins and a spare one, padded rows)."""
        shape = views.stop - views.start, self.detector[1] + 1, padded(self.height)
        return aligned_zeros(shape, like.dtype)

    def _links(self, like: np.ndarray) -> Links:
        """Return the inner loop's scratch, in the dtype of `like`."""
        return new_links(self.axis, self.run, max(2, self.margin), like)

    def _exchange_band(
        self, volume: np.ndarray, columns: np.ndarray, band: Span, *flags: bool
    ) -> None:
        """Run `exchange_band` on a whole band, in parallel. `flags` are its last arguments."""
        top, bottom = (0, self.size[1]) if flags[0] else (max(band[0], 0), band[1])

        def task(rows: slice) -> None:
            """Exchange some `rows` of the band, which count from its first."""
            some = top + rows.start, top + rows.stop
            exchange_band(volume, columns, some, band, self.margin, *flags)

        threads.in_parts(task, bottom - top, columns.size / 8)

    def _exchange_views(
        self, data: np.ndarray, columns: np.ndarray, views: slice, back: bool
    ) -> None:
        """Run `exchange_views` on a whole batch of `views`, in parallel."""
        factors = _in_views(self.factors, views)
        threads.in_parts(
            lambda part: exchange_views(
                data, columns, views.start, (part.start, part.stop), factors, back
            ),
            len(columns),
            columns.size / 8,
        )

    def _cross(self, scan: Any, *arguments: Any) -> None:
        """Add the projection of one band to a range of a batch's views, or else its transpose.

        The `arguments` are the scratch, the band's columns, the batch's columns, the range of
        views, the range of lines, `by_columns`, and whether to back-project. The rays' factors are
        left out.
        """
        raise NotImplementedError


class RayDrivenKernel(ConeKernel):
    """The cone-beam projector of the models `strip` and `joseph`, which loops over rays."""

    def __init__(self, rays: ConeRays) -> None:
        plane = rays.plane
        super().__init__(rays, plane.length)
        table = tabulate(plane).reshape(plane.offset.shape)
        self.axis = axis_between(self.height, self.depth, rays.heights)
        self.work = np.stack([(~plane.by_columns).sum(1), plane.by_columns.sum(1)], axis=1)
        self.band, self.margin = LINKS * self.run, ray_driven.margin_for(int(table["taps"].max()))
        self.scan = ray_driven.Scan(
            table,
            plane.by_columns,
            plane.detector,
            (0,) * self.band,
            self.margin,
            *plane.size,
            max(8, _CACHED // (self.band * padded(self.depth))),
            self.center_slice,
            self.factors.center_rows,
            rays.aspect,
            *rays.heights,
        )

    def _cross(self, scan: ray_driven.Scan, *arguments: Any) -> None:
        ray_driven.march(scan, self.axis, *arguments)


class VoxelDrivenKernel(ConeKernel):
    """The cone-beam projector of the model `pixel`, which loops over columns of voxels.

    Its weight in the orbit's plane is the ray's gain, times the voxel's magnification, times a
    triangle in bins.
    """

    def __init__(self, rays: ConeRays) -> None:
        plane = rays.plane
        depth = plane.detector[:, 1, :1]  # The width of a bin is in proportion to b.
        corner_width = plane.width - plane.width_skew * plane.offset
        super().__init__(rays, plane.length * depth / corner_width)
        stretches = 1 / rays.heights[1], 1 / rays.heights[0]
        self.axis = axis_between(self.depth, self.height, stretches)
        self.work = np.tile([1, 0], (len(depth), 1))
        self.band = max(4, math.isqrt(_CACHED // padded(self.depth)))
        levels = rays.aspect, self.center_slice, self.factors.center_rows
        self.scan = voxel_driven.Scan(plane.detector, *levels, self.size[2], self.band)

    def _cross(self, scan: voxel_driven.Scan, *arguments: Any) -> None:
        *rest, _, back = arguments
        voxel_driven.visit(scan, self.axis, *rest, back)


def cone_kernel(rays: ConeRays) -> ConeKernel:
    """Return the CPU kernel for `rays`: voxel-driven for `pixel`, and otherwise ray-driven."""
    return (VoxelDrivenKernel if rays.plane.model == "pixel" else RayDrivenKernel)(rays)


def _new_result(batch: Tensor, shape: tuple[int, ...], written: slice) -> np.ndarray:
    """Return an array of this `shape` for each entry of `batch`, zeroed outside `written`.

    That is a range of the first axis of `shape`, within which the values are left undefined.
    """
    # NumPy asks for huge pages, which spares a large volume thousands of page faults.
    result = aligned(len(batch) * math.prod(shape), batch.numpy().dtype).reshape(-1, *shape)
    result[:, : written.start] = result[:, written.stop :] = 0
    return result


def _in_views(tables: Any, views: slice) -> Any:
    """Return a named tuple with each of its arrays cut to some `views`, and made contiguous."""
    return tables._make(
        np.require(field[views], requirements=["C", "W"])
        if isinstance(field, np.ndarray)
        else field
        for field in tables
    )


def _even_ranges(work: np.ndarray, count: int) -> list[Span]:
    """Cut the indices of `work` into at most `count` ranges that hold about equal sums of it."""
    if count == 1:
        return [(0, len(work))]
    done = np.cumsum(work)
    cuts = np.searchsorted(done, done[-1] * np.arange(1, count) / count) + 1
    return list(pairwise(sorted({0, *cuts.tolist(), len(work)})))
