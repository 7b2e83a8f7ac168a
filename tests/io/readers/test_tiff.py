import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from ctpddr import InputError, read_scan
from tests.io import samples
from tests.io.samples import VIEWS, sinogram, stack


@pytest.mark.parametrize("make", [sinogram, stack])
@pytest.mark.parametrize(
    "how",
    [
        {"metadata": None},
        {"first": True},
        {"marked": False, "shape": (7, 12), "metadata": None},
        {"compression": "zlib"},
    ],
    ids=str,
)
def test_a_thumbnail_is_left_out(make, how):
    scan = read_scan(samples.write_with_thumbnail("a.tif", make(), **how))
    assert_array_equal(scan.sinogram, make())
    assert "Left out 1 thumbnail page." in scan.decisions


def test_a_second_scan_is_no_thumbnail():
    for values in stack(), stack()[:, ::2, ::2]:
        tifffile.imwrite("a.tif", values, append=True, metadata=None)
    with pytest.raises(InputError, match="pages differ"):
        read_scan("a.tif")


def test_only_a_private_tag_may_be_of_unknown_type():
    tifffile.imwrite("a.tif", stack(), extratags=[(65000, "I", 1, 7, False)])
    with tifffile.TiffFile("a.tif") as file:
        places = {code: [page.tags[code].offset for page in file.pages] for code in (65000, 339)}

    def with_unknown_type(code):
        data = bytearray(Path("a.tif").read_bytes())
        for place in places[code]:
            struct.pack_into("<H", data, place + 2, 99)
        Path("b.tif").write_bytes(data)
        return read_scan("b.tif")

    assert_array_equal(with_unknown_type(65000).sinogram, stack())
    with pytest.raises(InputError, match="damaged"):
        with_unknown_type(339)  # which says that the values are floats


@pytest.mark.parametrize("rows", [None, 7])
@pytest.mark.parametrize("shift", [-4, 64])
def test_a_strip_that_points_into_another_is_damage(rows, shift):
    tifffile.imwrite("a.tif", stack(), rowsperstrip=rows)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        tag = file.pages[2].tags["StripOffsets"]
        tag.overwrite((tag.value[0] + shift, *tag.value[1:]))
    with pytest.raises(InputError, match=r"damaged.*pages overlap"):
        read_scan("a.tif")


def test_equal_pages_may_share_their_bytes():
    values = stack()[[0, 1, 1, 2, 3]]
    tifffile.imwrite("a.tif", values, metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        file.pages[2].tags["StripOffsets"].overwrite(file.pages[1].dataoffsets)
    assert_array_equal(read_scan("a.tif").sinogram, values)


def test_the_name_of_the_writing_program_changes_nothing():
    with tifffile.TiffWriter("a.tif") as file:
        for page in stack(9):
            file.write(page, software="SI.2016", metadata=None)
    assert_array_equal(read_scan("a.tif").sinogram, stack(9))


def test_a_thumbnail_that_another_program_added():
    tifffile.imwrite("a.tif", stack())
    tifffile.imwrite("a.tif", stack()[0, ::2, ::2], append=True, subfiletype=1, metadata=None)
    assert_array_equal(read_scan("a.tif").sinogram, stack())


@pytest.mark.parametrize("channels", ["ga", "ggg", "ggga"])
@pytest.mark.parametrize("make", [sinogram, stack])
def test_grey_in_the_channels_of_a_colour_image(make, channels):
    grey = np.round(make() * 30000).astype("u2")
    pixels = np.stack([grey if c == "g" else np.full_like(grey, 65535) for c in channels], -1)
    kind = {"photometric": "rgb" if "ggg" in channels else "minisblack", "planarconfig": "contig"}
    tifffile.imwrite("a.tif", pixels, **kind)
    assert_array_equal(read_scan("a.tif", data_kind="minus-log").sinogram, grey)
    pixels.flat[-1] ^= 1
    tifffile.imwrite("a.tif", pixels, **kind)
    with pytest.raises(InputError, match="transparent" if "a" in channels else "colour image"):
        read_scan("a.tif", data_kind="minus-log")


def test_a_stack_in_rgb_is_read_whole_or_refused():
    grey = np.round(stack() * 120).astype("u1")
    pixels = np.stack([grey] * 3, -1)
    tifffile.imwrite("a.tif", pixels, imagej=True, truncate=True)
    assert_array_equal(read_scan("a.tif", data_kind="minus-log").sinogram, grey)
    tifffile.imwrite("a.tif", pixels, photometric="rgb")
    with tifffile.TiffFile("a.tif") as file:
        link = file.pages[2].offset + 2 + 12 * len(file.pages[2].tags)
    data = bytearray(Path("a.tif").read_bytes())
    struct.pack_into("<I", data, link, 0)
    Path("a.tif").write_bytes(data)
    with pytest.raises(InputError, match="3 of 5 pages"):
        read_scan("a.tif", data_kind="minus-log")


def test_a_folder_of_multi_file_ome():
    counts, flat, dark = samples.projections()
    entries = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="view_{k}.ome.tif">urn:uuid:{k}</UUID></TiffData>'
        for k in range(VIEWS)
    )
    for k, image in enumerate(counts):
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{k}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            f'DimensionOrder="XYZCT" SizeX="48" SizeY="5" SizeZ="{VIEWS}" SizeC="1" SizeT="1" '
            f'PhysicalSizeX="3.25">{entries}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"view_{k}.ome.tif", image, description=text, metadata=None)
    assert_array_equal(tifffile.imread("view_0.ome.tif"), counts)
    tifffile.imwrite("flat.ome.tif", flat[0])
    tifffile.imwrite("dark_1.ome.tif", dark[0])
    scan = read_scan(".")
    assert_allclose(scan.sinogram, stack(), atol=1e-3)
    assert scan.geometry.bin_width == pytest.approx(0.00325)
    Path(f"view_{VIEWS - 1}.ome.tif").unlink()
    with pytest.warns(UserWarning, match="one of 30 OME files, but the series has 29"):
        read_scan(".", arc=174)


def test_ome_time_points_of_planes_are_still_refused():
    tifffile.imwrite("a.ome.tif", np.stack([stack()] * 2), metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="2 time points of 5 planes"):
        read_scan("a.ome.tif")


def imagej(unit, values=None, resolution=(1 / 6.5, 1 / 6.5)):
    values = sinogram() if values is None else values
    tifffile.imwrite("a.tif", values, imagej=True, resolution=resolution, metadata={"unit": unit})
    return "a.tif"


@pytest.mark.parametrize(
    ("unit", "mm"), [("micron", 0.0065), ("\\u00B5m", 0.0065), ("cm", 65), ("pixel", 1)]
)
def test_imagej_pixel_size(unit, mm):
    assert read_scan(imagej(unit)).geometry.bin_width == pytest.approx(mm)


def test_the_pixel_size_is_that_along_the_bins():
    scan = read_scan(imagej("mm", sinogram().T, (1, 4)))
    assert scan.geometry.bin_width == pytest.approx(0.25)


def test_ome_pixel_size():
    metadata = {"axes": "ZYX", "PhysicalSizeX": 650, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite("a.ome.tif", stack(), metadata=metadata)
    assert read_scan("a.ome.tif").geometry.bin_width == pytest.approx(0.00065)


def test_flags_in_bins_are_not_mixed_with_the_files_millimetres():
    with pytest.warns(UserWarning, match=r"0\.0065 mm, but flags give other lengths"):
        geometry = read_scan(imagej("um"), pixel_size=2).geometry
    assert (geometry.bin_width, geometry.size) == (1, (24, 24))
