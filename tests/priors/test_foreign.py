"""Priors from the user's functions, and weights for one call or for each pixel."""

import copy

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, nnls
from torch import nn

from ctpddr import DivergenceError, InputError, Projector, Reconstructor
from ctpddr.priors import Denoiser, Penalty
from tests.priors.test_toy_prior import DATA, FILTERS, GEOMETRY, L2, WEIGHTS, minimiser
from tests.reconstruction.test_implicit import TIGHT, check_against_finite_differences
from tests.support import distance, matrix_of

ROWS = matrix_of(Projector(GEOMETRY), GEOMETRY.size)


def details(x):
    return torch.conv2d(x[:, None], FILTERS.to(x), stride=2)


def spread(y):
    return torch.conv_transpose2d(y, FILTERS.to(y), stride=2)[:, 0]


def soft(values, threshold):
    return values - values.clamp(-threshold, threshold)


@pytest.mark.parametrize("method", ["pddr", "cp"])
def test_a_penalty_reaches_an_independent_minimiser(method):
    options = {"tv": WEIGHTS, "l2": L2, "epsilon": 0, "tol": 1e-5, "method": method}
    result = Reconstructor(
        Projector(GEOMETRY), prior=Penalty(details, spread, soft), **options
    ).solve(DATA)
    assert result.converged.all()
    assert result.certified
    for image, z, weight in zip(result.image, DATA, WEIGHTS, strict=True):
        assert distance(image, minimiser(z, weight)[0]) < 1e-4


def test_a_penalty_sees_the_unit_of_the_data():
    """F = |u|^2 / 2 does not grow in proportion to u, and K returns its argument itself."""
    ridge = Penalty(lambda x: x, lambda y: y, lambda values, threshold: values / (1 + threshold))
    model = Reconstructor(GEOMETRY, prior=ridge, tv=3, l2=0, epsilon=0, tol=1e-6)
    z = 1000 * DATA[0]
    best = nnls(np.vstack([ROWS, np.sqrt(3) * np.eye(144)]), np.r_[z.ravel(), np.zeros(144)])[0]
    assert distance(model(z).ravel(), best) < 1e-5


class Smoother(nn.Module):
    """The proximal map of sigma/2 x* Q x."""

    def __init__(self):
        super().__init__()
        differences = np.kron(np.eye(12), np.diff(np.eye(12), axis=0))
        self.q = nn.Parameter(torch.tensor(5 * differences.T @ differences, dtype=torch.float32))

    def forward(self, x, sigma):
        assert (x.shape[1:], x.dtype) == ((1, 12, 12), self.q.dtype)
        matrix = torch.eye(144) + sigma * self.q
        return torch.linalg.solve(matrix, x.flatten(1).T).T.reshape(x.shape)


@pytest.mark.parametrize("method", ["pddr", "pddr-mismatched", "pddr-adapted"])
@pytest.mark.parametrize("sigma", [0.2, 0.8])
def test_a_linear_denoiser_gives_the_closed_form(method, sigma):
    network, pair = Smoother(), Projector(GEOMETRY, "strip", "line")
    options = {"tv": WEIGHTS, "l2": L2, "nonnegative": False, "tol": 1e-4, "method": method}
    result = Reconstructor(pair, prior=Denoiser(network, sigma), **options).solve(DATA)
    back = ROWS.T if method == "pddr" else matrix_of(pair.backproject, GEOMETRY.sinogram_shape)
    assert result.converged.all()
    assert not result.certified
    for image, z, tv in zip(result.image, DATA, WEIGHTS, strict=True):
        matrix = back @ ROWS + L2 * np.eye(144) + tv * network.q.detach().numpy()
        assert distance(image.ravel(), np.linalg.solve(matrix, back @ z.ravel())) < 1e-3


def test_the_network_follows_the_model_and_takes_a_volume_slice_by_slice():
    model = Reconstructor(GEOMETRY, prior=Denoiser(Smoother(), 0.05), tv=1, volume=True)
    wide = copy.deepcopy(model).double()
    assert (model.prior.network.q.dtype, wide.prior.network.q.dtype) == (
        torch.float32,
        torch.float64,
    )
    assert distance(wide(DATA), Reconstructor(GEOMETRY, prior=model.prior, tv=1)(DATA)) < 5e-3


