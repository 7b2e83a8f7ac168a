"""Find the rotation centre from the sinograms themselves."""

import numpy as np

from ctpddr.preprocess.center_180 import center_180
from ctpddr.preprocess.center_360 import match_mirrored
from ctpddr.preprocess.filters import noise_level, sample, smooth

_TURN = 2 * np.pi
_LEAST_ARC = np.radians(120)
_MOST_PAIRS = 256


def find_center(
    sinograms: np.ndarray, angles: np.ndarray, focal_length: float = np.inf
) -> tuple[float, float]:
    """Return the bin of the rotation axis and its standard error, infinite if it cannot be told.

    Args:
        sinograms: Finite minus-log data, (slices, views, bins).
        angles: Radians, in any order.
        focal_length: For a fan beam, the distance from the source to the detector, in bins.
    """
    bins = sinograms.shape[-1]
    center, error = (bins - 1) / 2, np.inf
    order, angles = _in_order(angles)
    if bins < 8 or len(angles) < 3 or np.ptp(angles) < _LEAST_ARC or not np.ptp(sinograms):
        return center, error
    sinograms = sinograms[:, order]
    if np.isinf(focal_length):
        return _parallel_center(sinograms, angles)
    for _ in range(6):  # the fan's rays are sorted into parallel ones about the current guess
        previous = center
        center, error = _parallel_center(*_rebinned(sinograms, angles, center, focal_length))
        if abs(center - previous) < 0.05 or np.isinf(error):
            break
    return center, error


def sees_object(sinograms: np.ndarray, columns: np.ndarray) -> bool:
    """Whether the object's shadow falls on any of these bins, in a good share of the views."""
    if not len(columns):
        return False
    views = sinograms.shape[1]
    groups = np.array_split(sinograms[..., columns], max(1, min(8, views // 4)), axis=1)
    levels = np.stack([group.mean(axis=1) for group in groups])
    samples = groups[-1].shape[1]
    if len(columns) > 2:
        levels, samples = smooth(levels, 1.0), 2 * samples
    noise = 4.5 * noise_level(sinograms) / np.sqrt(samples)
    return bool(levels.max() > max(0.03 * np.percentile(sinograms, 99), noise))


def is_truncated(sinograms: np.ndarray) -> bool:
    """Whether the object's shadow reaches past an end of the detector."""
    bins = sinograms.shape[-1]
    edge = np.arange(max(1, bins // 100))
    return sees_object(sinograms, edge) or sees_object(sinograms, bins - 1 - edge)


def _in_order(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort around the circle, from the far side of the widest gap, and drop repeats."""
    wrapped, order = np.unique(np.round(angles % _TURN, 7), return_index=True)
    start = int(np.argmax(np.diff(wrapped, append=wrapped[0] + _TURN))) + 1
    return np.roll(order, -start), np.concatenate([wrapped[start:] - _TURN, wrapped[:start]])


def _positions(angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The fractional view at each wanted angle, where len(angles) is view 0 again; or NaN."""
    closed = np.append(angles, angles[0] + _TURN)
    steps = np.diff(closed)
    wanted = (wanted - angles[0] + 1e-9) % _TURN + angles[0]
    positions = np.interp(wanted, closed, np.arange(len(closed)))
    below = np.minimum(positions.astype(int), len(angles) - 1)
    usual = min(4 * np.mean(steps[:-1]), 1.0)
    return np.where((steps[below] <= usual) | (positions - below < 1e-4), positions, np.nan)


def _between_views(sinograms: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Interpolate at fractional views, given for each new view, or each new view and bin."""
    below, share = positions.astype(int), positions % 1
    views, bins = sinograms.shape[1], np.arange(sinograms.shape[2])
    before, after = sinograms[:, below % views, bins], sinograms[:, (below + 1) % views, bins]
    return (1 - share) * before + share * after


def _parallel_center(sinograms: np.ndarray, angles: np.ndarray) -> tuple[float, float]:
    if len(angles) < 3 or np.ptp(angles) < _LEAST_ARC:
        return (sinograms.shape[-1] - 1) / 2, np.inf
    opposite = _positions(angles, angles + np.pi)
    paired = np.flatnonzero(np.isfinite(opposite))
    if len(paired) < min(16, max(4, len(angles) // 2)):
        return center_180(sinograms, angles, not is_truncated(sinograms))
    paired = paired[:: -(-len(paired) // _MOST_PAIRS)]
    opposites = _between_views(sinograms, opposite[paired, None])
    return match_mirrored(sinograms[:, paired], opposites, least_overlap=0.08)


def _rebinned(
    sinograms: np.ndarray, angles: np.ndarray, center: float, focal_length: float
) -> tuple[np.ndarray, np.ndarray]:
    """Parallel views: the fan's ray at angle g in view t belongs to the view t - g."""
    bins = np.arange(sinograms.shape[-1])
    fan = np.arctan((bins - center) / focal_length)
    positions = _positions(angles, angles[:, None] + fan)
    whole = np.isfinite(positions).all(axis=1)
    parallel = _between_views(sinograms, positions[whole])
    even = np.interp(bins - center, focal_length * np.sin(fan), bins)
    return sample(parallel, even), angles[whole]
