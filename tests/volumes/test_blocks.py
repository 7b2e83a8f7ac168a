"""Regions, and slices that are too wide for memory, against the whole solve."""

import errno
import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ctpddr import ConeBeam, FanBeam, InputError, ParallelBeam, reconstruct
from ctpddr.geometry import SliceStack
from ctpddr.geometry.block import Window
from ctpddr.phantoms import Phantom, add_noise, random_ellipses
from ctpddr.reconstruction import solving, spectrum
from ctpddr.scans.scan import Chunk
from ctpddr.settings import Settings
from ctpddr.volumes import blocks, choice, memory, schwarz, tiling
from ctpddr.volumes.coarse import Coarsening
from ctpddr.volumes.slabs import Slabs
from ctpddr.volumes.spill import SpilledRows
from tests.pipeline.support import names, read_record, run, write_scan
from tests.pipeline.test_zarr import files_in
from tests.support import distance

LENGTHS = {"source_to_axis": 130.0, "source_to_detector": 260.0, "bin_width": 2.0}
CONE = ConeBeam((20, 32, 32), 60, 32, rows=20, **LENGTHS)
KNOWN = {"axes": "slices,views,bins", "data_kind": "minus-log", "center": 15.5, "repair": False}


def tall(geometry):
    solids = random_ellipses(3)
    heights = [(2.6, 0.5), *solids.heights[1:]]
    return add_noise(Phantom(solids.ellipses, tuple(heights)).sinogram(geometry), 0.03)


@pytest.fixture
def in_blocks(monkeypatch):
    """Call it to make every later run take blocks of this side and depth, whatever its memory."""

    def force(side=16, depth=10):
        def chosen(slabs, *_):
            step = min(depth, len(slabs.wanted))
            return replace(slabs, step=step, margin=6), tiling.Tiling(side, 6, 2)

        monkeypatch.setattr(blocks, "best_tiling", chosen)
        monkeypatch.setattr(choice, "cuts_out_region", lambda division: True)

    return force


@pytest.mark.parametrize(
    ("geometry", "flags"),
    [
        (CONE, {"cone": True, **LENGTHS}),
        (CONE.replace(angles=24), {"cone": True, "poisson": True, **LENGTHS}),
        (SliceStack(ParallelBeam(32, 40), 12), {"volume": True, "pad": True}),
        (SliceStack(FanBeam(32, 60, 32, **LENGTHS), 3), LENGTHS),
    ],
    ids=["cone", "few weighted views", "padded stack", "separate slices"],
)
@pytest.mark.slow
def test_blocks_give_the_whole_solve_with_no_seam(geometry, flags, in_blocks):
    data, flags = tall(geometry) / 20, {"angles": geometry.angles, "strict": True, **KNOWN, **flags}
    data[2, 5, 7] = np.nan
    whole = reconstruct(data, **flags)
    in_blocks(side=24 if "pad" in flags else 16)
    parts = reconstruct(data, **flags)
    assert "blocks" in parts.record.keys() - whole.record.keys()
    assert parts.record["tv"] == pytest.approx(whole.record["tv"], rel=1e-3)
    assert parts.record["masked_rays"] == 1
    assert distance(parts.image, whole.image) < 1e-2
    for axis in 1, 2:  # No row or column of the error has a step to speak of.
        jumps, edges = (
            np.linalg.norm(np.diff(x, axis=axis), axis=(0, 3 - axis))
            for x in (parts.image - whole.image, whole.image)
        )
        assert jumps.max() < 0.05 * edges.max()


@pytest.mark.parametrize("region", ["4:14,17:29", "-9:,:8"])
def test_a_region_by_itself_is_that_part_of_the_whole(region, in_blocks, monkeypatch):
    cone = CONE.replace(angles=90)
    data, flags = (
        tall(cone),
        {"angles": cone.angles, "cone": True, "slices": "8:14", **KNOWN, **LENGTHS},
    )
    rows, columns = (
        slice(*(int(x) if x else None for x in r.split(":"))) for r in region.split(",")
    )
    whole = reconstruct(data, **flags).image
    cropped = reconstruct(data, region=region, **flags)
    np.testing.assert_array_equal(cropped.image, whole[:, rows, columns])
    in_blocks()
    monkeypatch.setattr(blocks, "cuts_out_region", lambda division: True)
    sizes, solve = [], solving.solve
    monkeypatch.setattr(solving, "solve", lambda g, *a: sizes.append(g.size) or solve(g, *a))
    alone = reconstruct(data, region=(rows, columns), **flags)
    assert max(size[-1] for size in sizes) <= 24
    assert np.abs(alone.image - cropped.image).max() < 0.03 * whole.max()
    assert alone.record["region"] == [list(part.indices(32)[:2]) for part in (rows, columns)]
    assert alone.record["warnings"] == []


