import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from ctpddr import ParallelBeam, Projector, Reconstructor
from ctpddr.operators.sinogram_stats import SinogramStats
from ctpddr.phantoms import Phantom, add_noise, psnr, random_ellipses, shepp_logan
from scripts.fitting.losses import lost_decibels
from scripts.fitting.objects import Case

GEOMETRY = ParallelBeam(256, 60, bin_width=0.5, pixel_size=0.5)
DISC = Phantom(((0.3, 0.5, 0.5, 0.1, 0, 0),)).sinogram(GEOMETRY)
NOISE = np.random.default_rng(0).standard_normal(DISC.shape)


def features(sinogram, weights=None):
    weights = None if weights is None else torch.from_numpy(weights)[None]
    return SinogramStats(GEOMETRY, torch.from_numpy(sinogram)[None], weights)


def test_a_disc_is_recognised():
    value, radius = features(DISC).disc
    assert (value.item(), radius.item()) == pytest.approx((0.3, 32), rel=0.03)


def test_noise_is_measured_in_rays_of_weight_one():
    assert features(DISC + 0.5 * NOISE).variance.sqrt().item() == pytest.approx(0.5, rel=0.2)
    weights = np.exp(-DISC / 8).astype(float)
    weights[:, ::37] = 0
    sinogram = np.where(weights > 0, DISC + 0.5 * NOISE / np.sqrt(weights + 1e-9), 0)
    assert features(sinogram, weights).variance.sqrt().item() == pytest.approx(0.5, rel=0.2)


def test_blurred_noise_is_not_overlooked():
    blurred = gaussian_filter1d(0.5 * NOISE, 0.8)  # Its low frequencies are those of white noise.
    assert 0.5 < features(DISC + blurred).variance.item() / 0.25 < 1.25


@pytest.mark.parametrize(
    ("phantom", "views", "noise"),
    [(random_ellipses(41), 20, 0.15), (random_ellipses(42), 90, 0.02), (shepp_logan(), 180, 0.005)],
)
def test_the_weight_is_near_the_best(phantom, views, noise):
    geometry = ParallelBeam(128, views)
    z = add_noise(phantom.sinogram(geometry), noise, 7)
    assert 0 <= lost_decibels([Case(Projector(geometry), z, phantom.image(geometry))])() < 0.7


def test_noise_free_data_gives_a_sharp_image():
    geometry, phantom = ParallelBeam(128, 40), random_ellipses(43)
    result = Reconstructor(geometry).solve(phantom.sinogram(geometry))
    assert result.converged
    assert psnr(result.image, phantom.image(geometry)) > 38
