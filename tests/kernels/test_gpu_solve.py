import pytest
import torch

import ctpddr
from ctpddr import phantoms

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.filterwarnings("error:Triton cannot run"),
]


def solve(geometry, back_model, dtype, device):
    """The images of two slices, and a loss's gradients with respect to the data and to tv."""
    objects = [phantoms.shepp_logan(), phantoms.random_ellipses(1)]
    noisy = [phantoms.add_noise(item.sinogram(geometry), 0.02, 0) for item in objects]
    sinograms = torch.stack([torch.as_tensor(z) for z in noisy]).to(device, dtype).requires_grad_()
    tv = torch.tensor(0.5, dtype=dtype, device=device, requires_grad=True)
    projector = ctpddr.Projector(geometry, "strip", back_model)
    tol = 1e-7 if dtype == torch.float64 else 1e-4
    model = ctpddr.Reconstructor(projector, tv=tv, l2=0.5, epsilon=0.05, tol=tol)
    images = model(sinograms)
    assert (images.device, images.dtype) == (sinograms.device, dtype)
    return images.detach(), *torch.autograd.grad(images.square().sum(), (sinograms, tv))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-2), (torch.float64, 1e-4)])
@pytest.mark.parametrize("back_model", [None, "line"])
@pytest.mark.parametrize(
    "geometry",
    [
        ctpddr.ParallelBeam(48, 20),
        ctpddr.FanBeam(48, 24, source_to_axis=99, source_to_detector=150),
    ],
)
def test_a_solve_and_its_gradients_on_cuda_match_the_cpu(geometry, back_model, dtype, tolerance):
    found, expected = (solve(geometry, back_model, dtype, device) for device in ("cuda", "cpu"))
    for on_gpu, on_cpu in zip(found, expected, strict=True):
        assert (on_gpu.cpu() - on_cpu).norm() < tolerance * on_cpu.norm()
