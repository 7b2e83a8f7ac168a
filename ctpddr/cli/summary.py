"""The words that describe a result."""

import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ctpddr.geometry import Geometry
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.pipeline.runner import Outcome
from ctpddr.preprocess.normalise import masking_warning

_MOST_LISTED = 10


def describe(title: str, record: Record, output: Output, resumed: int = 0) -> str:
    """A few lines on one output."""
    geometry = Geometry.from_record(record["geometry"])
    scan = f"{geometry.beam}, {_many(geometry.views, 'view')} x {geometry.bins} bins"
    rows = [("scan", f"{scan}, centre {record['center']:.2f}")]
    rows += [("decided", decision) for decision in record["decisions"]]
    if record["masked_rays"]:
        rows.append(("masked", _many(record["masked_rays"], "ray")))
    if resumed:
        rows.append(("resumed", f"{_many(resumed, 'slice')} kept from an interrupted run"))
    comparison = record.get("comparison")
    if comparison:
        rows += _pairs(record)
    else:
        rows.append(("method", f"{record['method']} on the pair {record['projector']}"))
    if record["method"] != "fbp":
        rows.append(("weight", _weight(record)))
    if not comparison:
        rows.append(("solved", _effort(record)))
    if "psnr" in record:
        rows.append(("PSNR", f"{record['psnr']:.2f} dB (FBP: {record['fbp_psnr']:.2f} dB)"))
    shape = " x ".join(map(str, record["shape"]))
    unit = f", per {record['length_unit']}" if record.get("length_unit") else ""
    files = f"{shown(output.image)} ({shape}{unit}), {output.preview.name}, {output.record.name}"
    lines = [title, *(f"  {name:<8}{text}" for name, text in (*rows, ("wrote", files)))]
    if comparison:
        from ctpddr.pipeline.compare import table

        lines += ["", table(comparison)]
    return "\n".join(lines)


def unconverged(record: Record) -> str | None:
    """Which slices stopped short of the tolerance, if any did."""
    if record["converged"]:
        return None
    remedy = "did not converge; raise --max-iter or --tol"
    if len(record["per_slice"]["converged"]) == 1:
        return f"the slice {remedy}"
    verdicts = enumerate(record["per_slice"]["converged"], record["slices"][0])
    short = [str(index) for index, converged in verdicts if not converged]
    listed = ", ".join(short[:_MOST_LISTED]) + (", ..." if len(short) > _MOST_LISTED else "")
    return f"{len(short)} of {record['shape'][0]} slices ({listed}) {remedy}"


def heavily_masked(record: Record) -> str | None:
    """The share of masked rays, if it casts doubt on the image."""
    geometry = record["geometry"]
    rays = len(record["per_slice"]["tv"]) * len(geometry["angles"]) * geometry["bins"]
    return masking_warning(record["masked_rays"], rays)


def tally(
    outcomes: Sequence[Outcome],
    failures: Sequence[tuple[str, str]],
    passed: Sequence[tuple[Path, str]],
) -> str:
    """One line for every file, and the counts."""
    rows = [_verdict(outcome) for outcome in outcomes]
    rows += [("failed", f"{label}: {why}") for label, why in failures]
    rows += [("passed over", f"{path}: {why}") for path, why in passed]
    counts = Counter(status for status, _ in rows)
    total = ", ".join(f"{number} {status}" for status, number in counts.items())
    return "\n".join([f"Summary: {total}", *(f"  {status:<13}{text}" for status, text in rows)])


def shown(path: Path) -> Path:
    """`path` from the current folder, if it lies in it."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _verdict(outcome: Outcome) -> tuple[str, str]:
    job = outcome.job
    if outcome.record is None:
        return "failed", f"{job.label}: {outcome.error}"
    remark = "" if outcome.record["converged"] else " (did not converge)"
    remark += " (many rays masked)" if heavily_masked(outcome.record) else ""
    status = "skipped" if outcome.skipped else "done"
    return status, f"{job.label} -> {shown(job.output.image)}{remark}"


def _pairs(record: Record) -> list[tuple[str, str]]:
    users: dict[str, list[str]] = {}
    for method, projector in zip(record["methods"], record["projector"], strict=True):
        users.setdefault(projector, []).append(method)
    return [("method", f"{', '.join(names)} on the pair {pair}") for pair, names in users.items()]


def _weight(record: Record) -> str:
    weights = [tv for tv in record["per_slice"]["tv"] if tv] or [0.0]
    text = f"tv {statistics.median(weights):.4g}"
    least, most = f"{min(weights):.4g}", f"{max(weights):.4g}"
    if least != most:
        text += f" (median; {least} to {most})"
    return text + (", automatic" if record["settings"]["tv"] == "auto" else "")


def _effort(record: Record) -> str:
    seconds = f"{record['seconds']:.2f} s"
    if record["method"] == "fbp":
        return f"in {seconds}"
    most = "at most " if len(record["per_slice"]["tv"]) > 1 else ""
    counts = f"{_many(record['iterations'], 'iteration')}, {_many(record['projections'], 'pair')}"
    verdict = "converged" if record["converged"] else "NOT converged"
    return f"{verdict} after {most}{counts}, in {seconds}"


def _many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
