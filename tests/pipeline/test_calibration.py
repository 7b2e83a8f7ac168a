"""The centre, the direction, the axes and the angles are found from the data, or asked for."""

import os

import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose

from ctpddr import InputError, Reconstructor, read_scan
from tests.pipeline.flaws import (
    BINS,
    CENTER,
    FAN,
    HALF_TURN,
    PHOTONS,
    bare,
    counted,
    error,
    exchange,
    lines,
    listed,
    noisy,
)
from tests.pipeline.support import read_record, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FULL_TURN = 2 * HALF_TURN


def ball(degrees, bins=48):
    """(slices, views, bins) of an object that narrows towards both ends."""
    sides = np.round(40 * np.sqrt(1 - np.linspace(-0.98, 0.98, 30) ** 2)).astype(int)
    rows = [lines(degrees, None, bins=bins, side=side) for side in sides]
    return noisy(np.pad(rows, [(2, 2), (0, 0), (0, 0)]))


def test_a_leaning_axis_gives_each_slice_its_centre():
    centers = np.linspace(50, 46.5, 10)
    path = exchange(counted(np.stack([lines(center=c) for c in centers], axis=1)))
    assert run(path, "-o", "a.npy", "--strict") == 0
    record = read_record("a.json")
    assert_allclose(record["per_slice"]["center"], centers, atol=0.15)
    assert record["center"] == pytest.approx(48.25, abs=0.1)
    assert error(np.load("a.npy")) < 0.05

    unlisted = bare(noisy(np.stack([lines(FULL_TURN, c) for c in centers])))
    assert_allclose(read_scan(unlisted).geometry.angles, np.radians(FULL_TURN))

    scan = read_scan(path)  # It has one geometry, so it shifts the slices.
    assert error(Reconstructor(scan.geometry)(scan.sinogram[::9], scan.weights[::9])) < 0.06
    with pytest.warns(UserWarning, match=r"set to bin 48, but the data gives bin 50.* to 46"):
        assert read_scan(path, center=48).geometry.center == 48


