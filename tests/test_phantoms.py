import numpy as np
import pytest

from ctpddr import ParallelBeam
from ctpddr.phantoms import Phantom, add_noise, psnr, random_ellipses, shepp_logan


def test_a_disc_has_its_area_and_its_chords():
    geometry = ParallelBeam(101, 3)
    disc = Phantom(((2.0, 0.5, 0.5, 0, 0, 0),))
    radius = 101 / 4
    assert disc.image(geometry).sum() == pytest.approx(2 * np.pi * radius**2, rel=2e-3)
    assert disc.sinogram(geometry)[:, 50] == pytest.approx(4 * radius, rel=1e-3)


def test_shepp_logan_is_the_reference_phantom(shared):
    case = np.load(shared / "cases" / "shepp_clean.npz")
    assert np.abs(shepp_logan().image(ParallelBeam(400, 40)) - case["truth"]).max() < 1e-6


def test_random_ellipses_are_seeded_and_in_range():
    assert random_ellipses(3) == random_ellipses(3) != random_ellipses(4)
    image = random_ellipses(3).image(ParallelBeam(64, 1))
    assert image.min() >= 0
    assert 0.5 < image.max() <= 1.001


def test_noise_has_the_stated_norm():
    clean = np.full((20, 30), 3.0)
    noisy = add_noise(clean, 0.1, seed=1)
    assert np.linalg.norm(noisy - clean) / np.linalg.norm(clean) == pytest.approx(0.1)
    assert psnr(noisy, clean) == pytest.approx(-20 * np.log10(0.3))
