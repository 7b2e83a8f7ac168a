"""From options to a Reconstructor, and arrays to and from its device."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from functools import lru_cache
from typing import Any

import numpy as np

import ctpddr
from ctpddr.errors import BackendError, ConvergenceWarning
from ctpddr.geometry import Geometry
from ctpddr.pipeline.settings import ProjectorOptions, SolverSettings

Watcher = Callable[[float], None]


def reconstructor(geometry: Geometry, options: SolverSettings) -> Any:
    """The Reconstructor for these options. Equal slices share one, and so its set-up."""
    if geometry.ndim == 2:
        return _shared(geometry, replace(options, volume=False))
    if geometry.separable:
        return _shared(geometry.plane, replace(options, volume=True))
    return _build(geometry, options)  # No two slabs of a cone are alike.


def _build(geometry: Geometry, options: SolverSettings) -> Any:
    keywords = asdict(options)
    backend, model, back_model, device = (keywords.pop(f.name) for f in fields(ProjectorOptions))
    check_device(device)
    operator: Any = geometry
    if backend != "native" or model or back_model:
        from ctpddr.adapters import make_projector

        operator = make_projector(backend, geometry, model, back_model, device)
    return ctpddr.Reconstructor(operator, **keywords).to(device)


_shared = lru_cache(maxsize=8)(_build)


def on_device(array: np.ndarray | None, device: str) -> Any:
    """`array` as the solver should get it."""
    if array is None or device == "cpu":
        return array
    import torch

    return torch.tensor(array, device=device)


def to_numpy(array: Any) -> np.ndarray:
    """The inverse of `on_device`."""
    return array if isinstance(array, np.ndarray) else array.detach().cpu().numpy()


def solve(
    geometry: Geometry,
    options: SolverSettings,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
    watch: Watcher | None = None,
    init: np.ndarray | None = None,
) -> Any:
    """Return the `Result`, telling `watch` along the way what share of the solve is done."""

    callback = watch and (lambda progress: watch(share_done(progress, options)))
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    return reconstructor(geometry, options).solve(
        data, weights=weights, init=init, callback=callback
    )


def traits(
    geometry: Geometry, options: SolverSettings, sinogram: np.ndarray, weights: np.ndarray | None
) -> tuple[float, ...]:
    """The `Prior.traits` of one problem."""
    from ctpddr.reconstruction.stages import Stages

    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    problem = reconstructor(geometry, options)._problem(data, weights)[0]
    return problem.prior.traits(Stages(problem).context)


def project(geometry: Geometry, options: SolverSettings, images: np.ndarray) -> np.ndarray:
    """R x, with the projector that solves for these options."""
    return to_numpy(reconstructor(geometry, options).projector(on_device(images, options.device)))


def windowed_fbp(geometry: Geometry, options: SolverSettings, data: Any) -> tuple[np.ndarray, str]:
    """The image to compare with, from a `Chunk`, and the name of its window."""
    window = "hann" if options.filter == "ramp" else options.filter
    model = reconstructor(geometry, replace(options, method="fbp", steps="auto", filter=window))
    return to_numpy(model(*(on_device(array, options.device) for array in data[:2]))), window


def diagnose(
    geometry: Geometry,
    options: SolverSettings,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
) -> dict[str, Any]:
    """The fields of the `Diagnosis` of one problem, and its text under "report"."""
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    diagnosis = reconstructor(geometry, options).diagnose(data, weights=weights)
    return asdict(diagnosis) | {"report": str(diagnosis)}


def mute_max_iter() -> None:
    """Drop the warning about `max_iter`, since records and summaries give each slice's verdict."""
    warnings.filterwarnings("ignore", ".* reached max_iter", ConvergenceWarning)


def share_done(progress: Any, options: SolverSettings) -> float:
    """How far a solve has come, from 0 to 1, if its distance falls geometrically."""
    share = progress.iteration / options.max_iter if options.max_iter else 0.0
    if 0 < options.tol < 1 and 0 < progress.distance < 1:
        share = max(share, math.log(progress.distance) / math.log(options.tol))
    return min(share, 1.0)


def check_device(device: str) -> None:
    """Raise BackendError unless torch can use it."""
    import torch

    try:
        torch.empty(1, device=device)
    except (AssertionError, RuntimeError, ImportError):
        raise BackendError(
            f"torch {torch.__version__} cannot use the device {device} on this machine; install "
            "a build for it (https://pytorch.org/get-started), or pass --device cpu"
        ) from None
