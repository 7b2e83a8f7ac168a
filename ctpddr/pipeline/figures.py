"""Choose and prepare the figure that goes beside an image."""

from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ctpddr.geometry import reach
from ctpddr.io.binning import to_stored
from ctpddr.io.record import Record
from ctpddr.phantoms import psnr
from ctpddr.pipeline import solving
from ctpddr.pipeline.plan import Plan
from ctpddr.pipeline.scan import Chunk
from ctpddr.pipeline.simulation import Simulation

_MOST_PIXELS = 800


def truth_of(plan: Plan) -> np.ndarray | None:
    """The object's middle slice, if it is a phantom."""
    middle = plan.slices[len(plan.slices) // 2 :][:1]
    return plan.scan.truth(middle)[0] if isinstance(plan.scan, Simulation) else None


class Shown(NamedTuple):
    """The slice to draw. `stored` reads a slice of the output, and `details` are the results or
    the trials, if it has just been solved."""

    number: int
    data: Chunk
    stored: Callable[[int], np.ndarray]
    residual: np.ndarray
    details: Any


def preview(plan: Plan, record: Record, shown: Shown) -> Callable[[BinaryIO], None]:
    """The function that draws the figure. For a phantom, `record` gets the PSNR."""
    from ctpddr.plots import previews

    truth, solver, grids = truth_of(plan), plan.settings.solver, plan.grids
    heading = plan.job.source.name if truth is None else plan.job.label
    heading += f", slice {shown.number}" if plan.scan.is_stack else ""
    if plan.settings.sweep:
        titles = [f"--tv {tv:.3g}  ({remark})" for tv, remark in sweep_entries(record)]
        images = list(map(shown.stored, range(len(titles))))
        return partial(previews.save_sweep, heading=heading, titles=titles, images=images)
    (center,) = plan.centers(one := range(shown.number, shown.number + 1))
    image, geometry, data = (
        shown.stored(shown.number - plan.slices.start),
        grids.geometry,
        shown.data,
    )
    if plan.scan.is_cone:
        rows = reach.rows_seeing(geometry, one)
        geometry, data = geometry.part(one, rows), plan.scan.read(rows, grids)
    fbp, window = solving.windowed_fbp(geometry.replace(center=center), solver, data)
    fbp, fbp_title = (
        fbp.reshape(image.shape),
        f"{'FDK' if plan.scan.is_cone else 'FBP'}, {window.title()} window",
    )
    if plan.settings.compare:
        from ctpddr.pipeline.compare import save_figure

        return lambda file: save_figure(
            file, heading, shown.details, truth, grids.crop, (fbp_title, fbp)
        )
    if truth is not None:
        record["fbp_filter"] = window
    if truth is None or plan.is_volume:
        doubt = "; see the warnings" * bool(record.get("warnings"))
        return partial(
            previews.save_scan_preview,
            heading=f"{heading}: centre {to_stored(center, plan.settings.scan.binning):.2f}{doubt}",
            result=(record["method"], image),
            fbp=(fbp_title, fbp),
            pixel=(grids.geometry.pixel_size, record.get("length_unit")),
            cuts=_cuts(shown.stored, len(plan.slices), len(image)) if plan.is_volume else (),
            sinogram=shown.data.sinogram,
            masked=None if shown.data.weights is None else shown.data.weights == 0,
            angles=grids.geometry.angles,
            residual=shown.residual,
        )
    record |= {"psnr": psnr(image, truth), "fbp_psnr": psnr(fbp, truth)}
    history = shown.details[0].history
    return partial(
        previews.save_phantom_figure,
        heading=heading,
        truth=truth,
        sinogram=shown.data.sinogram,
        angles=grids.geometry.angles,
        fbp=(f"{fbp_title}: {record['fbp_psnr']:.1f} dB", fbp),
        result=(f"{record['method']}: {record['psnr']:.1f} dB", image),
        pairs=history.projections,
        distance=history.distance[:, 0],
        tol=solver.tol,
    )


def sweep_entries(record: Record) -> list[tuple[float, str]]:
    """Each weight of a sweep, and a remark on its image."""
    each, entries = record["per_slice"], []
    for n, factor in enumerate(record["sweep"]):
        usual = "automatic" if record["settings"]["tv"] == "auto" else "as given"
        words = [usual if factor == 1 else f"{factor:g} x", f"misfit {each['misfit'][n]:.2%}"]
        words += [f"{each['psnr'][n]:.2f} dB"] if "psnr" in each else []
        entries.append(
            (each["tv"][n], ", ".join(words + ["NOT converged"] * (not each["converged"][n])))
        )
    return entries


def _cuts(stored: Callable[[int], np.ndarray], depth: int, side: int) -> list[np.ndarray]:
    """The two upright planes through the volume's middle, at about the figure's resolution."""
    step = -(-max(depth, side) // _MOST_PIXELS)
    lines = [
        (image[side // 2, ::step].copy(), image[::step, side // 2].copy())
        for image in map(stored, range(0, depth, step))
    ]
    return [np.stack(plane) for plane in zip(*lines, strict=True)]
