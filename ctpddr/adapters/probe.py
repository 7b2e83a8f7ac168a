"""A trial of a foreign pair on Gaussian blobs, whose projections are known in closed form.

It compares masses, centroids and inner products, which a model's blur leaves alone.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from ctpddr.adapters.base import one_line
from ctpddr.adapters.layout import fan_distances, vectors
from ctpddr.errors import BackendError, InputError
from ctpddr.geometry import Geometry
from ctpddr.operators.pair import Direction, ProjectorPair

Values = NDArray[np.float64]

_PLACES = ((0.22, 0.11), (-0.11, 0.22))
"""The blobs' centres, as shares of the field. No mirror or rotation keeps either in place."""
_SMALLEST_FIELD = 9
"""In pixels or bins, whichever are coarser. In a smaller field the blobs are not resolved."""
_SHIFT = 1.25
"""The tolerated offset, in the same unit: libraries differ by half a pixel on where 0 lies."""
_SCALE = 0.1
_TRANSPOSE = 3e-3


def probe(pair: ProjectorPair, remedy: str, *, given: bool = False) -> None:
    """Raise if `pair` fails, or if it does not compute the line integrals of its geometry.

    Args:
        pair: The adapter.
        remedy: The end of the message.
        given: Whether it wraps the user's code, whose faults are InputErrors.
    """
    kind = InputError if given else BackendError
    try:
        fault = _fault(pair)
    except (InputError, BackendError, MemoryError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        raise kind(f"{pair.description} failed ({one_line(error)}); {remedy}") from error
    if fault:
        raise kind(f"{pair.description}: {fault}; {remedy}")


def is_transpose(pair: ProjectorPair) -> bool:
    """Whether R* passes a dot test. Smooth or positive inputs would hide a mismatch."""
    random = np.random.default_rng(0)
    x = random.standard_normal((3, *pair.geometry.size))
    z = random.standard_normal((3, *pair.geometry.sinogram_shape))
    forward = _apply(pair, x, "R")
    gaps = (forward * z).sum((1, 2)) - (x * _apply(pair, z, "R*")).sum((1, 2))
    size = max(float(np.linalg.norm(forward)), pair.geometry.pixel_size)  # Every ray may miss.
    return bool(np.linalg.norm(gaps) <= _TRANSPOSE * size)


def _fault(pair: ProjectorPair) -> str | None:
    geometry = pair.geometry
    pitch = geometry.bin_width / geometry.magnification / geometry.pixel_size
    seen = 2 * pitch * min(geometry.center + 0.5, geometry.bins - 0.5 - geometry.center)
    field, unit = max(0, min(*geometry.size, seen)), max(pitch, 1)
    sigma = max(0.07 * field, unit)
    images, sinograms = _blobs(geometry, field, sigma)
    forward, back = _apply(pair, images, "R"), _apply(pair, sinograms, "V*")
    for name, result in (("forward", forward), ("back", back)):
        if not np.isfinite(result).all() or (field >= 2 * unit and not result.any()):
            return f"the {name} projection gave NaN or nothing but zeros, with no error"
    if field < _SMALLEST_FIELD * unit:
        return None

    shift = np.abs(_centroids(forward) - _centroids(sinograms)).max()
    if not shift <= _SHIFT * unit / pitch:
        return (
            f"the forward projection lies up to {shift:.3g} bins from where the geometry puts it, "
            "so the orientation, the angles, the centre or the bin width differ"
        )
    scale = forward.sum() / sinograms.sum()
    slack = _SCALE * (1 + (unit / sigma) ** 2)  # A small blob is sampled coarsely.
    if abs(scale - 1) > slack:
        return f"the forward projection has {scale:.3g} times the scale of a line integral"

    turned = [images[:, ::-1], images[:, :, ::-1], images[:, ::-1, ::-1]]
    if geometry.size[0] == geometry.size[1]:
        turned += [image.swapaxes(1, 2) for image in (images, *turned)]
    scale, *others = (np.sum(back * x) / np.sum(sinograms**2) for x in (images, *turned))
    if scale >= 0 and max(others) > (1 + _SCALE) * scale:
        return "the back projection has the wrong orientation: it is mirrored or turned"
    # Libraries weight a fan's back projection by different powers of the distance to the source.
    if fan := fan_distances(geometry):
        slack += 0.3 * field / fan[0]
    if abs(scale - 1) > slack:
        return f"the back projection has {scale:.3g} times the scale of the transpose"
    return None


def _apply(pair: ProjectorPair, slices: Values, direction: Direction) -> Values:
    return pair.compute(torch.from_numpy(slices), direction).numpy()


def _centroids(sinograms: Values) -> Values:
    with np.errstate(all="ignore"):
        return sinograms @ np.arange(sinograms.shape[-1]) / sinograms.sum(-1)


def _blobs(geometry: Geometry, field: float, sigma: float) -> tuple[Values, Values]:
    """One image for each of _PLACES, and its line integrals. Points are complex numbers."""
    y, x = (np.arange(side) - (side - 1) / 2 for side in geometry.size)
    source, middle, along = (v[:, [0]] + 1j * v[:, [1]] for v in vectors(geometry)[:3])
    ends = middle + along * (np.arange(geometry.bins) - (geometry.bins - 1) / 2)
    heading = ends - source if fan_distances(geometry) else source
    centres = np.array([field * complex(*place) for place in _PLACES])[:, None, None]
    miss = ((centres - ends) / heading * np.abs(heading)).imag
    images = np.exp(-0.5 * (np.abs(x + 1j * y[:, None] - centres) / sigma) ** 2)
    peak = geometry.pixel_size * sigma * math.sqrt(2 * math.pi)
    return images, peak * np.exp(-0.5 * (miss / sigma) ** 2)
