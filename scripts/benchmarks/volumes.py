"""Cone beams and stacks: speed beside the peers, memory, and slabs. Needs Linux."""

import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ctpddr import ConeBeam, ParallelBeam, Projector, Reconstructor
from ctpddr.geometry import SliceStack
from ctpddr.phantoms import Phantom, add_noise, psnr, shepp_logan
from scripts.benchmarks import cone_peers
from scripts.benchmarks.process import growth, peak_of
from scripts.benchmarks.timing import installed

HEAD = ConeBeam(128, 60, 192, 2.0, rows=128, source_to_axis=384, source_to_detector=768)
# The smallest scan of the three needs slabs under this cap in MB, so that any growth would show.
_GROWING_SIDE, _GROWING_DEPTH, _GROWING_VIEWS, _GROWING_CAP = 96, 96, 12, 496

_GROWTH = """
import numpy as np
from ctpddr import ConeBeam, Reconstructor, phantoms
n, views, weighted, options = {}
cone = ConeBeam(n, views, n, 2.0, rows=n, source_to_axis=3 * n, source_to_detector=6 * n)
z = phantoms.add_noise(phantoms.shepp_logan().sinogram(cone), 0.02).astype("f4")
weights = np.exp(-3 * z / z.max()) if weighted else None
restart()
Reconstructor(cone, **options).solve(z, weights=weights)
"""


def bytes_a_voxel_and_a_ray() -> Iterator[str]:
    """Measure how the peak memory of `solve` grows with a cone's voxels, and with its rays.

    The caller's data is not counted. Runs of 40 iterations have all that a longer one holds.
    """

    def peak(side: int, views: int, weighted: bool = False, **options: Any) -> int:
        """Return the peak bytes of solving a cube with this `side`, from a detector as wide."""
        return peak_of(_GROWTH.format((side, views, weighted, options)))

    kinds: dict[str, dict[str, Any]] = {
        "TV": {},
        "directional": {"prior": "directional"},
        "Chambolle-Pock": {"method": "cp"},
    }
    for name, options in kinds.items():
        peak(16, 12, max_iter=40, **options)  # Compiles the kernels.
        small, large = (peak(side, 12, max_iter=40, **options) for side in (96, 160))
        yield f"{name}: {(large - small) / (160**3 - 96**3):.0f} bytes a voxel"
    for weighted in False, True:
        few, many = (peak(96, views, weighted, max_iter=2) for views in (400, 1200))
        yield f"TV, {weighted=}: {(many - few) / (800 * 96**2):.0f} bytes a ray"


def against_peers() -> Iterator[str]:
    """Time Shepp-Logan in a cone beam, in CPU seconds: 128^3, 60 views of 128 x 192, 2% noise."""
    truth, clean = shepp_logan().image(HEAD), shepp_logan().sinogram(HEAD)
    data = add_noise(clean, 0.02)
    pairs: dict[str, Callable[[], Any]] = {
        f"{model}/{back}": partial(_pair, Projector(HEAD, model, back), truth)
        for model, back in (("strip", "strip"), ("joseph", "pixel"))
    }
    solvers: dict[str, Any] = {
        "ctpddr": Reconstructor(HEAD),
        "ctpddr, FDK": Reconstructor(HEAD, method="fbp"),
    }
    solvers["directional"] = Reconstructor(HEAD, prior="directional")
    if installed("itk"):
        pairs["RTK"] = cone_peers.rtk_pair(HEAD, truth)
        solvers["RTK, FDK"] = partial(cone_peers.rtk_fdk, HEAD)
    shadows = {name: pair()[0] for name, pair in pairs.items()}
    rounds = [[_cpu_seconds(pair)[0] for pair in pairs.values()] for _ in range(3)]
    seconds = np.median(rounds, axis=0)
    for (name, shadow), spent in zip(shadows.items(), seconds, strict=True):
        error = f"{_distance(shadow, clean):.2%} from exact"
        yield f"a pair, {name:<13}{spent:6.2f} s ({spent / seconds[0]:.1f}x), {error}"
    os.environ.setdefault("MBIRJAX_NUM_CPU_DEVICES", "1")  # With more, it stalls on few cores.
    if installed("mbirjax"):
        solvers["mbirjax"] = partial(cone_peers.mbirjax_volume, HEAD)
    small = HEAD.replace(size=8, rows=None, bins=None, center=None, center_row=None)
    # This compiles the kernels.
    Reconstructor(small, prior="directional")(shepp_logan().sinogram(small))
    ours = 0.0
    for name, solve in solvers.items():
        spent, volume = _cpu_seconds(partial(solve, data))
        ours = ours or spent
        yield f"{name:<13}{spent:7.1f} s ({spent / ours:.2f}x)  {psnr(volume, truth):.2f} dB"
    stack = SliceStack(ParallelBeam(128, 40), 32)
    data = add_noise(shepp_logan().sinogram(stack), 0.1)
    for volume in False, True:
        quality = psnr(Reconstructor(stack.plane, volume=volume)(data), shepp_logan().image(stack))
        yield f"its middle 32 slices, 40 parallel views, 10% noise, {volume=}: {quality:.2f} dB"


