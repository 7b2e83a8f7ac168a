"""The steps of a job after its plan. Each can run on a worker, and can safely be run again.

`store_chunk` does one range of slices, and `assemble` stages the files. They exchange images only
through the output's work folder.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctpddr.errors import DivergenceError, InputError
from ctpddr.io import writers
from ctpddr.io.output import Staged
from ctpddr.io.record import Record
from ctpddr.pipeline import figures, provenance, solving
from ctpddr.pipeline.plan import Plan, stamps
from ctpddr.pipeline.scan import Chunk


@dataclass(frozen=True)
class Solved:
    """A chunk's data, its cropped images, its part of the record, and its `Result` or trials."""

    data: Chunk
    images: np.ndarray
    facts: Record
    details: Any


def solve_chunk(plan: Plan, chunk: range, watch: solving.Watcher | None = None) -> Solved:
    """Read and solve one chunk of slices."""
    grids, solver = plan.grids, plan.settings.solver
    data = plan.scan.read(chunk.start, chunk.stop)
    if stamps(plan.scan) != plan.stamps:
        raise InputError("it changed while it was being read; run again once it is complete")
    if plan.settings.compare:
        from ctpddr.pipeline import compare

        details = compare.every_method(grids.padded, solver, data, figures.truth_of(plan), watch)
        images, facts = compare.describe(details)
    else:
        try:
            details = solving.solve(grids.padded, solver, data.sinogram, data.weights, watch)
        except DivergenceError as error:
            where = f"slices {chunk.start}:{chunk.stop}: " if plan.scan.is_stack else ""
            raise DivergenceError(f"{where}{error}") from None
        images = solving.to_numpy(details.image)
        facts = provenance.describe_result(details, len(chunk))
    return Solved(data, grids.crop(images), facts | {"masked_rays": data.masked}, details)


def store_chunk(plan: Plan, chunk: range, watch: solving.Watcher | None = None) -> None:
    """Solve one chunk, and keep it for `assemble`."""
    solved = solve_chunk(plan, chunk, watch)
    plan.store.save(chunk, solved.images, solved.facts)


def assemble(plan: Plan, watch: solving.Watcher | None = None) -> tuple[Record, Staged]:
    """Stage whichever of the image and the preview is needed, and complete the record."""
    output, settings, record = plan.job.output, plan.settings, dict(plan.record)
    solved = solve_chunk(plan, plan.slices, watch) if plan.in_one_piece else None
    at = len(plan.slices) // 2
    middle, staged = plan.slices[at], {} if plan.finished else _stage_image(plan, solved, record)
    data = solved.data.slice(at) if solved else plan.scan.read(middle, middle + 1).slice(0)
    if not (plan.finished and output.preview.exists()):
        file = output.image if plan.finished else output.work / staged[output.image.name][0]
        image = writers.read_slice(file, output.kind, at)
        draw = figures.preview(plan, record, middle, data, image, solved and solved.details)
        staged |= output.stage_preview(draw)
    if settings.diagnose:
        solver = settings.solver
        solver = replace(solver, method="pddr-mismatched") if settings.compare else solver
        report = solving.diagnose(plan.grids.padded, solver, data.sinogram, data.weights)
        record["diagnosis"] = ({"slice": middle} if "slices" in record else {}) | report
    return record, staged


def _stage_image(plan: Plan, solved: Solved | None, record: Record) -> Staged:
    """Join the chunks into the image, and their facts into `record`."""
    chunks = sorted(plan.done + plan.missing, key=lambda chunk: chunk.start)
    facts = [solved.facts] if solved else [plan.store.facts(chunk) for chunk in chunks]
    images = solved.images if solved else (x for c in chunks for x in plan.store.images(c))
    is_stack = plan.scan.is_stack or plan.settings.compare
    record |= provenance.merge_results(facts, is_stack)
    record["shape"] = (len(record["per_slice"]["tv"]),) * is_stack + plan.grids.geometry.size
    return plan.job.output.stage_image(record["shape"], images)
