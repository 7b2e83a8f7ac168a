"""A grid that does not hold the object, or is far too wide, is reported, and a sound one is not."""

import inspect
import warnings

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

from ctpddr import ConeBeam, FanBeam, ParallelBeam, Projector, Reconstructor, findings, read_scan
from ctpddr.adapters import CallableProjector
from ctpddr.phantoms import Phantom, add_noise, random_ellipses, shepp_logan
from tests.support import distance

pytestmark = pytest.mark.filterwarnings("error")

SMALL, WIDE = ["grid_too_small"], ["grid_too_wide"]
DISTANCES = {"source_to_axis": 150, "source_to_detector": 300}
BEAMS = {
    "parallel": ParallelBeam(48, 30),
    "off-centre": ParallelBeam(48, 30, bins=64, center=25.2),
    "half-fan": FanBeam(48, 40, bins=30, bin_width=2, center=4, **DISTANCES),
    "fan": FanBeam(48, 70, bin_width=2, **DISTANCES),
    "cone": ConeBeam((8, 48, 48), 20, bin_width=2, rows=6, **DISTANCES),
}
PARALLEL = BEAMS["parallel"]
CONE = ConeBeam(24, 20, bin_width=2, source_to_axis=60, source_to_detector=120)


def measured(geometry, seed=0, scale=1.0, noise=0.03):
    """Noisy data of an upright cylinder that, at `scale` 1, nearly fills the grid's width."""
    shapes = random_ellipses(seed).ellipses
    scaled = tuple((value, *np.multiply(lengths, scale), turn) for value, *lengths, turn in shapes)
    return add_noise(Phantom(scaled).sinogram(geometry), noise, seed)


def resized(geometry, height, width=None):
    return geometry.replace(size=(*geometry.size[:-2], height, width or height))


def found(geometry, sinogram, weights=None, **options):
    with findings.collecting() as collected:
        Reconstructor(geometry, **{"max_iter": 1} | options)(sinogram, weights)
    return [finding for finding in collected if finding.code.startswith("grid_")]


def codes(*arguments, **options):
    return [finding.code for finding in found(*arguments, **options)]


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("seed", range(3))
def test_only_a_grid_that_cuts_the_object_is_too_small(beam, seed):
    geometry = BEAMS[beam]
    sinogram = measured(geometry, seed)
    for size in (20, 20), (48, 16), (16, 48):
        assert codes(resized(geometry, *size), sinogram) == SMALL
    for size in (48, 48), (48, 60), (72, 72):
        assert codes(resized(geometry, *size), sinogram) == []
    assert found(geometry.replace(pixel_size=0.4), sinogram)[0].values["extent"] == "width"
    assert codes(resized(geometry, 20), sinogram, method="fbp") == []


def test_the_suggested_size_repairs_the_image():
    sinogram = measured(PARALLEL, noise=0.01)
    (finding,) = found(resized(PARALLEL, 20), sinogram)
    needed = finding.values["needed"]
    assert f"size to about {needed}" in finding.text
    assert needed <= 48
    margin = (48 - needed) // 2
    truth = random_ellipses(0).image(PARALLEL)[margin : 48 - margin, margin : 48 - margin]
    assert distance(Reconstructor(resized(PARALLEL, 48 - 2 * margin))(sinogram), truth) < 0.15


@pytest.mark.parametrize("beam", ["parallel", "fan"])
@pytest.mark.parametrize("seed", range(3))
def test_an_interior_scan_needs_padding(beam, seed):
    geometry = BEAMS[beam]
    sinogram = add_noise(Phantom(((1, 2 + seed, 2.5, 0.2, 0, 0),)).sinogram(geometry), 0.005, seed)
    (finding,) = found(geometry, sinogram)
    assert finding.code == "grid_too_small"
    for side in finding.values["needed"], 150:
        assert codes(resized(geometry, side), sinogram) == []


@pytest.mark.parametrize("beam", ["parallel", "off-centre", "fan"])
def test_any_image_on_the_grid_itself_is_silent(beam):
    geometry, random = BEAMS[beam], np.random.default_rng(0)
    corners = np.zeros((48, 48))
    corners[:5, :5] = corners[-5:, :5] = corners[:5, -5:] = corners[-5:, -5:] = 1
    crop = shepp_logan().image(resized(geometry, 72))[12:-12, 12:-12]
    blobs = gaussian_filter1d(gaussian_filter1d(random.normal(size=(48, 48)), 5, 0), 5, 1)
    for image in np.ones((48, 48)), random.random((48, 48)), corners, crop, 1 - crop, blobs:
        assert codes(geometry, Projector(geometry)(image)) == []


@pytest.mark.parametrize("seed", range(4))
def test_flaws_in_the_air_around_a_small_grid_are_silent(seed):
    geometry, random = ParallelBeam(24, 30, bins=160), np.random.default_rng(seed)
    clean = measured(geometry, seed, noise=0)
    noise = random.normal(size=clean.shape) * clean.max()
    stripe = np.isin(np.arange(160), (20, 21, 140)) * 3 * clean.max()
    zingers = (random.random(clean.shape) < 0.01) * 5 * clean.max()
    blurred = gaussian_filter1d(noise, 2)
    for flaw in 0.05 * noise, 0.4 * noise, 0.4 * blurred, 0.04 * clean.max(), stripe, zingers:
        assert codes(geometry, clean + flaw) == []
    assert codes(geometry, (clean + 0.2 * noise).clip(min=0)) == []
    background = 0.02 * clean.max() * np.hanning(160) + 0 * clean
    assert codes(geometry, np.stack([clean + background, background])) == []