@pytest.mark.parametrize(
    ("prior", "options", "text"),
    [
        (Penalty(details, lambda y: 1.1 * spread(y), soft), {"tv": 1}, "exact adjoint"),
        (Penalty(details, lambda y: y, soft), {"tv": 1}, r"adjoint returned shape \(2, 3, 6, 6\)"),
        (Penalty(details, spread, lambda v, t: v.numpy()), {"tv": 1}, "prox returned ndarray"),
        (Penalty(details, spread, soft), {}, "no automatic weight"),
        (Penalty(details, spread, soft), {"tv": np.ones((12, 12))}, "one tv for each image"),
        (Denoiser(lambda x, sigma: x[:, 0], 0.1), {}, "network returned shape"),
        (Denoiser(lambda x, sigma: x, 0.1), {"method": "cp"}, "pddr method"),
        (Denoiser(lambda x, sigma: x, 0.1), {"steps": "certified"}, "pddr method"),
    ],
)
def test_what_cannot_work_is_named(prior, options, text):
    with pytest.raises(InputError, match=text):
        Reconstructor(GEOMETRY, prior=prior, **options)(DATA)


@pytest.mark.parametrize("factor", [3.0, np.nan])
def test_a_network_that_blows_up_gives_no_image(factor):
    prior = Denoiser(lambda x, sigma: factor * x, 0.01)
    with pytest.raises(DivergenceError, match="test the Denoiser"):
        Reconstructor(GEOMETRY, prior=prior, tv=5, nonnegative=False)(DATA[0])


@pytest.mark.parametrize(
    "call", [lambda m: m.diagnose(DATA), lambda m: m.objective(np.ones((12, 12)), DATA)]
)
def test_a_denoiser_claims_no_certificate_and_no_objective(call):
    with pytest.raises(InputError, match="Denoiser"):
        call(Reconstructor(GEOMETRY, prior=Denoiser(Smoother(), 0.1)))


def test_a_weight_for_one_call():
    model = Reconstructor(GEOMETRY)
    np.testing.assert_array_equal(
        model.solve(DATA, tv=0.7).image, Reconstructor(GEOMETRY, tv=0.7)(DATA)
    )
    assert model.tv == "auto"
    assert Reconstructor(GEOMETRY, tv=9).solve(DATA[0], tv="auto").tv == model.solve(DATA[0]).tv
    with pytest.raises(InputError, match="tv is -1"):
        model.solve(DATA, tv=-1)


def test_a_weight_for_each_pixel_reaches_an_independent_minimiser():
    tv, epsilon = np.random.default_rng(0).uniform(0, 2, (12, 12)) * (np.arange(12) > 2), 0.02
    radius = torch.from_numpy(tv)

    def objective(values, z):
        x = torch.tensor(values.reshape(12, 12), requires_grad=True)
        down, right = x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])
        length = (down**2 + right**2 + 1e-30).sqrt()
        outer = radius * length - epsilon / 2 * radius**2
        huber = torch.where(length < radius * epsilon, length**2 / (2 * epsilon), outer).sum()
        data = (torch.from_numpy(ROWS) @ x.flatten() - torch.from_numpy(z).flatten()).square().sum()
        total = data / 2 + huber + L2 / 2 * x.square().sum()
        return total.item(), torch.autograd.grad(total, x)[0].numpy().ravel()

    result = Reconstructor(GEOMETRY, l2=L2, epsilon=epsilon, tol=1e-5).solve(DATA, tv=tv)
    np.testing.assert_allclose(result.tv, tv.mean())
    for image, z in zip(result.image, DATA, strict=True):
        options = {"bounds": [(0, None)] * 144, "options": {"ftol": 0, "gtol": 1e-9}}
        best = minimize(objective, np.zeros(144), z, jac=True, **options).x
        assert distance(image.ravel(), best) < 1e-4


def test_a_weight_that_fits_the_batch_is_one_for_each_slice():
    tv = np.random.default_rng(0).uniform(1, 2, (12, 12))
    result = Reconstructor(GEOMETRY, tol=0.1).solve(np.tile(DATA[0], (12, 12, 1, 1)), tv=tv)
    np.testing.assert_allclose(result.tv, tv)


def test_a_uniform_map_is_a_number_also_for_the_directional_prior():
    model = Reconstructor(GEOMETRY, prior="directional")
    found, expected = (model.solve(DATA, tv=tv).image for tv in (np.full((3, 12, 12), 0.4), 0.4))
    assert distance(found, expected) < 2e-3


def test_the_gradient_in_a_map():
    model, z = Reconstructor(GEOMETRY, epsilon=0.02, **TIGHT), torch.from_numpy(DATA[:2])
    tv = torch.from_numpy(np.random.default_rng(0).uniform(0.2, 1, (12, 12)))
    check_against_finite_differences(lambda tv: model.solve(z, tv=tv).image, tv)
