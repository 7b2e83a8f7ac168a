"""Seeded training objects, and scans of them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from ctpddr import ParallelBeam, Projector
from ctpddr.geometry import Geometry
from ctpddr.phantoms import Phantom, add_noise, random_ellipses, shepp_logan

KINDS = ("ellipses", "shepp", "foam", "rectangles", "ellipses", "textured")
SIZES, VIEWS = (128, 160, 192, 256, 384, 512), (20, 30, 40, 60, 90, 180, 360)
NOISES = (0.0, 0.005, 0.01, 0.03, 0.07, 0.15)


@dataclass(frozen=True)
class Case:
    """A scan whose data comes from a grid twice as fine as the truth's."""

    projector: Projector
    sinogram: np.ndarray
    truth: np.ndarray


def case(seed: int, largest: int) -> Case:
    """The seed's kind of object, at a random size, view count and noise, which may be blurred."""
    random = np.random.default_rng(seed)
    size = int(random.choice([side for side in SIZES if side <= largest] or [largest]))
    geometry = ParallelBeam(size, int(random.choice(VIEWS)))
    fine = geometry.replace(size=2 * size, pixel_size=0.5)
    image = draw(KINDS[seed % len(KINDS)], fine, random)
    clean = Projector(fine)(image)
    noise = add_noise(clean, float(random.choice(NOISES)), seed) - clean
    noise = gaussian_filter1d(noise, 0.8) if random.random() < 0.2 else noise
    return Case(Projector(geometry), clean + noise, image.reshape(size, 2, size, 2).mean((1, 3)))


def draw(kind: str, geometry: Geometry, random: np.random.Generator) -> np.ndarray:
    """An image with values in [0, 1], inside the inscribed circle."""
    side, ellipses = geometry.size[0], random_ellipses(int(random.integers(10**6, 10**9)))
    if kind in ("ellipses", "shepp"):
        return (ellipses if kind == "ellipses" else shepp_logan()).image(geometry)
    if kind == "foam":
        return _foam(random).image(geometry)
    if kind == "textured":
        texture = gaussian_filter(random.standard_normal((side, side)), side / 80)
        image = gaussian_filter(ellipses.image(geometry), 1.5) * (1 + 0.1 * texture / texture.std())
    else:
        x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
        image = np.zeros((side, side))
        for _ in range(random.integers(4, 14)):
            turn, (a, b) = np.exp(1j * random.uniform(0, np.pi)), random.uniform(0.03, 0.3, 2)
            point = (x + 1j * y - complex(*random.uniform(-0.38, 0.38, 2))) * turn
            image += random.uniform(0.2, 1) * ((abs(point.real) < a) & (abs(point.imag) < b))
    return (image / image.max()).astype(np.float32)


def _foam(random: np.random.Generator) -> Phantom:
    """A disc with up to 60 round holes that do not touch."""
    holes: list[tuple[complex, float]] = []
    for radius in np.sort(random.uniform(0.02, 0.15, 60))[::-1]:
        place = (0.85 - radius) * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
        if all(abs(place - other) > radius + size + 0.01 for other, size in holes):
            holes.append((place, radius))
    return Phantom(((1, 0.9, 0.9, 0, 0, 0), *((-1, r, r, z.real, z.imag, 0) for z, r in holes)))
