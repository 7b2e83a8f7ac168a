"""The cone beam's CPU kernels and FDK, against closed forms and the plain torch kernel."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from ctpddr import ConeBeam, InputError, Projector, Reconstructor
from ctpddr.geometry import Geometry, reach
from ctpddr.kernels.cone.rays import CONE_MODELS
from ctpddr.kernels.gpu.portable_cone import PortableConeKernel
from ctpddr.operators.ray_tables import trace_cone
from ctpddr.phantoms import Phantom, shepp_logan
from tests.support import distance

SOLIDS = Phantom(
    ((1, 0.8, 0.65, 0.05, 0, 20), (0.5, 0.3, 0.2, -0.3, 0.2, 0)), ((0.7, 0.1), (0.25, -0.2))
)


@st.composite
def cones(draw):
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, rows, bins = tuple(random.integers(1, [45, 12, 12])), *random.integers(1, [45, 20])
    to_axis = np.hypot(*size[1:]) * random.uniform(0.7, 6)
    return ConeBeam(
        size, random.uniform(-7, 7, 3), bins, 2 * random.uniform(0.4, 2.5), 1.0,
        random.uniform(0, bins), source_to_axis=to_axis, source_to_detector=2 * to_axis,
        rows=rows, row_height=2 * 3 ** random.uniform(-1, 1), center_row=random.uniform(0, rows),
        z_offset=random.uniform(-5, 5),
    )  # fmt: skip


def random_pair(cone):
    random = torch.Generator().manual_seed(0)
    shapes = cone.size, cone.sinogram_shape
    return [torch.randn(2, *shape, dtype=torch.float64, generator=random) for shape in shapes]


@pytest.mark.parametrize("model", CONE_MODELS)
@given(cone=cones())
def test_transposes_are_exact_and_all_kernels_agree(model, cone):
    projector, (x, z) = Projector(cone, model), random_pair(cone)
    shadow, spread = projector(x), projector.adjoint(z)
    scale = float(shadow.norm() * z.norm()) + 1e-30
    assert abs(float((shadow * z).sum() - (x * spread).sum())) < 1e-12 * scale
    plain = PortableConeKernel(trace_cone(cone, model), torch.device("cpu"))
    assert torch.allclose(shadow, plain.forward(x), atol=1e-8)
    assert torch.allclose(projector(x.float()).double(), shadow, atol=2e-3)
    assert torch.allclose(projector.adjoint(z.float()).double(), spread, atol=2e-3)


@pytest.mark.parametrize("model", CONE_MODELS)
def test_rows_of_any_height_agree_with_the_plain_kernel(model):
    for stretch in *np.geomspace(1 / 16, 16, 13), 1.1, 1.14, 0.87:
        distances = {"source_to_axis": 500, "source_to_detector": 1000}
        cone = ConeBeam((96, 2, 2), [0.3], None, 2, row_height=2 * stretch, **distances)
        projector, (x, z) = Projector(cone, model), random_pair(cone)
        plain = PortableConeKernel(trace_cone(cone, model), torch.device("cpu"))
        assert distance(projector(x.float()), plain.forward(x)) < 2e-5
        assert distance(projector.adjoint(z.float()), plain.transpose(z)) < 2e-5


@pytest.mark.parametrize("model", CONE_MODELS)
def test_threads_change_nothing(model, threads):
    cone = ConeBeam((20, 70, 45), 9, source_to_axis=99, source_to_detector=120)
    projector, (x, z) = Projector(cone, model), random_pair(cone)
    threads(1)
    alone = projector(x), projector.adjoint(z)
    threads(3)
    assert distance(projector(x), alone[0]) + distance(projector.adjoint(z), alone[1]) < 1e-13


def test_strip_in_a_cone_of_40_degrees_with_offsets_and_irregular_angles():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 7)
    cone = ConeBeam(
        64, angles, 70, 2.0, center=31.2, rows=66, center_row=37.6,
        source_to_axis=32 / np.tan(np.radians(20)), source_to_detector=64 / np.tan(np.radians(20)),
    )  # fmt: skip
    assert distance(Projector(cone)(SOLIDS.image(cone)), SOLIDS.sinogram(cone)) < 0.02


def test_the_phantoms_follow_the_reference_conventions(simulate):
    angles, offsets = np.array([0.3, 2.0, 4.5]), {"center": 17.3, "center_row": 12.9}
    distances = {"source_to_axis": 70.0, "source_to_detector": 150.0}
    cone = ConeBeam((28, 32, 32), angles, 38, 2.0, rows=30, **offsets, **distances)
    exact = simulate.project_volume(simulate.HEAD, 16, angles, 30, 38, 2.0, **distances, **offsets)
    assert distance(shepp_logan().sinogram(cone), exact) < 1e-4
    body = [(1, 0.8, 0.65, 0.7, 0.05, 0, 0.1, 20), (0.5, 0.3, 0.2, 0.25, -0.3, 0.2, -0.2, 0)]
    assert distance(SOLIDS.image(cone), simulate.draw_volume(body, 16, cone.size)) < 0.05


@pytest.mark.parametrize("model", ["strip", "joseph"])
def test_the_middle_plane_is_a_fan_beam(model):
    cone = ConeBeam(
        (9, 20, 17), 11, 31, 1.7, 0.8, 14.2, source_to_axis=40, source_to_detector=90, rows=5
    )
    image = np.random.default_rng(0).random(cone.size[1:])
    middle = Projector(cone, model)(np.broadcast_to(image, cone.size).copy())[2]
    assert distance(middle, Projector(cone.plane, model)(image)) < 1e-12


@pytest.mark.parametrize(
    "changes",
    [{}, {"angles": np.radians(np.arange(0, 215, 3))}, {"bins": 26, "center": 8.3}],
    ids=["full turn", "short scan", "offset detector"],
)
def test_fdk_gives_a_ball_its_value_and_is_fbp_in_the_middle_plane(changes):
    cone = ConeBeam(32, 120, 36, 1.0, 0.5, source_to_axis=64, source_to_detector=128).replace(
        **changes
    )
    ball = Phantom(((0.7, 0.8, 0.8, 0.05, 0, 0),), ((0.8, 0),))
    volume = Reconstructor(cone, method="fbp")(ball.sinogram(cone))
    np.testing.assert_allclose(volume[11:21, 10:22, 10:22], 0.7, atol=0.03)
    assert distance(volume, ball.image(cone)) < 0.13
    odd = cone.replace(size=(1, 32, 32), rows=1, center_row=0)
    middle = Reconstructor(odd, method="fbp")(data := ball.sinogram(odd))[0]
    assert distance(middle, Reconstructor(odd.plane, method="fbp")(data[0])) < 0.05


@given(cone=cones(), start=st.integers(0, 40), length=st.integers(1, 9))
def test_a_part_casts_its_whole_shadow_on_the_rows_that_see_it(cone, start, length):
    slices = range(cone.size[0])[start % cone.size[0] :][:length]
    volume, rows = np.zeros(cone.size), reach.rows_seeing(cone, slices)
    volume[slices] = np.random.default_rng(0).random(cone.size)[slices]
    whole = Projector(cone)(volume)
    np.testing.assert_allclose(
        Projector(cone.part(slices, rows))(volume[slices]), whole[rows], atol=1e-9
    )
    assert np.delete(whole, rows, axis=0).sum() < 1e-9


def test_records_and_errors():
    cone = ConeBeam((3, 4, 5), 6, source_to_axis=20, source_to_detector=30, center_row=0.5)
    assert Geometry.from_record(cone.record()) == cone
    with pytest.raises(InputError, match="no line model; choose from strip"):
        Projector(cone, "line")
    with pytest.raises(InputError, match="depth, height, width"):
        cone.replace(size=(4, 5))
