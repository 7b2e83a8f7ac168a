import runpy
from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctpddr import InputError
from ctpddr.io.folders import find_scans
from ctpddr.io.options import ScanOptions
from ctpddr.pipeline.loading import read_scan
from tests.io import samples

ROOT = Path(__file__).parents[2]


def test_unrelated_files_are_passed_over_and_damaged_ones_are_not(tmp_path):
    for name in ("b.npy", ".hidden.npy", "flat.npy", "dark_chocolate.npy", "40_angles.npy"):
        samples.saved(tmp_path, samples.sinogram(), name)
    samples.saved(tmp_path, samples.DEGREES, "b_angles.npy")
    samples.write_nexus(tmp_path / "c.nxs", "frames.h5")
    samples.write_series(tmp_path / "series", "tiffs")
    np.savetxt(tmp_path / "table.TXT", samples.sinogram())
    (tmp_path / "empty").mkdir()
    for name in ("notes.txt", "log.csv", "photo.jpg", "bad.h5", "bad.npy", "bad.tif"):
        (tmp_path / name).write_text("scanned on day 3, at 40 kV\n")
    scans, passed = find_scans(tmp_path)
    assert " ".join(path.name for path in scans) == (
        "40_angles.npy b.npy bad.h5 bad.npy bad.tif c.nxs dark_chocolate.npy series table.TXT"
    )
    assert {*scans, *dict(passed)} == set(tmp_path.iterdir())
    assert dict(passed)[tmp_path / "frames.h5"] == "a part of c.nxs"


@pytest.mark.parametrize("inner", [".", "tiffs"])
@pytest.mark.parametrize("name", ["img_{}.tif", "{:04}.TIFF"])
def test_a_folder_of_projections_is_one_scan(tmp_path, inner, name):
    assert find_scans(samples.write_series(tmp_path, inner, name)) == ([tmp_path], [])


def test_numbered_tiffs_are_told_apart_by_content(tmp_path):
    volume = samples.stack(12) * np.linspace(0.2, 1, 12, dtype="f4")[:, None, None]
    noise = np.random.default_rng(0).random((12, 20, 20))
    for name, images in [("a", volume), ("b", volume.transpose(1, 0, 2)), ("c", noise)]:
        (tmp_path / name).mkdir()
        for number, image in enumerate(images):
            tifffile.imwrite(tmp_path / name / f"x{number}.tif", image)
    assert len(find_scans(tmp_path / "a")[0]) == 12
    assert find_scans(tmp_path / "b")[0] == [tmp_path / "b"]
    with pytest.raises(InputError, match="--tiffs"):
        find_scans(tmp_path / "c")
    assert len(find_scans(tmp_path / "c", ScanOptions(tiffs="sinograms"))[0]) == 12


def test_data_is_what_its_script_writes_and_needs_no_flags(tmp_path):
    runpy.run_path(ROOT / "scripts/make_data.py")["main"](tmp_path)
    scans, passed = find_scans(ROOT / "data")
    assert not passed
    centers = {}
    for path in scans:
        scan = read_scan(path)
        fresh = read_scan(tmp_path / path.name).sinogram
        assert np.linalg.norm(scan.sinogram - fresh) < 0.05 * np.linalg.norm(fresh)
        centers[path.name] = scan.geometry.center
    truth = {"fan.npz": 47.5, "full_turn.tif": 49, "shepp.npy": 47.5, "stack.h5": 44.8}
    assert centers == pytest.approx(truth, abs=0.1)
