"""The lengths that the image files carry, read with each format's usual library."""

import io

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from ctpddr import ConeBeam
from tests.io.vendor_folders import write_nikon
from tests.pipeline.support import FBP, READING, STACK, read_record, run, write_scan

FAN = ["--arc", 360, "--bin-width", 0.5, "--source-to-axis", 40, "--source-to-detector", 160]


def in_tiff(path):
    with tifffile.TiffFile(path) as file:
        pixels, length = file.pages[0].tags["XResolution"].value
        return length / pixels, *map(file.imagej_metadata.get, ("spacing", "unit"))


def in_hdf5(path):
    with h5py.File(path) as file:
        return tuple(map(file["image"].attrs.get, ("pixel_size", "slice_spacing", "length_unit")))


@pytest.mark.parametrize(("name", "read"), [("x.tif", in_tiff), ("x.h5", in_hdf5)])
@pytest.mark.parametrize(
    ("flags", "pixel", "between"),
    [
        (["--bin-width", 0.5, "--pixel-size", 0.8], 0.8, 0.5),
        (["--bin-width", 0.5, "--pixel-size", 0.8, "--volume"], 0.8, 0.5),
        (["--bin-width", 0.5, "--binning", 2, "--slices", "1:2"], 1.0, 1.0),
        (["--bin-width", 0.5, "--row-height", 2], 0.5, 2),
        ([*FAN, "--pixel-size", 0.2], 0.2, 0.125),
        ([*FAN, "--pixel-size", 0.2, "--no-cone", "--row-height", 2], 0.2, 0.5),
        ([*FAN, "--pixel-size", 0.2, "--cone", "--row-height", 2], 0.2, 0.2),
    ],
    ids=["parallel", "volume", "binned", "tall", "fans", "tall fans", "cone"],
)
def test_slices_lie_a_row_apart_at_the_axis_and_no_unit_is_invented(
    name, read, flags, pixel, between
):
    write_scan("s.npy", 4)
    assert run("s.npy", *FBP, *STACK, "--center", 11.5, *flags, "-o", name) == 0
    assert read(name) == pytest.approx((pixel, between, None))
    assert read_record("x.json")["slice_spacing"] == pytest.approx(between)


@pytest.mark.parametrize("pages", ["projections", "sinograms"])
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_the_files_own_row_height_spaces_the_slices(kind, pages):
    write_scan("s.npy", 6)
    values, y, z = np.load("s.npy").astype("f4"), 1, 13
    if pages == "projections":
        values, y, z = values.transpose(1, 0, 2), 13, 1
    imagej = {"resolution": (1 / 6.5, 1 / y), "metadata": {"unit": "um", "spacing": z}}
    ome = {"metadata": {"PhysicalSizeX": 6.5, "PhysicalSizeY": y, "PhysicalSizeZ": z}}
    chosen = imagej if kind == "imagej" else ome
    chosen["metadata"]["axes"] = "ZYX"
    tifffile.imwrite("s.tif", values, **{kind: True}, **chosen)
    assert run("s.tif", *FBP, "--angles", 16, "-o", "x.tif") == 0
    assert in_tiff("x.tif") == pytest.approx((0.0065, 0.013, "mm"))


def test_a_row_height_does_not_let_a_forgotten_cone_pass(capsys):
    write_scan("s.npy", 4)
    assert run("s.npy", *FBP, *STACK, *FAN, "--row-height", 2) == 1
    assert "--cone or --no-cone" in capsys.readouterr().err
    assert run("s.npy", *FBP, *STACK, *FAN, "--row-height", 2, "--tilt", 0.5) == 0


def test_the_images_of_a_sweep_are_no_slices():
    write_scan("s.npy", 4)
    flags = [*READING, *STACK, "--bin-width", 0.5, "--sweep", "--max-iter", 2]
    assert run("s.npy", *flags, "-o", "x.tif") == 0
    assert in_tiff("x.tif") == (0.5, None, None)
    assert tifffile.imread("x.tif").shape == (5, 24, 24)


@pytest.mark.parametrize(("flags", "between"), [([], 0.1), (["--no-cone"], 0.15)])
def test_a_scanners_millimetres_reach_every_format(flags, between, tmp_path):
    lengths = {"source_to_axis": 100, "source_to_detector": 400, "row_height": 0.3}
    cone = ConeBeam(8, 16, 24, bin_width=0.2, rows=8, **lengths)
    write_nikon(tmp_path / "scan", np.full((8, 16, 24), 50000), cone)
    for name in ("x.tif", "x.h5", "x.mrc"):
        assert run("scan", "--method", "fbp", "--binning", 2, *flags, "-o", name) == 0
    assert in_tiff("x.tif") == pytest.approx((0.1, between, "mm")) == in_hdf5("x.h5")
    assert mrcfile.validate("x.mrc", io.StringIO())
    with mrcfile.open("x.mrc") as file:
        assert file.voxel_size.item() == pytest.approx((1e6, 1e6, between * 1e7))
        np.testing.assert_array_equal(file.data, tifffile.imread("x.tif"))
