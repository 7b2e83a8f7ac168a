import numpy as np
import pytest
import torch

from ctpddr import InputError, Projector, Reconstructor
from ctpddr.adapters import CallableProjector
from ctpddr.geometry import SliceStack
from tests.support import noisy_sinogram, small_geometry

TIGHT = {"tol": 1e-9, "max_iter": 20000}


def check_against_finite_differences(function, value, step=1e-5):
    random = torch.Generator().manual_seed(0)
    value = value.clone().requires_grad_()
    output = function(value)
    pull = torch.randn(output.shape, dtype=torch.float64, generator=random)
    push = torch.randn(value.shape, dtype=torch.float64, generator=random)
    (gradient,) = torch.autograd.grad(output, value, pull)
    with torch.no_grad():
        change = (function(value + step * push) - function(value - step * push)) / (2 * step)
    assert float((gradient * push).sum()) == pytest.approx(float((change * pull).sum()), rel=1e-3)


def case(beam="parallel"):
    geometry = small_geometry(beam, 16, 10)
    return geometry, torch.from_numpy(noisy_sinogram(geometry, 1, 0.05)).double()


@pytest.mark.parametrize(
    ("beam", "options"),
    [
        ("parallel", {"method": "pddr"}),
        ("parallel", {"method": "pddr-mismatched"}),
        ("parallel", {"method": "pddr-adapted", "tv": 0.5, "nonnegative": False, "epsilon": 0.02}),
        ("parallel", {"method": "cp", "tv": 0.5, "l2": 0.5, "epsilon": 0.02}),
        ("parallel", {"method": "fbp"}),
        ("fan", {"method": "pddr-mismatched", "tv": 0.5, "epsilon": 0.02}),
    ],
    ids=str,
)
def test_gradient_in_the_sinogram(beam, options):
    geometry, sinogram = case(beam)
    check_against_finite_differences(Reconstructor(geometry, **options, **TIGHT), sinogram)


@pytest.mark.parametrize(
    ("beam", "options"),
    [
        ("cone", {"method": "pddr"}),
        ("cone", {"method": "pddr-mismatched", "tv": 0.3, "epsilon": 0.02}),
        ("cone", {"method": "fbp"}),
        ("parallel", {"volume": True}),
    ],
    ids=str,
)
def test_gradient_of_a_volume(beam, options):
    geometry = small_geometry(beam, 8, 7)
    data = noisy_sinogram(geometry if beam == "cone" else SliceStack(geometry, 5), 1, 0.05)
    model = Reconstructor(geometry, **options, **TIGHT)
    check_against_finite_differences(model, torch.from_numpy(data).double())


@pytest.mark.parametrize("method", ["pddr", "pddr-mismatched"])
def test_gradient_in_a_weight_for_each_slice(method):
    geometry, sinogram = case()
    batch = torch.stack([sinogram, 3 * sinogram.flip(0)])
    check_against_finite_differences(
        lambda tv: Reconstructor(geometry, method=method, tv=tv, epsilon=0.01, **TIGHT)(batch),
        torch.tensor([0.5, 2.0], dtype=torch.float64),
    )


def test_gradient_in_the_ray_weights():
    geometry, sinogram = case()
    model = Reconstructor(geometry, method="pddr-mismatched", epsilon=0.01, **TIGHT)
    weights = torch.from_numpy(np.random.default_rng(0).uniform(0.5, 2, sinogram.shape))
    check_against_finite_differences(lambda w: model(sinogram, w), weights)


def test_what_is_kept_does_not_depend_on_the_iterations():
    geometry, sinogram = case()

    def kept(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()), lambda t: t
        ):
            result = Reconstructor(geometry, tol=tol).solve(sinogram.requires_grad_())
        return result.iterations, sum(sizes)

    (few, small), (many, large) = kept(1e-2), kept(1e-7)
    assert many > 5 * few
    assert small == large > 0


@pytest.mark.parametrize("tv", ["auto", 0.5])
def test_an_empty_slice_has_a_finite_gradient(tv):
    geometry, sinogram = case()
    batch = torch.stack([sinogram, 0 * sinogram]).float().requires_grad_()
    Reconstructor(geometry, tv=tv)(batch).sum().backward()
    assert batch.grad.isfinite().all()
    assert batch.grad[0].abs().sum() > 0


def test_no_gradient_is_given_without_the_transposes():
    geometry, sinogram = case()
    native = Projector(geometry, "joseph", "pixel")
    model = Reconstructor(CallableProjector(geometry, native, native.backproject))
    with pytest.raises(InputError, match="no true gradient"):
        model(sinogram.requires_grad_())