def slabs() -> Iterator[str]:
    """Time the command under --memory on a cone beam in slabs, and see how its needs grow."""
    depth, views, cap = _GROWING_DEPTH, _GROWING_VIEWS, _GROWING_CAP
    with tempfile.TemporaryDirectory() as folder:
        run = partial(_reconstruct, Path(folder))
        run(16, views, cap)  # Compiles the kernels.
        run(16, views, cap, "--method=fbp")
        start_up = run(16, views, cap, "--method=fbp")[1]
        divided, seconds, peak, step = run(depth, views, cap)
        yield (
            f"{depth} slices of {_GROWING_SIDE} x {_GROWING_SIDE} from {views} views, in slabs of "
            f"{step}: {seconds:.0f} s, {peak:.0f} of {cap} MB"
        )
        for name, sizes in ("views", (depth, 10 * views)), ("slices", (10 * depth, views)):
            _, longer, fuller, step = run(*sizes, cap)
            yield f"{growth(name, (seconds, peak), (longer, fuller), start_up)}; slabs of {step}"
        whole, seconds, peak, _ = run(depth, views, 2**13)
    errors = np.linalg.norm(divided - whole, axis=(1, 2))
    worst = errors.max() / np.linalg.norm(whole, axis=(1, 2)).mean()
    away = f"{_distance(divided, whole):.1e} away, in the worst slice {worst:.1e}"
    yield f"{depth} slices at once: {seconds:.0f} s, {peak:.0f} MB; the slabs are {away}"


def _reconstruct(
    folder: Path, depth: int, views: int, cap: int, *more: str
) -> tuple[np.ndarray, float, float, int]:
    """Simulate a cone beam in `folder`, and run the command with `more` flags within `cap` MB.

    The object is a pile of head phantoms, and the cone's angle is the same for every `depth`.
    Returns the volume, the seconds, the peak MB and the slices in a slab.
    """
    side = _GROWING_SIDE
    head, distance = shepp_logan(), 4 * max(depth, side)
    places = np.arange(max(1, depth // side)) * 2.0
    heights = [(c, z + at) for at in places - places.mean() for c, z in head.heights]
    distances: Any = {"source_to_axis": distance, "source_to_detector": 2 * distance}
    cone = ConeBeam((depth, side, side), views, side, 2.0, rows=depth, **distances)
    data = add_noise(Phantom(head.ellipses * len(places), tuple(heights)).sinogram(cone), 0.02)
    np.save(folder / "scan.npy", data.astype(np.float32))
    words = [str(folder / "scan.npy"), "-o", str(folder / "volume.npy"), *more]
    words += f"--cone --axes slices,views,bins --arc 360 --bin-width 2 --memory {cap}M".split()
    words += [f"--source-to-axis={distance}", f"--source-to-detector={2 * distance}"]
    words += ["--overwrite", "-q", "--device=cpu"]
    started = time.perf_counter()
    peak = peak_of(f"from ctpddr.cli import main; assert main({words}) == 0")
    seconds = time.perf_counter() - started
    record = json.loads((folder / "volume.json").read_text())
    return np.load(folder / "volume.npy"), seconds, peak / 2**20, record["slabs"]["step"]


def _pair(projector: Projector, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the projection of `volume`, and the back projection of that."""
    shadow = projector(volume)
    return shadow, projector.backproject(shadow)


def _cpu_seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    """Call `function`, and return the CPU seconds of all threads with its result."""
    started = time.process_time()
    result = function()
    return time.process_time() - started, result


def _distance(found: np.ndarray, exact: np.ndarray) -> float:
    """Return the norm of `found - exact`, relative to that of `exact`."""
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
