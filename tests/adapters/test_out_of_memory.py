"""ASTRA's CUDA code fails without an error, also long after an adapter has passed its probe."""

import pytest
import torch

from ctpddr import BackendError, FanBeam, ParallelBeam, Reconstructor
from ctpddr.adapters import make_projector
from tests.adapters import stand_ins

PARALLEL = ParallelBeam(14, [0.0, 0.1, 0.2], bins=10)  # No ray meets the middle of the left edge.
FAN = FanBeam(14, 3, source_to_axis=40, source_to_detector=70)


@pytest.fixture(params=["astra", "tomosipo"])
def build(request, monkeypatch):
    library = stand_ins.install(monkeypatch, request.param)
    cuda = getattr(library, "cuda", library)
    return lambda geometry: (make_projector(request.param, geometry, device="cuda"), cuda)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_a_lasting_failure_raises(build, geometry):
    pair, cuda = build(geometry)
    model, image = Reconstructor(pair, tv=0.1, tol=0.1), torch.ones(2, 14, 14)
    sinogram = pair(image)
    assert model(sinogram).any()
    cuda.silent = True
    for call, data in (pair, image), (pair.backproject, sinogram), (model, sinogram):
        with pytest.raises(BackendError, match="out of memory"):
            call(data)


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_a_passing_failure_is_made_good_or_raises(build, geometry):
    pair, cuda = build(geometry)
    image = 1e-6 * torch.randn(2, 14, 14, generator=torch.Generator().manual_seed(0))
    expected = pair(image)
    cuda.failures = [True]
    assert (pair(image) - expected).norm() < 1e-4 * expected.norm()
    for cuda.failures in [True, True, False], [True, False, True]:
        with pytest.raises(BackendError, match="out of memory"):
            pair(image)


def test_zeros_that_are_right_pass(build):
    pair, _ = build(PARALLEL)
    image = torch.zeros(14, 14)
    assert not pair(image).any()
    image[7, 0] = 3
    assert not pair(image).any()
    assert pair(image + torch.nan).isnan().all()
