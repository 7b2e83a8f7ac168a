"""Open a scan: decide its axes, what its values are, its angles and its lengths."""

import os
from pathlib import Path

import numpy as np

from ctpddr.choices import parse_range
from ctpddr.errors import InputError
from ctpddr.io import readers
from ctpddr.io.angles import gather_angles, listed_radians
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers.tiff import TiffReader
from ctpddr.io.stack import Stack, check_shape, find_field
from ctpddr.io.stored import RawScan
from ctpddr.pipeline.scan import LineIntegrals, Scan, spread
from ctpddr.preprocess.arc import even_angles
from ctpddr.preprocess.axes import decide_axes
from ctpddr.preprocess.grids import base_geometry
from ctpddr.preprocess.kinds import decide_kind, looks_like_line_integrals, open_beam_columns
from ctpddr.preprocess.normalise import Normaliser, without_stripes

_LARGEST_MINUS_LOG = 25.0  # no detector counts through more


@np.errstate(all="ignore")
def open_scan(path: str | os.PathLike[str], options: ScanOptions) -> Scan:
    """Open a file, or a folder of TIFF projections."""
    path = Path(path).absolute()
    raw = readers.load(path, options)
    check_shape(raw.data.shape)
    gather_angles(raw, path, options)
    data = Stack(raw.data, _axes(raw, path, options))
    if isinstance(options.angles, int) and options.angles != data.views:
        raise InputError(
            f"--angles says {options.angles} views but the data, of shape {raw.data.shape}, "
            f"has {data.views}; leave it out, or use --every to drop views"
        )
    if data.bins < 2:
        raise InputError("the detector has a single bin; check --axes")
    angles = None if raw.angles is None else listed_radians(raw, data.views, options)

    probe = spread(0, data.slices)
    values = data.read(probe)
    lines = _line_integrals(raw, data, probe, values, options)
    probed = lines.probe(0, data.slices, values)
    if probed is None:
        raise InputError("every ray is dead, zero or NaN; check --data-kind, --flat and --dark")
    if options.poisson and probed.max() > _LARGEST_MINUS_LOG:
        raise InputError(f"values up to {probed.max():.3g} are not -log of counts; drop --poisson")
    if options.remove_stripes:
        without_stripes(probed[0, :2])  # fail now if algotom is missing

    lengths = raw.lengths | options.lengths
    if stated := [f"{k} {v:g}" for k, v in raw.lengths.items() if k not in options.lengths]:
        unit = f", in {raw.length_unit}" if raw.length_unit else ""
        raw.notes.append(f"Took from the file{unit}: {', '.join(stated)}.")
    if angles is None:
        fan = "source_to_axis" in lengths
        angles = even_angles(probed, options.arc, options.endpoint, options.center, fan, raw.notes)
    geometry = base_geometry(angles, data.bins, lengths, options.size)
    sources = tuple(dict.fromkeys(map(Path.absolute, [*raw.files, *raw.data.files])))
    length_unit = None if options.bin_width else raw.length_unit
    return Scan(lines, geometry, options, sources, (*raw.notes,), length_unit, raw.center, probed)


def _axes(raw: RawScan, path: Path, options: ScanOptions) -> str:
    shape = raw.data.shape
    if axes := options.axes or raw.axes:
        if len(axes.split(",")) != len(shape):
            raise InputError(f"--axes {axes} does not fit the shape {shape}; name each axis once")
        return axes
    views = options.angles if isinstance(options.angles, int) else None
    views = views if raw.angles is None else len(raw.angles)
    may_assume = not TiffReader.accepts(path)
    axes, reason = decide_axes(
        shape, lambda order: Stack(raw.data, order).sample(), views, may_assume
    )
    raw.notes.append(f"Read the shape {shape} as {axes}: {reason} (--axes overrides).")
    return axes


def _line_integrals(
    raw: RawScan, data: Stack, probe: slice, values: np.ndarray, options: ScanOptions
) -> LineIntegrals:
    """Decide how to normalise from `values`, the slices `probe`, and note it in `raw.notes`."""
    kind = options.data_kind or raw.data_kind
    corrected = options.flat or options.dark or options.open_beam
    if kind and kind != "counts" and not corrected:
        return LineIntegrals(data, Normaliser(kind))
    flat, dark = (find_field(raw, role, data, options) for role in ("flat", "dark"))
    if flat and not options.open_beam:
        if kind is None and looks_like_line_integrals(values, flat.mean_frame(probe)):
            raise InputError(
                "there is a flat field, but the values look like line integrals already; "
                "say --data-kind minus-log or --data-kind counts"
            )
        raw.notes.append(
            f"Read the values as counts, and corrected them with {flat.views} flat and "
            f"{dark.views if dark else 0} dark frames (--data-kind overrides)."
        )
        return LineIntegrals(data, Normaliser("counts"), flat, dark)
    if options.open_beam:
        columns = np.arange(data.bins)[parse_range("open_beam", options.open_beam)]
        if not len(columns):
            raise InputError(f"--open-beam picks none of the {data.bins} bins; give other ones")
        return LineIntegrals(data, Normaliser("counts", columns), None, dark)
    if kind is None and dark is None:
        kind, reason = decide_kind(values)
        raw.notes.append(f"Read the values as {kind}: {reason} (--data-kind overrides).")
        if kind != "counts":
            return LineIntegrals(data, Normaliser(kind))
    if dark:
        values = values - dark.mean_frame(probe)[:, None]
    columns = open_beam_columns(values)
    if len(columns):
        raw.notes.append(
            f"There is no flat field, so {len(columns)} bins at the detector's edges stand for "
            "the open beam (--flat or --open-beam overrides)."
        )
        return LineIntegrals(data, Normaliser("counts", columns), None, dark)
    brightest = float(np.percentile(np.nan_to_num(values), 99.9))
    raw.notes.append(
        f"There is no flat field and no open beam, so the brightest counts ({brightest:.4g}) "
        "stand for it, and values may be offset (--flat or --open-beam overrides)."
    )
    return LineIntegrals(data, Normaliser("counts", None, brightest), None, dark)
