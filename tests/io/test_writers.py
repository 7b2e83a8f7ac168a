from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from ctpddr.io.writers import read_slice, write_images


def read_h5(path):
    with h5py.File(path) as file:
        return file["image"][...]


READERS = {"npy": np.load, "tif": tifffile.imread, "h5": read_h5}


@pytest.mark.parametrize("kind", READERS)
@pytest.mark.parametrize("shape", [(5, 7), (1, 5, 7), (3, 5, 7), (4, 6, 3), (2, 1, 1)])
def test_the_usual_readers_get_the_images_back(kind, shape):
    images = np.random.default_rng(0).normal(size=shape)
    slices = images.reshape(-1, *shape[-2:])
    write_images(Path("file"), kind, shape, map(np.asfortranarray, slices))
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
        write_images(Path("file"), kind, (2, 4, 4), slices())
    assert not Path("file").exists()