def test_regions_do_not_replace_each_other_and_an_empty_one_is_refused(capsys):
    write_scan("a.npy", 2)
    for region in "0:8,0:8", "8:16,0:8", "0:8,0:8":
        assert run("a.npy", "--method", "fbp", "--region", region) == 0
    assert [name for name in names(".") if name.endswith("npy")] == [
        "a.npy",
        "a_recon.npy",
        "a_recon_region_8-16_0-8.npy",
    ]
    assert run("a.npy", "--method", "fbp", "--region", "8:16,0:8", "-o", "a_recon.npy") == 1
    assert "holds the region 0:8,0:8" in capsys.readouterr().err
    with pytest.raises(InputError, match="within 0:24,0:24"):
        reconstruct("a.npy", region="30:40,0:8")
    assert run("a.npy", "--region", "0:8") == 2


def save(geometry=CONE):
    np.savez("scan.npz", sinogram=tall(geometry), angles=geometry.angles, **LENGTHS)
    return ["scan.npz", "--cone", "--center", "15.5", "--tol", "0.02", "--slices", "6:14"]


def test_a_full_disk_loses_no_finished_block_and_resuming_gives_the_same_bytes(
    in_blocks, monkeypatch, capsys
):
    command, solves, solve = save(), [], schwarz.BlockSweeps._solve
    in_blocks()
    monkeypatch.setattr(
        schwarz.BlockSweeps, "_solve", lambda *a: solves.append(a[1:3]) or solve(*a)
    )
    assert run(*command, "-o", "clean.npy") == 0
    everything, savez = solves[:], np.savez

    def filling(*arguments, **arrays):
        if len(solves) > 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        savez(*arguments, **arrays)

    solves.clear()
    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        assert run(*command, "-o", "out.npy") == 1
    assert "finished work is kept" in capsys.readouterr().err
    solves.clear()
    assert run(*command, "-o", "out.npy") == 0
    assert solves == everything[5:]
    assert Path("out.npy").read_bytes() == Path("clean.npy").read_bytes()
    assert not list(Path().glob(".*partial"))


IN_BLOCKS = """
import os, signal, sys
from dataclasses import replace
from ctpddr.cli import main
from ctpddr.volumes import blocks, choice, schwarz, tiling

blocks.best_tiling = lambda slabs, *_: (replace(slabs, step=4, margin=6), tiling.Tiling(16, 6, 2))
choice.cuts_out_region = lambda division: True
solve, left = schwarz.BlockSweeps._solve, iter(range(int(sys.argv[1]), -1, -1))
schwarz.BlockSweeps._solve = lambda *a: solve(*a) if next(left) else os.kill(os.getpid(), 9)
sys.exit(main(sys.argv[2:]))
"""


