"""Read a scan into memory."""

import os
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctpddr.choices import count, parse_range
from ctpddr.errors import InputError
from ctpddr.geometry import Geometry, reach
from ctpddr.io.options import ScanOptions
from ctpddr.limits import MAX_LOADED_RAYS
from ctpddr.options import keywords_of, require_known
from ctpddr.pipeline.opening import open_scan
from ctpddr.preprocess.grids import Grids, Images
from ctpddr.preprocess.normalise import masking_warning
from ctpddr.preprocess.rebinning import shifted
from ctpddr.preprocess.repair import describe


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """What `read_scan` returns.

    Attributes:
        sinogram: Finite float32 line integrals, (views, bins) or (slices, views, bins). A cone
            beam has rows in place of slices.
        geometry: The geometry to solve on. It is larger than the image asked for where the object
            needs that; `crop` cuts the result down.
        weights: None, or one for each ray; 0 masks a ray.
        decisions: A sentence for each thing that was decided from the data, or repaired.
    """

    sinogram: np.ndarray = field(repr=False)
    geometry: Geometry
    weights: np.ndarray | None = field(repr=False)
    decisions: tuple[str, ...]
    _grids: Grids = field(repr=False)

    def crop(self, images: Images) -> Images:
        """Cut images on `geometry` down to the size asked for, by default the detector's width."""
        return self._grids.crop(images)


@keywords_of(ScanOptions, skip=["tiffs"])
def read_scan(
    path: str | os.PathLike[str], *, slices: int | slice | str | None = None, **options: Any
) -> LoadedScan:
    """Read a scan as line integrals, -log((counts - dark) / (flat - dark)), with its geometry.

    `Reconstructor(scan.geometry).solve(scan.sinogram, weights=scan.weights)` reconstructs it.
    Each keyword is the command line's flag of that name; None leaves it to the file or the data.

    Args:
        path: A NumPy, TIFF, HDF5, NeXus, MATLAB, MRC, PNG, JPEG, BMP or text file, or a folder
            of TIFF projections.
        slices: An index, for one 2D sinogram, or a range, as `slice(2, 5)` or "2:5". Of a
            cone beam they are slices of the volume, and the rows that see them are read.
        {options}

    Raises:
        InputError: The file is damaged, or something is unclear; the message names the remedy.
    """
    require_known(read_scan, options)
    checked = ScanOptions(**options)
    try:
        scan = open_scan(path, checked)
        start, stop, single = _range(slices, scan.slices)
        grids = scan.grids(start, stop)
        rows = range(start, stop)
        if scan.is_cone:
            grids, rows = _part_of_cone(grids, rows)
        if len(rows) * grids.geometry.views * grids.geometry.bins > MAX_LOADED_RAYS:
            raise InputError("that is too much to read at once; choose a range with slices=")
        sinogram, weights, masked, repairs = scan.read(rows, grids)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    for warning in *scan.warnings, *grids.warnings, masking_warning(masked, sinogram.size):
        if warning:
            warnings.warn(f"{os.fspath(path)}: {warning}", stacklevel=2)
    decisions = [*scan.decisions, *grids.decisions, *describe(repairs, len(rows))]
    if grids.lean:
        sinogram, weights = shifted(sinogram, weights, grids.geometry.center - grids.centers(rows))
        decisions.append(f"Shifted each slice to the common centre {grids.geometry.center:g}.")
    if (single and not scan.is_cone) or not scan.is_stack:
        sinogram, weights = sinogram[0], None if weights is None else weights[0]
    masking = [f"Masked {masked} dead, undefined or outlying rays."] if masked else []
    return LoadedScan(sinogram, grids.padded, weights, (*decisions, *masking), grids)


def _part_of_cone(grids: Grids, slices: range) -> tuple[Grids, range]:
    """The rows that see these slices, and grids that hold all that those rows see."""
    padded, shift = grids.padded, grids.below
    if len(slices) == grids.geometry.size[0]:
        return grids, range(padded.sinogram_shape[0])
    own = range(slices.start + shift, slices.stop + shift)
    rows = reach.rows_seeing(padded, own)
    seen = reach.hull(reach.overlap(reach.slices_seen(padded, rows), range(padded.size[0])), own)
    geometry = grids.geometry.part(slices, rows)
    return replace(grids, geometry=geometry, padded=padded.part(seen, rows)), rows


def _range(slices: int | slice | str | None, total: int) -> tuple[int, int, bool]:
    if slices is None:
        return 0, total, False
    if isinstance(slices, str):
        slices = parse_range("slices", slices)
    if not isinstance(slices, slice):
        index = count("slices", slices, least=-total)
        index += total if index < 0 else 0
        return index, index + 1, True
    start, stop, step = slices.indices(total)
    if step != 1:
        raise InputError("slices has a step; give a plain range such as slice(2, 5)")
    return start, stop, False
