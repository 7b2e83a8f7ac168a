"""Find the flaws of a measured slice, and mend them by masks and gains. Nothing is blurred.

Each repair is a function that changes a `Sinogram` only where the data shows its flaw, and returns
how many things it mended. Where the object itself could have cast the pattern, it does nothing.
"""

from collections import Counter
from collections.abc import Callable, Mapping

import numpy as np

from ctpddr.preprocess.repair.beam import level_beam, level_flicker
from ctpddr.preprocess.repair.bins import mask_dead_bins, mask_failing_bins
from ctpddr.preprocess.repair.outliers import mask_outliers
from ctpddr.preprocess.repair.sinogram import Sinogram
from ctpddr.preprocess.repair.stripes import level_stripes
from ctpddr.preprocess.repair.views import mask_dark_views, mask_stray_views

_LEAST_VIEWS, _LEAST_BINS = 6, 24

# In order: the name in the record, the repair, and what to say of a count.
REPAIRS: dict[str, tuple[Callable[[Sinogram], int], str]] = {
    "dark_views": (mask_dark_views, "Masked {} dark view(s), taken with the beam off"),
    "dead_bins": (mask_dead_bins, "Masked {} dead or stuck bin(s)"),
    "beam": (
        level_beam,
        "Levelled {} view(s) to the air beside the object, as the beam was off its flats",
    ),
    "flicker": (level_flicker, "Levelled {} view(s) to their neighbours, as the beam flickered"),
    "outliers": (mask_outliers, "Masked {} zinger(s) or other outlying ray(s)"),
    "stray_views": (mask_stray_views, "Masked {} view(s), blank or far from the neighbours"),
    "stripes": (level_stripes, "Corrected the gain of {} bin(s), which would make rings"),
    "failing_bins": (mask_failing_bins, "Masked {} bin(s) that failed for part of the scan"),
}


@np.errstate(all="ignore")
def repair(
    values: np.ndarray,
    usable: np.ndarray,
    angles: np.ndarray,
    center: float | None = None,
    center_error: float = 0.0,
    enclosed: bool | None = None,
    stray: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, Counter[str]]:
    """Return the mended (views, bins), the rays that are still usable, and the counts by name."""
    counts: Counter[str] = Counter()
    views, bins = usable.any(axis=1).sum(), usable.any(axis=0).sum()
    if views < _LEAST_VIEWS or bins < _LEAST_BINS or not np.ptp(values):
        return values, usable, counts
    order = np.argsort(angles, kind="stable")
    scale = 2.0 ** np.round(np.log2(np.abs(values).max()))  # Exact, and keeps squares in range.
    scaled = (values[order] / scale).astype(np.float32)
    known = center, center_error, enclosed, None if stray is None else stray[order]
    sinogram = Sinogram(scaled, usable[order], angles[order], *known)
    for name, (mend, _) in REPAIRS.items():
        counts += {name: int(mend(sinogram))}  # type: ignore[arg-type]
    if not counts or not sinogram.usable.any():
        return values, usable, Counter()
    back = np.argsort(order)
    return sinogram.values[back] * scale, sinogram.usable[back], counts


def describe(counts: Mapping[str, int], slices: int) -> list[str]:
    """A sentence for each repair that was made. The counts are sums over so many slices."""
    where = f" (summed over {slices} slices)" if slices > 1 else ""
    return [
        text.format(f"{counts[name]:,}").replace("(s)", "s" * (counts[name] > 1)) + f"{where}."
        for name, (_, text) in REPAIRS.items()
        if counts.get(name)
    ]
