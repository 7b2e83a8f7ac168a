import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ctpddr
from ctpddr import phantoms
from ctpddr.io import record
from tests.pipeline.support import READING, STACK, names, read_record, run, write_scan

# Written by the first release and never regenerated: "one" is finished, "stack" is half done.
FORMAT_1 = Path(__file__).parent / "format_1"


def test_output_of_format_1_stays_and_no_stack_mixes_two_rules(solved, monkeypatch, capsys):
    shutil.copytree(FORMAT_1, "copy", copy_function=shutil.copyfile)
    monkeypatch.setattr(ctpddr, "__version__", "99.0")
    assert run("copy/scans", "-o", "copy/images") == 0
    assert solved == [("stack.npz", 0, 8), ("stack.npz", 8, 10)]
    assert "another automatic weight" in capsys.readouterr().err
    for name in ("one.npy", "one.png", "one.json"):
        assert Path("copy/images", name).read_bytes() == (FORMAT_1 / "images" / name).read_bytes()
    images = np.load("copy/images/stack.npy")
    truth = phantoms.random_ellipses(9).image(ctpddr.ParallelBeam(16, 1))
    assert phantoms.psnr(images[9], truth) > 24
    assert len(names("copy/images")) == 6


def test_stale_output_of_format_1_is_replaced(solved):
    shutil.copytree(FORMAT_1, "copy", copy_function=shutil.copyfile)
    assert run("copy/scans", "-o", "copy/images", "--method", "fbp") == 0
    assert solved == [("one.npz", 0, 1), ("stack.npz", 0, 8), ("stack.npz", 8, 10)]


@pytest.mark.parametrize("subject", [["a.npy", *READING], ["--phantom", "ellipses", "--size", 24]])
def test_the_command_in_the_record_repeats_the_run(subject):
    write_scan("a.npy")
    flags = ["--tv", 2.1, "--no-nonnegative", "--seed", 3, "--every", 2, "--back-model", "line"]
    assert run(*subject, *flags, "-o", "out/x.npy") == 0
    first, image = read_record("out/x.json"), np.load("out/x.npy")
    assert (first["format_version"], first["tv"], first["converged"]) == (1, 2.1, True)
    assert first["center"] == pytest.approx(11.5, abs=0.5)
    os.chdir("out")
    os.remove("x.npy")
    assert run(*first["command"][1:]) == 0
    np.testing.assert_array_equal(np.load("x.npy"), image)


def test_a_stack_has_a_weight_for_each_slice_and_one_verdict(capsys):
    write_scan("s.npy", 10)
    assert run("s.npy", *READING, *STACK, "--slices", "1:", "--max-iter", 2, "-q") == 0
    stack = read_record("s_recon.json")
    assert (len(set(stack["tv"])), stack["converged"], stack["slices"]) == (9, False, [1, 10])
    assert stack["per_slice"]["converged"] == [False] * 9
    out, err = capsys.readouterr()
    assert not out
    assert "9 of 9 slices (1, 2, " in err


def test_what_json_lacks_becomes_null():
    Path("x.json").write_bytes(record.encode({"a": np.array([1, np.inf]), "b": {"c": np.nan}}))
    assert read_record("x.json") == {"a": [1.0, None], "b": {"c": None}}
