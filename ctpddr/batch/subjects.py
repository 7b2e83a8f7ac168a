"""One sinogram in memory: a simulated phantom, or a slice of a scan."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctpddr import phantoms
from ctpddr.batch import record, tasks
from ctpddr.batch.output import Output
from ctpddr.batch.record import Record
from ctpddr.batch.settings import Settings
from ctpddr.errors import InputError
from ctpddr.geometry import FanBeam, Geometry, ParallelBeam
from ctpddr.scans.angles import gather_angles, listed_radians
from ctpddr.scans.options import ScanOptions
from ctpddr.scans.scan import open_scan
from ctpddr.scans.stored import InMemory, RawScan

_SIZE, _VIEWS = 400, 40


@dataclass(frozen=True)
class Subject:
    """A (views, bins) sinogram, the grid to solve it on, and the start of its record."""

    title: str
    output: Output
    head: Record
    geometry: Geometry
    sinogram: np.ndarray
    weights: np.ndarray | None = None
    truth: np.ndarray | None = None
    inputs: tuple[Path, ...] = ()
    crop: Callable[[np.ndarray], np.ndarray] = np.asarray


def simulate(name: str, noise: float, settings: Settings, output: Output) -> Subject:
    """Project the phantom "shepp" or "ellipses" analytically, and add seeded noise."""
    seed, geometry = settings.solver.seed, phantom_geometry(settings.scan)
    phantom = phantoms.shepp_logan() if name == "shepp" else phantoms.random_ellipses(seed)
    sinogram = phantoms.add_noise(phantom.sinogram(geometry), noise, seed)
    words = [f"--phantom={name}", f"--noise={noise}"]
    source = {"phantom": name, "noise": noise}
    head = record.describe_run(source, words, settings, geometry, output.image)
    label = "Shepp-Logan phantom" if name == "shepp" else f"Random ellipses (seed {seed})"
    return Subject(
        f"{label}, {noise * 100:g}% noise",
        output,
        head | {"decisions": []},
        geometry,
        sinogram,
        truth=phantom.image(geometry),
        inputs=tuple(map(Path, settings.files().values())),
    )


def middle_slice(job: tasks.Job, settings: Settings) -> Subject:
    """The middle one of the slices that `settings` select."""
    with open_scan(job.source, settings.scan) as scan:
        chosen = settings.selection(scan.slices)
        index = chosen[len(chosen) // 2]
        grids = scan.grids(chosen.start, chosen.stop)
        data = scan.read(index, index + 1)
    source = tasks.describe_source(job, scan)
    head = tasks.describe_scan(job, settings, scan, source, grids, range(index, index + 1))
    return Subject(
        job.source.name + (f", slice {index}" if scan.is_stack else ""),
        job.output,
        head | {"decisions": [*scan.decisions, *grids.decisions], "masked_rays": data.masked},
        grids.padded,
        data.sinogram[0],
        None if data.weights is None else data.weights[0],
        inputs=scan.sources,
        crop=grids.crop,
    )


def phantom_geometry(options: ScanOptions) -> Geometry:
    """The scan that the flags describe: a fan beam if they give the source's distances."""
    near, far = options.source_to_axis, options.source_to_detector
    if (near is None) != (far is None):
        raise InputError("a fan beam needs both --source-to-axis and --source-to-detector")
    magnification = far / near if near and far else 1.0
    pixel = options.pixel_size or (options.bin_width or magnification) / magnification
    arguments = (
        options.size or _SIZE,
        _radians(options, 360.0 if near else 180.0)[:: options.every],
        None,
        options.bin_width or pixel * magnification,
        pixel,
        options.center,
    )
    if near and far:
        return FanBeam(*arguments, source_to_axis=near, source_to_detector=far)
    return ParallelBeam(*arguments)


def _radians(options: ScanOptions, whole_arc: float) -> np.ndarray:
    if isinstance(options.angles, str):
        nothing = RawScan(InMemory(np.empty(0)))
        gather_angles(nothing, Path(), options)
        return listed_radians(nothing, np.asarray(nothing.angles).size, options)
    views, arc = options.angles or _VIEWS, np.radians(options.arc or whole_arc)
    return np.linspace(0, arc, views, endpoint=bool(options.endpoint))