@pytest.mark.parametrize("half_range", [60, 45])
def test_the_centre_of_a_limited_range(half_range):
    degrees = np.arange(-half_range, half_range + 1, 2.0)
    scan = read_scan(listed(noisy(lines(degrees, 52.1)), degrees))
    assert scan.geometry.center == pytest.approx(52.1, abs=0.3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("arc", [360, 230, 150])
def test_listed_angles_of_a_fan_are_negated_only_if_they_must_be(sign, arc):
    degrees = np.arange(120) * arc / 120
    scan = read_scan(listed(noisy(lines(sign * degrees, fan=True)), degrees), **FAN)
    assert_allclose(scan.geometry.angles, np.radians(sign * degrees))
    assert ("Negated" in " ".join(scan.decisions)) == (sign < 0)


def test_a_fans_direction_is_chosen_unless_a_flag_gives_it():
    path = bare(noisy(lines(-FULL_TURN, fan=True)))
    assert_allclose(read_scan(path, **FAN).geometry.angles, -np.radians(FULL_TURN))
    with pytest.warns(UserWarning, match="turns the other way"):
        assert_allclose(read_scan(path, arc=360, **FAN).geometry.angles, np.radians(FULL_TURN))
    assert read_scan(path, arc=-360, **FAN).geometry.angles[1] < 0


@pytest.mark.parametrize("center", [6.6, 40.4])
def test_an_axis_near_the_edge_gets_the_doubled_field(center):
    assert (
        run(bare(noisy(lines(np.arange(0, 360, 2.0), center, bins=48))), "-o", "a.npy", "--strict")
        == 0
    )
    assert np.load("a.npy").shape == (82, 82)
    assert error(np.load("a.npy")) < 0.06


@pytest.mark.parametrize("arc", [160, 200, 270])
def test_an_odd_arc_is_not_taken_for_half_a_turn(arc, capsys):
    assert run(bare(noisy(lines(np.arange(0, arc, 1.5)))), "-o", "a.npy", "--strict") == 1
    assert "--arc" in capsys.readouterr().err


@pytest.mark.parametrize(
    "order", [(0, 1, 2), (1, 0, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0), (2, 0, 1)]
)
@pytest.mark.parametrize("options", [{}, {"angles": 60}])
def test_every_order_of_axes_is_tried(order, options):
    values = ball(HALF_TURN[:60] * 1.5)
    scan = read_scan(bare(values.transpose(order)), repair=False, **options)
    assert_allclose(scan.sinogram, values, atol=1e-6)


def test_a_horizontal_axis_in_a_format_with_its_own_order():
    values = ball(HALF_TURN)
    scan = read_scan(exchange(PHOTONS * np.exp(-values.transpose(1, 2, 0))), slices=17)
    assert "horizontal" in " ".join(scan.decisions)
    assert_allclose(scan.sinogram, values[17], atol=0.01)


def test_a_lone_projection_is_not_a_sinogram():
    path = bare(ball(HALF_TURN)[:, 0])
    with pytest.raises(InputError, match=r"may be a projection.*--axes"):
        read_scan(path)


def test_an_edge_that_varies_with_the_angle_is_not_open_beam():
    exact = lines(center=25, bins=52)
    path = bare(np.exp(-noisy(exact)))
    with pytest.raises(InputError, match="--data-kind"):
        read_scan(path)


def test_a_drifting_open_beam_is_still_open_beam():
    drift = np.linspace(1, 0.8, len(HALF_TURN))[:, None]
    assert np.std(read_scan(bare(counted(lines()) * drift)).sinogram - lines()) < 0.02


@pytest.mark.parametrize(
    ("name", "convert"), [("anglesRad", np.radians), ("tilt", np.array), ("alpha", np.array)]
)
def test_angles_under_any_name(name, convert):
    degrees = 90 - HALF_TURN
    scipy.io.savemat("a.mat", {"sino": noisy(lines(degrees)).T, name: convert(degrees)})
    assert_allclose(read_scan("a.mat").geometry.angles, np.radians(degrees))


def test_a_list_that_does_not_fit_is_named_and_not_used():
    np.savez("a.npz", sinogram=noisy(lines()), ramp=HALF_TURN * 1.6, time=HALF_TURN + 50)
    with pytest.warns(UserWarning, match="the array ramp may hold the angles"):
        assert_allclose(read_scan("a.npz").geometry.angles, np.radians(HALF_TURN))


@pytest.mark.parametrize("place", ["first", "last", "top"])
def test_angles_in_a_table_without_a_header(place):
    degrees, values = HALF_TURN + 30, noisy(lines(HALF_TURN + 30))
    table = np.c_[values, degrees] if place == "last" else np.c_[degrees, values]
    np.savetxt("a.csv", table.T if place == "top" else table, delimiter=",")
    scan = read_scan("a.csv")
    assert_allclose(scan.geometry.angles, np.radians(degrees))
    assert_allclose(scan.sinogram, values, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["t_{angle:.3f}_{k:03d}", "view{k}_{angle:.1f}deg", "a_{angle:.2f}"]
)
def test_projections_named_by_their_angle_are_one_scan(name):
    degrees = np.arange(30) * 111.2461 % 180 - 90
    os.mkdir("scan")
    for k, counts in enumerate(counted(np.stack([lines(degrees)] * 3, axis=1))):
        tifffile.imwrite(f"scan/{name.format(angle=degrees[k], k=k)}.tif", counts.astype("u2"))
    tifffile.imwrite("scan/flat.tif", np.full((3, BINS), PHOTONS, "u2"))
    assert run("scan", "-o", "a.npy", "--strict") == 0
    assert read_record("a.json")["center"] == pytest.approx(CENTER, abs=0.2)
    assert error(np.load("a.npy")) < 0.08


def test_projections_with_two_whole_numbers_in_their_names_are_one_scan():
    os.mkdir("scan")
    for k, counts in enumerate(counted(np.stack([lines()] * 3, axis=1))):
        tifffile.imwrite(f"scan/t_{2000 * k}mdeg_{k}.tif", counts.astype("u2"))
    tifffile.imwrite("scan/flat.tif", np.full((3, BINS), PHOTONS, "u2"))
    assert run("scan", "-o", "a.npy", "--strict") == 0
    assert error(np.load("a.npy")) < 0.05


@pytest.mark.parametrize(
    ("shape", "axes", "word"),
    [((2, 20, 8, 30), "TZYX", "time"), ((20, 2, 8, 30), "ZCYX", "channel")],
)
def test_time_points_and_channels_are_not_views(shape, axes, word):
    tifffile.imwrite("a.tif", np.ones(shape, "u2"), imagej=True, metadata={"axes": axes})
    with pytest.raises(InputError, match=f"2 {word}.*{axes}"):
        read_scan("a.tif")


def test_palette_indices_are_not_counts():
    counts = (250 * np.exp(-lines())).round().astype("u1")
    grey = np.tile(np.arange(256, dtype="u2") * 257, (3, 1))
    tifffile.imwrite("grey.tif", counts, colormap=grey)
    assert_allclose(read_scan("grey.tif").sinogram, lines(), atol=0.03)
    tifffile.imwrite("colour.tif", counts, colormap=grey[:, ::-1])
    with pytest.raises(InputError, match="palette"):
        read_scan("colour.tif")
