"""Small filters and robust statistics for sinograms, on which the estimates and repairs build.

Unless an `axis` is given, a filter works along the detector, which is the last axis.
"""

import math
from typing import Any

import numpy as np

# The median of |x| for a standard normal x, which is the normal distribution's third quartile.
NORMAL_MEDIAN_SIZE = 0.6745
# A finite difference multiplies the variance of white noise by the sum of its squared weights.
SECOND_DIFFERENCE_VARIANCE = 6  # 1, -2, 1
FOURTH_DIFFERENCE_VARIANCE = 70  # 1, -4, 6, -4, 1

# Set by hand.
_GAUSSIAN_REACH = 3  # standard deviations at which the kernel is cut off
_BLURS_ACROSS = 256  # The detector's width over that of the blur for comparing views.
# Array sizes at which another algorithm takes over. They change the speed and not the result.
_SORT_WINDOWS_BELOW = 1500
_SELECT_MEDIAN_ABOVE = 2**12
_FILTERED_AT_ONCE = 2**15  # values, so that the sorted runs stay in the cache


def smooth(values: np.ndarray, width: float) -> np.ndarray:
    """Blur along the last axis with a Gaussian whose standard deviation is `width` bins."""
    reach = int(np.ceil(_GAUSSIAN_REACH * width))
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode="reflect")
    bins = values.shape[-1]
    return sum(w * padded[..., k : k + bins] for k, w in enumerate(kernel)) / kernel.sum()


def noise_level(sinograms: np.ndarray) -> float:
    """Estimate the standard deviation of white noise from second differences along the bins."""
    if sinograms.shape[-1] < 3:
        return 0.0
    size = median(np.abs(np.diff(sinograms, 2)))
    return float(size / (NORMAL_MEDIAN_SIZE * np.sqrt(SECOND_DIFFERENCE_VARIANCE)))


def blur_width(bins: int) -> float:
    """Return the width in bins by which to `smooth` noisy views before they are compared."""
    return max(1.0, bins / _BLURS_ACROSS)


def reflect(views: np.ndarray, center: float) -> np.ndarray:
    """Mirror views about the bin `center`: bin k gets bin 2 center - k, or the nearest edge's."""
    return sample(views, 2 * center - np.arange(views.shape[-1]))


def sample(views: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly at fractional bins. Beyond the detector, return the edge values."""
    positions = np.clip(positions, 0, views.shape[-1] - 1)
    below = np.minimum(positions.astype(int), views.shape[-1] - 2)  # -1 for a lone entry
    share = positions - below
    return (1 - share) * views[..., below] + share * views[..., below + 1]


def mirrored_index(index: np.ndarray, count: int) -> np.ndarray:
    """Fold indices into range(count), by mirroring at its ends."""
    period = max(2 * count - 2, 1)
    return np.minimum(index % period, -index % period)


def running_median(values: np.ndarray, window: int, axis: int = -1) -> np.ndarray:
    """Apply a median filter with an odd `window` along an axis, which is mirrored at its ends."""
    axis, half, count = axis % values.ndim, window // 2, values.shape[axis]
    ends = np.split(mirrored_index(np.r_[-half:0, count : count + half], count), 2)
    padded = np.concatenate([values.take(ends[0], axis), values, values.take(ends[1], axis)], axis)
    if values.size < _SORT_WINDOWS_BELOW:  # Then fewer calls are quicker than less work.
        windows = padded.take(np.arange(count)[:, None] + np.arange(window), axis)
        return np.sort(windows, axis + 1).take(half, axis + 1)
    # In the flat array, neighbours along the axis lie `step` apart.
    flat, step = padded.ravel(), math.prod(padded.shape[axis + 1 :])
    result, reach = np.empty_like(flat), 2 * half * step
    for first in range(0, len(flat) - reach, _FILTERED_AT_ONCE):
        medians = _window_medians(flat[first : first + _FILTERED_AT_ONCE + reach], half, step)
        result[first : first + len(medians)] = medians
    return result.reshape(padded.shape)[(slice(None),) * axis + (slice(count),)]


def _window_medians(flat: np.ndarray, half: int, step: int) -> np.ndarray:
    """Return for each k the median of flat[k], flat[k + step], ..., flat[k + 2 half step].

    Runs of `half` and of `half` + 1 entries are sorted by insertion, for all k at once, and serve
    both halves of the windows. The median of two sorted runs then takes one pass over them.
    """
    shorter, longer = [], [flat]
    for length in range(1, half + 1):
        entry = flat[length * step :]
        shorter, longer = longer, []
        for ranked in shorter:
            longer.append(np.minimum(ranked[: len(entry)], entry))
            entry = np.maximum(ranked[: len(entry)], entry)
        longer.append(entry)
    count = len(flat) - 2 * half * step
    medians = longer[half][:count]
    for left, right in zip(longer[:half], reversed(shorter), strict=True):
        medians = np.minimum(medians, np.maximum(left[:count], right[(half + 1) * step :]))
    return medians


def running_max(values: np.ndarray, reach: int) -> np.ndarray:
    """Return for each bin the largest value within `reach` bins of it. This dilates a mask."""
    result = values.copy()
    for shift in range(1, min(reach, values.shape[-1] - 1) + 1):
        np.maximum(result[..., shift:], values[..., :-shift], out=result[..., shift:])
        np.maximum(result[..., :-shift], values[..., shift:], out=result[..., :-shift])
    return result


def binned(values: np.ndarray, factor: int, axis: int = -1) -> np.ndarray:
    """Average each `factor` neighbours along an axis, and drop what is left over at the end."""
    values = values.swapaxes(axis, -1)
    count = values.shape[-1] // factor
    groups = values[..., : count * factor].reshape(*values.shape[:-1], count, factor)
    # On short runs, `mean` spends its time on setting up each one.
    means = (
        np.einsum("...k->...", groups) / factor if values.dtype.char in "fd" else groups.mean(-1)
    )
    return means.swapaxes(-1, axis)


def median(values: np.ndarray, axis: int | None = None) -> Any:
    """Return `np.median` of finite values, by NumPy's vectorised sorting and selection."""
    if axis is None and values.size > _SELECT_MEDIAN_ABOVE:
        half = values.size // 2
        parted = np.partition(values, half, axis=None)
        return (parted[half] + parted[: values.size - half].max()) / 2
    ordered = np.sort(values, axis=axis)
    count = ordered.shape[axis or 0]
    return (ordered.take(count // 2, axis) + ordered.take((count - 1) // 2, axis)) / 2


def percentile(values: np.ndarray, percent: float) -> float:
    """Return `np.percentile` of a flat array of finite values, by one vectorised selection."""
    rank, share = divmod(percent / 100 * (len(values) - 1), 1)
    parted = np.partition(values, int(rank))[int(rank) :]
    return float(parted[0] + share * (parted[1:].min() - parted[0]) if share else parted[0])


def robust_std(values: np.ndarray) -> float:
    """Estimate the standard deviation about zero from the median size, which ignores outliers."""
    return float(median(np.abs(values))) / NORMAL_MEDIAN_SIZE
