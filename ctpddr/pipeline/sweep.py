"""Solve one slice at five weights, so that the user can choose by eye."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ctpddr.io.record import Record
from ctpddr.phantoms import psnr
from ctpddr.pipeline import figures, provenance, solving
from ctpddr.pipeline.plan import Plan
from ctpddr.pipeline.scan import Chunk

FACTORS = 0.25, 0.5, 1.0, 2.0, 4.0

Fields = tuple[Chunk, np.ndarray, Record, Any, np.ndarray]
"""Those of a `tasks.Solved`."""

Solver = Callable[[Plan, range, solving.Watcher | None], Fields]


def solve(solver: Solver, plan: Plan, chunk: range, watch: solving.Watcher | None) -> Fields:
    """The images lie along the first axis. All else is that of the weight in the middle."""
    found: dict[float, Fields] = {}

    def advance(done: float) -> None:
        if watch:
            watch((len(found) + done) / len(FACTORS))

    found[1.0] = data, _, usual, details, residuals = solver(plan, chunk, advance)
    weight = usual["per_slice"]["tv"][0]
    for factor in (each for each in FACTORS if each != 1):
        found[factor] = solver(_with_weight(plan, factor * weight), chunk, advance)
    facts = provenance.merge_results([found[factor][2] for factor in FACTORS], True)
    facts |= {"sweep": FACTORS} | ({"fits": usual["fits"]} if "fits" in usual else {})
    stack = np.concatenate([found[factor][1] for factor in FACTORS])
    if (truth := figures.truth_of(plan)) is not None:
        facts["per_slice"]["psnr"] = [psnr(image, truth) for image in stack]
    return data, stack, facts, details, residuals


def _with_weight(plan: Plan, tv: float) -> Plan:
    settings = replace(plan.settings, solver=replace(plan.settings.solver, tv=tv))
    slabs = {"slabs": plan.record["slabs"] | {"tv": tv}} if plan.is_volume else {}
    return replace(plan, settings=settings, record=plan.record | slabs)
