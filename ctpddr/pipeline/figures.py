"""Choose and prepare the figure that goes beside an image."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ctpddr.io.record import Record
from ctpddr.phantoms import psnr
from ctpddr.pipeline import solving
from ctpddr.pipeline.plan import Plan
from ctpddr.pipeline.scan import Chunk
from ctpddr.pipeline.simulation import Simulation


def truth_of(plan: Plan) -> np.ndarray | None:
    """The object, if it is a phantom."""
    scan = plan.scan
    return scan.phantom.image(scan.geometry) if isinstance(scan, Simulation) else None


def preview(
    plan: Plan, record: Record, index: int, data: Chunk, image: np.ndarray, details: Any
) -> Callable[[BinaryIO], None]:
    """The function that draws slice `index`. For a phantom, `record` gets the PSNR."""
    from ctpddr.plots import previews

    truth, solver = truth_of(plan), plan.settings.solver
    heading = plan.job.source.name if truth is None else plan.job.label
    heading += f", slice {index}" if plan.scan.is_stack else ""
    if plan.settings.compare:
        from ctpddr.pipeline.compare import save_figure

        return lambda file: save_figure(file, heading, details, truth, plan.grids.crop)
    if truth is None:
        heading += f": {record['method']}, centre {record['center']:.2f}"
        return lambda file: previews.save_scan_preview(file, heading, data.sinogram, image)
    plain = replace(solver, method="fbp", steps="auto")
    fbp = solving.to_numpy(solving.solve(plan.grids.padded, plain, data.sinogram).image)
    record |= {"psnr": psnr(image, truth), "fbp_psnr": psnr(fbp, truth)}
    return partial(
        previews.save_phantom_figure,
        heading=heading,
        truth=truth,
        sinogram=data.sinogram,
        fbp=(f"FBP: {record['fbp_psnr']:.1f} dB", fbp),
        result=(f"{record['method']}: {record['psnr']:.1f} dB", image),
        pairs=details.history.projections,
        distance=details.history.distance[:, 0],
        tol=solver.tol,
    )
