import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ctpddr import FanBeam, InputError, ParallelBeam, Projector
from ctpddr.choices import MODELS
from tests.operators.astra_reference import astra_pair
from tests.support import distance, matrix_of

IRREGULAR = np.random.default_rng(0).uniform(-7, 7, 23)
PARALLEL = [
    ParallelBeam(64, 40),
    ParallelBeam((37, 50), IRREGULAR, bins=71, bin_width=0.7, pixel_size=1.1, center=30.3),
    ParallelBeam((50, 37), IRREGULAR, bins=31, bin_width=2.3, pixel_size=0.9, center=10.3),
]
FAN = FanBeam((70, 90), IRREGULAR, 120, 1.7, 0.9, 55.3, source_to_axis=150, source_to_detector=260)


def zero_mean(geometry, dtype=np.float64, batch=()):
    random = np.random.default_rng(1)
    shapes = geometry.size, geometry.sinogram_shape
    return (random.standard_normal((*batch, *shape)).astype(dtype) for shape in shapes)


@st.composite
def geometries(draw):
    """Tiny and degenerate ones too, and some whose axis lies outside the detector."""
    size = draw(st.tuples(st.integers(1, 70), st.integers(1, 20)))[
        :: draw(st.sampled_from([1, -1]))
    ]
    special = st.integers(-8, 8).map(lambda n: n * np.pi / 4)
    nearly = st.tuples(special, st.sampled_from([1e-9, -4e-8, 3e-6, -1e-4])).map(sum)
    angles = draw(st.lists(special | nearly | st.floats(-12, 12), min_size=1, max_size=6))
    pixel, pitch = draw(st.sampled_from([1, 1e-3, 7])), draw(st.sampled_from([1, 0.3, 1.37, 5]))
    center = draw(st.none() | st.floats(-30, 60))
    common = size, angles, draw(st.integers(1, 40)), pitch * pixel, pixel, center
    if draw(st.booleans()):
        return ParallelBeam(*common)
    source = np.hypot(*size) * pixel * draw(st.sampled_from([0.55, 2, 100]))
    return FanBeam(*common, source_to_axis=source, source_to_detector=1.5 * source)


@pytest.mark.parametrize(
    ("geometry", "model"),
    [(geometry, model) for geometry in PARALLEL for model in MODELS[:3]] + [(FAN, "line")],
)
def test_agrees_with_astra(geometry, model):
    image, sinogram = zero_mean(geometry, np.float32)
    forward, back = astra_pair(geometry, model, image, sinogram)
    projector = Projector(geometry, model)
    assert distance(projector(image), forward) < 1e-3
    assert distance(projector.adjoint(sinogram), back) < 1e-3


def test_the_pixel_model_interpolates_between_bins():
    geometry = PARALLEL[1]
    _, sinogram = zero_mean(geometry)
    i, j = np.indices(geometry.size)
    x, y = (j - 24.5) * 1.1, (18 - i) * 1.1
    expected = sum(
        np.interp((x * np.cos(t) + y * np.sin(t)) / 0.7 + 30.3, np.arange(-1, 72), np.pad(view, 1))
        for t, view in zip(geometry.angles, sinogram, strict=True)
    )
    assert distance(Projector(geometry, "pixel").adjoint(sinogram), expected * 1.1**2 / 0.7) < 1e-10


@pytest.mark.parametrize("model", MODELS[:3])
def test_fan_projections_of_a_gaussian(model):
    i, j = np.indices(FAN.size)
    x, y, width = (j - 44.5) * 0.9 - 6, (34.5 - i) * 0.9 + 3, 6.0
    fan = np.arctan((np.arange(120) - 55.3) * 1.7 / 260)
    normal = FAN.angles[:, None] - fan
    miss = 150 * np.sin(fan) - 6 * np.cos(normal) + 3 * np.sin(normal)
    expected = np.sqrt(2 * np.pi) * width * np.exp(-(miss**2) / (2 * width**2))
    assert distance(Projector(FAN, model)(np.exp(-(x**2 + y**2) / (2 * width**2))), expected) < 0.01


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("size", [6, 7])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_upright_views_are_sums(model, size, precision):
    image = np.random.default_rng(2).random((size, size))
    angles = np.array([0, np.pi / 2], precision)
    views = Projector(ParallelBeam(size, angles), model)(image)
    assert np.allclose(views, [image.sum(0), image.sum(1)[::-1]], atol=1e-6)
    # With one more bin each ray runs along a pixel edge, and must count once.
    along_edges = Projector(ParallelBeam(size, angles, bins=size + 1), model)(image)
    assert np.allclose(along_edges.sum(1), image.sum(), atol=1e-5)


