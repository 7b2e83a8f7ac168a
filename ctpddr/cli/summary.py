"""The words that describe a result."""

import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ctpddr.geometry import Geometry
from ctpddr.io.binning import to_stored
from ctpddr.io.output import Output
from ctpddr.io.record import Record
from ctpddr.pipeline.figures import sweep_entries
from ctpddr.pipeline.runner import Outcome
from ctpddr.pipeline.verdict import warnings_of


def describe(title: str, record: Record, output: Output, resumed: int = 0) -> str:
    """A few lines on one output."""
    geometry = Geometry.from_record(record["geometry"])
    first, last = np.degrees(np.sort(geometry.angles)[[0, -1]]) + 0.0
    views = f"{geometry.views:,} of {_many(record.get('views', geometry.views), 'view')}"
    binning = record["settings"].get("binning", 1)
    centers = [to_stored(center, binning) for center in np.unique(record["per_slice"]["center"])]
    center = f"{centers[0]:.2f}" + f" to {centers[-1]:.2f}" * (len(centers) > 1)
    length = record.get("length_unit") or (
        "bin" if geometry.bin_width == binning else "(the unit of --bin-width)"
    )
    detector = (
        f"{geometry.sinogram_shape[0]} rows of " * (geometry.ndim == 3) + f"{geometry.bins} bins"
    )
    detector += f" after binning by {binning}" * (binning > 1)
    rows = [("scan", f"{geometry.beam}, {detector}, centre {center}")]
    rows.append(("views", f"{views}, from {first:.4g} to {last:.4g} degrees"))
    rows.append(("pixel", f"{geometry.pixel_size:.4g} {length}"))
    rows += [("decided", decision) for decision in record["decisions"]]
    rows += [("repaired", repair) for repair in record["repairs"]]
    if record["masked_rays"]:
        rows.append(("masked", _many(record["masked_rays"], "ray")))
    if resumed:
        rows.append(("resumed", f"{_many(resumed, 'slice')} kept from an interrupted run"))
    comparison = record.get("comparison")
    if comparison:
        rows += _pairs(record)
    else:
        rows.append(("method", f"{record['method']} on the pair {record['projector']}"))
    single = not (comparison or "sweep" in record)
    if single and len(record["shape"]) == 3 and (coupling := _coupling(record, geometry)):
        rows.append(("slices", coupling))
    if "sweep" in record:
        rows += [
            ("weight", f"{record['prior']} {tv:.3g}: {text}") for tv, text in sweep_entries(record)
        ]
    elif record["method"] != "fbp":
        rows.append(("weight", _weight(record)))
    if single:
        rows.append(("solved", _effort(record)))
        worst = " in the worst slice" * (
            len(record["per_slice"]["misfit"]) > 1 and "slabs" not in record
        )
        doubt = f"; {_many(len(record['warnings']), 'warning')}" * bool(record["warnings"])
        rows.append(("misfit", f"{record['misfit']:.2%} of the data{worst}{doubt}"))
    if "psnr" in record:
        name = "FDK" if geometry.ndim == 3 else "FBP"
        fbp = f"{name}, {record['fbp_filter'].title()} window: {record['fbp_psnr']:.2f} dB"
        rows.append(("PSNR", f"{record['psnr']:.2f} dB ({fbp})"))
    shape = " x ".join(map(str, record["shape"]))
    unit = f", per {record['length_unit']}" if record.get("length_unit") else ""
    files = f"{shown(output.image)} ({shape}{unit}), {output.preview.name}, {output.record.name}"
    lines = [title, *(f"  {name:<9}{text}" for name, text in (*rows, ("wrote", files)))]
    if comparison:
        from ctpddr.pipeline.compare import table

        lines += ["", table(comparison)]
    return "\n".join(lines)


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
    status, text = (
        "skipped" if outcome.skipped else "done",
        f"{job.label} -> {shown(job.output.image)}",
    )
    if doubts := warnings_of(outcome.record):
        more = f" (and {len(doubts) - 1} more)" * (len(doubts) > 1)
        earlier = " (skipped)" * outcome.skipped
        return "doubtful", f"{text}{earlier}: {doubts[0].partition(';')[0]}{more}"
    return status, text


def _pairs(record: Record) -> list[tuple[str, str]]:
    users: dict[str, list[str]] = {}
    for method, projector in zip(record["methods"], record["projector"], strict=True):
        users.setdefault(projector, []).append(method)
    return [("method", f"{', '.join(names)} on the pair {pair}") for pair, names in users.items()]


def _coupling(record: Record, geometry: Geometry) -> str:
    """How the slices of a stack or a volume were solved."""
    depth, direct = record["shape"][0], record["method"] == "fbp"
    if "slabs" not in record:
        hints = ["--volume solves them together, which leaves less noise"] * (not direct)
        hints += ["if the rows are one cone beam, say --cone"] * bool(
            np.isfinite(geometry.focal_length)
        )
        return "; ".join(["solved one by one", *hints]) if hints and depth > 1 else ""
    step, margin = record["slabs"]["step"], record["slabs"]["margin"]
    if step >= depth:
        return "solved as one volume"
    overlap = f", with {margin} more on each side" * (not direct)
    return f"solved in slabs of {step}{overlap}, to fit into memory (--memory)"


def _weight(record: Record) -> str:
    weights = [tv for tv in record["per_slice"]["tv"] if tv] or [0.0]
    text = f"{record.get('prior', 'tv')} {statistics.median(weights):.4g}"
    least, most = f"{min(weights):.4g}", f"{max(weights):.4g}"
    if least != most:
        text += f" (median; {least} to {most})"
    return text + (", automatic" if record["settings"]["tv"] == "auto" else "")


def _effort(record: Record) -> str:
    seconds = f"{record['seconds']:.2f} s"
    if record["method"] == "fbp":
        return f"in {seconds}"
    together = record["slabs"]["step"] if "slabs" in record else 1
    most = "at most " if len(record["per_slice"]["tv"]) > together else ""
    counts = f"{_many(record['iterations'], 'iteration')}, {_many(record['projections'], 'pair')}"
    verdict = "converged" if record["converged"] else "NOT converged"
    return f"{verdict} after {most}{counts}, in {seconds}"


def _many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
