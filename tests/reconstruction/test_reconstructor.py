import numpy as np
import pytest
import scipy.optimize
import torch

from ctpddr import (
    ConvergenceWarning,
    DivergenceError,
    InputError,
    ParallelBeam,
    Projector,
    Reconstructor,
)
from ctpddr.adapters import CallableProjector
from ctpddr.choices import METHODS
from tests.support import distance, matrix_of, noisy_sinogram, small_geometry

GEOMETRY = small_geometry()
SINOGRAM = noisy_sinogram(GEOMETRY)


@pytest.mark.parametrize("nonnegative", [True, False])
def test_finds_the_minimiser_that_lbfgs_finds(nonnegative):
    geometry = ParallelBeam((9, 12), 7)
    z = noisy_sinogram(geometry, noise=0.2).astype(float)
    weights = np.random.default_rng(0).uniform(0, 3, z.shape)
    matrix = torch.from_numpy(matrix_of(Projector(geometry), geometry.size))

    def value_and_gradient(flat):
        x = torch.tensor(flat, requires_grad=True)
        image = x.view(9, 12)
        square = image.diff(dim=0, append=image[-1:]) ** 2 + image.diff(append=image[:, -1:]) ** 2
        huber = torch.where(square < 0.05**2, square / 0.2, 0.5 * (square + 1e-30).sqrt() - 0.0125)
        misfit = (matrix @ x).view(z.shape) - torch.from_numpy(z)
        value = (torch.from_numpy(weights) * misfit**2).sum() + huber.sum() + 0.1 * x @ x
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds = [(0 if nonnegative else None, None)] * 108
    best = scipy.optimize.minimize(
        value_and_gradient, np.zeros(108), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-15
    )
    model = Reconstructor(
        geometry, tv=0.5, l2=0.2, epsilon=0.1, data_weight=2, nonnegative=nonnegative, tol=1e-7
    )
    image = model(z, weights)
    assert distance(image.ravel(), best.x) < 1e-5
    assert model.objective(image, z, weights=weights) == pytest.approx(best.fun)


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("method", METHODS[2:-1])
def test_the_mismatched_methods_share_a_fixed_point(beam, method):
    geometry = small_geometry(beam)
    z = noisy_sinogram(geometry)
    result = Reconstructor(geometry, method=method).solve(z)
    assert result.converged
    assert result.projector == "strip/line"
    assert not result.certified
    assert distance(result.image, Reconstructor(geometry, method=METHODS[1], tol=1e-5)(z)) < 3e-3


@pytest.mark.parametrize("inner", ["sgd", "sgdas", "random-descent", "gmres"])
@pytest.mark.slow
def test_inner_solvers_reach_the_direct_fixed_point(inner):
    geometry = small_geometry(size=12, views=8)
    z = np.stack([noisy_sinogram(geometry, seed) for seed in range(2)])
    direct = Reconstructor(geometry, method="pddr-mismatched", inner="direct", tol=1e-5)(z)
    result = Reconstructor(geometry, method="pddr-mismatched", inner=inner, tol=3e-4).solve(z)
    assert result.converged.all()
    assert distance(result.image, direct) < 1e-3


@pytest.mark.parametrize("method", ["pddr", "pddr-adapted", "cp", "lv", "fbp"])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_batch_equals_its_slices(method, beam):
    geometry = small_geometry(beam, 20)
    slices = [
        noisy_sinogram(geometry, n, noise) * scale
        for n, (noise, scale) in enumerate([(0.2, 1), (0.01, 1e3), (0.05, 1e-3), (0, 0)])
    ]
    weights = np.random.default_rng(0).uniform(0.5, 1, (4, *geometry.sinogram_shape))
    model = Reconstructor(geometry, method=method)
    batch = model.solve(
        np.reshape(slices, (2, 2, *geometry.sinogram_shape)),
        weights=weights.reshape(2, 2, *weights.shape[1:]),
    )
    assert batch.converged.shape == batch.tv.shape == batch.history.distance.shape[1:] == (2, 2)
    assert batch.converged.all()
    assert not batch.image[1, 1].any()
    for n in range(3):
        alone = model.solve(slices[n], weights=weights[n])
        assert distance(batch.image[divmod(n, 2)], alone.image) < 1e-3
        assert batch.tv.flat[n] == pytest.approx(alone.tv, rel=1e-4)


@pytest.mark.parametrize("factor", [1e-25, 1e-4, 1e4, 1e25])
def test_the_image_scales_with_the_data(factor):
    model = Reconstructor(GEOMETRY)
    assert distance(model(SINOGRAM * factor) / factor, model(SINOGRAM)) < 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_no_default_depends_on_the_units(unit):
    geometry = GEOMETRY.replace(pixel_size=unit, bin_width=unit)
    expected = Reconstructor(GEOMETRY)(SINOGRAM)
    assert distance(Reconstructor(geometry)(SINOGRAM) * unit, expected) < 1e-4
    assert distance(Reconstructor(GEOMETRY, data_weight=unit)(SINOGRAM), expected) < 1e-4
    assert distance(Reconstructor(GEOMETRY)(SINOGRAM, unit), expected) < 1e-3


