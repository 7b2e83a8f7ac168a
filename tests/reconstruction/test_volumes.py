"""TV in 3D, against an independent minimiser and the reference cases."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from ctpddr import ConeBeam, InputError, ParallelBeam, Projector, Reconstructor
from ctpddr.choices import METHODS
from ctpddr.geometry import SliceStack
from ctpddr.phantoms import psnr
from tests.support import distance, matrix_of, noisy_sinogram, small_geometry

WEIGHTS = {"tv": 0.4, "l2": 0.3, "epsilon": 0.05}
CONE = small_geometry("cone", 8, 7).replace(size=(6, 8, 7))
STACK = SliceStack(small_geometry("fan", 8, 7), 5)


def minimiser(matrix, data, shape, tv, l2, epsilon):
    """L-BFGS on the objective as the manual states it."""
    matrix, data = torch.from_numpy(matrix), torch.from_numpy(data).flatten()

    def objective(flat):
        x = torch.tensor(flat, requires_grad=True)
        volume = x.view(shape)
        steps = (volume.diff(dim=k, append=volume.narrow(k, -1, 1)) for k in range(3))
        length = (sum(step**2 for step in steps) + 1e-30).sqrt()
        huber = torch.where(
            length < tv * epsilon, length**2 / (2 * epsilon), tv * length - tv**2 * epsilon / 2
        )
        value = (matrix @ x - data).square().sum() / 2 + huber.sum() + l2 / 2 * x.square().sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    start, options = np.zeros(matrix.shape[1]), {"ftol": 1e-15, "gtol": 1e-9}
    bounds = [(0, None)] * len(start)
    return minimize(objective, start, jac=True, bounds=bounds, options=options).x.reshape(shape)


@pytest.mark.parametrize("geometry", [CONE, STACK], ids=["cone", "stack"])
def test_every_method_reaches_the_minimiser(geometry):
    projector = Projector(geometry.plane if geometry.separable else geometry)
    data = noisy_sinogram(geometry).astype(float)
    exact = minimiser(matrix_of(projector, geometry.size), data, geometry.size, **WEIGHTS)
    choices = [{"method": method} for method in METHODS if method != "fbp"] + [{"inner": "sgd"}]
    for choice in choices:
        result = Reconstructor(projector, volume=True, tol=2e-4, **choice, **WEIGHTS).solve(data)
        assert result.converged is True, choice
        assert distance(result.image, exact) < 2e-3, choice


def test_a_batch_of_volumes_and_its_weights():
    data = np.stack([k * noisy_sinogram(CONE, k) for k in (1, 2, 30)])[:, None]
    weights = np.ones_like(data)
    weights[1, 0, 3, 2], data[1, 0, 3, 2] = 0, np.nan
    model = Reconstructor(CONE, method="pddr-mismatched")
    result = model.solve(data, weights=weights)
    assert result.projector == "strip/pixel"
    assert (result.image.shape, result.tv.shape) == ((3, 1, 6, 8, 7), (3, 1))
    for k in range(3):
        assert distance(result.image[k, 0], model(data[k, 0], weights[k, 0])) < 3e-3


def test_a_stack_is_a_batch_unless_it_is_called_a_volume():
    plane, data = STACK.plane, noisy_sinogram(STACK)
    assert Reconstructor(plane).solve(data).tv.shape == (5,)
    assert isinstance(Reconstructor(plane, volume=True).solve(data).tv, float)
    alone = Reconstructor(plane, volume=True)(data[2:3])[0]
    assert distance(alone, Reconstructor(plane)(data[2])) < 3e-3
    with pytest.raises(InputError, match="give a stack"):
        Reconstructor(plane, volume=True)(data[0])


def test_the_diagnosis_of_a_cone_is_that_of_its_matrices():
    pair, data = Projector(CONE, "joseph", "pixel"), noisy_sinogram(CONE).astype(float)
    report = Reconstructor(pair, **WEIGHTS).diagnose(data)
    r, v = (matrix_of(Projector(CONE, model), CONE.size) for model in ("joseph", "pixel"))
    assert report.mismatch_norm == pytest.approx(np.linalg.norm(r - v, 2), rel=1e-2)
    fixed = Reconstructor(pair, tol=1e-5, **WEIGHTS)(data)
    assert report.bias == pytest.approx(
        distance(fixed, minimiser(r, data, CONE.size, **WEIGHTS)), rel=0.05
    )


def test_the_parallel_head_with_nothing_tuned(simulate):
    geometry, data, truth = simulate.parallel_head()
    assert psnr(Reconstructor(ParallelBeam(**geometry), volume=True)(data), truth) > 26.6


@pytest.mark.slow
def test_the_cone_head_with_nothing_tuned(simulate):
    geometry, data, truth = simulate.cone_head()
    cone = ConeBeam(**geometry)
    assert psnr(Reconstructor(cone, method="fbp")(data), truth) > 24
    assert psnr(Reconstructor(cone, tol=5e-3)(data), truth) > 34.5
