"""Small operations along the detector, which is the last axis."""

from typing import Any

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
    return float(median(np.abs(np.diff(sinograms, 2))) / (0.6745 * np.sqrt(6)))


def blur_width(bins: int) -> float:
    """The blur that quietens noise and keeps the features that a comparison needs."""
    return max(1.0, bins / 256)


def reflect(views: np.ndarray, center: float) -> np.ndarray:
    """views[..., 2 center - k], continued with the edge values."""
    return sample(views, 2 * center - np.arange(views.shape[-1]))


def sample(views: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly along the last axis, continued with the edge values."""
    positions = np.clip(positions, 0, views.shape[-1] - 1)
    below = np.minimum(positions.astype(int), views.shape[-1] - 2)  # -1 for a lone entry
    share = positions - below
    return (1 - share) * views[..., below] + share * views[..., below + 1]


def mirrored_index(index: np.ndarray, count: int) -> np.ndarray:
    """Fold indices into range(count), by mirroring at its ends."""
    period = max(2 * count - 2, 1)
    return np.minimum(index % period, -index % period)


def running_median(values: np.ndarray, window: int, axis: int = -1) -> np.ndarray:
    """The median of an odd `window` along an axis, which is mirrored at its ends."""
    values = values.swapaxes(axis, 0)
    half, count = window // 2, len(values)
    padded = values[mirrored_index(np.arange(-half, count + half), count)]
    if values.size < 1500:  # Then fewer calls are quicker than less work.
        windows = padded[np.arange(count)[:, None] + np.arange(window)]
        return np.sort(windows, axis=1)[:, half].swapaxes(0, axis)
    taps = [padded[k : k + count] for k in range(window)]
    for _ in range(half + 1):  # Each pass of a bubble sort on whole arrays takes out the largest.
        for k in range(len(taps) - 1):
            taps[k], taps[k + 1] = np.minimum(*taps[k : k + 2]), np.maximum(*taps[k : k + 2])
        largest = taps.pop()
    return largest.swapaxes(0, axis)


def running_max(values: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` bins."""
    result = values.copy()
    for shift in range(1, min(reach, values.shape[-1] - 1) + 1):
        np.maximum(result[..., shift:], values[..., :-shift], out=result[..., shift:])
        np.maximum(result[..., :-shift], values[..., shift:], out=result[..., :-shift])
    return result


def binned(values: np.ndarray, factor: int, axis: int = -1) -> np.ndarray:
    """Means of `factor` neighbours. What is left over at the end is dropped."""
    values = values.swapaxes(axis, -1)
    count = values.shape[-1] // factor
    means = values[..., : count * factor].reshape(*values.shape[:-1], count, factor).mean(-1)
    return means.swapaxes(-1, axis)


def median(values: np.ndarray, axis: int | None = None) -> Any:
    """NumPy's, for finite values. That has five times the overhead, which a small slice feels."""
    if values.size > 2**15:
        return np.median(values, axis)
    ordered = np.sort(values, axis=axis)
    count = ordered.shape[axis or 0]
    return (ordered.take(count // 2, axis) + ordered.take((count - 1) // 2, axis)) / 2


def robust_std(values: np.ndarray) -> float:
    """The standard deviation about zero that outliers do not spoil."""
    return float(median(np.abs(values))) / 0.6745
