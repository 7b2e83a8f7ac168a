import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from ctpddr import InputError, read_scan
from tests.io.samples import levels, write_picture, write_series
from tests.pipeline.support import FBP, names, run, write_scan


def write_png(path, values, colour_type, shape=None):
    """16 bits in each channel, which Pillow does not write."""
    height, width = shape or values.shape[:2]
    lines = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    header = struct.pack(">IIBB3x", width, height, 16, colour_type)
    chunks = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(lines), b"IEND")
    )
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    return path


@pytest.mark.parametrize(
    "kind", ["L.png", "LA.png", "RGB.PNG", "RGBA.png", "L.bmp", "RGB.bmp", "RGBA.bmp"]
)
def test_grey_however_it_is_stored(kind):
    scan = read_scan(write_picture(kind, Path(kind).stem))
    assert_array_equal(scan.sinogram, levels())
    assert scan.weights is None


@pytest.mark.parametrize("name", ["a.png", "a.bmp"])
def test_a_palette_gives_its_greys_and_not_its_indices(name):
    greys = np.random.default_rng(0).permutation(256).astype("u1")
    image = Image.fromarray(np.argsort(greys).astype("u1")[levels()])
    image.putpalette(np.repeat(greys, 3).tobytes())
    image.save(name)
    assert_array_equal(read_scan(name).sinogram, levels())


@pytest.mark.parametrize(
    ("colour_type", "channels"), [(0, "g"), (2, "ggg"), (4, "ga"), (6, "ggga")]
)
def test_sixteen_bits_are_all_kept(colour_type, channels):
    planes = {"g": levels("u2"), "a": np.full(levels().shape, 65535)}
    write_png("a.png", np.dstack([planes[name] for name in channels]), colour_type)
    assert_array_equal(read_scan("a.png").sinogram, levels("u2"))


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_is_read_as_a_viewer_shows_it(mode):
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned a quarter clockwise
    Image.fromarray(np.rot90(levels())).convert(mode).save("a.jpeg", quality=98, exif=exif)
    scan = read_scan("a.jpeg", axes="views,bins", repair=False)
    assert_allclose(scan.sinogram, levels(), atol=4)
    assert "JPEG has altered" in scan.decisions[0]


def test_what_is_not_one_grey_picture_is_refused():
    grey = Image.fromarray(levels())
    for name in ("colour.png", "colour.jpg", "colour.bmp"):
        Image.fromarray(np.dstack([levels(), levels(), 255 - levels()])).save(name)
    Image.open("colour.png").quantize().save("colour_map.png")
    Image.merge("LA", [grey, grey]).save("transparent.png")
    grey.save("animation.png", save_all=True, append_images=[grey.rotate(180)])
    for name in names("."):
        with pytest.raises(InputError, match=f": .*{name[:6]}"):
            read_scan(name)


def test_huge_claims_are_refused():
    with pytest.raises(InputError, match="claims 10,000,000,000 pixels"):
        read_scan(write_png("a.png", levels(), 0, (10**5, 10**5)))
    with pytest.raises(InputError, match="claims 40,000 bins"):
        read_scan(write_png("a.png", np.ones((2, 40_000)), 0), axes="views,bins")
    data = bytearray(write_picture(Path("a.jpg")).read_bytes())
    struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, 16_000, 16_000)
    Path("a.jpg").write_bytes(data)
    with pytest.raises(InputError, match="does not fit 16000 x 16000"):
        read_scan("a.jpg")


def test_previews_and_photos_in_a_folder_are_no_scans(capsys):
    write_scan("in/a.npy")
    write_picture("in/b.png", "RGB")
    Image.new("RGB", (40, 30), "red").save("in/photo.jpg")
    for _ in range(2):
        assert run("in", "-o", "in", *FBP) == 0
    images = [f"{stem}_recon.{end}" for stem in "ab" for end in ("json", "npy", "png")]
    assert set(names("in")) == {"a.npy", "b.png", "photo.jpg", *images}
    assert "photo.jpg: not a grey picture" in capsys.readouterr().out
    Path("in/a_recon.png").rename("in/copy.png")  # which no record names
    Path("in/cut.png").write_bytes(Path("in/b.png").read_bytes()[:200])
    assert run("in", "-o", "out", *FBP) == 1
    assert [name for name in names("out") if name.endswith("npy")] == ["a.npy", "b.npy"]
    said = capsys.readouterr().out
    assert "copy.png: not a grey picture" in said
    assert "cut.png: the file is damaged" in said


def test_a_preview_never_replaces_its_input(capsys):
    before = write_picture(Path("a.png")).read_bytes()
    assert run("a.png", "-o", "a.npy", "--overwrite", *FBP) == 1
    assert "is an input" in capsys.readouterr().err
    assert Path("a.png").read_bytes() == before


def test_pictures_of_or_beside_projections_are_no_sinograms(capsys):
    write_picture(write_series(Path("series")) / "first_view.bmp")
    Path("pictures").mkdir()
    for number in range(8):
        write_picture(f"pictures/proj_{number}.png")
    assert run("series", "pictures", "-o", "out", "--method", "fbp") == 1
    assert names("out") == ["series.json", "series.npy", "series.png"]
    assert "proj_0.png: a projection (convert" in capsys.readouterr().out
