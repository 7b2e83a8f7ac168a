"""From stored values to line integrals: flat and dark fields, masked rays and weights."""

from dataclasses import dataclass

import numpy as np

from ctpddr.errors import BackendError
from ctpddr.preprocess.masks import filled

_DEAD_FLAT = 0.01  # of the row's median
_OUTLIER = 1e3  # times the usual peak of a view
_MANY_MASKED = 0.1  # of all rays; far more than the dead pixels of a detector
_COLUMNS_FOR_EACH_VIEW = 8  # fewer open-beam bins would add more noise than they remove


@dataclass(frozen=True)
class Normaliser:
    """p = -log((counts - dark) / (flat - dark)), with the open beam standing in for a flat."""

    kind: str
    open_beam: np.ndarray | None = None
    brightest: float = 1.0

    @np.errstate(all="ignore")
    def __call__(
        self, values: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return one slice's finite line integrals, its usable rays, and its counts, if any."""
        values = values.astype(float)
        usable = np.isfinite(values) & ~_stuck(values)
        counts = None
        if self.kind != "minus-log":
            counts = values - (0.0 if dark is None else dark)
            usable &= counts > 0
            if flat is not None:
                beam = flat - (0.0 if dark is None else dark)
                usable &= beam > max(0.0, _DEAD_FLAT * np.median(np.nan_to_num(beam)))
            else:
                beam = self._beam(counts, usable)
            values = -np.log(counts / beam)
        usable &= np.abs(values) < np.finfo(np.float32).max
        sizes = np.where(usable, np.abs(values), 0)
        if peak := np.median(sizes.max(axis=1)):
            usable &= sizes < _OUTLIER * peak
        return filled(values, usable), usable, counts

    def _beam(self, counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
        if self.open_beam is None:
            return np.array(self.brightest)
        lit = usable[:, self.open_beam]
        axis = 1 if len(self.open_beam) >= _COLUMNS_FOR_EACH_VIEW else None
        total = np.sum(counts[:, self.open_beam], axis=axis, where=lit, keepdims=True)
        return total / lit.sum(axis=axis, keepdims=True)


def masking_warning(masked: int, rays: float) -> str | None:
    """A warning, if so many of the rays are masked that the image may be wrong."""
    if masked < _MANY_MASKED * rays:
        return None
    return (
        f"{masked / rays:.0%} of the rays are dead, undefined or wrong, so the image may be wrong; "
        "check that the file is whole, and check --data-kind, --flat and --dark"
    )


def poisson_weights(
    sinogram: np.ndarray, usable: np.ndarray, counts: np.ndarray | None
) -> np.ndarray:
    """The inverse variance of -log(counts), which is the counts, scaled to a mean of 1."""
    weights = np.where(usable, np.exp(-sinogram) if counts is None else counts, 0.0)
    return weights / weights[usable].mean() if usable.any() else weights


def without_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Remove stripes by sorting (Vo, Atwood and Drakopoulos, Optics Express, 2018)."""
    try:
        from algotom.prep.removal import remove_stripe_based_sorting
    except ImportError:
        raise BackendError("removing stripes needs algotom; run: pip install algotom") from None
    window = int(np.clip(sinogram.shape[1] // 50, 5, 31)) | 1
    return remove_stripe_based_sorting(sinogram, size=window)


def _stuck(values: np.ndarray) -> np.ndarray:
    """Bins that never change, one or two wide, between neighbours that nearly always do."""
    stuck = np.zeros(values.shape[1], bool)
    if len(values) >= 8:
        changes = np.mean(values[1:] != values[:-1], axis=0)
        still, lively = changes == 0, changes > 0.5
        stuck[1:-1] = still[1:-1] & lively[:-2] & lively[2:]
        pairs = still[1:-2] & still[2:-1] & lively[:-3] & lively[3:]
        stuck[1:-2] |= pairs
        stuck[2:-1] |= pairs
    return stuck
