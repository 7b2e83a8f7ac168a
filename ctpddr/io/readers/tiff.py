"""TIFF files: one sinogram, or a stack with one page for each sinogram or projection."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ctpddr.errors import InputError
from ctpddr.io.isolation import isolated
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers.base import Reader
from ctpddr.io.stored import Index, RawScan, Stored, require_real
from ctpddr.limits import MAX_RAYS, MAX_VIEWS, within


class Pages(Stored):
    """The pages of one or more files, all of one shape. A single page is a 2D array."""

    fragile = True

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = tuple(files)
        self.counts, shapes = zip(*(_describe(path, len(files) > 1) for path in files), strict=True)
        for path, shape in zip(files, shapes, strict=True):
            if shape != shapes[0]:
                raise InputError(
                    f"{path.name} is {shape} but {files[0].name} is {shapes[0]}; "
                    "keep only one scan's images in the folder"
                )
        pages = sum(self.counts)
        self.shape = shapes[0] if pages == 1 else (pages, *shapes[0])

    def fetch(self, index: Index) -> np.ndarray:
        wanted = np.arange(sum(self.counts))[index[0] if len(index) == 3 else slice(None)]
        planes, first = [], 0
        for path, count in zip(self.files, self.counts, strict=True):
            here = wanted[(wanted >= first) & (wanted < first + count)] - first
            first += count
            if len(here):
                with _open(path, len(self.files) > 1) as file:
                    planes += [_plane(file, int(page), index[-2:]) for page in here]
        return np.stack(planes) if len(index) == 3 else planes[0]


class _Complaints(logging.Handler):
    """tifffile logs a broken chain of pages and carries on with fewer of them."""

    def emit(self, record: logging.LogRecord) -> None:
        self.last = record.getMessage()

    last = ""


@contextmanager
def _open(path: Path, name_it: bool) -> Iterator[Any]:
    import tifffile

    complaints, logger = _Complaints(logging.ERROR), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
        if complaints.last:
            raise ValueError(complaints.last.rpartition("> ")[2])
    except Exception as error:
        if not name_it:
            raise
        kind = InputError if isinstance(error, InputError) else ValueError
        raise kind(f"{path.name}: {error}") from None
    finally:
        logger.removeHandler(complaints)


def _describe(path: Path, name_it: bool) -> tuple[int, tuple[int, ...]]:
    """The number of pages, and their shape."""
    import tifffile

    with _open(path, name_it) as file:
        page = file.pages[0]
        require_real(np.dtype(page.dtype))
        within("values in one page", page.size, MAX_RAYS)
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"TIFF compression {getattr(page.compression, 'name', page.compression)} needs "
                "a codec; run: pip install imagecodecs"
            )
        # tifffile and others store a stack of three or four planes as one "colour" page.
        if page.ndim != 2 and not (page.axes == "SYX" and len(file.pages) == 1):
            raise InputError("this is a colour image; export the measured values in grey")
        count = len(file.pages)
        within("pages", count, MAX_VIEWS)
        if count == 1 or file.is_imagej or file.is_shaped:
            declared = sum(part.size for part in file.series) // (page.shape[-2] * page.shape[-1])
            spare = file.filehandle.size - page.dataoffsets[0] - page.nbytes
            if declared == 1 and page.is_final and spare >= page.nbytes and not spare % page.nbytes:
                raise ValueError("it holds more images than its header lists")
            if count not in (1, declared):  # ImageJ writes only the first header of a large stack
                raise ValueError(f"it has {count} of {declared} pages")
            count = declared
        return count, page.shape[-2:]


def objection(path: Path) -> str | None:
    """Why the pages of this file are not the views or the slices of one scan, if they are not."""
    import tifffile

    with _open(path, False) as file:
        page, series = file.pages[0], file.series[0]
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
            colours = page.colormap.astype(float)
            ramp = np.linspace(0, colours.max(), colours.shape[1])
            if np.abs(colours - ramp).max() > 0.01 * colours.max():
                return (
                    "its values are indices into a palette of colours; export the measured values "
                    "in grey or, if the palette is only for display, say --data-kind and --axes"
                )
        sizes = dict(zip(series.axes[:-2], series.shape[:-2], strict=True))
        extra = {axis: size for axis, size in sizes.items() if size > 1}
        # Programs also label the only axis of a plain stack as time or as channels.
        if len(extra) > 1 or (
            extra.get("C", 5) <= 4 and (file.imagej_metadata or {}).get("mode") == "composite"
        ):
            words = {"T": "time points", "C": "channels", "Z": "planes"}
            held = " of ".join(
                f"{size} {words.get(axis, 'images')}" for axis, size in extra.items()
            )
            return (
                f"it holds {held} (axes {series.axes}), which are not one scan; save each time "
                "point or channel in a file of its own"
            )
    return None


def _plane(file: Any, number: int, index: Index) -> np.ndarray:
    headers = len(file.pages)
    page = file.pages[number if headers > 1 else 0].aspage()
    shape = file.pages[0].shape[-2:]
    if page.shape[-2:] != shape or page.dtype != file.pages[0].dtype:
        raise InputError("the pages differ in shape or type; save each scan in a file of its own")
    if not all(page.databytecounts) or not all(page.dataoffsets):
        raise ValueError("a part of the image is missing")
    if not page.is_final:
        return page.asarray().reshape(-1, *shape)[number if headers == 1 else 0][index].copy()
    if sum(page.databytecounts) != page.nbytes:
        raise ValueError("the image's shape does not fit its data")
    dtype = page.dtype.newbyteorder(file.byteorder)
    skipped = number * shape[0] * shape[1] * dtype.itemsize if headers == 1 else 0
    plane = np.memmap(file.filehandle.path, dtype, "r", page.dataoffsets[0] + skipped, shape)
    return np.array(plane[index])


def load_pages(files: Sequence[Path]) -> Pages:
    """`Pages`, for use outside a reader, where nothing guards against damaged files yet."""
    if not files:
        raise InputError("there are no TIFF files here; name a file, or a folder of them")
    return isolated(Pages, files, work=2**20 * len(files))


class TiffReader(Reader):
    suffixes = (".tif", ".tiff")
    fragile = True

    def load(self, path: Path, options: ScanOptions) -> RawScan:
        return RawScan(Pages([path]), objection=objection(path))
