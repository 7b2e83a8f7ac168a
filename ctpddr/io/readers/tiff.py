"""TIFF files: one sinogram, or a stack with one page for each sinogram or projection.

tifffile parses the tags. It reads on through much damage, so each file is first checked for pages
that overlap, are missing or contradict its description. Where the values of
uncompressed grey pages lie is remembered, so that a few rows of them are read with no parser.
`tiff_metadata` and `imagej` interpret the descriptions.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctpddr.errors import InputError
from ctpddr.findings import decision
from ctpddr.io.isolation import isolated
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers.base import Reader
from ctpddr.io.readers.grey import grey_levels
from ctpddr.io.readers.imagej import Calibration, stated_calibration
from ctpddr.io.readers.tiff_metadata import take_metadata
from ctpddr.io.storage import fill
from ctpddr.io.stored import ALL, Index, RawScan, Stored, require_real
from ctpddr.limits import MAX_RAYS, MAX_VIEWS, within

_FIRST_PRIVATE_TAG = 32768
_UNCOMPRESSED, _GREY_OR_RGB = 1, (1, 2)  # the values of their tags


class _Part(NamedTuple):
    """What one TIFF file contributes to a stack.

    Attributes:
        images: How many images it holds.
        shape: The rows and columns of each.
        headers: The positions of the pages that are no thumbnails. One may stand for all images.
        thumbnails: How many pages were left out.
        calibration: ImageJ's function from the stored levels to values, if there is one.
        dtype: The type of the stored levels, in the file's byte order.
        starts: The byte at which each image begins, if all are sound, grey and uncompressed.
    """

    images: int
    shape: tuple[int, ...]
    headers: list[int]
    thumbnails: int
    calibration: Calibration | None
    dtype: np.dtype
    starts: Sequence[int] | None


class Pages(Stored):
    """The pages of one or more files, all of one shape. A single page is a 2D array."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = tuple(files)
        self.parts = [_describe(path, len(files) > 1) for path in files]
        shapes = [part.shape for part in self.parts]
        for path, shape in zip(files, shapes, strict=True):
            if shape != shapes[0]:
                raise InputError(
                    f"{path.name} is {shape} but {files[0].name} is {shapes[0]}; "
                    "keep only one scan's images in the folder"
                )
        pages = sum(part.images for part in self.parts)
        self.shape = shapes[0] if pages == 1 else (pages, *shapes[0])
        self.calibrated = any(part.calibration for part in self.parts)
        self.fragile = self.calibrated or any(part.starts is None for part in self.parts)
        if any(part.starts is None for part in self.parts):
            self.piece = (1, *shapes[0])[-len(self.shape) :]
        self._firsts = np.cumsum([0, *(part.images for part in self.parts)])
        self._dtype = np.result_type(*{part.dtype.newbyteorder("=") for part in self.parts})

    def fetch(self, index: Index) -> np.ndarray:
        wanted = np.arange(self.shape[0])[index[0]] if len(index) == 3 else np.arange(1)
        read = self._parsed if self.fragile else self._copied
        planes = read(wanted, index[-2:])
        return planes if len(index) == 3 else planes[0]

    def _by_file(self, wanted: np.ndarray) -> Iterator[tuple[Path, _Part, list[int]]]:
        """Yield each file with some of the ascending `wanted` images, and their places in it."""
        owners = np.searchsorted(self._firsts, wanted, side="right") - 1
        pairs = zip(owners.tolist(), (wanted - self._firsts[owners]).tolist(), strict=True)
        for owner, group in groupby(pairs, key=itemgetter(0)):
            yield self.files[owner], self.parts[owner], [number for _, number in group]

    def _parsed(self, wanted: np.ndarray, index: Index) -> np.ndarray:
        """Return the rows and columns `index` of the `wanted` images, as tifffile decodes them."""
        planes: list[np.ndarray] = []
        for path, part, numbers in self._by_file(wanted):
            with _open(path, len(self.files) > 1) as file:
                levels = [_read_image(file, part.headers, number, index) for number in numbers]
            planes += map(part.calibration.apply, levels) if part.calibration else levels
        return np.stack(planes)

    def _copied(self, wanted: np.ndarray, index: Index) -> np.ndarray:
        """Return the rows and columns `index` of the `wanted` images, straight from their bytes."""
        rows, width = range(self.shape[-2])[index[0]], self.shape[-1]
        columns = range(width)[index[1]]
        result = np.empty((len(wanted), len(rows), len(columns)), self._dtype)
        planes, run = iter(result), max(1, len(rows)) if rows.step == 1 else 1
        for path, part, numbers in self._by_file(wanted):
            assert part.starts
            direct = part.dtype == result.dtype and len(columns) == width
            with open(path, "rb", buffering=0) as file:
                for number, plane in zip(numbers, planes, strict=False):
                    stored = plane if direct else np.empty((len(rows), width), part.dtype)
                    for at in range(0, len(rows), run):
                        file.seek(part.starts[number] + rows[at] * width * part.dtype.itemsize)
                        fill(file, stored[at : at + run])
                    if not direct:
                        plane[:] = stored[:, index[1]]
        return result


