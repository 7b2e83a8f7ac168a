"""PDDR on subsets of the views reaches the limit of PDDR on all views, in far fewer pairs."""

from unittest import mock

import numpy as np
import pytest
import torch

from ctpddr import ConeBeam, FanBeam, ParallelBeam, Projector, Reconstructor, adapters
from ctpddr.geometry import SliceStack
from ctpddr.geometry.block import Block, window_on
from ctpddr.operators.view_ranges import ViewSubset
from ctpddr.phantoms import random_ellipses
from ctpddr.priors.tv import TotalVariation
from ctpddr.reconstruction import sub_batch, subset_steps, subsets
from ctpddr.reconstruction.subsets import ViewSubsets, subset_count
from ctpddr.solvers import stochastic
from ctpddr.solvers.stochastic import StochasticPddr
from tests.priors.test_guided_tv import guided
from tests.support import distance, noisy_sinogram, small_geometry

SOURCE = {"bin_width": 2, "source_to_axis": 100, "source_to_detector": 200}
PARALLEL = ParallelBeam(40, 96)
RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _as_for_large_images(monkeypatch):
    """Calls cost nothing, so small scans are split as large ones are."""
    monkeypatch.setattr(subsets, "_CALL_ON_CPU", 0)


def on_subsets(result):
    return "rays" in result._state["runs"][0]


def masked_views():
    weights = np.ones(PARALLEL.sinogram_shape)
    weights[::13] = weights[40:46] = weights[:, 17] = 0
    return weights


