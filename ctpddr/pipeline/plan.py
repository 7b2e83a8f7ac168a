"""The first step of a job: open its input, see what earlier runs have done, and plan the rest."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from ctpddr.geometry import Geometry
from ctpddr.io.chunks import ChunkStore
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.io.storage import relative
from ctpddr.pipeline import provenance, solving
from ctpddr.pipeline.opening import open_scan
from ctpddr.pipeline.scan import Scan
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

    @property
    def grids(self) -> Grids:
        """Those of the record, so that all chunks agree, whichever run solves them."""
        geometry = Geometry.from_record(self.record["geometry"])
        size = self.record.get("padded_size", geometry.size)
        return Grids(geometry, geometry.replace(size=size), ())

    @property
    def store(self) -> ChunkStore:
        """Where finished chunks wait."""
        return ChunkStore(self.job.output.work / self.record["fingerprint"][:16])

    @property
    def in_one_piece(self) -> bool:
        """Whether it is solved and written in one step, with nothing stored between."""
        return self.missing == [self.slices]

    @property
    def is_idle(self) -> bool:
        """Whether nothing at all is left to do."""
        undiagnosed = self.settings.diagnose and "diagnosis" not in self.record
        return self.finished and self.job.output.preview.exists() and not undiagnosed


def prepare(job: Job, settings: Settings, sharers: int = 1) -> Plan:
    """Plan a job. Phantoms and comparisons are one slice, and always computed afresh."""
    output = job.output
    scan = open_scan(job.source, settings.scan) if isinstance(job.source, Path) else job.source
    slices = settings.selection(scan.slices)
    plan = Plan(job, settings, scan, slices, {}, stamps(scan))
    source = _describe_source(job, scan)
    if isinstance(scan, Simulation) or settings.compare:
        output.check(source, scan.sources, settings.overwrite)
        middle = slices[len(slices) // 2 :][:1]
        return replace(plan, slices=middle, record=_head(plan, source, middle), missing=[middle])

    key = {"fingerprint": provenance.fingerprint(source["sha256"], settings, slices)}
    if not settings.overwrite and (finished := output.finished(key["fingerprint"])):
        return replace(plan, record=finished, finished=True)
    output.check(source, scan.sources, settings.overwrite)
    store = replace(plan, record=key).store
    head = _head(plan, source, slices) | key
    if begun := store.plan():  # Chunks can only be joined if they share a centre.
        head |= {name: begun[name] for name in ("geometry", "center", "padded_size", "decisions")}
    plan = replace(plan, record=head)
    step = solving.chunk_size(plan.grids.padded, settings.solver.device, sharers)
    if not begun:
        if len(slices) <= step:
            return replace(plan, missing=[slices])
        store.begin(head)
    done, missing = store.divide(slices, plan.grids.geometry.size, step)
    return replace(plan, done=done, missing=missing)


def stamps(scan: Scan | Simulation) -> list[tuple[int, int]]:
    """The size and time of each of its files."""
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan.sources)]


def _describe_source(job: Job, scan: Scan | Simulation) -> Record:
    if isinstance(job.source, Simulation):
        return {"phantom": job.source.name, "noise": job.source.noise}
    path = relative(job.source, job.output.image.parent)
    return {"path": path, "sha256": provenance.content_digest(scan.sources)}


def _head(plan: Plan, source: Record, solved: range) -> Record:
    """Calibrate on the plan's slices, and begin the record."""
    scan, grids = plan.scan, plan.scan.grids(plan.slices.start, plan.slices.stop)
    head = provenance.describe_run(source, plan.settings, grids.geometry, plan.job.output.image)
    if isinstance(scan, Scan):
        head["slices"] = [solved.start, solved.stop]
        head |= {"padded_size": grids.padded.size, "length_unit": scan.length_unit}
    return head | {"decisions": [*scan.decisions, *grids.decisions]}
