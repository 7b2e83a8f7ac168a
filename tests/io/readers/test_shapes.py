"""Arrays with axes to spare, and empty ones."""

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from ctpddr import read_scan
from tests.io import samples
from tests.io.samples import BINS, VIEWS, WRITERS, sinogram, stack


@pytest.mark.parametrize("name", ["fortran.npy", "packed.npz", "plain.tif", "v5.mat", "v73.mat"])
@pytest.mark.parametrize(
    ("make", "extra"),
    [(sinogram, (2,)), (sinogram, (0, 3)), (stack, (1,)), (stack, (2,)), (stack, (0, 4))],
)
def test_extra_axes_of_length_1(tmp_path, name, make, extra):
    WRITERS[name](tmp_path / name, np.expand_dims(make(), extra))
    assert_array_equal(read_scan(name).sinogram.squeeze(), make())


def test_axes_need_not_name_an_extra_one(tmp_path):
    path = samples.saved(tmp_path, sinogram().T[None])
    assert_array_equal(read_scan(path, axes="bins,views").sinogram, sinogram())


@pytest.mark.parametrize("write", [samples.write_exchange, samples.write_nexus])
def test_frames_with_an_axis_of_channels(tmp_path, write):
    with h5py.File(write(tmp_path / "a.h5"), "a") as file:
        group = file.get("exchange") or file["entry/instrument/detector"]
        for name in [name for name in group if name.startswith("data")]:
            group[name] = group.pop(name)[()][:, None]
    assert_allclose(read_scan("a.h5").sinogram, stack(), atol=1e-3)


@pytest.mark.parametrize("version", [5, 7.3])
def test_an_empty_matlab_array_is_no_field(tmp_path, version):
    arrays = {"data": 900 * np.exp(-sinogram()), "flat": np.full(BINS, 900.0)}
    empty = ("dark", "angles", "center")
    if version == 5:
        scipy.io.savemat("a.mat", arrays | dict.fromkeys(empty, np.zeros((0, 0))))
    else:
        samples.write_mat73(tmp_path / "a.mat", arrays)
        with h5py.File("a.mat", "a") as file:
            for name in empty:  # MATLAB stores the shape in place of the values.
                file[name] = np.zeros(2, "u8")
                file[name].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=np.uint8(1))
    scan = read_scan("a.mat")
    assert_allclose(scan.sinogram, sinogram(), atol=1e-4)
    assert scan.geometry.views == VIEWS
