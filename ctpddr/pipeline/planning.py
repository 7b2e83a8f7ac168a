"""The first step of a job: open its input, see what earlier runs have done, and plan the rest."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from ctpddr import findings
from ctpddr.calibration import calibrate
from ctpddr.errors import InputError
from ctpddr.io.arrays import GivenArray
from ctpddr.io.record import Record
from ctpddr.pipeline import parts, resuming
from ctpddr.pipeline.plan import Finished, Job, Plan
from ctpddr.pipeline.tasks import worth_recording
from ctpddr.reports import record as records
from ctpddr.reports.origin import Origin, content_digest, fingerprint, hashing
from ctpddr.scans.calibration import Calibration
from ctpddr.scans.measured import MeasuredScan
from ctpddr.scans.opening import open_scan, possible_sources
from ctpddr.scans.scan import Scan
from ctpddr.scans.simulation import Simulation
from ctpddr.settings import ONE_SLICE_ONLY, Settings
from ctpddr.volumes.choice import whole_or_blocks
from ctpddr.volumes.division import Division, middle_of
from ctpddr.volumes.filtered_slices import FilteredSlices, FilteredStack
from ctpddr.volumes.stack import SeparateSlices
from ctpddr.volumes.streaming import StreamedCone
from ctpddr.volumes.volume import OneVolume

# What is added to the content of a scan that a release misread, so that its image is not finished.
_REREAD = {"38ed235": " read anew", "7ed01fa": " read anew after 7ed01fa"}


def prepare(
    job: Job, settings: Settings, sharers: int = 1, write_error: Exception | None = None
) -> Plan | Finished:
    """Plan a job, when `sharers` tasks share the machine, or find that nothing is left to do.

    Phantoms, comparisons and sweeps are computed even if they were before. A `write_error` says why
    the output cannot be written, and is raised unless the image is finished.
    """
    with findings.collecting() as warned:
        if isinstance(job.source, Simulation):
            if write_error:
                raise write_error
            plan: Plan | Finished = _plan_phantom(job, job.source, settings, sharers)
        else:
            plan = _plan_scan(job, job.source, settings, sharers, write_error)
    if isinstance(plan, Finished):
        return plan
    return replace(plan, findings=(*plan.findings, *worth_recording(warned, plan.findings)))


def _plan_phantom(job: Job, scan: Simulation, settings: Settings, sharers: int) -> Plan:
    """Plan a phantom. Only a volume is cut into chunks, and can be resumed."""
    origin, slices = Origin.of(scan, None, settings), range(scan.slices)
    job.output.check(origin.input, scan.sources, settings.overwrite)
    plan = _new_plan(job, origin, scan, calibrate(scan, slices), settings, scan.stamps())
    if settings.sweep or not scan.is_stack:
        return _for_middle_slice(plan, sharers)
    key = fingerprint(str(origin.input), settings, slices)
    return resuming.divide(replace(plan, fingerprint=key), sharers)


def _plan_scan(
    job: Job,
    source: Path | GivenArray,
    settings: Settings,
    sharers: int,
    write_error: Exception | None,
) -> Plan | Finished:
    """Open a measured scan, and calibrate it unless its image is finished."""
    output, may_skip = job.output, not (settings.overwrite or settings.one_slice)
    try:
        # The system's folder for scratch files may be memory.
        scan = open_scan(source, settings.scan, None if write_error else output.work)
        slices = settings.selection(scan.slices)
    except InputError as error:  # An earlier release may have finished what this one refuses.
        if may_skip and isinstance(source, Path) and output.record.exists():
            for files in possible_sources(source, settings.scan):
                if record := _finished(job, settings, content_digest(files), ()):
                    return Finished(record, tuple(files), refusal=str(error))
        raise
    parts.check_stored(job, settings, middle_of(slices) if settings.one_slice else slices)
    if (kind := _division_type(scan, settings)).coupled:
        if settings.compare:
            raise InputError(ONE_SLICE_ONLY)
        # Refuse before a long scan is read.
        if kind is OneVolume and not (settings.sweep or settings.region or output.record.exists()):
            nominal = Calibration.of(scan.nominal, scan.nominal, slices=slices)
            whole_or_blocks(kind(scan, nominal, settings), sharers)

    stamps = scan.stamps()
    calibrated = cache(partial(calibrate, scan, slices))
    if isinstance(source, GivenArray):
        content = source.sha256
    elif write_error or output.record.exists() or output.image.exists():
        content = content_digest(scan.sources)  # The run may end without a calibration.
    else:
        with hashing(scan.sources) as digest:
            calibrated()
            content = digest()
    origin = Origin.of(source, content, settings)
    content += "".join(_REREAD[release] for release in scan.misread_by)
    key = None if settings.one_slice else fingerprint(content, settings, slices)
    if may_skip and key and (record := _finished(job, settings, content, [key])):
        if write_error:
            if settings.diagnose and "diagnosis" not in record:
                raise write_error
            return Finished(record, scan.sources)
        output.discard_work(only=output.store(key).folder)
        if not _can_be_completed(record, job, scan, settings, key):
            return Finished(record, scan.sources)
        calibration = records.calibration_in(record, slices)
        plan = _new_plan(job, origin, scan, calibration, settings, stamps)
        division = records.division_in(record, plan.division)
        return replace(plan, division=division, fingerprint=key, finished=record)

    if write_error:
        raise write_error
    output.check(origin.input_from(output.image.parent), scan.sources, settings.overwrite)
    plan = _new_plan(job, origin, scan, calibrated(), settings, stamps)
    if settings.one_slice:
        return _for_middle_slice(plan, sharers)
    return resuming.divide(replace(plan, fingerprint=key), sharers)


def _division_type(scan: Scan, settings: Settings) -> type[Division]:
    """A cone beam is one volume, and so is a stack under --volume. A lone slice never is."""
    coupled = scan.nominal.ndim == 3 or (settings.solver.volume and scan.is_stack)
    if settings.solver.method == "fbp" and not settings.compare:
        if scan.nominal.ndim == 3:
            return StreamedCone
        return FilteredStack if coupled else FilteredSlices
    return OneVolume if coupled else SeparateSlices


def _new_plan(
    job: Job,
    origin: Origin,
    scan: Scan,
    calibration: Calibration,
    settings: Settings,
    stamps: list[tuple[int, int]],
) -> Plan:
    """Begin the plan for all slices of a calibration, with no chunks yet."""
    division = _division_type(scan, settings)(scan, calibration, settings)
    if isinstance(division, StreamedCone):
        division = replace(division, folder=job.output.work)
    return Plan(
        title=job.label if isinstance(scan, Simulation) else job.source.name,
        origin=origin,
        division=division,
        slices=calibration.slices,
        findings=(*scan.findings, *calibration.findings),
        output=job.output,
        stamps=stamps,
    )


def _for_middle_slice(plan: Plan, sharers: int) -> Plan:
    """Narrow a plan to its middle slice, as one chunk."""
    division, one = plan.division, middle_of(plan.slices)
    if not isinstance(division.scan, Simulation) and not plan.settings.compare:
        division = whole_or_blocks(division, sharers)
    division = division.planned_for_one(plan.middle, sharers)
    return replace(plan, division=division, slices=one, missing=[one])


def _finished(job: Job, settings: Settings, content: str, keys: Collection[str]) -> Record | None:
    """Return the record of the job's image, if that is whole and has one of these fingerprints.

    That of the record's own slices will do, as an earlier release may have counted otherwise.
    """

    def accepted(record: Record) -> list[str]:
        if "slices" not in record or record["settings"]["slices"] != settings.slices:
            return [*keys]
        return [*keys, fingerprint(content, settings, range(*record["slices"]))]

    return job.output.finished(accepted)


def _can_be_completed(
    record: Record, job: Job, scan: MeasuredScan, settings: Settings, key: str
) -> bool:
    """Tell whether a finished image lacks its preview or diagnosis, and is read as it was then."""
    # The residual in a preview cannot be had from a region alone.
    whole = job.output.preview.exists() or bool(settings.region)
    whole &= not (settings.diagnose and "diagnosis" not in record)
    return (
        not whole and record["fingerprint"] == key and record["geometry"]["bins"] == scan.fan.bins
    )
