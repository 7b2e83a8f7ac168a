"""Small things that many tests need."""

import numpy as np

from ctpddr import ConeBeam, FanBeam, ParallelBeam
from ctpddr.phantoms import add_noise, random_ellipses


def distance(value, reference):
    """The distance from `reference`, relative to its norm."""
    value, reference = np.asarray(value, np.float64), np.asarray(reference, np.float64)
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def small_geometry(beam="parallel", size=32, views=12):
    if beam != "parallel":
        return {"fan": FanBeam, "cone": ConeBeam}[beam](
            size, views, bin_width=2, source_to_axis=2 * size, source_to_detector=4 * size
        )
    return ParallelBeam(size, views)


def noisy_sinogram(geometry, seed=0, noise=0.03):
    return add_noise(random_ellipses(seed).sinogram(geometry), noise, seed)


def matrix_of(function, shape):
    """The dense matrix of a linear function that takes batches of `shape`."""
    count = int(np.prod(shape))
    return np.asarray(function(np.eye(count).reshape(count, *shape))).reshape(count, -1).T


def reference_case(shared, name):
    """A file of shared/cases, its geometry, and the weights of its references."""
    case = np.load(shared / "cases" / f"shepp_{name}.npz")
    weights = {key: float(case[key]) for key in ("tv", "l2", "epsilon")}
    return case, ParallelBeam(400, case["angles"]), weights
