from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.io.samples import write_series
from tests.pipeline.support import read_record, run, write_scan

FBP = ["--method", "fbp", "--arc", "180"]


def sources(folder):
    """The input of each image, by its path in `folder` without the suffix."""
    return {
        path.relative_to(folder).with_suffix("").as_posix(): (
            (path.parent / read_record(path)["input"]["path"]).resolve().relative_to(Path.cwd())
        ).as_posix()
        for path in Path(folder).rglob("*.json")
        if path.is_file()
    }


@pytest.mark.parametrize("output", ["out", "in/images"])
def test_outputs_mirror_the_tree_and_are_no_inputs(output, capsys):
    files = ["a.npy", "x/a.npy", "x/y/a.npy", "x/y/a.npz", "a.png/b.npy", ".git/a.npy"]
    for seed, name in enumerate(files):
        write_scan(f"in/{name}", seed=seed)
    write_series(Path("in/x/series"), "tiffs")
    for _ in range(2):
        assert run("in", "-r", "-o", output, *FBP) == 0
        assert sources(output) == {
            "a_npy": "in/a.npy",  # since the folder a.png has its preview's name
            "a.png/b": "in/a.png/b.npy",
            "x/a": "in/x/a.npy",
            "x/series": "in/x/series",
            "x/y/a_npy": "in/x/y/a.npy",
            "x/y/a_npz": "in/x/y/a.npz",
        }
    assert "Summary: 6 skipped" in capsys.readouterr().out


def test_nested_folders_are_read_only_on_request(capsys):
    write_scan("in/x/a.npy")
    assert run("in", *FBP) == 1
    assert "say --recursive" in capsys.readouterr().err


def test_links_are_followed_once_and_never_upwards():
    for name in ("in/z/a.npy", "elsewhere/b.npy", "unrelated/c.npy"):
        write_scan(name)
    links = {"in/z/loop": "in", "in/up": ".", "in/alias": "in/z", "in/far": "elsewhere"}
    try:
        for link, target in (links | {"in/self": "in/self"}).items():
            Path(link).symlink_to(Path(target).absolute(), target_is_directory=True)
    except OSError:
        pytest.skip("links cannot be made here")
    assert run("in", "--recursive", "-o", "out", *FBP) == 0
    assert sources("out") == {"z/a": "in/z/a.npy", "far/b": "elsewhere/b.npy"}


def test_an_unclear_folder_fails_alone(capsys):
    write_scan("in/x/a.npy")
    Path("in/noise").mkdir()
    for number, image in enumerate(np.random.default_rng(0).random((12, 20, 20))):
        tifffile.imwrite(f"in/noise/x{number}.tif", image)
    assert run("in", "-r", "-o", "out", *FBP) == 1
    assert sources("out") == {"x/a": "in/x/a.npy"}
    assert "--tiffs" in capsys.readouterr().err
