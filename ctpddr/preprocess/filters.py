"""Small operations along the detector, which is the last axis."""

import numpy as np


def smooth(values: np.ndarray, width: float) -> np.ndarray:
    """Blur along the last axis with a Gaussian of `width` bins."""
    reach = int(np.ceil(3 * width))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode="reflect")
    bins = values.shape[-1]
    return sum(w * padded[..., k : k + bins] for k, w in enumerate(kernel)) / kernel.sum()


def noise_level(sinograms: np.ndarray) -> float:
    """The standard deviation of white noise, from the median second difference along bins."""
    if sinograms.shape[-1] < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(sinograms, 2))) / (0.6745 * np.sqrt(6)))


def blur_width(bins: int) -> float:
    """The blur that quietens noise and keeps the features that a comparison needs."""
    return max(1.0, bins / 256)


def reflect(views: np.ndarray, center: float) -> np.ndarray:
    """views[..., 2 center - k], continued with the edge values."""
    return sample(views, 2 * center - np.arange(views.shape[-1]))


def sample(views: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly along the last axis, continued with the edge values."""
    positions = np.clip(positions, 0, views.shape[-1] - 1)
    below = np.minimum(positions.astype(int), views.shape[-1] - 2)
    share = positions - below
    return (1 - share) * views[..., below] + share * views[..., below + 1]
