"""One module for each format, with a subclass of `base.Reader`."""

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path

from ctpddr.errors import InputError
from ctpddr.io.isolation import isolated, parsing
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers.base import Reader
from ctpddr.io.stored import RawScan

_COMPRESSION = 20  # how much more than its own size a file is expected to unpack to


@cache
def _import_readers() -> None:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")


def reader_of(path: Path) -> Reader | None:
    """The reader that accepts this path."""
    _import_readers()
    return next((kind() for kind in Reader.__subclasses__() if kind.accepts(path)), None)


def load(path: Path, options: ScanOptions) -> RawScan:
    """Describe the scan in a file, or in a folder of TIFF projections."""
    with parsing():
        size = path.stat().st_size
    reader = reader_of(path)
    if reader is None or not (path.is_dir() or path.is_file()):
        known = sorted(suffix for kind in Reader.__subclasses__() for suffix in kind.suffixes)
        raise InputError(f"this kind of file is not read; give one of {', '.join(known)}")
    if size == 0 and path.is_file():
        raise InputError("the file is empty; copy or export it again")
    if options.dataset and not reader.has_datasets:
        raise InputError("this format holds a single array; leave out --dataset")
    with parsing():
        if reader.fragile:
            raw = isolated(reader.load, path, options, work=_COMPRESSION * size)
        else:
            raw = reader.load(path, options)
    if path.is_file():
        raw.files.append(path)
    return raw
