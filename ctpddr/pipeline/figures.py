"""Choose and prepare the figure that goes beside an image."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO, NamedTuple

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


class Shown(NamedTuple):
    """The slice to draw. `details` are the results or the trials, if it has just been solved."""

    number: int
    data: Chunk
    image: np.ndarray
    residual: np.ndarray
    details: Any


def preview(plan: Plan, record: Record, shown: Shown) -> Callable[[BinaryIO], None]:
    """The function that draws the figure. For a phantom, `record` gets the PSNR."""
    from ctpddr.plots import previews

    truth, solver, grids = truth_of(plan), plan.settings.solver, plan.grids
    heading = plan.job.source.name if truth is None else plan.job.label
    heading += f", slice {shown.number}" if plan.scan.is_stack else ""
    (center,) = plan.centers(range(shown.number, shown.number + 1))
    window = "hann" if solver.filter == "ramp" else solver.filter
    plain = replace(solver, method="fbp", steps="auto", filter=window)
    model = solving.reconstructor(grids.geometry.replace(center=center), plain)
    fbp = solving.to_numpy(model(*(solving.on_device(x, solver.device) for x in shown.data[:2])))
    fbp_title = f"FBP, {window.title()} window"
    if plan.settings.compare:
        from ctpddr.pipeline.compare import save_figure

        return lambda file: save_figure(
            file, heading, shown.details, truth, grids.crop, (fbp_title, fbp)
        )
    if truth is None:
        doubt = "; see the warnings" * bool(record.get("warnings"))
        return partial(
            previews.save_scan_preview,
            heading=f"{heading}: centre {center:.2f}{doubt}",
            result=(record["method"], shown.image),
            fbp=(fbp_title, fbp),
            pixel=(grids.geometry.pixel_size, record["length_unit"]),
            sinogram=shown.data.sinogram,
            masked=None if shown.data.weights is None else shown.data.weights == 0,
            angles=grids.geometry.angles,
            residual=shown.residual,
        )
    record |= {"psnr": psnr(shown.image, truth), "fbp_psnr": psnr(fbp, truth), "fbp_filter": window}
    history = shown.details[0].history
    return partial(
        previews.save_phantom_figure,
        heading=heading,
        truth=truth,
        sinogram=shown.data.sinogram,
        angles=grids.geometry.angles,
        fbp=(f"{fbp_title}: {record['fbp_psnr']:.1f} dB", fbp),
        result=(f"{record['method']}: {record['psnr']:.1f} dB", shown.image),
        pairs=history.projections,
        distance=history.distance[:, 0],
        tol=solver.tol,
    )
