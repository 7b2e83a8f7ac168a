"""The first step of a job: open its input, see what earlier runs have done, and plan the rest."""

from collections.abc import Sequence
from dataclasses import replace

from ctpddr.errors import InputError
from ctpddr.io.record import Record, plain
from ctpddr.io.storage import relative
from ctpddr.pipeline import memory, parts, provenance, tasks, volumes
from ctpddr.pipeline.opening import files_of, open_scan
from ctpddr.pipeline.plan import Job, Plan, is_volume, stamps
from ctpddr.pipeline.scan import Scan
from ctpddr.pipeline.settings import ONE_SLICE_ONLY, Settings
from ctpddr.pipeline.simulation import Simulation
from ctpddr.pipeline.slabs import Slabs

RULES = 3
"""Of reading, repair and the weight. Raise it whenever old chunks could not be joined to new."""

_CALIBRATION = ("geometry", "center", "center_lean", "center_error", "padded_size")
_OF_VOLUMES = ("padded_below", "tilt", "slabs")


def prepare(job: Job, settings: Settings, sharers: int = 1) -> Plan | Record:
    """Plan a job, or return its record if nothing is left to do.

    Phantoms, comparisons and sweeps are computed even if they were before.
    """
    if isinstance(job.source, Simulation):
        phantom = {"phantom": job.source.name, "noise": job.source.noise}
        if not job.source.is_stack or settings.sweep:
            return _afresh(job, settings, job.source, phantom, sharers)
        job.output.check(phantom, job.source.sources, settings.overwrite)
        slices = range(job.source.slices)
        key = {"fingerprint": provenance.fingerprint(str(phantom), settings, slices)}
        plan = Plan(job, settings, job.source, slices, key, stamps(job.source))
        return _resumed(replace(plan, record=_head(plan, phantom, slices) | key), sharers)
    output, may_skip = job.output, not (settings.overwrite or settings.one_slice)
    try:
        scan = open_scan(job.source, settings.scan)
        slices = settings.selection(scan.slices)
    except InputError:  # An earlier release may have finished what this one would refuse.
        if may_skip and output.record.exists():
            for files in files_of(job.source, settings.scan):
                if record := _finished(job, settings, provenance.content_digest(files), ()):
                    return record
        raise
    parts.check_stored(job, settings, _middle(slices) if settings.one_slice else slices)
    if is_volume(scan, settings):
        if settings.compare:
            raise InputError(ONE_SLICE_ONLY)
        if not (settings.sweep or output.record.exists()):  # Refuse before a long scan is read.
            Slabs.on(scan.nominal, slices).within(memory.budget(settings, sharers), settings)
    before, content = stamps(scan), provenance.content_digest(scan.sources)
    source = {"path": relative(job.source, output.image.parent), "sha256": content}
    if settings.one_slice:
        return _afresh(job, settings, scan, source, sharers)
    content += " read anew" * scan.once_misread  # An image that was wrong is not finished.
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


def _middle(slices: range) -> range:
    return slices[len(slices) // 2 :][:1]


def _afresh(
    job: Job, settings: Settings, scan: Scan | Simulation, source: Record, sharers: int
) -> Plan:
    job.output.check(source, scan.sources, settings.overwrite)
    slices = settings.selection(scan.slices)
    middle = _middle(slices)
    plan = Plan(job, settings, scan, slices, {}, stamps(scan))
    plan = replace(plan, slices=middle, record=_head(plan, source, middle), missing=[middle])
    if not plan.is_volume:
        return plan
    slabs = plan.slabs.around_one(middle[0], memory.budget(settings, sharers), settings)
    chosen = volumes.choose_weights(plan, slabs) | {"step": 1, "margin": slabs.margin}
    return replace(plan, record=plan.record | {"slabs": chosen})


def _resumed(plan: Plan, sharers: int) -> Plan:
    """Divide the slices into chunks, among them those of an earlier run that can be joined."""
    store, slices, head = plan.store, plan.slices, plan.record
    begun = store.plan()
    joinable = bool(begun and begun.get("rules") == RULES)
    if begun and joinable:  # Chunks can only be joined if they share a centre.
        kept = (*_CALIBRATION, *_OF_VOLUMES, "decisions", "warnings")
        head = {name: value for name, value in head.items() if name not in kept}
        plan = replace(plan, record=head | {name: begun[name] for name in kept if name in begun})
    if plan.is_volume:
        plan = _in_slabs(plan, sharers)
        step = plan.slabs.step
    else:
        step = memory.chunk_size(plan.grids.padded, plan.settings, sharers)
    if joinable:
        store.update(plan.record)
    elif begun and not (why := _obstacle(plan, begun, step)):
        plan = replace(plan, notice="kept the slices of an earlier release, which need no repair")
        store.update(plan.record)
    else:
        if begun:
            plan = replace(plan, notice=f"redoing the slices of an earlier release, since {why}")
        elif len(slices) <= step:
            return replace(plan, missing=[slices])
        store.begin(plan.record)
    done, missing = store.divide(slices, plan.grids.geometry.size[-2:], step)
    return replace(plan, done=done, missing=missing)


def _in_slabs(plan: Plan, sharers: int) -> Plan:
    """Choose the slabs and the weights. Those of an earlier run stand, if the slabs still fit."""
    slabs, settings, chosen = plan.slabs, plan.settings, plan.record.get("slabs")
    budget = memory.budget(settings, sharers)
    if not chosen or slabs.bytes(settings) > budget.ceiling - budget.program:
        slabs = slabs.within(budget, settings)
    chosen = chosen or volumes.choose_weights(plan, slabs)
    layout = {"step": slabs.step, "margin": slabs.margin}
    return replace(plan, record=plan.record | {"slabs": chosen | layout})


def _obstacle(plan: Plan, begun: Record, step: int) -> str | None:
    """Why the chunks of an earlier release differ from today's. If they do not, check their fit."""
    head = plain(plan.record)
    if (
        plan.is_volume
        or head["center_lean"]
        or any(begun.get(k) != head[k] for k in ("geometry", "padded_size", "decisions"))
    ):
        return "this one reads or calibrates the scan otherwise"
    if plan.settings.solver.tv == "auto" and plan.settings.solver.method != "fbp":
        return "this one has another automatic weight"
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
    if solved != plan.slices and not plan.is_volume:
        geometry = geometry.replace(center=grids.centers(plan.slices)[plan.slices.index(solved[0])])
    head = provenance.describe_run(source, plan.settings, geometry, plan.job.output.image)
    if isinstance(scan, Scan) or scan.is_stack:
        head |= {"rules": RULES, "slices": [solved.start, solved.stop]}
    if isinstance(scan, Scan):
        head |= {"views": scan.geometry.views}
        head |= {"center_lean": grids.lean, "center_error": grids.center_error}
        head |= {"padded_size": grids.padded.size, "length_unit": scan.length_unit}
        head |= {"padded_below": grids.below} if scan.is_cone else {}
        head |= {"tilt": grids.tilt} if scan.is_cone or grids.tilt else {}
    decisions, warnings = [*scan.decisions, *grids.decisions], [*scan.warnings, *grids.warnings]
    return head | {"decisions": decisions, "warnings": warnings}