SCANS = {
    "parallel": (PARALLEL, {}, None),
    "fan": (FanBeam(40, 120, **SOURCE), {}, None),
    "a short fan scan": (FanBeam(40, np.linspace(0, 3.8, 100), **SOURCE), {}, None),
    "an offset detector": (FanBeam(40, 120, bins=28, center=6.0, **SOURCE), {}, None),
    "cone": (ConeBeam((12, 20, 20), 90, **SOURCE), {}, None),
    "uneven angles": (ParallelBeam(40, np.pi * RANDOM.random(96) ** 2), {}, None),
    "ray weights": (PARALLEL, {}, np.exp(-noisy_sinogram(PARALLEL) / 6)),
    "masked views and bins": (PARALLEL, {}, masked_views()),
    "half of the rays masked": (PARALLEL, {}, RANDOM.random(PARALLEL.sinogram_shape) < 0.5),
    "no bound": (PARALLEL, {"nonnegative": False}, None),
    "a map of weights": (PARALLEL, {"tv": RANDOM.uniform(1, 4, PARALLEL.size)}, None),
    "a mismatched pair": (PARALLEL, {"method": "pddr-mismatched"}, None),
    "a mismatched cone": (
        ConeBeam((12, 20, 20), 90, **SOURCE),
        {"method": "pddr-mismatched"},
        None,
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_limit_is_that_of_all_views(name):
    geometry, options, weights = SCANS[name]
    z = noisy_sinogram(geometry).astype(float)
    found, expected = (
        Reconstructor(geometry, subsets=count, tol=2e-5, **options).solve(z, weights=weights)
        for count in (None, 1)
    )
    assert (on_subsets(found), on_subsets(expected)) == (True, False)
    assert distance(found.image, expected.image) < 2e-4
    assert found.projections < expected.projections / 2


def test_the_limit_is_that_of_chambolle_and_pock_for_a_stack_and_a_block():
    box = range(5, 30), range(12, 36)
    block = Projector(Block(PARALLEL, box, window_on(PARALLEL, box)))
    image = torch.tensor(random_ellipses(3).image(PARALLEL), dtype=torch.float64)
    stack = np.stack([noisy_sinogram(PARALLEL, seed) for seed in range(3)]).astype(float)
    for pair, z, volume in (
        (block, block(image[5:30, 12:36]), False),
        (Projector(PARALLEL), stack, True),
    ):
        found = Reconstructor(pair, tv=3.0, volume=volume, tol=5e-5).solve(z)
        expected = Reconstructor(pair, tv=3.0, volume=volume, tol=5e-5, method="cp")(z)
        assert on_subsets(found)
        assert distance(found.image, expected) < 4e-4


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_the_directional_prior_gives_the_image_of_all_views(beam):
    geometry = small_geometry(beam, 40 if beam == "parallel" else 16, 120)
    found, expected = (
        Reconstructor(geometry, prior="directional", subsets=count).solve(noisy_sinogram(geometry))
        for count in (None, 1)
    )
    assert on_subsets(found)
    assert distance(found.image, expected.image) < 5e-3  # The guides are only that close.
    assert found.projections < expected.projections / 2


@pytest.mark.parametrize("back_model", [None, "pixel"])
def test_the_backward_pass_gives_the_gradients_of_all_views(back_model):
    def gradients(count):
        z = torch.tensor(noisy_sinogram(PARALLEL), dtype=torch.float64, requires_grad=True)
        weights, tv = (1 + z.detach() / 20).requires_grad_(), z.new_tensor(5.0).requires_grad_()
        pair = Projector(PARALLEL, "strip", back_model)
        image = Reconstructor(pair, tv=tv, epsilon=1e-3, tol=1e-6, subsets=count)(z, weights)
        with mock.patch.object(StochasticPddr, "step", autospec=True, side_effect=step) as spy:
            return torch.autograd.grad(image.square().sum(), (z, weights, tv)), spy.called

    step = StochasticPddr.step
    (found, stochastic_used), (expected, also) = gradients(None), gradients(1)
    assert (stochastic_used, also) == (True, False)
    assert max(map(distance, found, expected)) < 1e-3


@pytest.mark.parametrize("size", [(1, 1), (7, 1), (9, 11), (1, 5, 6), (4, 5, 6)])
@pytest.mark.parametrize("prior", ["tv", "guided"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_kernels_give_the_iterates_of_plain_torch(size, prior, weighted, monkeypatch):
    geometry, random = ParallelBeam(size[-2:], 12), torch.Generator().manual_seed(0)
    z, weights = torch.rand(2, 2, *size[:-2], *geometry.sinogram_shape, generator=random).double()
    prior = guided(torch.rand(2, *size, generator=random).double()) if prior == "guided" else prior
    options = {"prior": prior, "tv": 0.05, "l2": 0.5, "epsilon": 0.01, "nonnegative": weighted}
    model = Reconstructor(geometry, volume=len(size) == 3, subsets=3, tol=0, **options)

    def image():
        stop = lambda now: now.iteration == 3  # noqa: E731
        return model.solve(z, weights=weights if weighted else None, callback=stop).image

    fused = image()
    monkeypatch.setattr(TotalVariation, "stochastic_pddr", lambda *arguments: StochasticPddr)
    monkeypatch.setattr(sub_batch, "CpuViewSubsets", ViewSubsets)
    assert distance(fused, image()) < 1e-11


@pytest.mark.parametrize("size", [(24, 26), (9, 10, 11)])
@pytest.mark.parametrize("kind", ["tv", "guided"])
def test_the_diagonal_bound_of_a_prior_holds(size, kind):
    """The largest eigenvalue of K* field K over the bound is near 1, as power steps show."""
    geometry = (
        SliceStack(ParallelBeam(size[1:], 4), size[0]) if len(size) == 3 else ParallelBeam(size, 4)
    )
    image = torch.tensor(random_ellipses(2).image(geometry), dtype=torch.float64)[None]
    prior, one = guided(image) if kind == "guided" else TotalVariation(), image.new_ones(1)
    field = prior.dual_step(one, one / 10, image)
    bound, x = prior.diagonal_bound(field), torch.tensor(RANDOM.normal(size=image.shape))
    for _ in range(300):
        x = prior.backward(field * prior.forward(x / x.norm())) / bound
    assert 0.5 < x.norm() < 1.1


@pytest.mark.parametrize(
    "fault", [{"prior_share": 40.0}, {"extrapolation": -3.0}, {"kappa": 1e-3, "longest": 1e3}]
)
def test_a_run_with_too_long_steps_falls_back_to_all_views(fault, monkeypatch):
    z = np.stack([noisy_sinogram(PARALLEL, seed) for seed in range(2)])
    expected = Reconstructor(PARALLEL, tol=1e-4)(z)
    monkeypatch.setattr(subset_steps, "FITTED", subset_steps.FITTED._replace(**fault))
    result = Reconstructor(PARALLEL).solve(z)
    assert not on_subsets(result)
    assert result.converged.all()
    assert distance(result.image, expected) < 3e-3
    assert (np.diff(result.history.iteration) > 0).all()


def test_a_run_that_lasts_hands_its_progress_over(monkeypatch):
    """One problem has finished by then, and the other goes on from where it is."""
    z = np.stack([0 * noisy_sinogram(PARALLEL), noisy_sinogram(PARALLEL)])
    limit, away = Reconstructor(PARALLEL, tol=1e-5)(z.astype(float))[1], {}
    monkeypatch.setattr(stochastic, "_MOST_PASSES", 8)

    def note(now):
        away[now.iteration] = distance(now.image[1], limit)

    result = Reconstructor(PARALLEL, tol=1e-4).solve(z, callback=note)
    assert list(result.slice_iterations < 8) == [True, False]
    assert (result.iterations - 8) % 5 == 0  # All views are tested in every fifth iteration.
    assert max(away[n] for n in away if n > 8) < 3 * away[8]
    assert away[result.iterations] < 3e-4
    assert Reconstructor(PARALLEL).solve(z, init=result).converged.all()


def test_equal_input_gives_equal_bits_and_the_batch_does_not_matter(threads):
    threads(2)
    geometry = ParallelBeam(256, 48)
    z = np.stack([noisy_sinogram(geometry, seed) for seed in range(2)])
    model = Reconstructor(geometry)
    image = model(z[0])
    assert np.array_equal(model(z[0]), image)
    assert np.array_equal(Reconstructor(geometry)(z[0].copy()), image)
    assert distance(model(z)[0], image) < 1e-5
    assert 0 < distance(Reconstructor(geometry, seed=1)(z[0]), image) < 3e-3


def test_a_subset_counts_by_its_share_of_the_views(monkeypatch):
    views, compute = [], ViewSubset.compute

    def counted(self, batch, direction):
        views.append(self.sinogram_shape[-2])
        return compute(self, batch, direction)

    monkeypatch.setattr(ViewSubset, "compute", counted)
    result = Reconstructor(PARALLEL).solve(noisy_sinogram(PARALLEL))
    assert max(views) < PARALLEL.views / 4
    pairs = sum(views) / (2 * PARALLEL.views) + 0.5  # FBP is one more back projection.
    assert result.projections == np.ceil(pairs - 1e-6)


def test_a_resumed_run_reaches_the_limit_of_other_ray_weights():
    model, z = Reconstructor(PARALLEL, tv=5.0, tol=1e-4), noisy_sinogram(PARALLEL)
    first, weights = model.solve(z), RANDOM.uniform(0.2, 1, z.shape)
    kept = first._state["runs"][0]["rays"].clone()
    assert model.solve(z, init=first).iterations <= 2
    again = model.solve(z, weights=weights, init=first)
    assert distance(again.image, model(z, weights)) < 4e-4
    assert torch.equal(first._state["runs"][0]["rays"], kept)


def test_subsets_are_taken_only_where_they_pay(monkeypatch):
    z = noisy_sinogram(PARALLEL)
    native = Projector(PARALLEL)
    functions = adapters.CallableProjector(PARALLEL, native, native.adjoint)
    assert not on_subsets(Reconstructor(functions).solve(z))
    for options in {"theta": 1.5}, {"inner_tol": 0.1}, {"method": "pddr-adapted"}:
        assert not on_subsets(Reconstructor(PARALLEL, tol=1e-2, **options).solve(z))
    assert Reconstructor(PARALLEL, subsets=1000, tol=0.1).solve(z).converged
    monkeypatch.setattr(subsets, "_CALL_ON_CPU", 1e9)
    assert not on_subsets(Reconstructor(PARALLEL).solve(z))
    assert on_subsets(Reconstructor(PARALLEL, subsets=4, tol=1e-2).solve(z))
    assert subset_count(ParallelBeam(128, 90), 6, on_cpu=False) == 1
    assert (
        subset_count(ConeBeam(512, 1000, source_to_axis=2e3, source_to_detector=4e3), 6, False) > 20
    )
