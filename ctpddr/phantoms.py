"""Test objects made of ellipses, whose projections are known in closed form."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctpddr.choices import count, positive
from ctpddr.geometry import Geometry

__all__ = ["Phantom", "add_noise", "psnr", "random_ellipses", "shepp_logan"]

_SAMPLES = 4  # Points along a pixel's side, and rays across a bin.
_OFFSETS = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5


@dataclass(frozen=True)
class Phantom:
    """A sum of ellipses in the square [-1, 1]^2, which is scaled to the image's shorter side.

    Attributes:
        ellipses: For each: the value, the two half-axes, x and y of the centre, and the turn in
            degrees, counter-clockwise.
    """

    ellipses: tuple[tuple[float, ...], ...]

    def image(self, geometry: Geometry) -> NDArray[np.float32]:
        """The mean over each pixel, (H, W)."""
        height, width = geometry.size
        step = 2 / min(height, width)
        x = (np.arange(width) - (width - 1) / 2) * step
        y = ((height - 1) / 2 - np.arange(height)) * step
        image = np.zeros(geometry.size)
        for ellipse in self.ellipses:
            radius = _radius(ellipse, x, y[:, None])
            image += ellipse[0] * (radius <= 1)
            i, j = np.nonzero(np.abs(radius - 1) < step / min(ellipse[1:3]))  # Pixels on the rim.
            fine_x = x[j, None, None] + step * _OFFSETS
            fine_y = y[i, None, None] + step * _OFFSETS[:, None]
            covered = (_radius(ellipse, fine_x, fine_y) <= 1).mean(axis=(1, 2))
            image[i, j] += ellipse[0] * (covered - (radius[i, j] <= 1))
        return image.astype(np.float32)

    def sinogram(self, geometry: Geometry) -> NDArray[np.float32]:
        """Exact line integrals, averaged over each bin, (views, bins). No projector is involved."""
        unit = min(geometry.size) * geometry.pixel_size / 2
        total = np.zeros(geometry.sinogram_shape)
        for offset in _OFFSETS:
            normal, s = geometry.rays(np.arange(geometry.bins) + offset)
            for value, a, b, x, y, degrees in self.ellipses:
                turn = normal - np.radians(degrees)
                shadow = (a * np.cos(turn)) ** 2 + (b * np.sin(turn)) ** 2
                miss = s / unit - x * np.cos(normal) - y * np.sin(normal)
                total += 2 * value * a * b / shadow * np.sqrt(np.maximum(shadow - miss**2, 0))
        return (total * (unit / _SAMPLES)).astype(np.float32)


def _radius(ellipse: tuple[float, ...], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The factor by which the ellipse must grow to pass through (x, y)."""
    _, a, b, x0, y0, degrees = ellipse
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    u = (x - x0) * (cos / a) + (y - y0) * (sin / a)
    v = (y - y0) * (cos / b) - (x - x0) * (sin / b)
    return np.sqrt(u * u + v * v)


def shepp_logan() -> Phantom:
    """The Shepp-Logan head phantom in its modified, high-contrast form, with values in [0, 1]."""
    return Phantom(
        (
            (1.0, 0.69, 0.92, 0.0, 0.0, 0.0),
            (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0.0),
            (-0.2, 0.11, 0.31, 0.22, 0.0, -18.0),
            (-0.2, 0.16, 0.41, -0.22, 0.0, 18.0),
            (0.1, 0.21, 0.25, 0.0, 0.35, 0.0),
            (0.1, 0.046, 0.046, 0.0, 0.1, 0.0),
            (0.1, 0.046, 0.046, 0.0, -0.1, 0.0),
            (0.1, 0.046, 0.023, -0.08, -0.605, 0.0),
            (0.1, 0.023, 0.023, 0.0, -0.606, 0.0),
            (0.1, 0.023, 0.046, 0.06, -0.605, 0.0),
        )
    )


def random_ellipses(seed: int = 0) -> Phantom:
    """A body with 6 to 15 overlapping ellipses inside the unit disc, with values in [0, 1]."""
    random = np.random.default_rng(count("seed", seed, least=0))
    ellipses = [(random.uniform(0.1, 0.4), *random.uniform(0.6, 0.92, 2), 0, 0, 0)]
    for _ in range(random.integers(6, 16)):
        a, b = random.uniform(0.03, 0.3, 2)
        reach, bearing = (0.9 - max(a, b)) * np.sqrt(random.uniform()), random.uniform(0, 2 * np.pi)
        place = reach * np.cos(bearing), reach * np.sin(bearing)
        ellipses.append((random.uniform(0.1, 0.6), a, b, *place, random.uniform(0, 180)))
    grid = np.linspace(-1, 1, 201)
    peak = np.max(sum(shape[0] * (_radius(shape, grid, grid[:, None]) <= 1) for shape in ellipses))
    return Phantom(tuple((float(value / peak), *map(float, rest)) for value, *rest in ellipses))


def add_noise(sinogram: ArrayLike, level: float, seed: int = 0) -> NDArray[np.float32]:
    """Add white Gaussian noise whose norm is `level` times the sinogram's."""
    clean = np.asarray(sinogram, dtype=np.float64)
    noise = np.random.default_rng(count("seed", seed, least=0)).standard_normal(clean.shape)
    scale = positive("noise", level, or_zero=True) * np.sqrt(np.sum(clean**2) / np.sum(noise**2))
    return (clean + scale * noise).astype(np.float32)


def psnr(image: ArrayLike, truth: ArrayLike) -> float:
    """The peak signal-to-noise ratio in dB, for a peak of 1: -10 log10 mean((image - truth)^2)."""
    error = np.mean((np.asarray(image, np.float64) - np.asarray(truth, np.float64)) ** 2)
    return float(-10 * np.log10(error)) if error else np.inf
