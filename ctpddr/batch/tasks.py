"""The three steps of a job. Each can run on a worker, and can safely be run again.

`prepare` decides what is left to do, `solve_block` does one range of slices, and `assemble`
stages the files. They exchange images only through the output's work folder.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ctpddr.batch import formats, record, solving
from ctpddr.batch.output import Output, Staged
from ctpddr.batch.parts import Parts
from ctpddr.batch.record import Record
from ctpddr.batch.settings import Settings
from ctpddr.batch.storage import relative
from ctpddr.errors import DivergenceError, InputError
from ctpddr.scans.grids import Grids
from ctpddr.scans.scan import Scan, open_scan


@dataclass(frozen=True)
class Job:
    """One scan and where it goes. Both paths are absolute; `label` is the name to show."""

    source: Path
    output: Output
    label: str


@dataclass(frozen=True)
class Plan:
    """What `prepare` found.

    Attributes:
        record: The record so far, or the whole record if the image is finished.
        stamps: The sizes and times of the scan's files when they were hashed.
        finished: Whether the image is there already.
        grids: None if nothing at all is left to do.
        done: Blocks that an earlier run left.
        missing: Blocks to solve.
    """

    job: Job
    settings: Settings
    scan: Scan
    slices: range
    record: Record
    stamps: list[tuple[int, int]]
    finished: bool = False
    grids: Grids | None = None
    done: list[range] = field(default_factory=list)
    missing: list[range] = field(default_factory=list)

    @property
    def parts(self) -> Parts:
        return _parts(self.job.output, self.record["fingerprint"])


def prepare(job: Job, settings: Settings, sharers: int = 1) -> Plan:
    """Open the scan, see what earlier runs have done, and divide the rest into blocks."""
    output = job.output
    with open_scan(job.source, settings.scan) as scan:
        slices, stamps = settings.selection(scan.slices), _stamps(scan)
        source = describe_source(job, scan)
        fingerprint = record.fingerprint(source["sha256"], settings, slices)
        finished = None if settings.overwrite else output.finished(fingerprint)
        if finished:
            plan = Plan(job, settings, scan, slices, finished, stamps, finished=True)
            if output.preview.exists() and not (settings.diagnose and "diagnosis" not in finished):
                return plan
            return replace(plan, grids=_grids_at(finished["center"], job, settings, slices))
        output.check(source, scan.sources, settings.overwrite)
        parts = _parts(output, fingerprint)
        # Blocks can only be joined if they share a centre, whatever this version would find.
        if begun := parts.plan():
            grids = _grids_at(begun["center"], job, settings, slices)
            decisions = begun["decisions"]
        else:
            grids = scan.grids(slices.start, slices.stop)
            decisions = [*scan.decisions, *grids.decisions]
    head = describe_scan(job, settings, scan, source, grids, slices)
    head |= {"decisions": decisions, "fingerprint": fingerprint}
    if not begun:
        parts.begin(head)
    step = solving.block_size(grids.padded, settings.solver.device, sharers)
    done, missing = parts.divide(slices, grids.geometry.size, step)
    return Plan(job, settings, scan, slices, head, stamps, False, grids, done, missing)


def solve_block(plan: Plan, block: range, watch: solving.Watcher | None = None) -> None:
    """Read, solve and keep one block of slices."""
    assert plan.grids
    data = plan.scan.read(block.start, block.stop)
    if _stamps(plan.scan) != plan.stamps:
        raise InputError("it changed while it was being read; run again once it is complete")
    try:
        result = solving.solve(
            plan.grids.padded, plan.settings.solver, data.sinogram, data.weights, watch
        )
    except DivergenceError as error:
        where = f"slices {block.start}:{block.stop}: " if plan.scan.is_stack else ""
        raise DivergenceError(f"{where}{error}") from None
    facts = record.describe_result(result, len(block)) | {"masked_rays": data.masked}
    plan.parts.save(block, plan.grids.crop(solving.to_numpy(result.image)), facts)


def assemble(plan: Plan) -> tuple[Record, Staged]:
    """Stage whichever of the image and the preview is needed, and complete the record."""
    assert plan.grids
    output, parts, whole = plan.job.output, plan.parts, dict(plan.record)
    middle = plan.slices[len(plan.slices) // 2]
    staged: Staged = {}
    if plan.finished:
        image = formats.read_slice(output.image, output.kind, middle - plan.slices.start)
    else:
        blocks = sorted(plan.done + plan.missing, key=lambda block: block.start)
        size = plan.grids.geometry.size
        whole["shape"] = (len(plan.slices), *size) if plan.scan.is_stack else size
        whole |= record.merge_results([parts.facts(block) for block in blocks], plan.scan.is_stack)
        staged |= output.stage_image(whole["shape"], (x for b in blocks for x in parts.images(b)))
        image = next(parts.images(b)[middle - b.start] for b in blocks if middle in b)
    with plan.scan:
        data = plan.scan.read(middle, middle + 1)
    if not (plan.finished and output.preview.exists()):
        staged |= _stage_preview(plan, whole["method"], middle, data.sinogram[0], image)
    if plan.settings.diagnose:
        weights = None if data.weights is None else data.weights[0]
        report = solving.diagnose(
            plan.grids.padded, plan.settings.solver, data.sinogram[0], weights
        )
        whole["diagnosis"] = {"slice": middle} | report
    return whole, staged


def describe_source(job: Job, scan: Scan) -> Record:
    """The record's "input"."""
    path = relative(job.source, job.output.image.parent)
    return {"path": path, "sha256": record.content_digest(scan.sources)}


def describe_scan(
    job: Job, settings: Settings, scan: Scan, source: Record, grids: Grids, slices: range
) -> Record:
    """`record.describe_run` with what only a measured scan has."""
    head = record.describe_run(source, [source["path"]], settings, grids.geometry, job.output.image)
    return head | {
        "slices": [slices.start, slices.stop],
        "padded_size": grids.padded.size,
        "length_unit": scan.length_unit,
    }


def _stage_preview(
    plan: Plan, method: str, index: int, sinogram: np.ndarray, image: np.ndarray
) -> Staged:
    from ctpddr.plots.previews import save_scan_preview

    which = f", slice {index}" if plan.scan.is_stack else ""
    heading = f"{plan.job.source.name}{which}: {method}, centre {plan.record['center']:.2f}"
    return plan.job.output.stage_preview(
        lambda file: save_scan_preview(file, heading, sinogram, image)
    )


def _grids_at(center: float, job: Job, settings: Settings, slices: range) -> Grids:
    with open_scan(job.source, replace(settings.scan, center=center)) as scan:
        return scan.grids(slices.start, slices.stop)


def _parts(output: Output, fingerprint: str) -> Parts:
    return Parts(output.work / fingerprint[:16])


def _stamps(scan: Scan) -> list[tuple[int, int]]:
    return [(status.st_size, status.st_mtime_ns) for status in map(Path.stat, scan.sources)]