def test_negative_data_gives_an_empty_image():
    result = Reconstructor(GEOMETRY).solve(-np.abs(SINOGRAM))
    assert result.converged
    assert np.abs(result.image).max() < 1e-6


def test_masked_rays_count_for_nothing():
    weights = np.ones_like(SINOGRAM)
    weights[3], weights[:, 10] = 0, 0
    model = Reconstructor(GEOMETRY)
    image = model(np.where(weights, SINOGRAM, np.nan), weights)
    assert np.array_equal(image, model(np.where(weights, SINOGRAM, 1e9), weights))
    assert distance(image, model(SINOGRAM)) < 0.1


def test_a_callback_sees_each_iterate_and_can_stop():
    seen = []

    def watch(progress):
        seen.append((progress.iteration, progress.projections, progress.image))
        return progress.iteration == 7

    result = Reconstructor(GEOMETRY).solve(SINOGRAM, callback=watch)
    assert [step for step, *_ in seen] == list(range(1, 8))
    assert (result.converged, result.iterations, result.projections) == (False, 7, seen[-1][1])
    assert np.array_equal(result.image, seen[-1][2])


@pytest.mark.parametrize("method", ["pddr-mismatched", "cp"])
def test_the_projections_are_counted_truly(method):
    native, calls = Projector(GEOMETRY, "strip", "line"), []

    def counted(function):
        return lambda values: (calls.append(1), function(values))[1]

    model = Reconstructor(
        CallableProjector(GEOMETRY, counted(native), counted(native.backproject)), method=method
    )
    model(SINOGRAM)
    calls.clear()
    assert model.solve(SINOGRAM).projections == np.ceil((len(calls) - 1) / 2)  # but the misfit's


def test_a_warm_start_begins_there_and_ends_at_the_same_image():
    model = Reconstructor(GEOMETRY)
    image = model(SINOGRAM)
    first = [
        model.solve(SINOGRAM, init=init, callback=lambda _: True).image
        for init in (image, 0 * image)
    ]
    assert distance(first[0], image) < distance(first[1], image) / 2
    assert distance(model.solve(SINOGRAM, init=image[::-1]).image, image) < 3e-3


def test_max_iter_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter=12"):
        result = Reconstructor(GEOMETRY, max_iter=12).solve(SINOGRAM)
    assert (result.converged, result.iterations, result.history.iteration[-1]) == (False, 12, 12)


def test_divergence_is_an_error_that_says_why():
    with pytest.raises(DivergenceError, match="steps may be too long"):
        Reconstructor(GEOMETRY, method="cv", steps=1.0, nonnegative=False)(SINOGRAM)
    native = Projector(GEOMETRY)
    mirrored = CallableProjector(
        GEOMETRY, native, lambda z: native.adjoint(z).flip(-1), check=False
    )
    with pytest.raises(DivergenceError, match="too far from the adjoint"):
        Reconstructor(mirrored, nonnegative=False, tv=0.01)(SINOGRAM)


def test_certified_steps_converge_or_refuse_with_the_numbers():
    geometry = small_geometry(size=8, views=4)
    z = noisy_sinogram(geometry)
    weights = {"method": "pddr-mismatched", "tv": 0.1, "l2": 3.0, "epsilon": 1.0}
    result = Reconstructor(geometry, steps="certified", **weights).solve(z)
    assert result.certified
    assert distance(result.image, Reconstructor(geometry, tol=1e-5, **weights)(z)) < 2e-3
    assert Reconstructor(geometry, **weights | {"method": "pddr-adapted"}).solve(z).certified
    with pytest.raises(InputError, match=r"raise l2 above \d"):
        Reconstructor(geometry, method="pddr-mismatched", steps="certified")(z)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "sirt"}, "choose from pddr"),
        ({"tv": -1}, "tv is -1"),
        ({"tv": "big"}, "finite number"),
        ({"tv": [1.0, 2.0]}, "broadcasts"),
        ({"l2": np.nan}, "l2"),
        ({"tol": 2}, "below 1"),
        ({"max_iter": 0}, "at least 1"),
        ({"steps": (1, 1, 1, 1)}, "4 values"),
        ({"steps": "certified", "method": "cv"}, "does not cover"),
        ({"theta": 2}, "below 2"),
        ({"inner": "cg"}, "gmres"),
        ({"data_weight": 0}, "positive"),
    ],
    ids=str,
)
def test_nonsensical_options(options, words):
    with pytest.raises(InputError, match=words):
        Reconstructor(GEOMETRY, **options)(SINOGRAM)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"sinogram": SINOGRAM.T}, "swap"),
        ({"sinogram": np.empty(0)}, "shape"),
        ({"sinogram": SINOGRAM * np.nan}, "384 NaN"),
        ({"weights": -1.0}, "negative"),
        ({"weights": 0.0}, "every ray"),
        ({"weights": np.ones(5)}, "broadcasts"),
        ({"init": np.ones((2, 32, 32))}, "batch shape"),
    ],
)
def test_bad_data(arguments, words):
    with pytest.raises(InputError, match=words):
        Reconstructor(GEOMETRY).solve(**{"sinogram": SINOGRAM} | arguments)
