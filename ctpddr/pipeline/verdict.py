"""Complete a record with what was repaired, and with every reason to doubt the image."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ctpddr.io.record import Record
from ctpddr.pipeline import checks
from ctpddr.pipeline.plan import Plan
from ctpddr.preprocess.normalise import masking_warning
from ctpddr.preprocess.repair import describe

_MOST_LISTED = 10


def conclude(plan: Plan, record: Record, facts: Sequence[Record]) -> None:
    """Set "repairs" and add to "warnings", from the `facts` of all chunks."""
    repairs = sum((Counter(chunk["repairs"]) for chunk in facts), Counter[str]())
    record["repairs"] = describe(repairs, len(plan.slices))
    found = [_poor_fit(plan, record, [fit for chunk in facts for fit in chunk["fits"]])]
    record["warnings"] = [*record["warnings"], *filter(None, found), *_of_the_solve(record)]
    del record["fits"]


def warnings_of(record: Record) -> list[str]:
    """Those in the record or, if an earlier release wrote it, those that follow from it."""
    return record["warnings"] if "warnings" in record else _of_the_solve(record)


def _several(record: Record) -> bool:
    """Whether its images show one slice, solved in several ways."""
    return "comparison" in record or "sweep" in record


def _of_the_solve(record: Record) -> list[str]:
    converged, geometry = record["per_slice"]["converged"], record["geometry"]
    slices = 1 if _several(record) else len(converged)
    slices *= geometry["rows"] / geometry["size"][0] if "rows" in geometry else 1
    found = [
        masking_warning(record["masked_rays"], slices * len(geometry["angles"]) * geometry["bins"])
    ]
    if not (record["converged"] or _several(record)):
        found.append(
            f"{_which(record, ~np.array(converged))} did not converge; raise --max-iter or --tol"
        )
    return list(filter(None, found))


def _poor_fit(plan: Plan, record: Record, fits: Sequence[checks.Fit]) -> str | None:
    """The worst slice is examined, and stands for the others that fit about as badly."""
    shares = checks.shares(fits, plan.is_volume)
    if not _several(record):  # A slice that stopped short has a warning of its own.
        shares = shares * np.array(record["per_slice"]["converged"])
    worst = int(shares.argmax())
    if shares[worst] < checks.SUSPECT:
        return None
    index, grid = plan.slices[worst], plan.grids.padded
    if plan.scan.is_cone:  # Only the row in the orbit's plane is a fan.
        index = int(np.clip(round(plan.grids.geometry.center_slice), 0, plan.scan.slices - 1))
    data = plan.read(range(index, index + 1)).slice(0)
    geometry = grid.plane.replace(center=plan.centers(plan.slices)[worst])
    if why := checks.judge(shares[worst], geometry, data, plan.settings):
        why += " (in a cone beam also --center-row and --tilt)" * (
            plan.scan.is_cone and "preview" in why
        )
        doubtful = shares >= min(shares[worst] / 2, checks.POOR)
        own = record["sweep"].index(1) if "sweep" in record else worst
        misfit = record["misfit"] if plan.is_volume else record["per_slice"]["misfit"][own]
        where = "" if len(shares) == 1 else f" in {_which(record, doubtful)}"
        return f"the image does not explain the data{where} (misfit {misfit:.1%}): {why}"
    return None


def _which(record: Record, chosen: np.ndarray) -> str:
    if len(chosen) == 1:
        return "the slice"
    indices = [str(index) for index in record["slices"][0] + np.flatnonzero(chosen)]
    listed = ", ".join(indices[:_MOST_LISTED]) + (", ..." if len(indices) > _MOST_LISTED else "")
    return f"{len(indices)} of {len(chosen)} slices ({listed})"
