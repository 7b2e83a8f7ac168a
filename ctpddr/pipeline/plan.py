"""A job, and what is left to do for it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ctpddr.geometry import Geometry, reach
from ctpddr.io.chunks import ChunkStore
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.pipeline.scan import Chunk, Scan
from ctpddr.pipeline.settings import Settings
from ctpddr.pipeline.simulation import Simulation
from ctpddr.pipeline.slabs import Slabs, moved
from ctpddr.preprocess.grids import Grids


@dataclass(frozen=True)
class Job:
    """One input and where it goes. Paths are absolute; `label` is the name to show.

    A job `may_move` to another output if its name is automatic, and stays the same job.
    """

    source: Path | Simulation
    output: Output = field(compare=False)
    label: str
    may_move: bool = field(default=True, compare=False)


@dataclass(frozen=True)
class Plan:
    """What `prepare` found.

    Attributes:
        record: The record so far, or the whole record if the image is finished.
        stamps: The sizes and times of the scan's files when they were hashed.
        finished: Whether the image is there already.
        done: Chunks that an earlier run left.
        missing: Chunks to solve.
        notice: What became of the unfinished work of an earlier release.
    """

    job: Job
    settings: Settings
    scan: Scan | Simulation
    slices: range
    record: Record
    stamps: list[tuple[int, int]]
    finished: bool = False
    done: list[range] = field(default_factory=list)
    missing: list[range] = field(default_factory=list)
    notice: str | None = None

    @cached_property
    def grids(self) -> Grids:
        """Those of the record, so that all chunks agree, whichever run solves them."""
        geometry = Geometry.from_record(self.record["geometry"])
        size = self.record.get("padded_size", geometry.size)
        padded = geometry.replace(size=(*geometry.size[:-2], *size[-2:]))
        if geometry.ndim == 3:
            slices = moved(range(size[0]), -self.record.get("padded_below", 0))
            padded = padded.part(slices, range(geometry.sinogram_shape[0]))
        found = (self.record.get(key, 0.0) for key in ("center_lean", "center_error", "tilt"))
        return Grids(geometry, padded, (), (), *found)

    @property
    def is_volume(self) -> bool:
        """Whether its slices are solved together."""
        return is_volume(self.scan, self.settings)

    @property
    def calibrated(self) -> range:
        """The slices that the grids were made for. A sweep in a volume solves one of them."""
        return self.settings.selection(self.scan.slices) if self.is_volume else self.slices

    @property
    def slabs(self) -> Slabs:
        """How a volume is divided."""
        chosen = self.record.get("slabs", {})
        slabs = Slabs.on(self.grids.padded, self.calibrated, self.grids.below)
        return replace(slabs, step=chosen.get("step", 0), margin=chosen.get("margin", 0))

    @property
    def slice_spacing(self) -> float | None:
        """From one slice of the output to the next. Separate slices lie a row apart at the axis."""
        geometry = self.grids.geometry
        if self.settings.one_slice or not self.scan.is_stack:
            return None
        if isinstance(self.scan, Simulation) or self.scan.is_cone:
            return geometry.pixel_size
        return self.scan.row_height / geometry.magnification

    def centers(self, chunk: range) -> np.ndarray:
        """The rotation centre of each of these slices."""
        return self.grids.centers(self.calibrated)[chunk.start - self.calibrated.start :][
            : len(chunk)
        ]

    def read(self, chunk: range) -> Chunk:
        """These slices as they are solved or, of a cone beam, the rows at their height."""
        if self.scan.is_cone:
            first, last = reach.row_of(self.grids.geometry, chunk)[[0, -1]]
            chunk = range(first, last + 1)
        return self.scan.read(chunk, self.grids, self.calibrated)

    @property
    def store(self) -> ChunkStore:
        """Where finished chunks wait."""
        return ChunkStore(self.job.output.work / self.record["fingerprint"][:16])

    @property
    def in_one_piece(self) -> bool:
        """Whether it is solved and written in one step, with nothing stored between."""
        return self.missing == [self.slices]


def is_volume(scan: Scan | Simulation, settings: Settings) -> bool:
    """A lone slice is none, even with --volume."""
    return scan.is_cone or (settings.solver.volume and scan.is_stack)


def stamps(scan: Scan | Simulation) -> list[tuple[int, int]]:
    """The size and time of each of its files."""
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan.sources)]
