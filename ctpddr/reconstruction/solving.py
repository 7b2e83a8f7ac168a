"""Solve NumPy arrays as the flags ask: build the `Reconstructor`, and move the data to its device.

Torch is imported only once something is solved.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

import ctpddr
from ctpddr.geometry import Geometry
from ctpddr.geometry.block import Box
from ctpddr.reconstruction import devices
from ctpddr.reconstruction.settings import ProjectorOptions, SolverSettings

Watcher = Callable[[float], None]
"""Is told from time to time what share of some work, from 0 to 1, is done."""


def reconstructor(geometry: Geometry, options: SolverSettings) -> Any:
    """Return the Reconstructor for these options. Equal slices share one, and so its set-up."""
    options = replace(options, device=devices.choose(options.device).device)
    build = _shared if geometry.plane.centred else _build  # No two blocks are alike.
    if geometry.ndim == 2:
        return build(geometry, replace(options, volume=False))
    if geometry.separable:
        return build(geometry.plane, replace(options, volume=True))
    return _build(geometry, options)  # No two slabs of a cone are alike.


def _build(geometry: Geometry, options: SolverSettings) -> Any:
    """Make a new Reconstructor on the options' device, with the projector that they choose."""
    keywords = asdict(options)
    backend, model, back_model, device = (keywords.pop(f.name) for f in fields(ProjectorOptions))
    devices.check(device)
    operator: Any = geometry
    if backend != "native" or model or back_model:
        from ctpddr.adapters import make_projector

        operator = make_projector(backend, geometry, model, back_model, device)
    return ctpddr.Reconstructor(operator, **keywords).to(device)


_shared = lru_cache(maxsize=8)(_build)


def on_device(array: np.ndarray | None, device: str) -> Any:
    """Return the array as a tensor on this --device. For the CPU, and for None, return it as is."""
    if array is None or (device := devices.choose(device).device) == "cpu":
        return array
    import torch

    return torch.tensor(array, device=device)


def to_numpy(array: Any) -> np.ndarray:
    """Return a NumPy array with the values of an array, or of a tensor on any device."""
    return array if isinstance(array, np.ndarray) else array.detach().cpu().numpy()


def solve(
    geometry: Geometry,
    options: SolverSettings,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
    watch: Watcher | None = None,
    init: np.ndarray | None = None,
    kept: Box | None = None,
) -> Any:
    """Return the `Result`, telling `watch` along the way what share of the solve is done.

    The stopping test has its focus on the box `kept` of each image, if one is given.
    """
    callback = watch and (lambda progress: watch(share_done(progress, options)))
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    return reconstructor(geometry, options)._solve(data, weights, None, init, callback, kept=kept)


def traits(
    geometry: Geometry, options: SolverSettings, sinogram: np.ndarray, weights: np.ndarray | None
) -> tuple[float, ...]:
    """Return the numbers by which the prior adapts to this data, as `Prior.traits` gives them."""
    from ctpddr.reconstruction.stages import Stages

    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    problem = reconstructor(geometry, options)._problem(data, weights)[0]
    return problem.prior.traits(Stages(problem).context)


def project(geometry: Geometry, options: SolverSettings, images: np.ndarray) -> np.ndarray:
    """Return the forward projection of the images, by the projector that the options choose."""
    return to_numpy(reconstructor(geometry, options).projector(on_device(images, options.device)))


def comparison_window(options: SolverSettings) -> str:
    """Return the window of an FBP image to compare with: --filter, or Hann for a bare ramp."""
    return "hann" if options.filter == "ramp" else options.filter


def windowed_fbp(
    geometry: Geometry, options: SolverSettings, sinogram: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, str]:
    """Return an FBP image to compare with, and the name of its `comparison_window`."""
    window = comparison_window(options)
    model = reconstructor(geometry, replace(options, method="fbp", steps="auto", filter=window))
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    return to_numpy(model(data, weights)), window


def diagnose(
    geometry: Geometry,
    options: SolverSettings,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
) -> dict[str, Any]:
    """Return the fields of the `Diagnosis` of one problem, and its text under "report"."""
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    diagnosis = reconstructor(geometry, options).diagnose(data, weights=weights)
    return asdict(diagnosis) | {"report": str(diagnosis)}


def share_done(progress: Any, options: SolverSettings) -> float:
    """Estimate how far a solve has come, from 0 to 1, if its distance falls geometrically."""
    share = progress.iteration / options.max_iter if options.max_iter else 0.0
    if 0 < options.tol < 1 and 0 < progress.distance < 1:
        share = max(share, math.log(progress.distance) / math.log(options.tol))
    return min(share, 1.0)


def watch_part(watch: Watcher | None, start: float, share: float) -> Watcher | None:
    """Return a watcher for a part of the work that begins at `start`, and is this `share` of it."""
    return watch and (lambda done: watch(start + done * share))
