"""Read a scan into memory."""

import os
import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ctpddr.choices import count
from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.scans.grids import Grids, Images
from ctpddr.scans.limits import MAX_LOADED_RAYS
from ctpddr.scans.normalise import masking_doubt
from ctpddr.scans.options import ScanOptions, parse_range
from ctpddr.scans.scan import open_scan

PathName = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class LoadedScan:
    """What `read_scan` returns.

    Attributes:
        sinogram: Finite float32 line integrals, (views, bins) or (slices, views, bins).
        geometry: The geometry to solve on. It is larger than the image asked for where the object
            needs that; `crop` cuts the result down.
        weights: None, or one for each ray; 0 masks a ray.
        decisions: A sentence for each thing that was decided from the data.
    """

    sinogram: np.ndarray = field(repr=False)
    geometry: Geometry
    weights: np.ndarray | None = field(repr=False)
    decisions: tuple[str, ...]
    _grids: Grids = field(repr=False)

    def crop(self, images: Images) -> Images:
        """Cut images on `geometry` down to the size asked for, by default the detector's width."""
        return self._grids.crop(images)


def read_scan(
    path: PathName,
    *,
    slices: int | slice | str | None = None,
    angles: int | PathName | ArrayLike | None = None,
    angle_range: str | None = None,
    angle_unit: str | None = None,
    arc: float | None = None,
    endpoint: bool | None = None,
    data_kind: str | None = None,
    axes: str | None = None,
    dataset: str | None = None,
    flat: PathName | None = None,
    dark: PathName | None = None,
    open_beam: str | None = None,
    center: float | None = None,
    every: int = 1,
    size: int | None = None,
    bin_width: float | None = None,
    pixel_size: float | None = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    pad: bool | None = None,
    poisson: bool = False,
    remove_stripes: bool = False,
) -> LoadedScan:
    """Read a scan as line integrals, -log((counts - dark) / (flat - dark)), with its geometry.

    `Reconstructor(scan.geometry).solve(scan.sinogram, weights=scan.weights)` reconstructs it.
    Each keyword is the command line's flag of that name; None leaves it to the file or the data.

    Args:
        path: A .npy, .npz, TIFF, HDF5, NeXus, MATLAB or text file, or a folder of TIFF projections.
        slices: An index, for one 2D sinogram, or a range, as `slice(2, 5)` or "2:5".
        angles: The number of views, a file of angles, or an array of radians.
        angle_range: The entries of the angle list that apply, as "10:101".
        angle_unit: "degrees" or "radians", for listed angles.
        arc: Spread the views evenly over this many degrees.
        endpoint: Whether the last view lies at the end of the arc.
        data_kind: "counts", "transmission" or "minus-log".
        axes: The stored order, as "bins,views" or "views,slices,bins".
        dataset: The array to read from a file that has several.
        flat: A file, a folder of TIFFs, or a dataset of the scan.
        dark: Likewise.
        open_beam: Bins that the object never covers, as "0:30", in place of a flat.
        center: The 0-based bin of the rotation axis.
        every: Keep every Nth view, in order of angle, after the centre is found.
        size: The side of the image in pixels. It crops or extends; it does not rescale.
        bin_width: The width of a bin on the detector.
        pixel_size: The side of a pixel; by default a bin at the axis.
        source_to_axis: With `source_to_detector`, makes the geometry a fan beam.
        source_to_detector: In the unit of `bin_width`.
        pad: Whether to solve on a larger grid; by default, where the object needs it.
        poisson: Weight rays by their counts, scaled to a mean of 1 in each slice.
        remove_stripes: Remove stripes with algotom.

    Raises:
        InputError: The file is damaged, or something is unclear; the message names the remedy.
    """
    given = {name: value for name, value in locals().items() if name not in ("path", "slices")}
    options = ScanOptions(**given)
    try:
        with open_scan(path, options) as scan:
            start, stop, single = _range(slices, scan.slices)
            grids = scan.grids(start, stop)
            views, bins = grids.geometry.sinogram_shape
            if (stop - start) * views * bins > MAX_LOADED_RAYS:
                raise InputError("that is too much to read at once; choose a range with slices=")
            sinogram, weights, masked = scan.read(start, stop)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    if doubt := masking_doubt(masked, sinogram.size):
        warnings.warn(f"{os.fspath(path)}: {doubt}", stacklevel=2)
    if single or not scan.is_stack:
        sinogram, weights = sinogram[0], None if weights is None else weights[0]
    masking = [f"Masked {masked} dead, zero or undefined rays."] if masked else []
    decisions = (*scan.decisions, *grids.decisions, *masking)
    return LoadedScan(sinogram, grids.padded, weights, decisions, grids)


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
