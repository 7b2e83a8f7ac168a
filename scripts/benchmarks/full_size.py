"""FDK through the command: its time beside one back projection, and how it grows. Needs Linux."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from ctpddr import ConeBeam, Projector, phantoms
from scripts.benchmarks.process import growth, peak_of

_SIDE, _VIEWS = 384, 600
# The smallest scan of the three fills this cap, so that any growth would show.
_GROWING_SIDE, _GROWING_ROWS, _GROWING_VIEWS, _GROWING_CAP = 512, 192, 48, "600M"


def fdk_command() -> Iterator[str]:
    """FDK from a folder of TIFFs, with all checks and repairs, start-up included"""
    cone = _cone(_SIDE, _SIDE, _VIEWS)
    projector, data = Projector(cone), np.ones(cone.sinogram_shape, np.float32)
    projector.adjoint(data)
    started = time.perf_counter()
    projector.adjoint(data)
    kernel = time.perf_counter() - started
    _measure(_cone(32, 32, 40), "1G")  # It compiles the kernels.
    start_up = _measure(_cone(32, 32, 40), "1G")[0]
    seconds, peak = _measure(cone, "1G")
    yield (
        f"{_SIDE}^3 from {_VIEWS} views: {seconds:.1f} s, or {seconds / kernel:.1f} strip back "
        f"projections, in {peak / 2**20:.0f} MB"
    )
    base = _measure(_cone(_GROWING_SIDE, _GROWING_ROWS, _GROWING_VIEWS), _GROWING_CAP)
    yield (
        f"{_GROWING_ROWS} slices of {_GROWING_SIDE} x {_GROWING_SIDE} from {_GROWING_VIEWS} views, "
        f"--memory {_GROWING_CAP}: {base[0]:.1f} s, {base[1] / 2**20:.0f} MB"
    )
    for name, rows, views in ("views", 1, 10), ("slices", 10, 1):
        # A wider cone would be more work: neighbouring chunks would share more rows.
        larger = _cone(_GROWING_SIDE, rows * _GROWING_ROWS, views * _GROWING_VIEWS, farther=rows)
        yield growth(name, base, _measure(larger, _GROWING_CAP), start_up)


def _cone(side: int, rows: int, views: int, farther: int = 1) -> ConeBeam:
    """Return a cone beam that magnifies twice, with a row to a slice and a bin to a pixel.

    The source is `farther` times three widths of the image from the axis.
    """
    distance = 3 * side * farther
    lengths = {"source_to_axis": distance, "source_to_detector": 2 * distance}
    return ConeBeam((rows, side, side), views, side, 2.0, rows=rows, **lengths)  # type: ignore[arg-type]


def _measure(cone: ConeBeam, cap: str) -> tuple[float, int]:
    """Write a scan of this geometry, and return the seconds and the peak bytes of the command."""
    with tempfile.TemporaryDirectory() as name:
        views = Path(name, "views")
        _write_scan(views, cone)
        words = [str(views), "--tiffs=projections", "--cone", "--bin-width=2", "--method=fbp", "-q"]
        words += [f"--source-to-axis={cone.source_to_axis}", f"--memory={cap}", "--device=cpu"]
        words += [f"--source-to-detector={cone.source_to_detector}", f"--output={name}/out.tif"]
        started = time.perf_counter()
        peak = peak_of(f"from ctpddr.cli import main\nassert main({words!r}) == 0")
        return time.perf_counter() - started, peak


def _write_scan(folder: Path, cone: ConeBeam) -> None:
    """Write the noisy counts behind an upright column of the Shepp-Logan slice, a TIFF a view."""
    folder.mkdir()
    fan = cone.plane.replace(pixel_size=0.8)  # It leaves air beside the object.
    lines, random = phantoms.shepp_logan().sinogram(fan), np.random.default_rng(0)
    for number, view in enumerate(2e4 * np.exp(-2 * lines / lines.max())):
        counts = random.poisson(view, (cone.rows, cone.bins)).astype(np.uint16)
        tifffile.imwrite(folder / f"p_{number:04}.tif", counts)
