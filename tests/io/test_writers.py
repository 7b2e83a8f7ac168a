import io
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from ctpddr.io import writers
from ctpddr.io.writers import Spacing, read_slice, write_images

MM = Spacing(0.02, 0.05, "mm")


def read_h5(path):
    with h5py.File(path) as file:
        return file["image"][...]


READERS = {"npy": np.load, "tif": tifffile.imread, "h5": read_h5, "mrc": mrcfile.read}


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("shape", [(5, 7), (1, 5, 7), (3, 5, 7), (4, 6, 3), (2, 1, 1)])
def test_the_usual_readers_get_the_images_back(kind, shape):
    images = np.random.default_rng(0).normal(size=shape)
    slices = images.reshape(-1, *shape[-2:])
    spacing = MM if len(shape) == 3 else Spacing(0.02, None, "mm")
    write_images(Path("file"), kind, shape, map(np.asfortranarray, slices), spacing)
    back = READERS[kind]("file")
    assert (back.dtype, back.shape) == (np.float32, shape)
    np.testing.assert_array_equal(back, images.astype(np.float32))
    last = read_slice(Path("file"), kind, len(slices) - 1)
    np.testing.assert_array_equal(last, slices[-1].astype(np.float32))


@pytest.mark.parametrize("kind", READERS)
def test_a_failed_write_leaves_no_file(kind):
    def slices():
        yield np.ones((4, 4))
        raise OSError("gone")

    with pytest.raises(OSError, match="gone"):
        write_images(Path("file"), kind, (2, 4, 4), slices(), MM)
    assert not Path("file").exists()


def written(kind, shape, spacing):
    images = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    slices = images.reshape(-1, *shape[-2:])
    slices += np.arange(len(slices))[:, None, None]
    write_images(Path("file"), kind, shape, slices, spacing)
    return images


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("pixel", [1.37e-7, np.pi / 1000, 1.0, 31415.9265])
def test_a_tiff_has_the_tags_that_imagej_reads(depth, pixel):
    images = written("tif", (depth, 5, 7), Spacing(pixel, 2 * pixel, "\u00b5m"))
    with Image.open("file") as file:
        tags = dict(file.tag_v2)
        np.testing.assert_array_equal([np.array(x) for x in ImageSequence.Iterator(file)], images)
    with tifffile.TiffFile("file") as file:
        description = file.pages[0].tags.getall(270)[-1].value  # ImageJ takes the last
    entries = dict(line.split("=") for line in description.splitlines())
    assert next(iter(entries)) == "ImageJ"
    assert (entries["images"], entries.get("slices", "1")) == (str(depth), str(depth))
    assert (entries["unit"], float(entries["spacing"]), tags[296]) == (r"\u00B5m", 2 * pixel, 1)
    for resolution in tags[282], tags[283]:
        assert float(resolution) * pixel == pytest.approx(1, rel=1e-8)
        assert max(resolution.numerator, resolution.denominator) < 2**31


def test_a_tiff_too_large_for_its_offsets_is_one_page_of_tags_and_then_the_slices(monkeypatch):
    monkeypatch.setattr(writers, "_TIFF_BYTES", 10000)
    images = written("tif", (6, 20, 30), MM)
    with tifffile.TiffFile("file") as file:
        assert (file.is_bigtiff, len(file.pages), file.imagej_metadata["images"]) == (False, 1, 6)
        assert Path("file").read_bytes()[file.pages[0].dataoffsets[0] :] == images.tobytes()
    np.testing.assert_array_equal(tifffile.imread("file"), images)
    np.testing.assert_array_equal(read_slice(Path("file"), "tif", 5), images[5])


def test_hdf5_has_the_lengths_and_the_unit_of_the_values():
    written("h5", (3, 5, 7), MM)
    with h5py.File("file") as file:
        attributes = dict(file["image"].attrs)
    np.testing.assert_allclose(attributes.pop("element_size_um"), [50, 20, 20])
    lengths = {"pixel_size": 0.02, "slice_spacing": 0.05}
    assert attributes == lengths | {"length_unit": "mm", "units": "1/mm"}


@pytest.mark.parametrize(
    ("shape", "spacing", "angstroms"),
    [
        ((3, 5, 7), MM, (2e5, 2e5, 5e5)),
        ((3, 5, 7), Spacing(0.02, 0.05, None), (0, 0, 0)),
        ((3, 5, 7), Spacing(2, None, "nm"), (20, 20, 20)),
        ((5, 7), Spacing(2, None, "furlong"), (0, 0, 0)),
    ],
)
def test_an_mrc_file_is_valid_and_has_true_statistics(shape, spacing, angstroms):
    images = written("mrc", shape, spacing)
    assert mrcfile.validate("file", complaints := io.StringIO()), complaints.getvalue()
    with mrcfile.open("file") as file:
        assert file.voxel_size.item() == pytest.approx(angstroms)
        assert file.is_volume() == bool(spacing.slice_spacing)
        found = [float(file.header[name]) for name in ("dmin", "dmax", "dmean", "rms")]
    assert found == pytest.approx([images.min(), images.max(), images.mean(), images.std()], 1e-5)