@pytest.mark.parametrize("model", ["line", "joseph"])
@pytest.mark.parametrize("size", [6, 7])
def test_diagonal_views_are_sums_of_diagonals(model, size):
    image = np.random.default_rng(3).random((size, size))
    geometry = ParallelBeam(size, [np.pi / 4], bins=2 * size - 1, bin_width=np.sqrt(0.5))
    diagonals = [np.trace(image, k) for k in range(1 - size, size)]
    assert np.allclose(Projector(geometry, model)(image)[0], np.sqrt(2) * np.array(diagonals))


@settings(max_examples=120)
@given(geometries(), st.sampled_from(MODELS))
def test_transposes_are_exact(geometry, model):
    projector = Projector(geometry, model)
    image, sinogram = zero_mean(geometry)
    defect = np.vdot(projector(image), sinogram) - np.vdot(image, projector.adjoint(sinogram))
    assert abs(defect) <= 1e-10 * geometry.pixel_size * np.linalg.norm(image) * np.linalg.norm(
        sinogram
    )


@settings(max_examples=60)
@given(geometries(), st.sampled_from(MODELS))
def test_is_linear_across_a_float32_batch(geometry, model):
    projector = Projector(geometry, model)
    for apply, values in zip(
        (projector, projector.adjoint), zero_mean(geometry, batch=(2,)), strict=True
    ):
        first, second = apply(values[0]), apply(values[1])
        batch = apply(np.stack([*values, values[0] - 2 * values[1]]).astype(np.float32))
        expected = np.stack([first, second, first - 2 * second])
        assert np.linalg.norm(batch - expected) <= 1e-3 * (
            np.linalg.norm(expected) + geometry.pixel_size
        )


@settings(max_examples=60)
@given(geometries().filter(lambda g: type(g) is ParallelBeam), st.sampled_from(["strip", "pixel"]))
def test_mass_is_conserved(geometry, model):
    bins = int(np.hypot(*geometry.size) * geometry.pixel_size / geometry.bin_width) + 4
    geometry = geometry.replace(bins=bins, center=None)
    image = np.random.default_rng(4).random(geometry.size)
    masses = Projector(geometry, model)(image).sum(1) * geometry.bin_width
    assert np.allclose(masses, image.sum() * geometry.pixel_size**2, rtol=1e-9)


@pytest.mark.parametrize("back_model", MODELS)
def test_backproject_is_the_transpose_of_the_back_model(back_model):
    geometry = ParallelBeam((5, 6), 4)
    projector = Projector(geometry, "joseph", back_model)
    expected = matrix_of(Projector(geometry, back_model), geometry.size).T
    assert np.allclose(matrix_of(projector.backproject, geometry.sinogram_shape), expected)
    assert projector.matched == (back_model == "joseph")


@pytest.mark.parametrize("geometry", [ParallelBeam(200, 30), FAN])
@pytest.mark.parametrize("slices", [1, 3, 9])
def test_threads_do_not_change_the_result(geometry, slices, threads):
    projector = Projector(geometry)
    image, sinogram = zero_mean(geometry, batch=(slices,))
    threads(1)
    alone = projector(image), projector.adjoint(sinogram)
    threads(4)
    assert distance(projector(image), alone[0]) < 1e-12
    assert distance(projector.adjoint(sinogram), alone[1]) < 1e-12


def test_is_a_well_formed_custom_op():
    projector = Projector(ParallelBeam(6, 3), "strip", "line")
    image = torch.rand(2, 6, 6, dtype=torch.float64, requires_grad=True)
    torch.library.opcheck(torch.ops.ctpddr.project.default, (image, projector._token, "R", [3, 6]))
    assert torch.autograd.gradgradcheck(lambda x: projector.backproject(projector(x)) ** 2, image)
    compiled = torch.compile(projector, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(image), projector(image))


def test_bad_input_names_the_remedy():
    projector = Projector(ParallelBeam((4, 6), 3))
    with pytest.raises(InputError, match="swap its last two axes"):
        projector(np.ones((6, 4)))
    with pytest.raises(InputError, match="real"):
        projector(np.ones((4, 6), complex))
    with pytest.raises(InputError, match="choose from strip"):
        Projector(projector.geometry, "linear")
