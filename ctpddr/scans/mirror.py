"""Compare views with the mirror images of their opposites: p(t + pi, s) = p(t, -s)."""

from typing import NamedTuple

import numpy as np


class Match(NamedTuple):
    """The axis that fits best, and its standard error."""

    center: float
    error: float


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


def match_mirrored(views: np.ndarray, opposites: np.ndarray, least_overlap: float) -> Match:
    """Find c with views[..., k] = opposites[..., 2c - k], over the bins that both cover.

    The squared difference is divided by the variance in the overlap, so that matching air with
    air earns nothing. `least_overlap` is a share of the detector. Noisy data is blurred more.
    """
    bins = views.shape[-1]
    noise = noise_level(views) / max(float(np.std(views, axis=-1).mean()), 1e-300)
    width = max(blur_width(bins), min(10 * noise, 4) * bins / 256)
    a, b = (smooth(part.reshape(-1, bins).astype(float), width) for part in (views, opposites))
    a, b = a - a.mean(), b - a.mean()
    length = 2 * bins
    products = np.fft.irfft((np.fft.rfft(a, length) * np.fft.rfft(b, length)).sum(0), length)[:-1]
    # Entry m of each sum runs over the bins k with k and m - k on the detector.
    last = np.minimum(np.arange(length - 1), bins - 1) + 1
    first = np.maximum(np.arange(length - 1) - bins + 1, 0)

    def overlap_sum(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
        return running[..., last] - running[..., first]

    overlap = last - first
    energy = overlap_sum((a**2 + b**2).sum(0))
    squares = np.maximum(energy - 2 * products, 0)
    variance = energy - (overlap_sum(a + b) ** 2).sum(0) / (2 * overlap)
    cost = (squares + 1e-6 * variance.max()) / np.maximum(variance, 1e-6 * variance.max() + 1e-300)
    allowed = np.flatnonzero(overlap >= max(3, least_overlap * bins))
    best = int(allowed[np.argmin(cost[allowed])])
    left, middle, right = cost[best - 1 : best + 2]
    bend = left - 2 * middle + right
    if not bend > 0 or middle > min(left, right):
        return Match(best / 2, np.inf)
    shift = (left - right) / (2 * bend)
    lowest = max(middle - bend * shift**2 / 2, 0.0)
    samples = len(a) * overlap[best] / (7 * width)  # the blur and the pairing repeat each one
    error = np.sqrt(2 * lowest / (bend * samples)) / 2 if lowest < 0.8 else np.inf
    return Match((best + shift) / 2, float(error))


def reflect(views: np.ndarray, center: float) -> np.ndarray:
    """views[..., 2 center - k], continued with the edge values."""
    return sample(views, 2 * center - np.arange(views.shape[-1]))


def sample(views: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate linearly along the last axis, continued with the edge values."""
    positions = np.clip(positions, 0, views.shape[-1] - 1)
    below = np.minimum(positions.astype(int), views.shape[-1] - 2)
    share = positions - below
    return (1 - share) * views[..., below] + share * views[..., below + 1]
