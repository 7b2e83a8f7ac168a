"""The steps of a job after its plan. Each can run on a worker, and can safely be run again.

`store_chunk` does one range of slices, and `assemble` stages the files. They exchange images only
through the output's work folder.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctpddr.errors import DivergenceError, InputError
from ctpddr.io import writers
from ctpddr.io.output import Staged
from ctpddr.io.record import Record, plain
from ctpddr.pipeline import figures, provenance, solving, verdict
from ctpddr.pipeline.plan import Plan, stamps
from ctpddr.pipeline.scan import Chunk
from ctpddr.preprocess.fit import measure_fit


@dataclass(frozen=True)
class Solved:
    """A chunk's data, its cropped images, its part of the record, its `Result`s or trials, and
    the residual of each slice."""

    data: Chunk
    images: np.ndarray
    facts: Record
    details: Any
    residuals: np.ndarray


def solve_chunk(plan: Plan, chunk: range, watch: solving.Watcher | None = None) -> Solved:
    """Read and solve one chunk of slices."""
    data = plan.read(chunk)
    if stamps(plan.scan) != plan.stamps:
        raise InputError("it changed while it was being read; run again once it is complete")
    if plan.settings.compare:
        from ctpddr.pipeline import compare

        arguments = plan.grids.padded, plan.settings.solver, data, figures.truth_of(plan), watch
        details: list[Any] = compare.every_method(*arguments)
        images, facts = compare.describe(details)
    else:
        try:
            details = list(_results(plan, chunk, data, watch))
        except DivergenceError as error:
            where = f"slices {chunk.start}:{chunk.stop}: " if plan.scan.is_stack else ""
            raise DivergenceError(f"{where}{error}") from None
        images = np.concatenate([solving.to_numpy(result.image) for result in details])
        parts = [provenance.describe_result(result, len(result.image)) for result in details]
        facts = provenance.merge_results(parts, True)
    residuals = residuals_of(plan, chunk, data, images[: len(chunk)])
    facts = _with_checks(facts, plan, chunk, data, residuals)
    return Solved(data, plan.grids.crop(images), facts, details, residuals)


def store_chunk(plan: Plan, chunk: range, watch: solving.Watcher | None = None) -> None:
    """Solve one chunk, and keep it for `assemble`."""
    solved, middle = solve_chunk(plan, chunk, watch), plan.slices[len(plan.slices) // 2]
    more = {"residual": solved.residuals[chunk.index(middle)]} if middle in chunk else {}
    plan.store.save(chunk, solved.images, solved.facts, **more)


def adopt_chunk(plan: Plan, chunk: range, data: Chunk) -> None:
    """Give a chunk that an earlier release stored the checks that it lacks."""
    images, facts = plan.store.images(chunk), plan.store.facts(chunk)
    residuals = residuals_of(plan, chunk, data, images)
    weights = 1.0 if data.weights is None else data.weights
    left, whole = (
        np.sum(weights * x.astype(float) ** 2, axis=(1, 2)) for x in (residuals, data.sinogram)
    )
    facts["per_slice"]["misfit"] = np.sqrt(left / np.where(whole > 0, whole, np.inf))
    plan.store.save(chunk, images, _with_checks(facts, plan, chunk, data, residuals))


def residuals_of(plan: Plan, chunk: range, data: Chunk, images: np.ndarray) -> np.ndarray:
    """R x - z for images on the padded grid, or on the cropped one."""
    grid = plan.grids.padded.replace(size=images.shape[1:])
    projections = [
        solving.project(grid.replace(center=center), plan.settings.solver, images[part])
        for center, part in _by_center(plan, chunk)
    ]
    return np.concatenate(projections) - data.sinogram


def _by_center(plan: Plan, chunk: range) -> Iterator[tuple[float, slice]]:
    """The runs of slices that share a centre, and so a geometry."""
    start = 0
    for center, run in itertools.groupby(plan.centers(chunk).tolist()):
        stop = start + len(list(run))
        yield center, slice(start, stop)
        start = stop


def _results(plan: Plan, chunk: range, data: Chunk, watch: solving.Watcher | None) -> Iterator[Any]:
    def advance(part: slice, done: float) -> None:
        if watch:
            watch((part.start + done * (part.stop - part.start)) / len(chunk))

    for center, part in _by_center(plan, chunk):
        geometry, (sinogram, weights, *_) = (
            plan.grids.padded.replace(center=center),
            data.slice(part),
        )
        yield solving.solve(
            geometry, plan.settings.solver, sinogram, weights, watch and partial(advance, part)
        )


def _with_checks(
    facts: Record, plan: Plan, chunk: range, data: Chunk, residuals: np.ndarray
) -> Record:
    fits = [measure_fit(residuals[k], *data.slice(k)[:2]) for k in range(len(chunk))]
    centers = np.resize(plan.centers(chunk), len(facts["per_slice"]["tv"]))
    facts = facts | {"masked_rays": data.masked, "repairs": data.repairs, "fits": fits}
    return plain(facts | {"per_slice": facts["per_slice"] | {"center": centers}})


def assemble(plan: Plan, watch: solving.Watcher | None = None) -> tuple[Record, Staged]:
    """Stage whichever of the image and the preview is needed, and complete the record."""
    output, settings, record = plan.job.output, plan.settings, dict(plan.record)
    solved = solve_chunk(plan, plan.slices, watch) if plan.in_one_piece else None
    at = len(plan.slices) // 2
    middle, staged = plan.slices[at], {} if plan.finished else _stage_image(plan, solved, record)
    one = range(middle, middle + 1)
    data = solved.data.slice(slice(at, at + 1)) if solved else plan.read(one)
    if not (plan.finished and output.preview.exists()):
        file = output.image if plan.finished else output.work / staged[output.image.name][0]
        image = writers.read_slice(file, output.kind, at)
        chunk = next((chunk for chunk in plan.done + plan.missing if middle in chunk), None)
        residual = solved.residuals[at] if solved else plan.store.residual(chunk) if chunk else None
        if residual is None:
            residual = residuals_of(plan, one, data, image[None])[0]
        shown = figures.Shown(middle, data.slice(0), image, residual, solved and solved.details)
        staged |= output.stage_preview(figures.preview(plan, record, shown))
    if settings.diagnose:
        solver = settings.solver
        solver = replace(solver, method="pddr-mismatched") if settings.compare else solver
        report = solving.diagnose(
            plan.grids.padded.replace(center=plan.centers(one)[0]), solver, *data.slice(0)[:2]
        )
        record["diagnosis"] = ({"slice": middle} if "slices" in record else {}) | report
    return record, staged


def _stage_image(plan: Plan, solved: Solved | None, record: Record) -> Staged:
    """Join the chunks into the image, and their facts into `record`."""
    chunks = sorted(plan.done + plan.missing, key=lambda chunk: chunk.start)
    facts = [solved.facts] if solved else [plan.store.facts(chunk) for chunk in chunks]
    images = solved.images if solved else (x for c in chunks for x in plan.store.images(c))
    is_stack = plan.scan.is_stack or plan.settings.compare
    record |= provenance.merge_results(facts, is_stack)
    verdict.conclude(plan, record, facts)
    record["shape"] = (len(record["per_slice"]["tv"]),) * is_stack + plan.grids.geometry.size
    return plan.job.output.stage_image(record["shape"], images)
