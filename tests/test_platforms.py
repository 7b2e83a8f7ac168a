"""What macOS and Windows do otherwise, as far as it can be imitated."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import psutil
import pytest
from packaging.requirements import Requirement

from tests.pipeline.support import FBP, names, run, write_scan

ROOT = Path(__file__).parents[1]


def needed(extra, machine):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    for each in map(Requirement, extras["optional-dependencies"][extra]):
        if each.name == "ctpddr":
            yield from (name for inner in each.extras for name in needed(inner, machine))
        elif not each.marker or each.marker.evaluate(machine):
            yield each.name


@pytest.mark.parametrize(
    ("system", "processor", "expected"),
    [
        ("Linux", "x86_64", {"astra-toolbox", "triton"}),
        ("Linux", "aarch64", {"triton"}),
        ("Darwin", "arm64", set()),
        ("Windows", "AMD64", set()),
    ],
)
def test_the_tests_need_only_what_has_a_wheel(system, processor, expected):
    machine = {"platform_system": system, "platform_machine": processor}
    assert set(needed("test", machine)) & {"astra-toolbox", "triton"} == expected


@pytest.mark.slow
def test_the_tests_load_without_what_only_linux_installs():
    code = (
        "import sys, pytest; sys.modules.update(triton=None, astra=None); "
        "sys.exit(pytest.main(['--collect-only', '-q', '-p', 'no:cacheprovider']))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("system", "folder"), [("Windows_NT", "Scripts"), ("other", "bin")])
def test_make_finds_the_programs_of_the_environment(system, folder):
    command = ["make", "--dry-run", "--always-make", "test", f"OS={system}", "VENV=env"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert f"env/{folder}/python -m pytest" in printed


def test_no_work_folder_is_left_where_an_open_file_cannot_be_deleted(monkeypatch):
    unlink = os.unlink

    def as_on_windows(path, **keywords):
        if os.path.realpath(path) in [file.path for file in psutil.Process().open_files()]:
            raise PermissionError(13, "it is being used by another process", path)
        unlink(path, **keywords)

    write_scan("a.npy")
    monkeypatch.setattr(os, "unlink", as_on_windows)
    assert run("a.npy", *FBP, "-o", "out/") == 0
    assert names("out") == ["a.json", "a.npy", "a.png"]


def test_an_output_is_not_taken_for_the_input_where_files_have_no_numbers(monkeypatch):
    stat = Path.stat

    def unnumbered(path, **keywords):
        status = stat(path, **keywords)
        if path.suffix != ".npy":
            return status
        return os.stat_result((status[0], 0, *status[2:]), {"st_mtime_ns": status.st_mtime_ns})

    write_scan("a.npy")
    monkeypatch.setattr(Path, "stat", unnumbered)
    assert run("a.npy", *FBP, "-o", "x.npy") == run("a.npy", *FBP, "-o", "x.npy", "--size", 8) == 0
    assert np.load("x.npy").shape == (8, 8)
    assert run("a.npy", *FBP, "-o", "a.npy", "--overwrite") == 1
