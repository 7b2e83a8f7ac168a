"""A phantom's scan, which stands where a measured one would."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctpddr import phantoms
from ctpddr.geometry import Geometry
from ctpddr.io.angles import gather_angles, listed_radians
from ctpddr.io.options import ScanOptions
from ctpddr.io.stored import InMemory, RawScan
from ctpddr.pipeline.scan import Chunk
from ctpddr.pipeline.settings import Settings
from ctpddr.preprocess.grids import Grids, base_geometry

_SIZE, _VIEWS = 400, 40


@dataclass(frozen=True)
class Simulation:
    """The phantom "shepp" or "ellipses", projected analytically, with seeded noise."""

    name: str
    noise: float
    seed: int
    geometry: Geometry
    sources: tuple[Path, ...]

    slices, is_stack, decisions, warnings = 1, False, (), ()

    @property
    def title(self) -> str:
        names = {"shepp": "Shepp-Logan phantom", "ellipses": f"Random ellipses (seed {self.seed})"}
        return f"{names[self.name]}, {self.noise * 100:g}% noise"

    @property
    def phantom(self) -> phantoms.Phantom:
        shepp = self.name == "shepp"
        return phantoms.shepp_logan() if shepp else phantoms.random_ellipses(self.seed)

    def grids(self, start: int, stop: int) -> Grids:
        return Grids(self.geometry, self.geometry, ())

    def read(self, start: int, stop: int, *calibration: object) -> Chunk:
        sinogram = phantoms.add_noise(self.phantom.sinogram(self.geometry), self.noise, self.seed)
        return Chunk(sinogram[None], None, 0, Counter())


def simulate(name: str, noise: float, settings: Settings) -> Simulation:
    """The scan that the flags describe: a fan beam if they give the source's distances."""
    options = settings.scan
    angles = _radians(options, 360.0 if options.source_to_axis else 180.0)[:: options.every]
    geometry = base_geometry(angles, None, options.lengths, options.size or _SIZE)
    files = tuple(map(Path, settings.files().values()))
    return Simulation(
        name, noise, settings.solver.seed, geometry.replace(center=options.center), files
    )


def _radians(options: ScanOptions, whole_arc: float) -> np.ndarray:
    if isinstance(options.angles, str):
        nothing = RawScan(InMemory(np.empty(0)))
        gather_angles(nothing, Path(), options)
        return listed_radians(nothing, np.asarray(nothing.angles).size, options)
    views, arc = options.angles or _VIEWS, np.radians(options.arc or whole_arc)
    return np.linspace(0, arc, views, endpoint=bool(options.endpoint))
