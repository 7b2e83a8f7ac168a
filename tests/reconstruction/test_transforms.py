"""What torch may do to a Reconstructor is right or raises."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import functional
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode

from ctpddr import InputError, ParallelBeam, Projector, Reconstructor

GEOMETRY = ParallelBeam(12, 6)
Z = Projector(GEOMETRY)(torch.rand(12, 12, generator=torch.Generator().manual_seed(0)).double())


@pytest.mark.parametrize("loss", [torch.sum, torch.linalg.norm])
@pytest.mark.parametrize("name", ["sinogram", "tv", "weights"])
def test_second_derivatives_raise(name, loss):
    given = {"sinogram": Z, "tv": torch.tensor(0.3).double(), "weights": torch.ones_like(Z)}
    model, at = Reconstructor(GEOMETRY, tol=0.01), given[name]

    def value(changed):
        return loss(model.solve(**given | {name: changed}).image)

    for second in functional.vhp, functional.hvp, functional.jvp:
        with pytest.raises(InputError, match="no second derivatives"):
            second(value, at, torch.ones_like(at))


def test_later_layers_keep_their_second_derivatives():
    z, gain = Z.clone().requires_grad_(), torch.tensor(2.0, requires_grad=True)
    image = Reconstructor(GEOMETRY, tol=0.01)(z)
    loss = (gain * image).square().sum()
    (plain,) = torch.autograd.grad(loss, z, retain_graph=True)
    for_z, for_gain = torch.autograd.grad(loss, (z, gain), create_graph=True)
    assert torch.equal(for_z, plain)
    assert torch.autograd.grad(for_gain, gain)[0] == pytest.approx(2 * image.square().sum().item())


def test_the_second_derivative_of_fbp_is_right():
    model = Reconstructor(GEOMETRY, method="fbp")
    rows = model(torch.eye(72).double().view(72, 6, 12)).flatten(1)
    found = functional.vhp(lambda z: model(z).square().sum(), Z, Z.cos())[1]
    torch.testing.assert_close(found.flatten(), 2 * rows @ rows.T @ Z.cos().flatten())


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize(
    ("transform", "words"),
    [
        (lambda model: torch.jit.trace(model, Z, check_trace=False), "cannot be traced"),
        (lambda model: torch.export.export(model, (Z,), strict=False), "cannot be traced"),
        (lambda model: make_fx(model)(Z), "cannot be traced"),
        (lambda model: functional.jacobian(model, Z, vectorize=True), "cannot be vectorised"),
        (lambda model: torch.func.grad(lambda z: model(z).sum())(Z), "torch.func"),
        (lambda model: torch.func.vmap(model)(Z[None]), "torch.func"),
    ],
    ids=["trace", "export", "make_fx", "vectorize", "grad", "vmap"],
)
def test_traces_and_function_transforms_are_refused(transform, words):
    with pytest.raises(InputError, match=words):
        transform(Reconstructor(GEOMETRY))


class LikeMps(TorchFunctionMode):
    """The meta device has no float64, and no device has the scans that MPS lacks before 2.8."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if getattr(function, "__name__", "") in ("cummax", "cummin"):
            raise NotImplementedError(function.__name__)
        result = function(*arguments, **(keywords or {}))
        if torch.is_tensor(result) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


def test_numpy_settings_move_to_a_device_without_float64():
    model = nn.Sequential(Reconstructor(GEOMETRY, tv=[0.1, 0.2], data_weight=np.full(12, 0.3)))
    assert model.to("cpu")[0].tv.tolist() == [0.1, 0.2]
    with LikeMps():
        model.to("meta")
        with pytest.raises(TypeError, match="float64"):
            model.double()
    assert [(b.device.type, b.dtype) for b in model.buffers()] == [("meta", torch.float32)] * 2


@pytest.mark.parametrize("method", ["fbp", "pddr"])
def test_masked_rays_need_no_cumulative_maximum(method):
    weights, model = torch.ones(6, 12), Reconstructor(GEOMETRY, method=method, tol=0.01)
    weights[:, 4] = 0
    expected = model(Z.float(), weights)
    with LikeMps():
        assert torch.equal(model(Z.float(), weights), expected)
