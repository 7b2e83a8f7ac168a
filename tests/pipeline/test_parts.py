"""No run costs the image of other slices, or of another dataset."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

from tests.pipeline.support import FBP, STACK, names, read_record, run, write_scan

FLAGS = [*FBP, *STACK, "--center", 11.5]


@pytest.fixture
def whole(_in_scratch_folder):
    """The image of all ten slices of in/s.npy."""
    write_scan("in/s.npy", 10)
    assert run("in/s.npy", *FLAGS, "-o", "whole/s.npy") == 0
    return np.load("whole/s.npy")


def assert_holds(path, expected):
    np.testing.assert_allclose(np.load(path), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("command", "stem"), [(["in/s.npy"], "s_recon"), (["in", "-o", "out"], "out/s")]
)
def test_ranges_under_an_automatic_name_are_all_kept_and_stay_finished(
    command, stem, whole, solved, capsys
):
    ranges = {"0:2": "", "2:4": "_slices_2-4", "-3:": "_slices_m3-end"}
    for text in [*ranges, *reversed(ranges)]:
        assert run(*command, *FLAGS, f"--slices={text}", "-q") == 0
    assert solved == [("s.npy", 0, 2), ("s.npy", 2, 4), ("s.npy", 7, 10)]
    for ending, expected in zip(ranges.values(), (whole[:2], whole[2:4], whole[7:]), strict=True):
        assert_holds(f"{stem}{ending}.npy", expected)
    assert f"so this goes to {Path(stem).name}_slices_2-4.npy" in capsys.readouterr().err

    assert run(*command, *FLAGS, "--slices", "2:4", "--overwrite") == 0
    assert (solved[3:], read_record(f"{stem}.json")["slices"]) == ([("s.npy", 2, 4)], [0, 2])
    for suffix in ("npy", "png", "json"):
        os.remove(f"{stem}.{suffix}")
    assert run(*command, *FLAGS) == 0
    assert_holds(f"{stem}.npy", whole)


@pytest.mark.parametrize(
    "second",
    [
        ["--slices", "2:4", "-o", "x.npy"],
        ["--slices", "1:4", "-o", "x.npy"],
        ["--slices", "0:1", "-o", "x.npy"],
        ["--slices", "2:4", "-o", "x.tif"],
        ["--slices", "0:2", "-o", "x.npy", "--method", "all", "--max-iter", 2],
    ],
)
def test_a_given_name_is_refused_with_the_remedy(second, whole, capsys):
    assert run("in/s.npy", *FLAGS, "--slices", "0:2", "-o", "x.npy") == 0
    before = {path: path.read_bytes() for path in Path().glob("x.*")}
    assert run("in/s.npy", *FLAGS, *second) == 1
    error = capsys.readouterr().err
    assert all(words in error for words in ("holds slices 0:2", "its own -o", "--overwrite"))
    assert {path: path.read_bytes() for path in Path().glob("x.*")} == before


def test_a_range_replaces_those_within_it_and_any_on_request(whole):
    command = ["in/s.npy", *FLAGS, "-o", "x.npy"]
    for more in (["--slices", "2:4"], ["--slices", "1:5"], ["--binning", 2], []):
        assert run(*command, *more) == 0
    assert_holds("x.npy", whole)
    assert run(*command, "--slices", "2:4") == 1
    assert run(*command, "--slices", "2:4", "--overwrite") == 0
    assert_holds("x.npy", whole[2:4])
    os.rename("x.npy", "kept.npy")
    assert run(*command, "--slices", "4:6") == 0


def test_two_datasets_of_one_file_are_both_kept(whole, capsys):
    values = np.load("in/s.npy")
    np.savez("two.npz", a=values[:2], b=values[2:4])
    for name in "ab":
        assert run("two.npz", *FLAGS, "--dataset", name) == 0
    assert_holds("two_recon.npy", whole[:2])
    assert_holds("two_recon_b.npy", whole[2:4])
    assert run("two.npz", *FLAGS, "--dataset", "b", "-o", "two_recon.npy") == 1
    assert "holds the dataset a" in capsys.readouterr().err


def in_the_first_chunk(monkeypatch, action):
    """Call `action` once, just after the first chunk of a run is stored."""
    replace, waiting = os.replace, [action]

    def spy(source, target):
        replace(source, target)
        if str(target).endswith(".npz") and waiting:
            waiting.pop()()

    monkeypatch.setattr(os, "replace", spy)


@pytest.mark.parametrize(("output", "status"), [("out/", 0), ("out/s.npy", 1)])
def test_the_tasks_of_a_job_array_do_not_wait_for_each_other(output, status, whole, monkeypatch):
    command, seen = ["in/s.npy", *FLAGS, "-q", "-o", output, "--slices"], []
    second = threading.Thread(target=lambda: seen.append(run(*command, "9:10")))

    def meanwhile():
        second.start()
        second.join(20)
        seen.append("the first goes on")

    in_the_first_chunk(monkeypatch, meanwhile)
    assert run(*command, "0:9") == 0
    second.join()
    assert seen == [status, "the first goes on"]
    assert_holds("out/s.npy", whole[:9])
    assert len(names("out")) == (3 if status else 6)
    if not status:
        assert_holds("out/s_slices_9-10.npy", whole[9:])


def test_the_chunks_of_a_stopped_task_outlast_the_next_task(whole, solved, monkeypatch):
    def stop():
        raise KeyboardInterrupt

    in_the_first_chunk(monkeypatch, stop)
    command = ["in", *FLAGS, "-o", "out", "--slices"]
    assert [run(*command, text) for text in ("0:9", "9:10", "0:9")] == [130, 0, 0]
    assert [chunk[1:] for chunk in solved] == [(0, 8), (9, 10), (8, 9)]
    assert_holds("out/s.npy", whole[:9])


def test_parts_stay_finished_in_a_copy_of_the_folders(whole, solved):
    for folder in ("in", "copy"):
        if folder == "copy":
            shutil.move("in", folder)
        for text in ("0:2", "2:4"):
            assert run(folder, *FLAGS, "-o", "out", "--slices", text) == 0
    assert (len(solved), len(names("out"))) == (2, 6)