@pytest.mark.parametrize(
    "geometry", [PARALLEL, ParallelBeam(8, 6, bins=16), ParallelBeam(2, 1), CONE]
)
def test_arbitrary_tensors_are_silent(geometry):
    shape, random = (4, *geometry.sinogram_shape), np.random.default_rng(0)
    for values in np.zeros(shape), np.ones(shape), random.random(shape), random.normal(size=shape):
        assert codes(geometry, values, max_iter=20) == []


def test_masked_rays_are_no_evidence():
    geometry = ParallelBeam(24, 30, bins=64)
    sinogram, weights = measured(geometry), np.ones(64)
    sinogram[:, :10] = 50
    assert codes(geometry, sinogram) == SMALL
    weights[:10] = 1e-6
    assert codes(geometry, sinogram, weights) == []
    weights[:10], sinogram[:, :10] = 0, np.nan
    assert codes(geometry, sinogram, weights) == []
    weights[::9] = 0
    assert codes(geometry, measured(geometry, scale=2.5), weights) == SMALL
    assert codes(geometry, measured(geometry), np.arange(64) % 2) == []


@pytest.mark.parametrize("options", [{}, {"volume": True}, {"prior": "directional"}])
def test_one_slice_of_a_batch_is_enough_and_warns_once(options):
    geometry = ParallelBeam(24, 30, bins=64)
    batch = np.stack([measured(geometry, seed) for seed in range(4)]).reshape(2, 2, 30, 64)
    assert codes(geometry, batch, **options) == []
    batch[1, 0] = measured(geometry, scale=2)
    assert codes(geometry, batch, **options) == SMALL


@pytest.mark.parametrize("factor", [1e-20, -1, 1e20])
def test_the_unit_and_the_sign_of_the_data_do_not_matter(factor):
    sinogram = factor * measured(PARALLEL)
    assert codes(resized(PARALLEL, 20), sinogram, nonnegative=False) == SMALL


def test_a_foreign_projector_is_judged_by_its_own_rays():
    true = Projector(ParallelBeam(24, 30, bins=48, bin_width=0.5))
    pair = CallableProjector(ParallelBeam(24, 30, bins=48), true.forward, true.adjoint, check=False)
    assert codes(pair, measured(true.geometry)) == []


@pytest.mark.parametrize("geometry", [CONE, CONE.replace(rows=24), CONE.replace(size=(6, 24, 24))])
def test_an_object_taller_than_the_volume(geometry):
    sinogram = measured(geometry, 1)
    (finding,) = found(geometry, sinogram, max_iter=40)
    assert (finding.code, finding.values["extent"]) == ("grid_too_small", "height")
    taller = geometry.replace(size=(finding.values["needed"], 24, 24))
    assert codes(taller, sinogram, max_iter=40) == []
    cut = Projector(geometry)(Phantom(random_ellipses(1).ellipses).image(geometry))
    assert codes(geometry, add_noise(cut, 0.03), max_iter=40) == []


def test_noise_above_a_short_object_is_silent():
    assert codes(CONE, add_noise(shepp_logan().sinogram(CONE), 0.3), max_iter=40) == []


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("method", ["pddr", "fbp"])
def test_millimetres_with_the_default_pixel_size(beam, method):
    right = BEAMS[beam].replace(pixel_size=0.25, bin_width=BEAMS[beam].bin_width / 4)
    for scale in 1, 3:
        sinogram = measured(right, scale=scale)
        (finding,) = found(right.replace(pixel_size=1), sinogram, method=method)
        assert finding.code == "grid_too_wide"
        assert "a bin is 0.25 wide" in finding.text


def test_too_many_pixels_around_an_object_that_the_detector_holds():
    assert codes(resized(PARALLEL, 144), measured(PARALLEL)) == WIDE
    assert codes(resized(PARALLEL, 96), measured(PARALLEL)) == []


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("scale", [0.5, 1.4, 4])
@pytest.mark.parametrize("size", [None, 16])
def test_the_grid_of_read_scan_is_silent(beam, scale, size):
    geometry = BEAMS[beam]
    np.save("scan.npy", measured(geometry, 1, scale) / 50)
    np.save("angles.npy", np.degrees(geometry.angles))
    names = {"center", "bin_width", *DISTANCES} & set(geometry.arguments)
    options = {name: getattr(geometry, name) for name in names}
    options |= {"data_kind": "minus-log"}
    with warnings.catch_warnings(action="ignore"):  # It warns of an interior scan.
        scan = read_scan("scan.npy", angles="angles.npy", size=size, cone=beam == "cone", **options)
    assert codes(scan.geometry, scan.sinogram, scan.weights, max_iter=10) == []


@pytest.mark.parametrize("call", ["solve", "forward", "nested", "compiled"])
def test_the_warning_points_at_the_callers_line(call):
    model = Reconstructor(resized(PARALLEL, 20), tol=0.1)
    function = {"solve": model.solve, "forward": model}.get(call, torch.nn.Sequential(model))
    if call == "compiled":
        function = torch.compile(function, backend="eager")
    sinogram = torch.tensor(measured(PARALLEL), requires_grad=True)
    line = inspect.currentframe().f_lineno + 2
    with pytest.warns(UserWarning, match="outside the grid of 20 x 20 pixels") as caught:
        function(sinogram)
    ours = [each for each in caught if "grid" in str(each.message)]
    assert [(each.filename, each.lineno) for each in ours] == [(__file__, line)]