class _Lines(Stored):
    """A stack that was saved with an extra axis, and so has one page for each of its lines."""

    fragile = True

    def __init__(self, pages: Pages, shape: tuple[int, ...]) -> None:
        """Present `pages` of one line each as a stack of `shape`, (planes, lines, columns)."""
        self.pages, self.shape, self.files = pages, shape, pages.files

    def fetch(self, index: Index) -> np.ndarray:
        lines = range(self.shape[1])[index[1]]
        starts = (plane * self.shape[1] for plane in range(self.shape[0])[index[0]])
        parts = (slice(at + lines.start, at + lines.stop, lines.step) for at in starts)
        return np.stack([self.pages.fetch((part, ALL, index[2]))[:, 0] for part in parts])


class _LoggedErrors(logging.Handler):
    """Keeps the last error that tifffile logs where it reads on, such as past a broken page."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        tag = re.search(r"TiffTag (\d+) @\d+> invalid", message)
        private = tag and int(tag[1]) >= _FIRST_PRIVATE_TAG  # It says nothing of the image.
        added_pages = "invalid shaped series" in message  # beyond tifffile's own description
        if not (private or added_pages):
            self.last = message

    last = ""


@contextmanager
def _open(path: Path, name_in_errors: bool) -> Iterator[Any]:
    """Yield an open `TiffFile`. An error that tifffile only logs is raised on leaving the block."""
    import tifffile

    logged, logger = _LoggedErrors(logging.ERROR), logging.getLogger("tifffile")
    logger.addHandler(logged)
    try:
        # As OME or Micro-Manager, it would also open the other files of a set, and count theirs.
        # As ScanImage, it would make up the pages after the first instead of reading their tags.
        with tifffile.TiffFile(path, is_ome=False, is_mmstack=False, is_scanimage=False) as file:
            yield file
        if logged.last:
            raise ValueError(logged.last.rpartition("> ")[2])
    except Exception as error:
        if not name_in_errors:
            raise
        kind = InputError if isinstance(error, InputError) else ValueError
        raise kind(f"{path.name}: {error}") from None
    finally:
        logger.removeHandler(logged)


def _describe(path: Path, name_in_errors: bool) -> _Part:
    """Check a TIFF file for damage, and return the count, shape and calibration of its images."""
    import tifffile

    with _open(path, name_in_errors) as file:
        within("pages", len(file.pages), MAX_VIEWS)
        sides, extents = zip(*map(_size_and_byte_ranges, file.pages), strict=True)
        _refuse_overlap(extents)
        headers = _without_thumbnails(sides)
        page = file.pages[headers[0]]
        require_real(np.dtype(page.dtype))
        within("values in one page", page.size, MAX_RAYS)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"TIFF compression {getattr(page.compression, 'name', page.compression)} needs "
                "a codec; run: pip install imagecodecs"
            )
        count, thumbnails = len(headers), len(file.pages) - len(headers)
        shape = _image_shape(page)
        if len(shape) == 3 and shape[2] <= 4 and page.photometric in _GREY_OR_RGB:
            grey_levels(page.asarray())  # A folder's search must know a photo before it reads any.
        # tifffile and others store a stack of three or four planes as one "colour" page.
        elif page.ndim != 2 and not (page.axes == "SYX" and count == 1):
            raise InputError(
                f"a page has the shape {page.shape}, of colours or planes; export the measured "
                "values in grey, with one page for each image"
            )
        if (count == 1 or file.is_imagej or file.is_shaped) and not file.pages[0].is_ome:
            full = [part for part in file.series if not thumbnails or _alike(part.keyframe, page)]
            declared = sum(part.size for part in full) // math.prod(shape)
            spare = file.filehandle.size - page.dataoffsets[0] - page.nbytes
            hides_more = page.is_final and spare >= page.nbytes and not spare % page.nbytes
            if declared == 1 and hides_more and not thumbnails:
                raise ValueError("it holds more images than its header lists")
            if count not in (1, declared):  # ImageJ writes only the first header of a large stack
                raise ValueError(f"it has {count} of {declared} pages")
            count = declared
        metadata = (file.imagej_metadata or {}) if len(shape) == 2 else {}
        calibration = stated_calibration(metadata, np.dtype(page.dtype))
        dtype, starts = np.dtype(page.dtype).newbyteorder(file.byteorder), None
        if len(shape) == 2 and all(_is_plain(file.pages[k].aspage(), page) for k in headers):
            starts = [file.pages[k].dataoffsets[0] for k in headers]
            size = math.prod(shape) * dtype.itemsize
            if len(headers) == 1:
                starts = list(range(starts[0], starts[0] + count * size, size))
            if len(starts) != count or max(starts) + size > file.filehandle.size:
                starts = None  # `_read_image` says what is wrong, if such an image is wanted.
        return _Part(count, shape[:2], headers, thumbnails, calibration, dtype, starts)


def _is_plain(page: Any, first: Any) -> bool:
    """Whether a page is like the `first`, and its values lie whole and side by side in the file."""
    whole = all(page.databytecounts) and all(page.dataoffsets)
    return bool(
        _alike(page, first) and whole and page.is_final and sum(page.databytecounts) == page.nbytes
    )


def _image_shape(page: Any) -> tuple[int, ...]:
    """Return the shape of one image of a page: (H, W), or (H, W, channels) if interleaved."""
    return tuple(page.shape if page.axes == "YXS" else page.shape[-2:])


def _size_and_byte_ranges(page: Any) -> tuple[tuple[int, int, bool], np.ndarray]:
    """Return a page's (rows, columns, whether it is marked as reduced), and the bytes it occupies.

    The bytes are an array (n, 2) of start and stop, for its tags and each uncompressed strip.
    """
    extents = np.array([(page.offset, page.offset + 12 * len(page.tags))], float)
    if page.compression == _UNCOMPRESSED:
        strips = min(len(page.dataoffsets), len(page.databytecounts))
        starts = np.array(page.dataoffsets[:strips], float)
        size = page.size * np.min(page.bitspersample).item() // 8  # Some overstate the last strip.
        filled = np.cumsum(page.databytecounts[:strips], dtype=float).clip(max=size)
        extents = np.vstack([extents, np.c_[starts, starts + np.diff(filled, prepend=0)]])
    return (page.imagelength, page.imagewidth, page.is_reduced), extents


def _refuse_overlap(extents: Sequence[np.ndarray]) -> None:
    """Raise ValueError if any (start, stop) ranges of bytes overlap without being identical.

    A damaged offset would make an image of other bytes, but equal strips may share their place.
    """
    spans = np.concatenate(extents)
    starts, stops = spans[spans[:, 0] < spans[:, 1]].T
    order = np.lexsort((stops, starts))
    starts, stops = starts[order], stops[order]
    distinct = (np.diff(starts) != 0) | (np.diff(stops) != 0)
    if (distinct & (starts[1:] < stops[:-1])).any():
        raise ValueError("its pages overlap")


def _without_thumbnails(pages: Sequence[tuple[int, int, bool]]) -> list[int]:
    """Return the positions of the pages, given as (rows, columns, reduced), that are no thumbnails.

    A thumbnail is marked as reduced, or is the only page of at most half the largest one's sides.
    """
    rows, columns, _ = max(pages, key=lambda page: page[0] * page[1])
    marked = {k for k, (r, c, reduced) in enumerate(pages) if reduced and r * c < rows * columns}
    small = {k for k, (r, c, _) in enumerate(pages) if 0 < 2 * r <= rows and 0 < 2 * c <= columns}
    aside = marked | small if len(small - marked) == 1 else marked
    return [k for k in range(len(pages)) if k not in aside]


def _alike(page: Any, other: Any) -> bool:
    """Whether two pages have the same image shape and type of value."""
    return bool(page.shaped[2:] == other.shaped[2:] and page.dtype == other.dtype)


def scan_in(files: Sequence[Path], options: ScanOptions) -> RawScan:
    """Return the scan that the pages of these files make up, with the first file's metadata."""
    pages = Pages(files)
    raw = RawScan(pages)
    with _open(files[0], len(files) > 1) as file:
        take_metadata(raw, file, file.pages[pages.parts[0].headers[0]], options)
        if len(files) == 1 and pages.shape[-2] == 1 and file.is_shaped:
            shape = tuple(side for side in file.series[0].shape if side > 1)
            raw.data = _Lines(pages, shape) if len(shape) == 3 else pages
    if thumbnails := sum(part.thumbnails for part in pages.parts):
        text = f"Left out {thumbnails} thumbnail {'pages' if thumbnails > 1 else 'page'}."
        raw.findings.append(decision("thumbnails_left_out", text, pages=thumbnails))
    return raw


