"""The forecast of a long run. Its times are judged in the benchmarks; here a fake clock runs."""

import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ctpddr import ConeBeam, ParallelBeam
from ctpddr.geometry import SliceStack
from ctpddr.phantoms import Phantom, random_ellipses
from ctpddr.pipeline import forecast, tasks
from ctpddr.reconstruction.settings import SolverSettings
from ctpddr.volumes import blocks, timing
from tests.pipeline.support import names, run

LENGTHS = {"source_to_axis": 130.0, "source_to_detector": 260.0, "bin_width": 2.0}
CONE = ConeBeam((12, 32, 32), 40, 32, rows=12, **LENGTHS)
STACK = SliceStack(ParallelBeam(32, 40, 32), 12)
KNOWN = "--axes slices,views,bins --data-kind minus-log --center 15.5 --no-repair"
CONE_FLAGS = "--cone --source-to-axis 130 --source-to-detector 260 --bin-width 2"
RUNS = {
    "cone": (CONE, CONE_FLAGS),
    "region": (CONE, f"{CONE_FLAGS} --region 4:12,16:28 --slices 4:8"),
    "fdk": (CONE, f"{CONE_FLAGS} --method fbp"),
    "slices": (STACK, ""),
    "fbp": (STACK, "--method fbp"),
    "volume": (STACK, "--volume"),
}


def write(geometry):
    solids = random_ellipses(3)
    np.save("scan.npy", Phantom(solids.ellipses, solids.heights).sinogram(geometry))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RUNS)
def test_a_long_run_is_forecast_and_previewed_first_and_gives_the_same_image(
    name, monkeypatch, capsys
):
    geometry, flags = RUNS[name]
    write(geometry)
    monkeypatch.setattr(blocks, "_LONG_WITH_FEW_VIEWS", 0)
    assert run(*f"scan.npy -o short.npy {KNOWN} {flags}".split()) == 0
    assert "will take" not in capsys.readouterr().err

    said, solve_chunk = [], tasks.solve_chunk

    def after_the_forecast(*arguments):
        said.append(capsys.readouterr().err)
        picture = Image.open(re.search(r"early preview: (.*)", said[0])[1])
        assert np.ptp(np.asarray(picture.convert("L"))[100:400, 80:400]) > 100
        return solve_chunk(*arguments)

    monkeypatch.setattr(forecast, "_LONG", 0)
    monkeypatch.setattr(tasks, "solve_chunk", after_the_forecast)
    assert run(*f"scan.npy -o long.npy {KNOWN} {flags}".split()) == 0
    assert re.search(r"will take about [\d.]+ \w+, up to \S+ of memory and \S+ of disk", said[0])
    assert "--binning 2" in said[0]
    assert ("--method fbp" in said[0]) == ("fbp" not in flags)
    assert Path("long.npy").read_bytes() == Path("short.npy").read_bytes()
    assert not [each for each in names(".") if each.startswith(".")]


def test_a_quiet_run_measures_nothing(monkeypatch, capsys):
    write(STACK)
    monkeypatch.setattr(forecast, "_LONG", 0)
    monkeypatch.setattr(forecast, "forecast", None)
    assert run(*f"scan.npy -o out.npy -q --method fbp {KNOWN}".split()) == 0
    assert "will take" not in capsys.readouterr().err


def test_a_disk_that_is_too_small_and_a_doubt_are_told_at_the_start():
    told = forecast.Forecast(9000, 2**31, 2**36, 2**32, ("--every 2",), Path("a.png"), ("odd",))
    assert "2.5 hours" in str(told)
    assert "has only 4G free" in str(told)
    assert "odd" in str(told)


@pytest.mark.parametrize("subsets", [None, 1])
def test_a_sample_is_scaled_up_by_its_slices_and_its_projections_by_the_views(subsets, monkeypatch):
    """A pair takes 1 ns for each visit, and the rest of a step 50 ns for each voxel."""
    whole = ConeBeam((256, 64, 64), 640, 64, rows=256, **LENGTHS)
    sample = timing._sample_of(whole, 2**24)
    assert sample.size == (128, 64, 64)
    assert sample.views == 32

    def cost(geometry):
        steps = np.sqrt(geometry.views) if subsets is None else 1
        return 1e-9 * timing.visits(geometry) + steps * 50e-9 * np.prod(geometry.size)

    class Clocked:
        def solve(self, data, callback):
            for k in range(1, 8):
                callback(type("Progress", (), {"seconds": 9 + k * cost(sample), "projections": k}))

    monkeypatch.setattr(timing.solving, "project", lambda *_: None)
    monkeypatch.setattr(timing.solving, "reconstructor", lambda *_: Clocked())
    monkeypatch.setattr(timing, "seconds_of", lambda _: 0.5e-9 * timing.visits(sample))
    pace = timing.pace_of(whole, SolverSettings(subsets=subsets), True, 2**24)
    assert pace == pytest.approx((1e-9 * timing.visits(whole), cost(whole)))
