"""The fan-beam kernel, against kernels that share nothing with it but the table of rays."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings

from ctpddr import FanBeam, ParallelBeam
from ctpddr.choices import MODELS
from ctpddr.kernels.fan import march as marching
from ctpddr.kernels.fan.march import MarchKernel
from ctpddr.kernels.gpu.portable import PortableKernel
from ctpddr.kernels.parallel.shear import ShearKernel
from ctpddr.operators.ray_tables import trace
from tests.kernels.gpu_cases import distance, noise
from tests.operators.test_projector import geometries, zero_mean


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=40)
@given(geometry=geometries().filter(lambda g: type(g) is ParallelBeam))
def test_marching_and_shearing_agree(model, geometry):
    rays = trace(geometry, model)
    march, shear = MarchKernel(rays), ShearKernel(rays)
    image, sinogram = map(torch.from_numpy, zero_mean(geometry, batch=(2,)))
    close = {"rtol": 0, "atol": 1e-7 * geometry.pixel_size}
    torch.testing.assert_close(march.forward(image), shear.forward(image), **close)
    torch.testing.assert_close(march.transpose(sinogram), shear.transpose(sinogram), **close)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("slices", "band_bytes"), [(1, 1), (1, 2**15), (3, 2**20), (11, 2**17)])
def test_every_shear_band_and_group_agrees_with_the_plain_kernel(
    model, slices, band_bytes, monkeypatch
):
    angles = np.random.default_rng(0).uniform(0, 7, 13)
    fan = FanBeam((53, 70), angles, 61, 2.3, source_to_axis=70, source_to_detector=120)
    rays = trace(fan, model)
    kernel, plain = MarchKernel(rays), PortableKernel(rays, torch.device("cpu"))
    assert np.count_nonzero(np.diff(kernel.starts)) == len(kernel.starts) - 3  # All but -0, twice.
    monkeypatch.setattr(marching, "_CACHED", band_bytes)
    x, y = (noise(slices, *shape, dtype=torch.float64) for shape in (fan.size, fan.sinogram_shape))
    assert distance(kernel.forward(x), plain.forward(x)) < 1e-10
    assert distance(kernel.transpose(y), plain.transpose(y)) < 1e-10
