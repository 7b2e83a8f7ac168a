"""One module for each format. Each has `load(path, options) -> RawScan`."""

from importlib import import_module
from pathlib import Path

from ctpddr.errors import InputError
from ctpddr.scans.isolation import isolated, parsing
from ctpddr.scans.options import ScanOptions
from ctpddr.scans.stored import RawScan

READERS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "matlab",
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx"), "hdf5"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat"), "table"),
}
_PLAIN_PYTHON = ("npy", "npz", "table")
_WITH_DATASETS = ("npz", "matlab", "hdf5")
_COMPRESSION = 20  # how much more than its own size a file is expected to unpack to


def reader_of(path: Path) -> str | None:
    """The name of the module that reads files with this suffix."""
    return READERS.get(path.suffix.lower())


def load(path: Path, options: ScanOptions) -> RawScan:
    """Describe the scan in a file, or in a folder of TIFF projections."""
    with parsing():
        size = path.stat().st_size
    name = "series" if path.is_dir() else reader_of(path)
    if name is None or not (path.is_dir() or path.is_file()):
        raise InputError(f"this kind of file is not read; give one of {', '.join(READERS)}")
    if size == 0 and name != "series":
        raise InputError("the file is empty; copy or export it again")
    if options.dataset and name not in _WITH_DATASETS:
        raise InputError("this format holds a single array; leave out --dataset")
    reader = import_module(f"{__name__}.{name}").load
    if name in _PLAIN_PYTHON:
        with parsing():
            raw = reader(path, options)
    else:
        raw = isolated(reader, path, options, work=_COMPRESSION * size)
    if name != "series":
        raw.files.append(path)
    return raw
