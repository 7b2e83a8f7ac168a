"""Data at other angles or bins than those measured, and a fan sorted into parallel rays."""

import numpy as np

from ctpddr.preprocess.filters import sample

_TURN = 2 * np.pi


def in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort around the circle, from the far side of the widest gap, and drop repeats."""
    wrapped, order = np.unique(np.round(angles % _TURN, 7), return_index=True)
    start = int(np.argmax(np.diff(wrapped, append=wrapped[0] + _TURN))) + 1
    return np.roll(order, -start), np.concatenate([wrapped[start:] - _TURN, wrapped[:start]])


def positions(angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The fractional view at each wanted angle, where len(angles) is view 0 again; or NaN."""
    closed = np.append(angles, angles[0] + _TURN)
    steps = np.diff(closed)
    wanted = (wanted - angles[0] + 1e-9) % _TURN + angles[0]
    at = np.interp(wanted, closed, np.arange(len(closed)))
    below = np.minimum(at.astype(int), len(angles) - 1)
    usual = min(4 * np.mean(steps[:-1]), 1.0)
    return np.where((steps[below] <= usual) | (at - below < 1e-4), at, np.nan)


def between_views(sinograms: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate at fractional views, given for each new view, or each new view and bin."""
    below, share = at.astype(int), at % 1
    views, bins = sinograms.shape[1], np.arange(sinograms.shape[2])
    before, after = sinograms[:, below % views, bins], sinograms[:, (below + 1) % views, bins]
    return (1 - share) * before + share * after


def rebinned(
    sinograms: np.ndarray, angles: np.ndarray, center: float, focal_length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Parallel views: the fan's ray at angle g in view t belongs to the view t - g."""
    bins = np.arange(sinograms.shape[-1])
    fan = np.arctan((bins - center) / focal_length)
    at = positions(angles, angles[:, None] + fan)
    whole = np.isfinite(at).all(axis=1)
    parallel = between_views(sinograms, at[whole])
    even = np.interp(bins - center, focal_length * np.sin(fan), bins)
    return sample(parallel, even), angles[whole]


def shifted(
    sinograms: np.ndarray, weights: np.ndarray | None, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Move each slice to higher bins, by Lanczos interpolation. Rays from outside get weight 0."""
    bins, taps = np.arange(sinograms.shape[-1]), np.arange(-2, 4)
    weights = np.ones_like(sinograms) if weights is None else weights.copy()
    result = np.empty_like(sinograms)
    for k, shift in enumerate(shifts):
        whole, rest = divmod(-shift, 1)
        kernel = np.sinc(taps - rest) * np.sinc((taps - rest) / 3)
        sources = (bins[:, None] + int(whole) + taps).clip(0, bins[-1])
        result[k] = sinograms[k][:, sources] @ (kernel / kernel.sum())
        nearest = bins - round(shift)
        weights[k] = weights[k][:, nearest.clip(0, bins[-1])] * np.isin(nearest, bins)
    return result, weights
