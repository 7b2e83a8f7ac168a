import pickle

import numpy as np
import pytest
import torch

from ctpddr import ParallelBeam, Projector, Reconstructor, priors
from ctpddr.geometry import SliceStack
from ctpddr.phantoms import add_noise, psnr, random_ellipses
from ctpddr.reconstruction.stages import prepared
from scripts.benchmarks import priors as benchmark
from tests.reconstruction.test_manners import StaysOnMeta
from tests.support import distance, noisy_sinogram, small_geometry

GEOMETRY = ParallelBeam(48, 20)
DATA = np.stack([noisy_sinogram(GEOMETRY, seed, 0.01 * 3**seed) for seed in range(3)])


@pytest.mark.parametrize(
    ("name", "tv", "directional"),
    [
        ("head", 35.4, 38.0),
        ("skull", 35.3, 37.3),
        ("skull_noisy", 30.6, 32.1),
        ("shepp_noisy", 24.3, 25.8),
        ("shepp_clean", 38.0, 38.5),
    ],
)
def test_the_reference_cases_with_nothing_tuned(shared, name, tv, directional):
    case = np.load(shared / "cases" / f"{name}.npz")
    projector, peak = (
        Projector(ParallelBeam(len(case["truth"]), case["angles"])),
        case["truth"].max(),
    )
    for prior, least in ("tv", tv), ("directional", directional):
        image = Reconstructor(projector, prior=prior)(case["sinogram"])
        assert psnr(image / peak, case["truth"] / peak) >= least


@pytest.mark.parametrize(("name", "every"), [("tooth.h5", 6), ("htc2022_ta_full.mat", 18)])
@pytest.mark.slow
def test_it_predicts_unused_views_better_than_tv(shared, name, every):
    plain, directional = benchmark.unused_views(shared / "scans" / name, every)
    assert directional < plain < 0.021


def test_it_invents_nothing():
    for plain, directional in benchmark.structure(seed=1, size=96).values():
        assert directional <= plain
    plain, directional = benchmark.faint_contrast(range(2), 128)
    assert directional >= plain


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (small_geometry("parallel", 64, 24), {"method": "pddr-mismatched"}),
        (small_geometry("fan", 64, 40), {}),
        (small_geometry("cone", 32, 24), {}),
        (SliceStack(ParallelBeam(48, 20), 16), {"volume": True}),
    ],
    ids=["mismatched", "fan", "cone", "stack"],
)
def test_it_beats_tv(geometry, options):
    phantom, own = random_ellipses(5), geometry.plane if options.get("volume") else geometry
    z, truth = add_noise(phantom.sinogram(geometry), 0.03), phantom.image(geometry)
    plain, found = (Reconstructor(own, prior=p, **options).solve(z) for p in ("tv", "directional"))
    assert found.converged
    assert psnr(found.image, truth) > psnr(plain.image, truth) + 0.3
    assert found.iterations + 10 <= found.projections < 130


def test_a_batch_gives_what_its_slices_give_alone_in_any_unit():
    model = Reconstructor(GEOMETRY, prior="directional")
    result = model.solve(DATA)
    for z, image, tv, unit in zip(DATA, result.image, result.tv, (1e-12, 3, 1e12), strict=True):
        assert distance(model(z * np.float32(unit)) / unit, image) < 2e-3
        assert distance(model.solve(z, tv=tv).image, image) < 2e-3


def test_the_limit_depends_on_neither_method_nor_start():
    options = {"prior": priors.Directional(), "tol": 2e-4}
    pair = Projector(GEOMETRY, "strip", "line")
    usual = pickle.loads(pickle.dumps(Reconstructor(pair, **options)))
    other = Reconstructor(pair, method="cp", **options).solve(DATA[1], init=np.ones((48, 48)))
    assert distance(other.image, usual(DATA[1])) < 1.5e-3
    assert 0 < usual.diagnose(DATA[1]).bias < 0.1


@pytest.mark.parametrize("shape", [(20, 48), (0, 20, 48)])
@pytest.mark.parametrize("tv", ["auto", 0.0])
def test_no_data_gives_no_image(shape, tv):
    result = Reconstructor(GEOMETRY, prior="directional", tv=tv).solve(np.zeros(shape))
    assert np.all(result.converged)
    assert not result.image.any()


@pytest.mark.slow
def test_gradients_hold_the_guide_fixed():
    model = Reconstructor(GEOMETRY, prior="directional", tol=1e-5)
    z = torch.from_numpy(DATA).double().requires_grad_()
    held = Reconstructor(GEOMETRY, prior=prepared(model._problem(z, None)[0]).prior, tol=1e-5)
    found, expected = (torch.autograd.grad(m(z).square().sum(), z)[0] for m in (model, held))
    assert distance(found, expected) < 1e-2


def test_its_maps_stay_on_the_device():
    from ctpddr.priors.directional import Settings, guided_prior

    ones, x = torch.ones(2, device="meta"), torch.empty(2, 6, 7, 8, device="meta")
    prior = guided_prior(x, ones, Settings(*[ones] * len(Settings._fields)))
    prior.forward(x)
    with StaysOnMeta():
        step = prior.dual_step(ones, ones, x)
        dual = prior.conjugate(ones, 0.1)(prior.forward(x), step)
        assert (prior.backward(dual) + prior.diagonal(step)).shape == x.shape
