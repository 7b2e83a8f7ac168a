"""The figure that goes beside every image."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL.Image import Image

from ctpddr.plots import panels


def save_scan_preview(
    file: Path | BinaryIO, heading: str, sinogram: np.ndarray, image: np.ndarray
) -> None:
    """Draw a sinogram (views, bins) beside its image (H, W)."""
    result = panels.picture("Image, {} x {}".format(*image.shape), image, panels.window(image))
    panels.save_sheet(file, heading, [[_sinogram(sinogram), result]])


def save_phantom_figure(
    file: Path | BinaryIO,
    heading: str,
    *,
    truth: np.ndarray,
    sinogram: np.ndarray,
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
        _sinogram(sinogram),
        panels.picture(*fbp, greys),
    ]
    second = [
        panels.picture(*result, greys),
        panels.picture("Error: result minus truth", error, (-reach, reach), signed=True),
        panels.convergence("Estimated relative distance to the limit", pairs, distance, tol),
    ]
    panels.save_sheet(file, heading, [first, second])


def _sinogram(sinogram: np.ndarray) -> Image:
    title = "Sinogram, {} views x {} bins".format(*sinogram.shape)
    return panels.picture(title, sinogram, panels.window(sinogram), stretch=True)
