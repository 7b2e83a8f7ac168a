"""A ripple of gains, in which every bin is a little off, as after noisy or stale flats.

The functions take *profiles* (groups, bins): the means of groups of consecutive views.
"""

import numpy as np

from ctpddr.preprocess.filters import median, robust_std, running_max, sample

_SIGMAS = 4.5


def ripple_of(profiles: np.ndarray, center: float) -> float:
    """The standard deviation of the offsets, or 0 unless all thirds of the scan share them."""
    thirds = np.array([median(part, axis=0) for part in np.array_split(np.diff(profiles, 4), 3)])
    sizes = np.abs(thirds.mean(axis=0))
    plain = ~running_max(sizes > 8 * np.percentile(sizes, 35), 2)  # no stripe, pin or tube
    if plain.sum() < max(20, len(plain) / 2):
        return 0.0
    scale = robust_std(thirds)
    thirds = thirds.clip(-2.5 * scale, 2.5 * scale) * plain
    products = thirds @ thirds.T / plain.sum()
    shared = products[np.triu_indices(3, 1)]
    # Differences leave about a third as many independent values, and three pairs make up for that.
    needed = min(0.8, _SIGMAS / plain.sum() ** 0.5) * np.diag(products).mean()
    if not (shared.min() > 0 and shared.mean() > needed):
        return 0.0
    # Layers around the axis ripple too, but alike on both sides of it.
    pattern = thirds.mean(axis=0)
    mirrored = 2 * (center - 2) - np.arange(len(pattern))
    both = (mirrored >= 0) & (mirrored <= len(pattern) - 1)
    for shift in (-0.5, -0.25, 0, 0.25, 0.5) if both.sum() > 16 else ():
        if np.corrcoef(pattern[both], sample(pattern, mirrored[both] + shift))[0, 1] > 0.65:
            return 0.0
    return float(np.sqrt(shared.mean() / 70))


def ripple_offsets(profiles: np.ndarray, ripple: float) -> np.ndarray:
    """The likeliest offsets of this size, given the second differences that last all through.

    Each counts for less where the groups disagree, as at the object's edges, and for nothing where
    it is too large to be ripple.
    """
    from scipy.sparse import diags, identity
    from scipy.sparse.linalg import spsolve

    bends = np.diff(profiles, 2) / ripple
    lasting = median(bends, axis=0)
    real = running_max(np.where(np.abs(lasting) > 3.5 * 6**0.5, lasting**2, 0), 1)
    variance = 0.2 * spread_of(bends) ** 2 + 1e-3 + 10 * real
    second = diags([1.0, -2.0, 1.0], [0, 1, 2], (len(lasting), profiles.shape[1]))
    system = second.T @ diags(1 / variance) @ second + identity(profiles.shape[1])
    return ripple * spsolve(system.tocsc(), second.T @ (lasting / variance))


def spread_of(excess: np.ndarray) -> np.ndarray:
    """The standard deviation among the groups, but for the few in which an edge rests there."""
    deviations = np.sort(np.abs(excess - median(excess, axis=0)), axis=0)
    return deviations[round(0.75 * len(excess)) - (len(excess) > 8)] / 1.1
