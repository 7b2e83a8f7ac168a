"""The work of a default solve on measured scans, and on scans that leave much open."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctpddr import ParallelBeam, Reconstructor, read_scan
from ctpddr.geometry import Geometry
from ctpddr.phantoms import add_noise, random_ellipses, shepp_logan
from scripts.benchmarks.process import SHARED
from scripts.benchmarks.solvers import distance

WALNUT: dict[str, Any] = {
    "cone": True,
    "source_to_axis": 210.66,
    "source_to_detector": 553.74,
    "bin_width": 0.4,
}
_MEASURED: tuple[tuple[str, dict[str, Any]], ...] = (
    ("tooth.h5", {"slices": 0}),
    ("tooth.h5", {"slices": 1, "every": 6}),
    ("sinogram_360_neutron_image.tif", {}),
    ("sinogram_360_neutron_image.tif", {"every": 6}),
    ("htc2022_ta_full.mat", {}),
    ("htc2022_ta_full.mat", {"every": 18}),
    ("walnut_cone.npz", {"binning": 2, "every": 8}),
    ("k11-18014.nxs", {"slices": 3}),
    *(("savu_nxtomo_repacked.nxs", {"slices": row}) for row in (20, 60, 95, 120)),
)


def pairs() -> Iterator[str]:
    """Count the pairs of projections, and the distance to a run 3 times as long."""
    for title, geometry, z, weights, crop in _cases():
        result = Reconstructor(geometry).solve(z, weights=weights)
        longer = Reconstructor(geometry, tol=0, max_iter=3 * result.iterations)
        with warnings.catch_warnings(action="ignore"):
            away = f"{distance(crop(result.image), crop(longer(z, weights))):.1e} away"
        yield f"{title:<64}{result.projections:>4} pairs {result.seconds:6.2f} s  {away}"


def _cases() -> Iterator[tuple[str, Geometry, np.ndarray, np.ndarray | None, Any]]:
    """Yield (title, geometry, sinogram, weights, crop): measured scans, then incomplete ones."""
    for name, options in _MEASURED:
        if (file := SHARED / "scans" / name).exists():
            with warnings.catch_warnings(action="ignore"):
                scan = read_scan(file, **options, **WALNUT if "cone" in name else {})
            size = scan.geometry.size
            padded = scan.crop(np.empty(size)).shape[-1] < size[-1]
            yield (
                f"{name} {options or ''}{', padded' if padded else ''}",
                scan.geometry,
                scan.sinogram,
                scan.weights,
                scan.crop,
            )
    for name, phantom in ("Shepp-Logan", shepp_logan()), ("Ellipses", random_ellipses(7)):
        for flaw, geometry in {
            "over 120 degrees": ParallelBeam(256, np.radians(np.arange(0, 120, 2))),
            "over 90 degrees": ParallelBeam(192, np.radians(np.arange(20, 110))),
            "on a detector of 60%": ParallelBeam(256, 90, bins=154),
        }.items():
            z = add_noise(phantom.sinogram(geometry), 0.01)
            yield f"{name} {flaw}", geometry, z, None, np.asarray
