import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from ctpddr import FanBeam, ParallelBeam
from ctpddr.choices import MODELS
from ctpddr.kernels import portable
from ctpddr.kernels.portable import PortableKernel
from ctpddr.operators.tracing import trace
from tests.kernels.gpu_cases import CASES, NEARLY_FLAT, distances


class Results(TorchDispatchMode):
    """Collects every tensor that an operation returns."""

    def __init__(self):
        super().__init__()
        self.tensors = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.tensors.append(result)
        return result


@st.composite
def geometries(draw):
    size = draw(st.tuples(st.integers(1, 14), st.integers(1, 14)))
    angle = st.floats(-7, 7) | st.integers(-8, 8).map(lambda n: n * math.pi / 4)
    angles = draw(st.lists(angle, min_size=1, max_size=5))
    bins, pixel = draw(st.integers(1, 30)), draw(st.sampled_from([1.0, 0.01, 3.0]))
    width = pixel * draw(st.floats(0.1, 6))
    common = (size, angles, bins, width, pixel, (bins - 1) / 2 + draw(st.floats(-4, 4)))
    if draw(st.booleans()):
        return ParallelBeam(*common)
    source = pixel * (math.hypot(*size) / 2 + draw(st.floats(2, 50)))
    reach = source * draw(st.floats(1, 3))
    return FanBeam(*common, source_to_axis=source, source_to_detector=reach)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_matches_the_cpu_kernels(case, model):
    assert max(distances(PortableKernel, CASES[case], model)) < 1e-5


@pytest.mark.parametrize("model", MODELS)
@given(geometry=geometries())
def test_windows_hold_every_weight(model, geometry):
    assert max(distances(PortableKernel, geometry, model, torch.float64)) < 2e-6


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "geometry", [NEARLY_FLAT, ParallelBeam((2048, 2000), [0.7], bins=9, center=700.2)]
)
def test_float32_stays_accurate_in_a_large_image(geometry, model):
    assert max(distances(PortableKernel, geometry, model, slices=1)) < 1e-4


@pytest.mark.parametrize("block", [1, 50, 400])
def test_blocks_do_not_change_the_result(monkeypatch, block):
    monkeypatch.setattr(portable, "BLOCK", block)
    slices = portable.SLICES + 1
    assert max(distances(PortableKernel, CASES["fan"], "strip", slices=slices)) < 1e-5


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", ["fan", "narrow bins"])
def test_a_call_stays_on_its_device_and_in_float32(case, model):
    geometry = CASES[case]
    kernel = PortableKernel(trace(geometry, model), torch.device("meta"))
    images = torch.empty(3, *geometry.size, device="meta")
    with Results() as results:
        assert kernel.transpose(kernel.forward(images)).shape == images.shape
    assert {tensor.device.type for tensor in results.tensors} == {"meta"}
    assert torch.float64 not in {tensor.dtype for tensor in results.tensors}


def test_runs_on_fake_tensors():
    geometry = CASES["fan"]
    with FakeTensorMode():
        kernel = PortableKernel(trace(geometry, "strip"), torch.device("cpu"))
        assert kernel.transpose(kernel.forward(torch.empty(2, 7, 5))).shape == (2, 7, 5)


def test_memory_is_bounded():
    geometry = ParallelBeam(512, 24)
    kernel = PortableKernel(trace(geometry, "strip"), torch.device("meta"))
    images = torch.empty(20, *geometry.size, device="meta")
    with Results() as results:
        kernel.transpose(kernel.forward(images))
    assert max(tensor.numel() for tensor in results.tensors) <= portable.BLOCK * portable.SLICES


@pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no Apple GPU")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("case", CASES)
def test_matches_the_cpu_kernels_on_an_apple_gpu(case, model):
    assert max(distances(PortableKernel, CASES[case], model, device="mps")) < 1e-4
