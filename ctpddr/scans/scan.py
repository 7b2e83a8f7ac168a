"""One scan, read block by block. Messages leave it to the caller to name the scan's own path."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ctpddr.errors import InputError
from ctpddr.scans import readers
from ctpddr.scans.angles import gather_angles, listed_radians
from ctpddr.scans.arc import even_angles
from ctpddr.scans.axes import Stack, check_shape, decide_axes
from ctpddr.scans.grids import Grids, base_geometry, choose_center, padded_grid
from ctpddr.scans.mirror import noise_level
from ctpddr.scans.normalise import choose_normaliser, poisson_weights, without_stripes
from ctpddr.scans.options import ScanOptions
from ctpddr.scans.readers.named import LENGTHS
from ctpddr.scans.stored import RawScan

_PROBES, _BEST_PROBES = 5, 3
_RAYS_IN_ONE_READ = 2**26
_LARGEST_MINUS_LOG = 25.0  # no detector counts through more
_Normalised = tuple[np.ndarray, np.ndarray, np.ndarray | None]


class Block(NamedTuple):
    """Finite float32 minus-log data (slices, views, bins), and how far to trust each ray."""

    sinogram: np.ndarray
    weights: np.ndarray | None
    masked: int


class Scan:
    """A scan with everything decided but its centre. It holds no open file and can be pickled.

    Attributes:
        slices: How many there are.
        is_stack: False for a lone 2D sinogram.
        sources: Every file that it reads.
        decisions: A sentence for each thing that was decided from the data.
        length_unit: Such as "mm", where the file says.
    """

    def __init__(self, path: Path, options: ScanOptions) -> None:
        raw = readers.load(path, options)
        check_shape(raw.data.shape)
        gather_angles(raw, path, options)
        self._options, self._stated_center = options, raw.center
        self._data = data = Stack(raw.data, _axes(raw, path, options))
        self.slices, self.is_stack = data.slices, len(raw.data.shape) == 3
        if isinstance(options.angles, int) and options.angles != data.views:
            raise InputError(
                f"--angles says {options.angles} views but the data, of shape {raw.data.shape}, "
                f"has {data.views}; leave it out, or use --every to drop views"
            )
        if data.bins < 2:
            raise InputError("the detector has a single bin; check --axes")
        angles = None if raw.angles is None else listed_radians(raw, data.views, options)

        probe = _spread(0, self.slices)
        values = data.read(probe)
        self._normaliser = choose_normaliser(raw, data, probe, values, options)
        self._probed = self._informative(probe, values)
        if self._probed is None:
            raise InputError("every ray is dead, zero or NaN; check --data-kind, --flat and --dark")
        self._check_options(self._probed)

        given = {name: getattr(options, name) for name in LENGTHS if getattr(options, name)}
        lengths = raw.lengths | given
        self.length_unit = None if options.bin_width else raw.length_unit
        if stated := [f"{k} {v:g}" for k, v in raw.lengths.items() if k not in given]:
            unit = f", in {raw.length_unit}" if raw.length_unit else ""
            raw.notes.append(f"Took from the file{unit}: {', '.join(stated)}.")
        if angles is None:
            angles = even_angles(self._probed, options, "source_to_axis" in lengths, raw.notes)
        self._geometry = base_geometry(angles, data.bins, lengths, options.size)
        self._kept = np.sort(np.argsort(angles, kind="stable")[:: options.every])
        self.sources = tuple(dict.fromkeys(map(Path.absolute, [*raw.files, *raw.data.files])))
        self.decisions = tuple(raw.notes)

    def grids(self, start: int = 0, stop: int | None = None) -> Grids:
        """Find the centre, on all views, and the grids for the slices start:stop.

        Call it once for the whole range that is wanted, so that all its blocks agree.
        """
        start, stop = self._checked(start, self.slices if stop is None else stop)
        with np.errstate(all="ignore"):
            probe = _spread(start, stop)
            here = self._probed
            if here is None or (start, stop) != (0, self.slices):
                here = self._informative(probe, self._data.read(probe))
            clearest = here
            if here is None or _clarity(here) < 10:
                probe = _spread(0, self.slices)
                found = (here, self._informative(probe, self._data.read(probe)))
                clearest = max((part for part in found if part is not None), key=_clarity)
            assert clearest is not None
            notes: list[str] = []
            center = self._options.center
            if center is None and (center := self._stated_center) is not None:
                notes.append(f"Took the rotation centre, bin {center:g}, from the file (--center).")
            if center is None:
                measured = self._normaliser.kind != "minus-log"
                center = choose_center(self._geometry, clearest, measured, notes)
            angles = self._geometry.angles[self._kept]
            geometry = self._geometry.replace(center=center, angles=angles)
            here = clearest if here is None else here
            padded = padded_grid(
                geometry, here, len(here) == stop - start, self._options.pad, notes
            )
        return Grids(geometry, padded, tuple(notes))

    def read(self, start: int, stop: int) -> Block:
        """Read the slices start:stop, after `every`. Weights are None where all would be 1."""
        start, stop = self._checked(start, stop)
        shape = (stop - start, len(self._kept), self._data.bins)
        sinograms, weights, masked = np.empty(shape, np.float32), None, 0
        step = max(1, _RAYS_IN_ONE_READ // (self._data.views * self._data.bins))
        for first in range(start, stop, step):
            part = slice(first, min(first + step, stop))
            slices = self._normalised(part, self._data.read(part))
            for at, (sinogram, usable, counts) in enumerate(slices, first - start):
                if self._options.remove_stripes:
                    sinogram = without_stripes(sinogram)
                sinograms[at], usable = sinogram[self._kept], usable[self._kept]
                masked += int(usable.size - usable.sum())
                if self._options.poisson or not usable.all():
                    weights = np.ones(shape, np.float32) if weights is None else weights
                    weights[at] = usable
                    if self._options.poisson:
                        counts = None if counts is None else counts[self._kept]
                        weights[at] = poisson_weights(sinogram[self._kept], usable, counts)
        return Block(sinograms, weights, masked)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        """Drop the slices that were kept for finding the centre. Reading still works."""
        self._probed = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_probed": None}

    def _checked(self, start: int, stop: int) -> tuple[int, int]:
        if not 0 <= start < stop <= self.slices:
            raise InputError(
                f"slices {start}:{stop} are not in the scan; choose within 0:{self.slices}"
            )
        return start, stop

    def _check_options(self, sinograms: np.ndarray) -> None:
        if self._options.poisson and sinograms.max() > _LARGEST_MINUS_LOG:
            raise InputError(
                f"values up to {sinograms.max():.3g} are not -log of counts; drop --poisson"
            )
        if self._options.remove_stripes:
            without_stripes(sinograms[0, :2])  # fail now if algotom is missing

    def _normalised(self, slices: slice, values: np.ndarray) -> Iterator[_Normalised]:
        with np.errstate(all="ignore"):
            fields = self._normaliser.fields(slices, len(values))
        for plane, (flat, dark) in zip(values, fields, strict=True):
            with np.errstate(all="ignore"):
                result = self._normaliser(plane, flat, dark)
            yield result

    def _informative(self, slices: slice, values: np.ndarray) -> np.ndarray | None:
        """The clearest of these slices as minus-log data, or None if none has a usable ray."""
        found = [s for s, usable, _ in self._normalised(slices, values) if usable.any()]
        found.sort(key=np.std, reverse=True)
        strong = [s for s in found[:_BEST_PROBES] if np.std(s) >= 0.3 * np.std(found[0])]
        return np.stack(strong) if strong else None


def open_scan(path: str | os.PathLike[str], options: ScanOptions) -> Scan:
    """Open a file, or a folder of TIFF projections."""
    with np.errstate(all="ignore"):
        return Scan(Path(path).absolute(), options)


def _axes(raw: RawScan, path: Path, options: ScanOptions) -> str:
    shape = raw.data.shape
    if axes := options.axes or raw.axes:
        if len(axes.split(",")) != len(shape):
            raise InputError(f"--axes {axes} does not fit the shape {shape}; name each axis once")
        return axes
    views = options.angles if isinstance(options.angles, int) else None
    views = views if raw.angles is None else len(raw.angles)
    axes, reason = decide_axes(raw.data, views, may_assume=readers.reader_of(path) != "tiff")
    raw.notes.append(f"Read the shape {shape} as {axes}: {reason} (--axes overrides).")
    return axes


def _spread(start: int, stop: int) -> slice:
    """A few slices, evenly spread over the range and away from its ends."""
    step = -(-(stop - start) // _PROBES)
    return slice(start + (stop - start - 1) % step // 2 + step // 4, stop, step)


def _clarity(sinograms: np.ndarray) -> float:
    """Signal over noise."""
    return float(np.std(sinograms) / (noise_level(sinograms) + 1e-300))
