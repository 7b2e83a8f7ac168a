"""From options to a Reconstructor, and arrays to and from its device."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import ctpddr
from ctpddr.errors import BackendError, ConvergenceWarning
from ctpddr.geometry import Geometry
from ctpddr.pipeline.settings import ProjectorOptions, SolverSettings

Watcher = Callable[[float], None]

_BYTES_A_PIXEL, _BYTES_A_RAY = 400, 200
_MOST_ON_CPU, _MOST_ON_GPU = 8, 64
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@lru_cache(maxsize=8)
def reconstructor(geometry: Geometry, options: SolverSettings) -> Any:
    """The Reconstructor for these options. Equal geometries share one, and so its set-up."""
    keywords = asdict(options)
    backend, model, back_model, device = (keywords.pop(f.name) for f in fields(ProjectorOptions))
    _check_device(device)
    operator: Any = geometry
    if backend != "native" or model or back_model:
        from ctpddr.adapters import make_projector

        operator = make_projector(backend, geometry, model, back_model, device)
    return ctpddr.Reconstructor(operator, **keywords).to(device)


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
) -> Any:
    """Return the `Result`, telling `watch` along the way what share of the solve is done."""

    callback = watch and (lambda progress: watch(share_done(progress, options)))
    data, weights = (on_device(array, options.device) for array in (sinogram, weights))
    return reconstructor(geometry, options).solve(data, weights=weights, callback=callback)


def project(geometry: Geometry, options: SolverSettings, images: np.ndarray) -> np.ndarray:
    """R x, with the projector that solves for these options."""
    return to_numpy(reconstructor(geometry, options).projector(on_device(images, options.device)))


def diagnose(
    geometry: Geometry,
    options: SolverSettings,
    sinogram: np.ndarray,
    weights: np.ndarray | None = None,
) -> dict[str, Any]:
    """The fields of the `Diagnosis` of one slice, and its text under "report"."""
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


def chunk_size(geometry: Geometry, device: str, sharers: int) -> int:
    """How many slices to solve at once, when `sharers` tasks share the machine.

    It rests on the memory that is installed, not on what is free, so that it is the same in
    every run.
    """
    memory, most = _installed_memory(), _MOST_ON_CPU if device == "cpu" else _MOST_ON_GPU
    if device.startswith("cuda"):
        import torch

        _check_device(device)
        memory = min(memory, torch.cuda.get_device_properties(device).total_memory)
    pixels, rays = math.prod(geometry.size), math.prod(geometry.sinogram_shape)
    a_slice = _BYTES_A_PIXEL * pixels + _BYTES_A_RAY * rays
    return max(1, min(most, memory // (2 * sharers * a_slice)))


def _installed_memory() -> int:
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=8 * 2**30)


def _check_device(device: str) -> None:
    import torch

    try:
        torch.empty(1, device=device)
    except (AssertionError, RuntimeError, ImportError):
        raise BackendError(
            f"torch {torch.__version__} cannot use the device {device} on this machine; install "
            "a build for it (https://pytorch.org/get-started), or pass --device cpu"
        ) from None
