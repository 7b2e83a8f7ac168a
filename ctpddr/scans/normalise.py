"""From stored values to line integrals: flat and dark fields, masked rays and weights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctpddr.errors import BackendError, InputError
from ctpddr.scans.axes import Stack
from ctpddr.scans.kinds import decide_kind, looks_like_line_integrals, open_beam_columns
from ctpddr.scans.options import ScanOptions, parse_range
from ctpddr.scans.readers import load
from ctpddr.scans.readers.series import tiffs_in
from ctpddr.scans.readers.tiff import load_pages
from ctpddr.scans.stored import RawScan, Stored

_DEAD_FLAT = 0.01  # of the row's median
_OUTLIER = 1e3  # times the usual peak of a view
_MANY_MASKED = 0.1  # of all rays; far more than the dead pixels of a detector
_COLUMNS_FOR_EACH_VIEW = 8  # fewer open-beam bins would add more noise than they remove


@dataclass(frozen=True)
class Normaliser:
    """p = -log((counts - dark) / (flat - dark)), with the open beam standing in for a flat."""

    kind: str
    flat: Stack | None = None
    dark: Stack | None = None
    open_beam: np.ndarray | None = None
    brightest: float = 1.0

    def fields(self, slices: slice, count: int) -> list[tuple[np.ndarray | None, ...]]:
        """The mean flat and dark of each of the `count` slices."""
        means = [
            [None] * count
            if field is None
            else np.broadcast_to(_mean(field, slices), (count, field.bins))
            for field in (self.flat, self.dark)
        ]
        return list(zip(*means, strict=True))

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
        return _filled(values, usable), usable, counts

    def _beam(self, counts: np.ndarray, usable: np.ndarray) -> np.ndarray:
        if self.open_beam is None:
            return np.array(self.brightest)
        lit = usable[:, self.open_beam]
        axis = 1 if len(self.open_beam) >= _COLUMNS_FOR_EACH_VIEW else None
        total = np.sum(counts[:, self.open_beam], axis=axis, where=lit, keepdims=True)
        return total / lit.sum(axis=axis, keepdims=True)


def choose_normaliser(
    raw: RawScan, data: Stack, probe: slice, values: np.ndarray, options: ScanOptions
) -> Normaliser:
    """Decide how to normalise from `values`, the slices `probe`, and note it in `raw.notes`."""
    kind = options.data_kind or raw.data_kind
    corrected = options.flat or options.dark or options.open_beam
    if kind and kind != "counts" and not corrected:
        return Normaliser(kind)
    flat, dark = (_field(raw, role, data, options) for role in ("flat", "dark"))
    if flat and not options.open_beam:
        if kind is None and looks_like_line_integrals(values, _mean(flat, probe)):
            raise InputError(
                "there is a flat field, but the values look like line integrals already; "
                "say --data-kind minus-log or --data-kind counts"
            )
        raw.notes.append(
            f"Read the values as counts, and corrected them with {flat.views} flat and "
            f"{dark.views if dark else 0} dark frames (--data-kind overrides)."
        )
        return Normaliser("counts", flat, dark)
    if options.open_beam:
        columns = np.arange(data.bins)[parse_range("open_beam", options.open_beam)]
        if not len(columns):
            raise InputError(f"--open-beam picks none of the {data.bins} bins; give other ones")
        return Normaliser("counts", None, dark, columns)
    if kind is None and dark is None:
        kind, reason = decide_kind(values)
        raw.notes.append(f"Read the values as {kind}: {reason} (--data-kind overrides).")
        if kind != "counts":
            return Normaliser(kind)
    if dark:
        values = values - _mean(dark, probe)[:, None]
    columns = open_beam_columns(values)
    if len(columns):
        raw.notes.append(
            f"There is no flat field, so {len(columns)} bins at the detector's edges stand for "
            "the open beam (--flat or --open-beam overrides)."
        )
        return Normaliser("counts", None, dark, columns)
    brightest = float(np.percentile(np.nan_to_num(values), 99.9))
    raw.notes.append(
        f"There is no flat field and no open beam, so the brightest counts ({brightest:.4g}) "
        "stand for it, and values may be offset (--flat or --open-beam overrides)."
    )
    return Normaliser("counts", None, dark, None, brightest)


def masking_doubt(masked: int, rays: int) -> str | None:
    """A warning, if so many of the rays are masked that the image may be wrong."""
    if masked < _MANY_MASKED * rays:
        return None
    return (
        f"{masked / rays:.0%} of the rays are dead, zero or undefined, so the image may be wrong; "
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


def _field(raw: RawScan, role: str, data: Stack, options: ScanOptions) -> Stack | None:
    """The flat or the dark, with its frames in the place of views."""
    array: Stored | None = getattr(raw, role)
    given = getattr(options, role)
    if given and (array is None or Path(given).exists()):
        try:
            path = Path(given)
            array = load_pages(tiffs_in(path)) if path.is_dir() else load(path, ScanOptions()).data
        except InputError as error:
            raise InputError(f"--{role} {given}: {error}") from None
        raw.files.extend([path] if path.is_file() else [])
    if array is None:
        return None
    raw.files.extend(array.files)
    across = ",".join(name for name in data.axes if name != "views")
    orders = [",".join(data.axes), f"views,{across}", across, "views,bins", "bins"]
    for order in orders:
        if len(names := order.split(",")) == len(array.shape) and array.size:
            sizes = dict(zip(names, array.shape, strict=True))
            shared = array.size == data.bins
            if sizes["bins"] == data.bins and (shared or sizes.get("slices", 1) == data.slices):
                return Stack(array, order)
    raise InputError(
        f"the {role} field has shape {array.shape}, but the detector has {data.slices} rows of "
        f"{data.bins} bins; give a matching one with --{role}"
    )


def _mean(field: Stack, slices: slice) -> np.ndarray:
    """(slices, bins), or (1, bins) for a field that all slices share."""
    return field.read(slices if field.slices > 1 else slice(1)).mean(axis=1, dtype=float)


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


def _filled(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Interpolate over masked rays: along the bins, or from the nearest view that has any."""
    values = np.where(usable, values, 0.0)
    seen = usable.any(axis=1)
    for view in np.flatnonzero(seen & ~usable.all(axis=1)):
        good, bad = np.flatnonzero(usable[view]), np.flatnonzero(~usable[view])
        values[view, bad] = np.interp(bad, good, values[view, good])
    if seen.any() and not seen.all():
        lost, kept = np.flatnonzero(~seen), np.flatnonzero(seen)
        closest = np.round(np.interp(lost, kept, np.arange(len(kept)))).astype(int)
        values[lost] = values[kept[closest]]
    return values
