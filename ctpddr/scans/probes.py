"""The few rows from which a whole scan is judged, so that calibration costs little."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctpddr.preprocess.filters import noise_level
from ctpddr.scans.reading import Reading, Row
from ctpddr.scans.steps import read_rows
from ctpddr.scans.steps.base import FILTERS, REPAIRS

_SAMPLED_ROWS = 5
_STRONGEST_ROWS = 3
_LARGE_ROW = 2**20  # rays
LEAST_CONTRAST = (
    0.3  # A row with less of the best row's standard deviation hardly shows the object.
)
CLEAR = 10.0  # From this ratio of signal to noise on, one row is enough to judge by.

Samples = dict[int, Row]
"""Rows of line integrals, not yet repaired, by their index on the detector."""


@dataclass(frozen=True)
class Probes:
    """The sampled rows that show the object, repaired.

    Attributes:
        rows: Their indices on the detector.
        sinograms: Their line integrals, (rows, views, bins), without the views that are masked.
        views: Marks the stored views that are in `sinograms`.
        masked_bins: Marks the bins that are interpolated in most views of some row.
        repairs: The codes of the repairs that changed any sample.
    """

    rows: np.ndarray
    sinograms: np.ndarray
    views: np.ndarray
    masked_bins: np.ndarray
    repairs: frozenset[str]

    @cached_property
    def strongest(self) -> np.ndarray:
        """Up to three of the sinograms, in falling order of contrast."""
        contrasts = np.array([sinogram.std() for sinogram in self.sinograms])
        return self.sinograms[np.argsort(-contrasts)[:_STRONGEST_ROWS]]

    @property
    def clearest(self) -> np.ndarray:
        """The strongest sinogram alone, as (1, views, bins), or all `strongest` if it is noisy.

        One is better where it will do, since several may not share their centre.
        """
        return self.strongest[: 1 if self.signal_to_noise > CLEAR else None]

    @property
    def signal_to_noise(self) -> float:
        """The standard deviation of the strongest sinograms, over that of their noise."""
        return float(np.std(self.strongest) / (noise_level(self.strongest) + 1e-300))


def spread(rows: range) -> range:
    """Pick about five of these consecutive rows, evenly spread and away from the ends."""
    step = -(-len(rows) // _SAMPLED_ROWS)
    return rows[(len(rows) - 1) % step // 2 + step // 4 :: step]


def sample(reading: Reading, rows: range) -> Samples:
    """Read a few of these rows as line integrals, and return those that have a usable ray."""
    return usable_rows(read_rows(reading, spread(rows), range(REPAIRS)))


def usable_rows(rows: Iterable[Row]) -> Samples:
    """Return those of these rows that have a usable ray, by their index."""
    kept = (replace(row, values=_compact(row.values), counts=None, weights=None) for row in rows)
    return {row.index: row for row in kept if row.usable.any()}


def _compact(values: np.ndarray) -> np.ndarray:
    """Return a row's line integrals, in float32 if it is so large that its room matters."""
    return values.astype(np.float32, copy=False) if values.size > _LARGE_ROW else values


def fewer_views(sinograms: np.ndarray) -> np.ndarray:
    """Return (..., views, bins) with evenly picked views if a row is large, for its statistics."""
    step = -(-sinograms.shape[-2] * sinograms.shape[-1] // _LARGE_ROW)
    return np.ascontiguousarray(sinograms[..., ::step, :])


def repaired(reading: Reading, row: Row) -> Row:
    """Return a copy of a sampled row after all repairs, even if the scan is not to be repaired."""
    one, repairing = range(row.index, row.index + 1), replace(reading, repair=True)
    (result,) = read_rows(repairing, one, range(REPAIRS, FILTERS), lambda _: iter([row.copy()]))
    return replace(result, values=_compact(result.values), workspace=None)


def probe(reading: Reading, samples: Samples, all_views: bool = False) -> Probes:
    """Repair the samples, so that flaws do not mislead, and keep those with enough contrast.

    Views that are masked in all of them are dropped, unless `all_views` is set.
    """
    each_by_itself = replace(reading, lacks_air=None, stray_views=None)
    rows = [repaired(each_by_itself, row) for row in samples.values()]
    repairs = frozenset(code for row in rows for code in row.repairs)
    least = LEAST_CONTRAST * max(np.std(row.values) for row in rows)
    rows = [row for row in rows if np.std(row.values) >= least]
    usable = np.stack([row.usable for row in rows])
    views = np.logical_or(usable.any(axis=(0, 2)), all_views)
    bridged = [row.bridged > 0 for row in rows if row.bridged is not None and not row.dead]
    return Probes(
        rows=np.array([row.index for row in rows]),
        sinograms=np.stack([row.values[views] for row in rows]),
        views=views,
        masked_bins=np.any([usable.mean(axis=1).min(axis=0) < 0.5, *bridged], axis=0),
        repairs=repairs,
    )
