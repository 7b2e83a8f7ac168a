"""A phantom's scan, which stands where a measured one would."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ctpddr import phantoms
from ctpddr.errors import InputError
from ctpddr.geometry import Geometry, SliceStack
from ctpddr.io.angles import gather_angles, listed_radians
from ctpddr.io.options import ScanOptions
from ctpddr.io.stored import InMemory, RawScan
from ctpddr.pipeline.scan import Chunk
from ctpddr.pipeline.settings import Settings
from ctpddr.preprocess.grids import Grids, base_geometry, cone_around

_SLICE, _VOLUME = (400, 40), (128, 60)  # the size and the views
_ROWS_AT_ONCE = 16


@dataclass(frozen=True)
class Simulation:
    """The phantom "shepp" or "ellipses", projected analytically, with seeded noise."""

    name: str
    noise: float
    seed: int
    geometry: Geometry
    sources: tuple[Path, ...]

    decisions, warnings = (), ()

    @property
    def is_stack(self) -> bool:
        return self.geometry.ndim == 3

    @property
    def is_cone(self) -> bool:
        return self.is_stack and not self.geometry.separable

    @property
    def slices(self) -> int:
        return self.geometry.size[0] if self.is_stack else 1

    @property
    def title(self) -> str:
        names = {"shepp": "Shepp-Logan phantom", "ellipses": f"Random ellipses (seed {self.seed})"}
        return f"{names[self.name]}, {self.noise * 100:g}% noise"

    @property
    def phantom(self) -> phantoms.Phantom:
        shepp = self.name == "shepp"
        return phantoms.shepp_logan() if shepp else phantoms.random_ellipses(self.seed)

    def truth(self, slices: range) -> np.ndarray:
        """These slices of the object."""
        if not self.is_stack:
            return self.phantom.image(self.geometry)[None]
        return self.phantom.image(self.geometry, slices)

    def grids(self, start: int, stop: int) -> Grids:
        geometry = self.geometry.plane if self.geometry.separable else self.geometry
        return Grids(geometry, geometry, ())

    def read(self, rows: range, *calibration: object) -> Chunk:
        """In a volume each row has a seed of its own, so that overlapping slabs agree."""
        if not self.is_stack:
            clean = self.phantom.sinogram(self.geometry)
            return Chunk(phantoms.add_noise(clean, self.noise, self.seed)[None], None, 0, Counter())
        data = np.concatenate(list(self._clean(rows)))
        for row, rays in zip(rows, data, strict=True):
            rays += self._sigma * np.random.default_rng([self.seed, row]).standard_normal(
                rays.shape
            )
        return Chunk(data, None, 0, Counter())

    @cached_property
    def _sigma(self) -> float:
        shape = self.geometry.sinogram_shape
        squares = sum(np.sum(part**2, dtype=float) for part in self._clean(range(shape[0])))
        return self.noise * float(np.sqrt(squares / np.prod(shape)))

    def _clean(self, rows: range) -> Iterator[np.ndarray]:
        for at in range(0, len(rows), _ROWS_AT_ONCE):
            yield self.phantom.sinogram(self.geometry, rows[at : at + _ROWS_AT_ONCE])


def simulate(name: str, noise: float, settings: Settings) -> Simulation:
    """The scan that the flags describe: a fan beam if they give the source's distances.

    By default, a cone's source is three times the volume's width away, and magnifies it twice.
    """
    options, lengths = settings.scan, settings.scan.lengths
    size, views = _VOLUME if options.cone or settings.solver.volume else _SLICE
    size = options.size or size
    if options.cone and not (options.source_to_axis or options.source_to_detector):
        distance = 3 * size * lengths.get("pixel_size", 1.0)
        lengths |= {"source_to_axis": distance, "source_to_detector": 2 * distance}
    angles = _radians(options, views, 360.0 if "source_to_axis" in lengths else 180.0)
    geometry = base_geometry(angles[:: options.every], None, lengths, size)
    geometry = geometry.replace(center=options.center)
    if options.cone:
        geometry = cone_around(geometry, 1, lengths.get("row_height", geometry.bin_width), 0)
        geometry = geometry.replace(size=size, rows=None, center_row=options.center_row)
    elif options.center_row is not None or options.row_height:
        raise InputError("--center-row and --row-height describe a cone beam; add --cone")
    elif settings.solver.volume:
        geometry = SliceStack(geometry, size)
    files = tuple(map(Path, settings.files().values()))
    return Simulation(name, noise, settings.solver.seed, geometry, files)


def _radians(options: ScanOptions, views: int, whole_arc: float) -> np.ndarray:
    if isinstance(options.angles, str):
        nothing = RawScan(InMemory(np.empty(0)))
        gather_angles(nothing, Path(), options)
        return listed_radians(nothing, np.asarray(nothing.angles).size, options)
    arc = np.radians(options.arc or whole_arc)
    return np.linspace(0, arc, options.angles or views, endpoint=bool(options.endpoint))