def _read_image(file: Any, headers: list[int], number: int, index: Index) -> np.ndarray:
    """Return the stored grey levels of a part of one image.

    Args:
        file: An open `TiffFile`.
        headers: The positions of its pages that are no thumbnails.
        number: The image's position among those of this file.
        index: The slices of rows and of columns to return.
    """
    first, lone = file.pages[headers[0]], len(headers) == 1
    page, shape = file.pages[headers[0 if lone else number]].aspage(), _image_shape(first)
    if not _alike(page, first):
        raise InputError("the pages differ in shape or type; save each scan in a file of its own")
    if not all(page.databytecounts) or not all(page.dataoffsets):
        raise ValueError("a part of the image is missing")
    if not page.is_final:
        plane = page.asarray().reshape(-1, *shape)[number if lone else 0]
    elif sum(page.databytecounts) != page.nbytes:
        raise ValueError("the image's shape does not fit its data")
    else:
        dtype = page.dtype.newbyteorder(file.byteorder)
        skipped = number * math.prod(shape) * dtype.itemsize if lone else 0
        plane = np.memmap(file.filehandle.path, dtype, "r", page.dataoffsets[0] + skipped, shape)
    return np.array((grey_levels(plane) if plane.ndim == 3 else plane)[index])


def load_pages(files: Sequence[Path]) -> Pages:
    """Return `Pages(files)`, opened in the child process that guards against damaged files."""
    if not files:
        raise InputError("there are no TIFF files here; name a file, or a folder of them")
    return isolated(Pages, files, work=2**20 * len(files))


class TiffReader(Reader):
    """Reads a sinogram or a stack from one TIFF file."""

    suffixes = (".tif", ".tiff")
    fragile = True

    def load(self, path: Path, options: ScanOptions) -> RawScan:
        return scan_in([path], options)
