"""A prior that the package has never heard of, defined in this file alone."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from ctpddr import InputError, ParallelBeam, Projector, Reconstructor
from ctpddr.priors.base import Prior
from ctpddr.solvers.batching import broadcast_like
from ctpddr.solvers.proximal import Proximal
from tests.support import distance, matrix_of, noisy_sinogram

FILTERS = torch.tensor([[[[1, 1], [-1, -1]]], [[[1, -1], [1, -1]]], [[[1, -1], [-1, 1]]]]) / 2


class Clip(Proximal):
    per_problem = ("bound",)

    def __init__(self, bound, epsilon):
        self.bound, self.strong_convexity = bound, epsilon

    def __call__(self, point, step):
        bound = broadcast_like(self.bound, point)
        return (point / broadcast_like(1 + step * self.strong_convexity, point)).clamp(
            -bound, bound
        )


class HaarDetails(Prior):
    """The L1 norm of the finest Haar details."""

    name = "haar"

    def __init__(self):
        self.filters = FILTERS  # Three of them, which a batch of three must not slice.

    def forward(self, x):
        return torch.conv2d(x[:, None], self.filters.to(x), stride=2)

    def backward(self, y):
        return torch.conv_transpose2d(y, self.filters.to(y), stride=2)[:, 0]

    def value(self, images, weight, epsilon):
        details = self.forward(images)
        dual = Clip(weight, 0.0)(details / max(epsilon, 1e-30), 0.0)
        return dual * (details - epsilon / 2 * dual)

    def conjugate(self, weight, epsilon):
        return Clip(weight, epsilon)

    def symbol(self, frequencies):
        return np.array(1.0)


GEOMETRY = ParallelBeam(12, 9)
DATA = np.stack([noisy_sinogram(GEOMETRY, seed) for seed in range(3)]).astype(float)
WEIGHTS, L2 = np.array([0.1, 0.4, 2.0]), 0.05


def minimiser(z, weight):
    """By L-BFGS-B on the dual: the details' multipliers lie in a box, those of x >= 0 above 0."""
    rows = matrix_of(Projector(GEOMETRY), GEOMETRY.size)
    low, high = np.kron(np.eye(6), [1, 1]), np.kron(np.eye(6), [1, -1])
    details = np.vstack([np.kron(high, low), np.kron(low, high), np.kron(high, high)]) / 2
    both = np.vstack([details, -np.eye(144)])
    inverse, back = np.linalg.inv(rows.T @ rows + L2 * np.eye(144)), rows.T @ z.ravel()

    def dual(y):
        x = inverse @ (back - both.T @ y)
        return x @ (back - both.T @ y) / 2, -both @ x

    bounds = [(-weight, weight)] * 108 + [(0, None)] * 144
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 20000}
    y = minimize(dual, np.zeros(252), jac=True, bounds=bounds, options=options).x
    x = inverse @ (back - both.T @ y)
    value = (
        np.sum((rows @ x - z.ravel()) ** 2) / 2 + weight * abs(details @ x).sum() + L2 / 2 * x @ x
    )
    return x.reshape(12, 12), value


@pytest.fixture(scope="module")
def expected():
    return [minimiser(*case) for case in zip(DATA, WEIGHTS, strict=True)]


@pytest.mark.parametrize("method", ["pddr", "cp"])
def test_it_reaches_an_independent_minimiser(method, expected):
    model = Reconstructor(
        Projector(GEOMETRY),
        method=method,
        prior=HaarDetails(),
        tv=WEIGHTS,
        l2=L2,
        epsilon=0,
        tol=1e-5,
    )
    result = model.solve(DATA)
    assert result.converged.all()
    assert len(set(result.slice_iterations)) > 1  # So the batch shrank on the way.
    values = model.objective(result.image, DATA)
    for image, value, (best, least) in zip(result.image, values, expected, strict=True):
        assert distance(image, best) < 1e-4
        assert value == pytest.approx(least, rel=1e-4)


def test_what_it_lacks_is_named():
    with pytest.raises(InputError, match="haar has no automatic weight"):
        Reconstructor(GEOMETRY, prior=HaarDetails())(DATA)
    image = Reconstructor(GEOMETRY, prior=HaarDetails(), tv=1)(
        torch.tensor(DATA, requires_grad=True)
    )
    with pytest.raises(InputError, match="haar has no gradient"):
        image.sum().backward()


@pytest.mark.parametrize("prior", ["wavelet", 3])
def test_an_unknown_prior_is_refused(prior):
    with pytest.raises(InputError, match="choose from tv"):
        Reconstructor(GEOMETRY, prior=prior)