def launch_in_blocks(solves, *command):
    """Run the command in blocks, in a process that is killed after so many solves."""
    words = [sys.executable, "-c", IN_BLOCKS, str(solves), *command]
    return subprocess.run(words, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_a_killed_run_is_finished_by_two_workers_with_the_same_bytes():
    command = save()
    assert launch_in_blocks(1000, *command, "-o", "clean.npy").returncode == 0
    assert launch_in_blocks(6, *command, "-o", "out.npy").returncode == -signal.SIGKILL
    assert len(list(Path().glob(".out.*/*/*_*.npz"))) == 6
    assert run(*command, "-o", "out.npy", "--workers", 2) == 0
    assert read_record("out.json")["blocks"]["side"] == 16
    assert Path("out.npy").read_bytes() == Path("clean.npy").read_bytes()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_blocks_that_are_killed_twice_resume_to_the_same_zarr_files():
    command = save()
    assert launch_in_blocks(1000, *command, "-o", "clean/out.zarr").returncode == 0
    for solves in 3, 8:
        killed = launch_in_blocks(solves, *command, "-o", "cut/out.zarr")
        assert killed.returncode == -signal.SIGKILL
    assert list(Path("cut").glob(".out.*/*/*_*.npz"))
    assert not Path("cut/out.zarr").exists()
    assert run(*command, "-o", "cut/out.zarr") == 0
    assert read_record("cut/out.json")["blocks"]["side"] == 16
    assert files_in("cut/out.zarr") == files_in("clean/out.zarr") != {}
    assert names("cut") == names("clean")


def test_sweeps_that_do_not_settle_warn(in_blocks, monkeypatch):
    in_blocks()
    monkeypatch.setattr(schwarz, "_MOST_SWEEPS", 1)
    assert run(*save(), "-o", "a.npy", "--strict") == 1
    assert "blocks_not_converged" in [each["code"] for each in read_record("a.json")["findings"]]


@pytest.mark.parametrize(
    "grid",
    [
        ConeBeam(
            (2000,) * 3, 3142, 2000, 4, rows=2000, source_to_axis=4e3, source_to_detector=16e3
        ),
        ParallelBeam(4096, 3600),
    ],
    ids=["laboratory cone", "synchrotron stack"],
)
@pytest.mark.slow
def test_a_full_size_scan_is_cut_into_blocks_that_fit_into_4_gb(grid, monkeypatch):
    monkeypatch.setattr("torch.version.cuda", None)
    monkeypatch.setattr(memory, "_USUAL_HEAP", 2**60)
    settings, area = Settings(memory=4 * 2**30), (range(grid.size[-1]),) * 2
    budget, slabs = memory.budget(settings, 1), Slabs.on(grid, range(2000))
    with pytest.raises(InputError, match="thinnest slab"):
        slabs.within(budget, settings)
    slabs, chosen = tiling.best_tiling(slabs, area, budget, settings)
    assert budget.fits(tiling.need_of(slabs, chosen, area, settings))
    tiles = chosen.tiles(slabs.around(range(slabs.step)), area, slabs.geometry.size)
    covered = np.zeros(grid.size[-2:], "u1")
    for tile in tiles:
        covered[np.ix_(*tile.core[1:])] += 1
    assert (covered == 1).all()
    assert np.prod([len(part) for part in tiles[0].solved]) < 3 * slabs.step * chosen.side**2


def test_spilled_rows_give_back_any_window():
    random = np.random.default_rng(0)
    data, weights = random.random((2, 9, 5, 12), "f4")
    weights[:4] = 1
    rows = SpilledRows((5, 12), None)
    for index in random.permutation(9):
        rows.add(index, Chunk(data[index], weights[index], 0, None))
    window = Window(np.array([0, 8, 3, 3, 5]), 4, np.array([1, 6, 0, 2, 4]), 3)
    for found, expected in zip(rows.cut(window), (data, weights), strict=True):
        np.testing.assert_array_equal(found, window.cut(expected))
    assert rows.cut(replace(window, first_rows=np.zeros(5, int)))[1] is None
    rows.close()


@pytest.mark.parametrize("factor", [2, 3, 5])
def test_a_coarse_ramp_is_refined_exactly_and_blanked_voxels_stay_within_their_box(factor):
    coarsening = Coarsening(CONE, factor)
    grid, whole = coarsening.grid, tuple(map(range, CONE.size))

    def ramp(geometry):
        places = (np.indices(geometry.size).T - (np.array(geometry.size) - 1) / 2) @ [1, 2, 3]
        return (places.T * geometry.pixel_size).astype("f4")

    inner = np.s_[3:-3, 3:-3, 3:-3]
    np.testing.assert_allclose(
        coarsening.refined(ramp(grid), whole)[inner], ramp(CONE)[inner], atol=1e-4
    )
    marked = np.zeros(grid.size, "f4")
    marked[coarsening.within((range(20), range(3, 25), range(10, 32)))] = 1
    spread = coarsening.refined(marked, whole)
    assert spread[:, 3:25, 10:].sum() == pytest.approx(spread.sum(), rel=1e-5)
    assert spread[0, 14, -1] == 1


def test_a_large_plane_has_the_curvature_of_a_full_probe(monkeypatch):
    cone = CONE.replace(size=(4, 96, 96), bins=96, angles=150, center=50.2)
    exact = spectrum.volume_curvature(cone, "cpu")
    monkeypatch.setattr(spectrum, "_MOST_RAYS_PROBED", 0)
    monkeypatch.setattr(spectrum, "_PROBED_BINS", 48)
    assert spectrum.volume_curvature(cone, "cpu") == pytest.approx(exact, rel=0.02)
