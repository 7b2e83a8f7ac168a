"""Volumes that do not fit into memory."""

import re
from pathlib import Path

import numpy as np
import pytest

from ctpddr import ConeBeam, ParallelBeam, Reconstructor
from ctpddr.geometry import SliceStack
from ctpddr.io.stack import Stack
from ctpddr.phantoms import Phantom, add_noise, random_ellipses
from ctpddr.pipeline import tasks
from ctpddr.volumes import memory
from ctpddr.volumes.volume import OneVolume
from tests.pipeline.support import STACK, read_record, run
from tests.support import distance

DISTANCES = {"source_to_axis": 130.0, "source_to_detector": 260.0}
CONE = ConeBeam((64, 24, 24), 20, 24, 2.0, rows=64, **DISTANCES)
FLAGS = ["scan.npz", *STACK, "--data-kind", "minus-log", "--center", 11.5]
TIGHT = ["--memory", "2.55M"]


@pytest.fixture(autouse=True)
def _nothing_for_the_program(monkeypatch):
    """So that small volumes need slabs."""
    monkeypatch.setattr(memory, "_PROGRAM", 0)
    monkeypatch.setattr(memory, "_USUAL_HEAP", 2**60)
    monkeypatch.setattr("torch.version.cuda", None)


def save(geometry):
    """A tall object, which leaves the field at one end."""
    solids = random_ellipses(3)
    heights = [(2.6, 0.5), *((2 * c, 4 * z) for c, z in solids.heights[1:])]
    data = add_noise(Phantom(solids.ellipses, tuple(heights)).sinogram(geometry), 0.03)
    lengths = {} if geometry.separable else {"bin_width": 2.0, **DISTANCES}
    np.savez("scan.npz", sinogram=data, angles=geometry.angles, **lengths)
    return data


@pytest.mark.parametrize(
    ("geometry", "flags"),
    [
        (CONE, ["--cone"]),
        (CONE, ["--cone", "--method", "fbp", "--memory", "0.49M"]),
        (SliceStack(ParallelBeam(24, 20), 64), ["--volume"]),
        (CONE, ["--cone", "--prior", "directional", "--memory", "5M"]),
    ],
    ids=["cone", "fdk", "stack", "directional"],
)
@pytest.mark.slow
def test_slabs_give_the_whole_solve_with_no_seam(geometry, flags):
    save(geometry)
    assert run(*FLAGS, *flags, "--memory", "1G", "-o", "whole.npy", "--strict") == 0
    assert run(*FLAGS, *TIGHT, *flags, "-o", "slabs.npy", "--strict") == 0
    whole, slabs = np.load("whole.npy"), np.load("slabs.npy")
    one, many = read_record("whole.json"), read_record("slabs.json")
    assert one["slabs"]["step"] == 64 > 3 * many["slabs"]["step"]
    assert many["tv"] == one["tv"] == one["tv"][:1] * 64
    assert many["misfit"] == pytest.approx(one["misfit"], rel=0.1)
    assert distance(slabs, whole) < 1e-2
    jumps = np.linalg.norm(np.diff(slabs - whole, axis=0), axis=(1, 2))
    assert jumps.max() < 0.15 * np.linalg.norm(np.diff(whole, axis=0), axis=(1, 2)).mean()


def test_a_coupled_stack_is_the_python_one_and_a_plain_one_mentions_it(capsys):
    data = save(SliceStack(ParallelBeam(24, 20), 12))
    assert run(*FLAGS, "--no-repair", "--volume", "--slices", "2:", "-o", "out.npy") == 0
    assert "--volume" not in capsys.readouterr().out
    assert (
        distance(np.load("out.npy"), Reconstructor(ParallelBeam(24, 20), volume=True)(data[2:]))
        < 2e-3
    )
    assert run(*FLAGS, "-o", "plain.npy") == 0
    assert "--volume" in capsys.readouterr().out


def test_a_slab_reads_only_its_rows(monkeypatch):
    save(CONE)
    read, solve, rows = Stack.read, OneVolume.solve, {}

    def spy(division, chunk, watch):
        def reading(self, slices, *views):
            rows.setdefault(chunk, set()).update(range(64)[slices])
            return read(self, slices, *views)

        with monkeypatch.context() as patch:
            patch.setattr(Stack, "read", reading)
            return solve(division, chunk, watch)

    monkeypatch.setattr(OneVolume, "solve", spy)
    assert run(*FLAGS, "--cone", *TIGHT, "--slices", "36:44", "--tol", 0.01, "-o", "part.npy") == 0
    assert np.load("part.npy").shape == (8, 24, 24)
    assert rows
    assert all(set(chunk) < seen and len(seen) < 36 for chunk, seen in rows.items())


@pytest.mark.parametrize("later", ["1G", "1.95M"], ids=["more memory", "less"])
def test_an_interrupted_run_resumes_to_the_same_volume(later, monkeypatch, solved):
    save(CONE)
    command, store = [*FLAGS, "--cone", "--tol", 0.01], tasks.store_chunk
    assert run(*command, *TIGHT, "-o", "clean.npy") == 0
    everything = solved[:]

    def failing(plan, chunk, watch):
        if chunk.start >= everything[2][1]:
            raise KeyboardInterrupt
        store(plan, chunk, watch)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "store_chunk", failing)
        assert run(*command, *TIGHT, "-o", "out.npy") == 130
    solved.clear()
    assert run(*command, "--memory", later, "-o", "out.npy") == 0
    assert solved[0][1] == everything[2][1]
    assert (solved == everything[2:]) == (later == "1G")
    assert distance(np.load("out.npy"), np.load("clean.npy")) < (1e-6 if later == "1G" else 2e-2)


@pytest.mark.parametrize("flags", [["--cone"], []], ids=["volume", "slices"])
def test_what_cannot_fit_is_refused_with_a_size_that_does(flags, capsys):
    save(CONE.replace(rows=12, center_row=None))
    assert run(*FLAGS, *flags, "--memory", "100K") == 1
    message = capsys.readouterr().err
    assert "--binning 2" in message
    assert not Path("scan_recon.npy").exists()
    assert run(*FLAGS, *flags, "--memory", re.search(r"give --memory (\S+)", message)[1]) == 0


@pytest.mark.parametrize("kind", ["--cone", "--volume"])
def test_a_phantom_in_slabs_and_at_once(kind):
    command = ["--phantom", "shepp", kind, "--size", 28, "--angles", 16, "--noise", 0.03]
    assert run(*command, "-o", "whole.npy", "--strict") == 0
    assert run(*command, "-o", "slabs.npy", "--memory", "2.4M") == 0
    one, many = read_record("whole.json"), read_record("slabs.json")
    assert many["slabs"]["step"] < 28
    assert many["psnr"] == pytest.approx(one["psnr"], abs=0.1)
    assert one["psnr"] > one["fbp_psnr"] + 2
