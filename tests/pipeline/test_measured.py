"""Public scans with known answers."""

import numpy as np
import pytest

from ctpddr import FanBeam, InputError
from ctpddr.pipeline.loading import read_scan


@pytest.mark.parametrize(
    ("name", "options", "shape", "center"),
    [
        ("tooth.h5", {"every": 6}, (2, 31, 640), 295.9),
        ("sinogram_360_neutron_image.tif", {"arc": 360}, (459, 503), 244.9),
        ("sinogram_360_neutron_image.tif", {"open_beam": "0:30"}, (459, 503), 244.9),
        ("savu_image_test", {"angle_range": "10:101", "slices": 95}, (91, 160), 85.8),
        ("savu_nxtomo_repacked.nxs", {}, (135, 91, 160), 85.8),
        ("savu_nxtomo_repacked.nxs", {"slices": 0}, (91, 160), 85.8),
        ("htc2022_ta_full.mat", {"every": 18}, (41, 560), 279.5),
    ],
)
def test_shape_and_center(shared, name, options, shape, center):
    scan = read_scan(shared / "scans" / name, **options)
    assert scan.sinogram.shape == shape
    assert np.isfinite(scan.sinogram).all()
    assert scan.geometry.center == pytest.approx(center, abs=0.3)


def test_series_and_nxtomo_agree(shared, tmp_path):
    folder = shared / "scans/savu_image_test"
    with pytest.raises(InputError, match=r"111 angles for 91 views.*--angle-range 10:101"):
        read_scan(folder)
    np.savetxt(tmp_path / "right.txt", np.loadtxt(folder / "angles.txt")[10:101])
    series = read_scan(folder, angles=tmp_path / "right.txt", slices=95)
    nxtomo = read_scan(shared / "scans/savu_nxtomo_repacked.nxs", slices=95)
    np.testing.assert_allclose(series.sinogram, nxtomo.sinogram, atol=1e-3)
    np.testing.assert_allclose(series.geometry.angles, nxtomo.geometry.angles)


def test_beamline_nexus(shared):
    assert read_scan(shared / "scans/k11-18014.nxs", slices=3).sinogram.shape == (3001, 26)
    with pytest.raises(InputError, match=r"pco1-24888\.hdf"):
        read_scan(shared / "scans/24888.nxs")


def test_helsinki_geometry(shared):
    geometry = read_scan(shared / "scans/htc2022_ta_full.mat", size=512).geometry
    assert isinstance(geometry, FanBeam)
    assert (geometry.source_to_axis, geometry.source_to_detector) == (410.66, 553.74)
    assert geometry.size == (512, 512)
    assert geometry.pixel_size == pytest.approx(0.148322, abs=1e-6)
