"""The first step of a job: open its input, see what earlier runs have done, and plan the rest."""

from collections.abc import Sequence
from dataclasses import replace

from ctpddr.errors import InputError
from ctpddr.io.record import Record, plain
from ctpddr.io.storage import relative
from ctpddr.pipeline import provenance, solving, tasks
from ctpddr.pipeline.opening import files_of, open_scan
from ctpddr.pipeline.plan import Job, Plan, stamps
from ctpddr.pipeline.scan import Scan
from ctpddr.pipeline.settings import Settings
from ctpddr.pipeline.simulation import Simulation

RULES = 2
"""Of reading and repair. Raise it with any change after which chunks could not be joined."""

_CALIBRATION = ("geometry", "center", "center_lean", "center_error", "padded_size")


def prepare(job: Job, settings: Settings, sharers: int = 1) -> Plan | Record:
    """Plan a job, or return its record if nothing is left to do.

    Phantoms and comparisons are one slice, and always computed afresh.
    """
    if isinstance(job.source, Simulation):
        return _afresh(
            job, settings, job.source, {"phantom": job.source.name, "noise": job.source.noise}
        )
    output, may_skip = job.output, not (settings.overwrite or settings.compare)
    try:
        scan = open_scan(job.source, settings.scan)
        slices = settings.selection(scan.slices)
    except InputError:  # An earlier release may have finished what this one would refuse.
        if may_skip and output.record.exists():
            for files in files_of(job.source, settings.scan):
                if record := _finished(job, settings, provenance.content_digest(files), ()):
                    return record
        raise
    before, content = stamps(scan), provenance.content_digest(scan.sources)
    source = {"path": relative(job.source, output.image.parent), "sha256": content}
    if settings.compare:
        return _afresh(job, settings, scan, source)
    key = {"fingerprint": provenance.fingerprint(content, settings, slices)}
    plan = Plan(job, settings, scan, slices, key, before)
    if may_skip and (record := _finished(job, settings, content, [key["fingerprint"]])):
        output.discard_work(only=plan.store.folder)
        whole = output.preview.exists() and not (settings.diagnose and "diagnosis" not in record)
        read_alike = (
            record["fingerprint"] == key["fingerprint"]
            and record["geometry"]["bins"] == scan.geometry.bins
        )
        return replace(plan, record=record, finished=True) if read_alike and not whole else record
    output.check(source, scan.sources, settings.overwrite)
    return _resumed(replace(plan, record=_head(plan, source, slices) | key), sharers)


def _finished(job: Job, settings: Settings, content: str, due: Sequence[str]) -> Record | None:
    """The record of a finished image, also if an earlier release counted the slices otherwise."""

    def fingerprints(record: Record) -> list[str]:
        if "slices" not in record or record["settings"]["slices"] != settings.slices:
            return [*due]
        return [*due, provenance.fingerprint(content, settings, range(*record["slices"]))]

    return job.output.finished(fingerprints)


def _afresh(job: Job, settings: Settings, scan: Scan | Simulation, source: Record) -> Plan:
    job.output.check(source, scan.sources, settings.overwrite)
    slices = settings.selection(scan.slices)
    middle = slices[len(slices) // 2 :][:1]
    plan = Plan(job, settings, scan, slices, {}, stamps(scan))
    return replace(plan, slices=middle, record=_head(plan, source, middle), missing=[middle])


def _resumed(plan: Plan, sharers: int) -> Plan:
    """Divide the slices into chunks, among them those of an earlier run that can be joined."""
    store, slices, head = plan.store, plan.slices, plan.record
    step = solving.chunk_size(plan.grids.padded, plan.settings.solver.device, sharers)
    begun = store.plan()
    if begun and begun.get("rules") == RULES:  # Chunks can only be joined if they share a centre.
        kept = (*_CALIBRATION, "decisions", "warnings")
        plan = replace(plan, record=head | {name: begun[name] for name in kept})
    elif begun and not (why := _obstacle(plan, begun, step)):
        plan = replace(plan, notice="kept the slices of an earlier release, which need no repair")
        store.update(head)
    else:
        if begun:
            plan = replace(plan, notice=f"redoing the slices of an earlier release, since {why}")
        elif len(slices) <= step:
            return replace(plan, missing=[slices])
        store.begin(head)
    done, missing = store.divide(slices, plan.grids.geometry.size, step)
    return replace(plan, done=done, missing=missing)


def _obstacle(plan: Plan, begun: Record, step: int) -> str | None:
    """Why the chunks of an earlier release differ from today's. If they do not, check their fit."""
    head = plain(plan.record)
    if head["center_lean"] or any(
        begun.get(k) != head[k] for k in ("geometry", "padded_size", "decisions")
    ):
        return "this one reads or calibrates the scan otherwise"
    if head["padded_size"] != head["geometry"]["size"]:
        return "they were cropped, and cannot be checked against the data"
    for chunk in plan.store.divide(plan.slices, plan.grids.geometry.size, step)[0]:
        data = plan.read(chunk)
        if data.repairs:
            return "they were solved without the repairs that the scan needs"
        tasks.adopt_chunk(plan, chunk, data)
    return None


def _head(plan: Plan, source: Record, solved: range) -> Record:
    """Calibrate on the plan's slices, and begin the record of those to be `solved`."""
    scan, grids = plan.scan, plan.scan.grids(plan.slices.start, plan.slices.stop)
    geometry = grids.geometry
    if solved != plan.slices:
        geometry = geometry.replace(center=grids.centers(plan.slices)[plan.slices.index(solved[0])])
    head = provenance.describe_run(source, plan.settings, geometry, plan.job.output.image)
    if isinstance(scan, Scan):
        head |= {
            "rules": RULES,
            "slices": [solved.start, solved.stop],
            "views": scan.geometry.views,
        }
        head |= {"center_lean": grids.lean, "center_error": grids.center_error}
        head |= {"padded_size": grids.padded.size, "length_unit": scan.length_unit}
    decisions, warnings = [*scan.decisions, *grids.decisions], [*scan.warnings, *grids.warnings]
    return head | {"decisions": decisions, "warnings": warnings}
