"""Whole reconstructions, with every library's defaults."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ctpddr import ParallelBeam, Reconstructor
from ctpddr.phantoms import add_noise, psnr, shepp_logan
from scripts.benchmarks.pairs import astra_geometries
from scripts.benchmarks.timing import installed, race

GEOMETRY = ParallelBeam(400, 40)
Method = Callable[[np.ndarray], np.ndarray]  # (slices, views, bins) -> (slices, H, W)


def reconstructions() -> Iterator[str]:
    """Shepp-Logan, 400 x 400, 40 views, warm caches; ASTRA uses one thread and the others all"""
    astra, svmbir, mbirtorch = map(installed, ("astra", "svmbir", "mbirtorch"))
    clean, truth = shepp_logan().sinogram(GEOMETRY), shepp_logan().image(GEOMETRY)
    with tempfile.TemporaryDirectory() as cache:
        methods: dict[str, Method] = {"ctpddr": Reconstructor(GEOMETRY)}
        if svmbir:
            methods["svmbir"] = partial(_svmbir, svmbir, cache)
        if mbirtorch:
            methods["mbirtorch"] = partial(_mbirtorch, mbirtorch)
        if astra:
            methods["ASTRA SIRT, 100"] = partial(_sirt, astra)
        for noise, slices in (0.15, 1), (0.01, 1), (0.15, 16):
            z = np.stack([add_noise(clean, noise, seed) for seed in range(slices)])
            first = (noise, slices) == (0.15, 1)  # The slowest peers run only that case.
            chosen = {k: f for k, f in methods.items() if first or k in ("ctpddr", "svmbir")}
            images: dict[str, np.ndarray] = {}
            runs = {name: partial(_keep, images, name, f, z) for name, f in chosen.items()}
            seconds = race(runs, rounds=2 if slices == 1 else 1)
            yield f"{noise:.0%} noise, {slices} slice{'s' * (slices > 1)}"
            for name, time in seconds.items():
                ratio, quality = time / seconds["ctpddr"], psnr(images[name], truth)
                yield f"  {name:<17}{time / slices:6.2f} s a slice ({ratio:.1f}x)  {quality:.2f} dB"


def _keep(images: dict[str, np.ndarray], name: str, method: Method, z: np.ndarray) -> None:
    images[name] = method(z)


def _svmbir(svmbir: Any, cache: str, z: np.ndarray) -> np.ndarray:
    angles = -GEOMETRY.angles - np.pi / 2  # Its angles turn the other way, from another axis.
    return svmbir.recon(z.transpose(1, 0, 2), angles, svmbir_lib_path=cache, verbose=0)


def _mbirtorch(mbirtorch: Any, z: np.ndarray) -> np.ndarray:
    sinogram = np.ascontiguousarray(z.transpose(1, 0, 2))
    model = mbirtorch.ParallelBeamModel(sinogram.shape, np.array(GEOMETRY.angles))
    model.set_params(verbose=0)
    return np.asarray(model.recon(sinogram, print_logs=False)[0]).transpose(2, 0, 1)


def _sirt(astra: Any, z: np.ndarray) -> np.ndarray:
    scan, volume = astra_geometries(astra, GEOMETRY)
    projector = astra.create_projector("linear", scan, volume)
    data = [astra.data2d.create("-sino", scan, z[0]), astra.data2d.create("-vol", volume, 0)]
    settings = {"type": "SIRT", "ProjectorId": projector, "option": {"MinConstraint": 0}}
    settings |= {"ProjectionDataId": data[0], "ReconstructionDataId": data[1]}
    algorithm = astra.algorithm.create(settings)
    astra.algorithm.run(algorithm, 100)
    image = astra.data2d.get(data[1])
    astra.algorithm.delete(algorithm)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    return image[None]
