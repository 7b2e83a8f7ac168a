"""A job, and what is left to do for it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ctpddr.geometry import Geometry
from ctpddr.io.chunks import ChunkStore
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.pipeline.scan import Chunk, Scan
from ctpddr.pipeline.settings import Settings
from ctpddr.pipeline.simulation import Simulation
from ctpddr.preprocess.grids import Grids


@dataclass(frozen=True)
class Job:
    """One input and where it goes. Paths are absolute; `label` is the name to show."""

    source: Path | Simulation
    output: Output
    label: str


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

    @property
    def grids(self) -> Grids:
        """Those of the record, so that all chunks agree, whichever run solves them."""
        geometry = Geometry.from_record(self.record["geometry"])
        size = self.record.get("padded_size", geometry.size)
        lean, error = (self.record.get(key, 0.0) for key in ("center_lean", "center_error"))
        return Grids(geometry, geometry.replace(size=size), (), (), lean, error)

    def centers(self, chunk: range) -> np.ndarray:
        """The rotation centre of each of these slices."""
        return self.grids.centers(self.slices)[chunk.start - self.slices.start :][: len(chunk)]

    def read(self, chunk: range) -> Chunk:
        """These slices, as they are solved."""
        return self.scan.read(chunk.start, chunk.stop, self.centers(chunk), self.grids.center_error)

    @property
    def store(self) -> ChunkStore:
        """Where finished chunks wait."""
        return ChunkStore(self.job.output.work / self.record["fingerprint"][:16])

    @property
    def in_one_piece(self) -> bool:
        """Whether it is solved and written in one step, with nothing stored between."""
        return self.missing == [self.slices]


def stamps(scan: Scan | Simulation) -> list[tuple[int, int]]:
    """The size and time of each of its files."""
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan.sources)]
