"""A Reconstructor behaves like any torch module."""

import copy
import gc
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ctpddr import InputError, Reconstructor
from ctpddr.choices import METHODS
from ctpddr.priors.tv import HuberConjugate
from ctpddr.reconstruction.sub_batch import Start, SubBatch
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from tests.support import distance, noisy_sinogram, small_geometry

GEOMETRY = small_geometry()
BATCH = torch.from_numpy(np.stack([noisy_sinogram(GEOMETRY, seed) for seed in range(2)]))[:, None]


@pytest.fixture(scope="module")
def expected():
    return Reconstructor(GEOMETRY)(BATCH)


def test_survives_copying_saving_and_casting():
    def build(tv):
        return nn.Sequential(Reconstructor(GEOMETRY, tv=nn.Parameter(torch.tensor(tv))))

    model, other = build(0.7), build(9.0)
    image = model(BATCH)
    other.load_state_dict(model.state_dict())
    for twin in other, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        assert torch.equal(twin(BATCH), image)
    wide = model.double().to("cpu")(BATCH.double())
    assert wide.dtype == torch.float64
    assert distance(wide.detach(), image.detach()) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(dtype):
    image = Reconstructor(GEOMETRY)(BATCH.to(dtype))
    assert torch.equal(image, Reconstructor(GEOMETRY)(BATCH.to(dtype).float()).to(dtype))


def test_calling_a_subclass_goes_through_its_solve(expected):
    class Doubling(Reconstructor):
        def solve(self, sinogram, **keywords):
            return super().solve(2 * sinogram, **keywords)

    assert distance(Doubling(GEOMETRY)(BATCH), 2 * expected) < 1e-6


def test_any_memory_layout_and_the_input_is_left_alone(expected):
    strided = BATCH.mT.contiguous().mT
    assert torch.equal(Reconstructor(GEOMETRY)(strided), expected)
    assert torch.equal(strided, BATCH)
    assert np.array_equal(Reconstructor(GEOMETRY)(BATCH.numpy().astype(">f4")), expected)


@pytest.mark.parametrize("method", ["pddr", "fbp"])
def test_an_empty_batch(method):
    empty = BATCH[:0].clone().requires_grad_()
    result = Reconstructor(GEOMETRY, method=method).solve(empty)
    assert result.image.shape == (0, 1, 32, 32)
    result.image.sum().backward()
    assert empty.grad.shape == empty.shape


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_modes_do_not_reach_the_solver(context, expected):
    model = Reconstructor(GEOMETRY)
    with context():
        assert torch.equal(model(BATCH), expected)
    tracked = BATCH.clone().requires_grad_()
    model(tracked).sum().backward()  # Nothing that the first call cached stands in the way.
    assert tracked.grad.abs().sum() > 0


def test_inside_a_compiled_model():
    model = nn.Sequential(Reconstructor(GEOMETRY), nn.Conv2d(1, 2, 3), nn.Tanh())
    gradients = []
    for function in model, torch.compile(model, backend="aot_eager"):
        tracked = BATCH.clone().requires_grad_()
        gradients.append(torch.autograd.grad(function(tracked).sum(), tracked)[0])
    assert distance(*gradients) < 1e-4


def test_forward_mode_is_refused_rather_than_wrong():
    module = Reconstructor(GEOMETRY)
    with pytest.raises(InputError, match="forward-mode"):
        torch.func.jvp(module, (BATCH,), (BATCH,))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(InputError, match="forward-mode"):
        module(torch.autograd.forward_ad.make_dual(BATCH, BATCH))


class Images(torch.utils.data.Dataset):
    """Large enough that the parent has used its threads."""

    def __init__(self):
        geometry = small_geometry(size=256, views=16)
        self.model, self.sinogram = Reconstructor(geometry, tol=0.05), noisy_sinogram(geometry)

    def __len__(self):
        return 1

    def __getitem__(self, index):
        return self.model(self.sinogram)


@pytest.mark.parametrize("start", ["spawn", "fork"][: 1 + hasattr(os, "fork")])
def test_in_data_loader_workers_after_use_in_the_parent(start, threads):
    threads(2)
    data = Images()
    here = data[0]
    loader = torch.utils.data.DataLoader(
        data, num_workers=1, multiprocessing_context=start, timeout=120
    )
    assert distance(next(iter(loader))[0], here) < 1e-4


def test_from_several_threads(expected):
    model = Reconstructor(GEOMETRY)
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(image, expected) for image in pool.map(model, [BATCH] * 6))


def test_calls_leave_no_tensors_behind():
    model = Reconstructor(GEOMETRY, tol=0.1)

    def alive_after(calls):
        for _ in range(calls):
            model(BATCH.clone().requires_grad_()).sum().backward()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    alive_after(1)
    gc.collect()
    gc.disable()  # Not even cycles, which would hold images until the collector runs.
    try:
        assert alive_after(1) == alive_after(5)
    finally:
        gc.enable()


class StaysOnMeta(TorchDispatchMode):
    """Meta tensors have no values, so a step that waited for one would raise."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **(keywords or {}))
        for leaf in tree_leaves(result):
            assert not isinstance(leaf, torch.Tensor) or leaf.is_meta or leaf.ndim == 0, function
        return result


@pytest.mark.parametrize(
    "options", [*({"method": method} for method in METHODS[:-1]), {"subsets": 2}], ids=str
)
def test_a_step_stays_on_the_device_and_does_not_wait(options):
    model = Reconstructor(GEOMETRY, **options)
    problem, _ = model._problem(BATCH, torch.rand(BATCH.shape))
    mu, data = problem.mu(), problem.data
    problem.mu = lambda: mu
    data.stats.disc = [tensor.to("meta") for tensor in data.stats.disc]
    vars(data).update({k: v.to("meta") for k, v in vars(data).items() if torch.is_tensor(v)})
    problem.tv = problem.tv.to("meta")
    data_term = Quadratic(1 / data.data_weight, data.sinograms)
    functions = Nonnegative(problem.l2), data_term, HuberConjugate(problem.tv, problem.epsilon)
    start = Start(torch.zeros(len(BATCH), *GEOMETRY.size, device="meta"))
    solver = SubBatch(problem, slice(None), problem.directions).run(functions, start).method
    solver.step(0, check=False)
    with StaysOnMeta():
        solver.step(5, check=False)  # The steps change here.
    assert solver.x.is_meta
