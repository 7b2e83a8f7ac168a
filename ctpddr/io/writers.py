"""Image files, written slice by slice so that a stack is never held in memory."""

import errno
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctpddr.io.storage import creating

DATASET = "image"
_DTYPE = np.dtype("<f4")
_HEADERS = 8192


def write_images(
    path: Path, kind: str, shape: tuple[int, ...], slices: Iterable[np.ndarray]
) -> None:
    """Write (H, W) `slices` to a new npy, tif or h5 file, as float32 of the given `shape`."""
    if shutil.disk_usage(path.parent).free < _bytes(shape) + _HEADERS:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with creating(path) as file:
        _WRITERS[kind](file, shape, (np.ascontiguousarray(x, _DTYPE) for x in slices))


def read_slice(path: Path, kind: str, index: int) -> np.ndarray:
    """One (H, W) slice of a file that `write_images` wrote."""
    import h5py
    import tifffile

    if kind == "h5":
        with h5py.File(path, "r") as file:
            return file[DATASET][index if file[DATASET].ndim == 3 else ...]
    images = np.load(path, mmap_mode="r") if kind == "npy" else tifffile.memmap(path, mode="r")
    return np.array(images[index] if images.ndim == 3 else images)


def _bytes(shape: tuple[int, ...]) -> int:
    return math.prod(shape) * _DTYPE.itemsize


def _npy(file: BinaryIO, shape: tuple[int, ...], slices: Iterator[np.ndarray]) -> None:
    header = {"descr": _DTYPE.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    file.writelines(image.data for image in slices)


def _tif(file: BinaryIO, shape: tuple[int, ...], slices: Iterator[np.ndarray]) -> None:
    import tifffile

    with tifffile.TiffWriter(file, bigtiff=_bytes(shape) > 2**31, byteorder="<") as tiff:
        tiff.write(slices, shape=shape, dtype=_DTYPE, photometric="minisblack")


def _h5(file: BinaryIO, shape: tuple[int, ...], slices: Iterator[np.ndarray]) -> None:
    """HDF5 only lays the file out, since it does not recover cleanly from a failed write."""
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    with h5py.File(file, "w") as h5:
        dataset = h5.create_dataset(DATASET, shape, _DTYPE, dcpl=layout, track_times=False)
        offset = dataset.id.get_offset()
    file.seek(offset)
    file.writelines(image.data for image in slices)


_WRITERS = {"npy": _npy, "tif": _tif, "h5": _h5}
