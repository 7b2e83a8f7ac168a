import pickle

import numpy as np
import pytest
import torch

from ctpddr import InputError, ParallelBeam, Reconstructor
from ctpddr.choices import METHODS
from tests.support import distance, noisy_sinogram, small_geometry

GEOMETRY = ParallelBeam(64, 20)
DATA = np.stack([noisy_sinogram(GEOMETRY, seed, 0.01 * 3**seed) for seed in range(3)])


def limit(z, **options):
    return Reconstructor(GEOMETRY, tol=2e-5, **options)(z.astype(float))


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in METHODS[:-1]),
        {"inner": "sgd"},
        {"subsets": 4},
        {"nonnegative": False},
        {"volume": True},
        {"tol": 1e-4},
    ],
    ids=str,
)
def test_the_same_problem_takes_a_fifth_of_the_iterations(options):
    model = Reconstructor(GEOMETRY, **options)
    result = first = model.solve(DATA)
    for _ in range(3):
        result = model.solve(DATA, init=result)
        assert np.all(result.converged)
        assert np.all(result.slice_iterations <= first.slice_iterations / 5)
    assert distance(result.image, first.image) < 1.5e-3


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (small_geometry("cone", 16, 12), {}),
        (small_geometry("fan", 48, 20), {"prior": "directional"}),
    ],
)
def test_so_it_does_for_cones_and_staged_priors_from_a_stored_result(geometry, options):
    model, z = Reconstructor(geometry, **options), noisy_sinogram(geometry)
    first = model.solve(z)
    again = model.solve(z, init=pickle.loads(pickle.dumps(first)))
    assert again.converged
    assert again.iterations <= first.iterations / 5
    assert distance(again.image, first.image) < 1e-3


@pytest.mark.parametrize("earlier_tol", [1e-2, 1e-3, 1e-5])
def test_a_changed_problem_is_solved_to_the_tolerance(earlier_tol):
    z = DATA[1]
    earlier = Reconstructor(GEOMETRY, tol=earlier_tol).solve(z)
    changes = [
        (z, None),
        (z + 0.004 * z.mean(), None),
        (z + 0.02 * np.roll(z, 7, axis=1), None),
        (z, 1.3 * earlier.tv),
        (z * 3, None),
        (DATA[0], None),
        (z * 0 + np.roll(DATA[2], 3, axis=0) / 50, None),
    ]
    for data, tv in changes:
        result = Reconstructor(GEOMETRY).solve(data, tv=tv, init=earlier)
        assert result.converged
        assert distance(result.image, limit(data, tv=tv or "auto")) < 2e-3


def test_a_like_scan_is_quicker_and_a_run_can_be_tightened():
    model, z = Reconstructor(GEOMETRY), DATA[1]
    first, nearby = model.solve(z), z + 0.002 * np.roll(z, 7, axis=1)
    assert model.solve(nearby, init=first).iterations <= 0.6 * model.solve(nearby).iterations
    tight = Reconstructor(GEOMETRY, tol=1e-4).solve(z, init=first)
    assert distance(tight.image, limit(z)) < 2e-4


@pytest.mark.parametrize("stop", [1, 7, 22])
def test_a_stopped_run_is_not_taken_for_a_finished_one(stop):
    model = Reconstructor(GEOMETRY)
    stopped = model.solve(DATA[1], callback=lambda progress: progress.iteration == stop)
    assert distance(model.solve(DATA[1], init=stopped).image, limit(DATA[1])) < 2e-3


@pytest.mark.parametrize("method", ["cp", "fbp"])
def test_the_result_of_another_method_lends_only_its_image(method):
    model, other = Reconstructor(GEOMETRY), Reconstructor(GEOMETRY, method=method).solve(DATA[0])
    found, expected = (model.solve(DATA, init=init).image for init in (other, other.image))
    assert np.array_equal(found, expected)
    with pytest.raises(InputError, match="init has shape"):
        Reconstructor(ParallelBeam(32, 20, bins=64)).solve(DATA, init=other)


def test_the_earlier_result_is_left_alone_and_gradients_are_the_same():
    model, z = Reconstructor(GEOMETRY, tol=1e-4), torch.from_numpy(DATA).requires_grad_()
    first = model.solve(z)
    twice = [model.solve(z, init=first).image for _ in range(2)]
    assert torch.equal(*twice)
    found, expected = (torch.autograd.grad(x.square().sum(), z)[0] for x in (twice[0], first.image))
    assert distance(found, expected) < 1e-2
