"""The steps of reading, against closed forms; and the step that CONTRIBUTING.md shows."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from ctpddr import read_scan
from ctpddr.calibration import calibrate
from ctpddr.io.arrays import GivenArray
from ctpddr.io.options import ScanOptions
from ctpddr.io.stack import Stack
from ctpddr.scans.opening import open_scan
from ctpddr.scans.steps import all_steps
from tests.pipeline.flaws import HALF_TURN, PHOTONS, counted, lines

ROOT = Path(__file__).parents[2]
KNOWN = {"angles": np.radians(HALF_TURN), "axes": "views,slices,bins"}
COUNTS = counted(np.stack([lines() * (1 + k / 20) for k in range(12)], axis=1))


def test_counts_are_binned_and_corrected_before_the_logarithm():
    random = np.random.default_rng(0)
    flat, dark = random.uniform(2e4, 3e4, (3, 12, 96)), random.uniform(0, 50, (12, 96))
    scan = read_scan(COUNTS, flat=flat, dark=dark, binning=3, every=2, repair=False, **KNOWN)

    def binned(frames):
        return frames.reshape(-1, 4, 3, 32, 3).mean(axis=(2, 4))

    expected = (binned(COUNTS) - binned(dark)) / (binned(flat).mean(axis=0) - binned(dark))
    np.testing.assert_allclose(scan.sinogram, -np.log(expected[::2]).swapaxes(0, 1), atol=1e-5)


@pytest.mark.parametrize("flags", [{"tilt": 3}, {"binning": 2, "poisson": True}, {"every": 4}])
def test_rows_and_counts_do_not_depend_on_how_the_scan_is_cut(flags):
    counts = COUNTS.copy()
    counts[7, :, 30], counts[40] = 3 * PHOTONS, 0
    options = ScanOptions(flat=np.full(96, PHOTONS), **KNOWN, **flags)
    scan = open_scan(GivenArray("scan", counts), options)
    rows = range(scan.slices)
    calibration = calibrate(scan, rows)
    whole, *parts = (scan.read(part, calibration) for part in (rows, rows[:1], rows[1:4], rows[4:]))
    assert whole.repairs["outliers"] > 0
    assert (whole.masked, whole.repairs) == (
        sum(part.masked for part in parts),
        parts[0].repairs + parts[1].repairs + parts[2].repairs,
    )
    for field in range(2):
        np.testing.assert_array_equal(np.concatenate([part[field] for part in parts]), whole[field])


@pytest.mark.parametrize("flags", [{}, {"poisson": True}])
def test_a_tilted_detector_gives_the_same_rows_from_disk(flags, monkeypatch, tmp_path):
    counts = COUNTS.copy()
    counts[7, 4:6, 30] = 0
    options = ScanOptions(flat=np.full(96, PHOTONS), tilt=3, **KNOWN, **flags)
    scan = open_scan(GivenArray("scan", counts), options, tmp_path / "work")
    rows = range(scan.slices)
    calibration = calibrate(scan, rows)
    held, need = scan.read(rows, calibration), scan.reading_bytes(calibration, 0)
    monkeypatch.setattr("ctpddr.scans.steps.resampling.MOST_RAYS_HELD", 0)
    monkeypatch.setattr("ctpddr.scans.measured.MOST_RAYS_HELD", 0)
    with pytest.raises(FileNotFoundError, match="work"):
        scan.read(rows, calibration)
    (tmp_path / "work").mkdir()
    np.testing.assert_equal(scan.read(rows, calibration), held)
    assert scan.reading_bytes(calibration, 0) < need


@pytest.mark.parametrize("flags", [{}, {"binning": 2}])
@pytest.mark.parametrize("name", ["scan.tif", "scan.h5"])
def test_compressed_projections_are_decoded_once_for_many_rows(name, flags, monkeypatch, tmp_path):
    counts, path = COUNTS.round().astype("u4"), tmp_path / name
    if name == "scan.tif":
        tifffile.imwrite(path, counts, compression="zlib")
    else:
        with h5py.File(path, "w") as file:
            file.create_dataset("data", data=counts, chunks=(1, 12, 96), compression="gzip")
    options = ScanOptions(flat=np.full(96, PHOTONS), **KNOWN, **flags)
    scan, plain = open_scan(path, options), open_scan(GivenArray("scan", counts), options)
    rows, read, decoded = range(scan.slices), Stack.read, Counter()
    calibration = calibrate(plain, rows)
    expected = plain.read(rows, calibration)

    def counting(stack, slices, views=slice(None)):
        if stack is scan.reading.detector.stored:
            decoded.update(range(stack.views)[views])
        return read(stack, slices, views)

    monkeypatch.setattr(Stack, "read", counting)
    monkeypatch.setattr("ctpddr.scans.steps._MOST_RAYS_PARSED", 2 * counts[:, 0].size)
    np.testing.assert_equal(scan.read(rows, calibration), expected)
    assert decoded == Counter(range(len(counts)))


def test_no_two_steps_share_a_position():
    positions = [step.position for step in all_steps()]
    assert positions == sorted(set(positions))


USER = """
import sys
import numpy as np
import ctpddr.scans.steps

ctpddr.scans.steps.__path__.append("steps")  # as if the file lay in the package
counts, angles = np.load("counts.npy"), np.load("angles.npy")
out = ctpddr.reconstruct(counts, "a.npy", flat=np.full(96, 6e4), angles=angles, repair=False)
(found,) = [each for each in out.findings if each.kind == "repair"]
print(found.code, found.values["count"], out.record["masked_rays"], found.text)
"""


def test_the_step_in_the_contributors_guide_works_as_one_file():
    guide = (ROOT / "CONTRIBUTING.md").read_text("utf-8").partition("## A correction step")[2]
    Path("steps").mkdir()
    Path("steps/saturation.py").write_text(re.search(r"```py\n(.*?)```", guide, re.DOTALL)[1])
    counts = np.random.default_rng(0).poisson(6e4 * np.exp(-lines())).astype("u2")
    counts[10:13, 40:45] = 65535
    np.save("counts.npy", counts)
    np.save("angles.npy", KNOWN["angles"])
    done = subprocess.run([sys.executable, "-c", USER], capture_output=True, text=True, check=False)
    assert done.stdout == "saturated_rays 15 15 Masked 15 saturated rays.\n", done.stderr
    assert "does not explain" not in done.stderr
