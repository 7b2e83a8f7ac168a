import shutil
from pathlib import Path

import pytest

from ctpddr.pipeline.naming import assign
from tests.pipeline.support import FBP, names, read_record, run, write_scan


def sources_by_output(folder):
    return {p.stem: Path(read_record(p)["input"]["path"]).name for p in Path(folder).glob("*.json")}


def test_stems_that_any_file_system_would_confuse_get_names_of_their_own():
    files = ["a.npy", "a.npz", "A.npy", "a_npz.npy", "\u00e9.npy", "e\u0301.npy", "b.1.npy"]
    sources = [Path("in", str(folder), name) for folder, name in enumerate(files)]
    jobs = assign(sources, Path("out"), ".tif")
    stems = ["a_npy", "a_npz_2", "A_npy_2", "a_npz", "\u00e9_npy", "e\u0301_npy_2", "b.1"]
    assert [job.output.image.name for job in jobs] == [f"{stem}.tif" for stem in stems]


def test_names_stay_when_files_come_and_go_and_when_the_folder_moves(solved):
    write_scan("in/a.npz")
    assert run("in", "-o", "out", *FBP) == 0
    write_scan("in/a.npy", seed=1)
    assert run("in", "-o", "out", *FBP) == 0
    assert sources_by_output("out") == {"a": "a.npz", "a_npy": "a.npy"}
    Path("in/a.npz").unlink()
    shutil.move("in", "elsewhere")
    assert run("elsewhere", "-o", "out", *FBP) == 0
    assert [name for name, *_ in solved] == ["a.npz", "a.npy"]


def test_equal_names_from_two_folders_do_not_collide(solved):
    write_scan("one/a.npy")
    write_scan("two/a.npy", seed=1)
    assert run("one", "two/a.npy", "-o", "out", *FBP) == 0
    assert run("two", "one", "-o", "out", *FBP) == 0
    assert len(solved) == len(sources_by_output("out")) == 2


@pytest.mark.parametrize("output", ["in", "in/images"])
@pytest.mark.parametrize("kind", ["npy", "tif", "h5", "mrc"])
@pytest.mark.slow
def test_outputs_in_the_input_folder_are_not_taken_as_scans(output, kind, solved):
    for k in range(12):
        write_scan(f"in/scan_{k:02}.npy", seed=k)
    assert run("in", "-o", output, "--format", kind, *FBP) == 0
    first = names(output)
    assert run("in", "-o", output, "--format", kind, *FBP) == 0
    assert (len(solved), names(output)) == (12, first)
    assert run("in", "-o", "other", *FBP) == 0
    assert len(solved) == 24
