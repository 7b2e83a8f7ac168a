"""The figure that goes beside every image."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL.Image import Image

from ctpddr.plots import panels


def save_scan_preview(
    file: Path | BinaryIO,
    heading: str,
    *,
    result: tuple[str, np.ndarray],
    fbp: tuple[str, np.ndarray],
    pixel: tuple[float, str | None],
    sinogram: np.ndarray,
    masked: np.ndarray | None,
    angles: np.ndarray,
    residual: np.ndarray,
) -> None:
    """Draw the image beside FBP, and the sinogram beside the residual.

    `result` and `fbp` are (title, image), and `pixel` is its side and the unit, if that is known.
    """
    side, unit = pixel
    unit = unit or ("pixel" if side == 1 else "unit")
    greys, width = panels.material_window(result[1]), side * max(result[1].shape)
    plural = unit + "s" * (unit in ("pixel", "unit"))
    images = [
        panels.with_scale_bar(panels.picture(f"{title} (per {unit})", image, greys), width, plural)
        for title, image in (result, fbp)
    ]
    residual = residual if masked is None else np.where(masked, 0, residual)
    reach = panels.window(np.abs(residual))[1]
    title = "Residual: the image's projection minus the data"
    left = panels.by_angle(title, residual, angles, (-reach, reach), signed=True)
    panels.save_sheet(file, heading, [images, [_sinogram(sinogram, angles, masked), left]])


def save_phantom_figure(
    file: Path | BinaryIO,
    heading: str,
    *,
    truth: np.ndarray,
    sinogram: np.ndarray,
    angles: np.ndarray,
    fbp: tuple[str, np.ndarray],
    result: tuple[str, np.ndarray],
    pairs: np.ndarray,
    distance: np.ndarray,
    tol: float,
) -> None:
    """Draw truth, sinogram, FBP, result, error and convergence.

    `fbp` and `result` are (title, image). `distance` is the solver's estimate after `pairs`.
    """
    greys = min(0.0, float(truth.min())), float(truth.max())
    error = result[1] - truth
    reach = panels.window(np.abs(error))[1]
    first = [
        panels.picture("Truth", truth, greys),
        _sinogram(sinogram, angles),
        panels.picture(*fbp, greys),
    ]
    second = [
        panels.picture(*result, greys),
        panels.picture("Error: result minus truth", error, (-reach, reach), signed=True),
        panels.convergence("Estimated relative distance to the limit", pairs, distance, tol),
    ]
    panels.save_sheet(file, heading, [first, second])


def _sinogram(sinogram: np.ndarray, angles: np.ndarray, masked: np.ndarray | None = None) -> Image:
    title = "Sinogram, {} views x {} bins".format(*sinogram.shape)
    title += "; masked rays in red" if masked is not None and masked.any() else ""
    return panels.by_angle(title, sinogram, angles, panels.window(sinogram), masked=masked)
