"""Keep the images of different parts of one scan apart: ranges of slices, and datasets."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ctpddr.choices import parse_range
from ctpddr.errors import InputError
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.io.storage import relative
from ctpddr.pipeline.plan import Job
from ctpddr.pipeline.settings import Settings

Part = tuple[str, slice]
_ALL = slice(0, None)


class OtherPart(InputError):
    """The output is that of another part of the scan. The argument says which."""

    def __str__(self) -> str:
        return f"{self.args[0]}; give this run its own -o, or pass --overwrite to replace it"


def claim(settings: Settings) -> Record:
    """What a run tells the others while it holds an output."""
    return {"dataset": settings.scan.dataset, "slices": settings.slices}


def check_stored(job: Job, settings: Settings, solved: range) -> None:
    """Raise OtherPart if writing the `solved` slices would cost an image of others.

    Unfinished chunks count only where the job can go to another name.
    """
    if settings.overwrite or not isinstance(job.source, Path):
        return
    dataset, asked = _part(claim(settings))
    for record in job.output.held(unfinished=job.may_move):
        if "slices" not in record:
            continue
        (its_dataset, its_asked), (start, stop) = _part(record["settings"]), record["slices"]
        # Settings such as --binning renumber the slices, so a like request counts as covering.
        alike = asked == its_asked or (asked == _ALL and not settings.one_slice)
        alike &= not (settings.one_slice and "fingerprint" in record)
        if dataset != its_dataset or not (alike or solved.start <= start < stop <= solved.stop):
            what = _described(its_dataset, slice(start, stop), dataset)
            raise OtherPart(f"{job.output.image} holds {what} of {record['input']['path']}")


def check_running(job: Job, settings: Settings) -> None:
    """Raise OtherPart if the run that has locked the output is not worth waiting for."""
    other = job.output.claim()
    if other is None or settings.overwrite or not isinstance(job.source, Path):
        return
    (dataset, asked), (its_dataset, its_asked) = _part(claim(settings)), _part(other)
    if dataset != its_dataset or asked not in (its_asked, _ALL):
        what = _described(its_dataset, its_asked, dataset)
        raise OtherPart(f"another run is writing {what} to {job.output.image}")


def moved(job: Job, settings: Settings) -> Job:
    """The job under a name that says its part."""
    image = job.output.image
    output = Output(image.with_stem(image.stem + _ending(claim(settings))))
    return replace(job, output=output, may_move=False)


def placed(job: Job, settings: Settings) -> Job:
    """The job, moved if an earlier run of it was."""
    if job.may_move and isinstance(job.source, Path):
        other, path = moved(job, settings), relative(job.source, job.output.image.parent)
        with suppress(InputError, OSError):
            if any(each["input"].get("path") == path for each in other.output.held(True)):
                return other
    return job


def was_moved(name: str, record: Record) -> bool:
    """Whether the output `name` owes its ending to `moved`, and not to its scan."""
    ending = _ending(record.get("settings", {}))
    return name.endswith(ending) and ending not in Path(record["input"].get("path", "")).name


def _part(options: Mapping[str, Any]) -> Part:
    asked = parse_range("slices", options.get("slices") or ":")
    return (options.get("dataset") or "").strip("/"), slice(asked.start or 0, asked.stop)


def _ending(options: Mapping[str, Any]) -> str:
    dataset, asked = _part(options)
    ending = "_" + re.sub(r"\W", "_", dataset) if dataset else ""
    if asked != _ALL or not dataset:
        ends = (asked.start, "end" if asked.stop is None else asked.stop)
        ending += "_slices_" + "-".join(str(end).replace("-", "m") for end in ends)
    return ending


def _described(dataset: str, slices: slice, own_dataset: str) -> str:
    if dataset != own_dataset:
        return f"the dataset {dataset}" if dataset else "the default dataset"
    return f"slices {slices.start}:{'' if slices.stop is None else slices.stop}"
