"""HDF5 files: list their arrays, through links, and pass them to the right convention.

A file with an `image_key` or a `rotation_angle` goes to `nexus`, one with /exchange/data to
`exchange`, and any other to `named`. HDF5 fills missing chunks and missing source files with a
default value in silence, so reading checks for both.
"""

import math
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctpddr.errors import InputError
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers import exchange, nexus
from ctpddr.io.readers.base import Reader
from ctpddr.io.readers.named import Arrays, data_name, from_names, matching, take_pixel_size
from ctpddr.io.stored import Index, RawScan, Stored, without_extra_axes
from ctpddr.limits import MAX_ENTRIES, MAX_WHOLE_BYTES, within


class Dataset(Stored):
    """A numeric HDF5 dataset, opened for each read. `transposed` reverses its axes, for MATLAB."""

    fragile = True

    def __init__(self, dataset: Any, path: Path, name: str, transposed: bool) -> None:
        import h5py

        self.path, self.name, self.transposed = path, name, transposed
        self.shape = dataset.shape[::-1] if transposed else dataset.shape
        self.unit = _attribute_text(dataset.attrs.get("units", dataset.attrs.get("unit")))
        self.axes = _attribute_text(dataset.attrs.get("axes"))
        if dataset.chunks and dataset.id.get_create_plist().get_nfilters():
            self.piece = dataset.chunks[::-1] if transposed else dataset.chunks
        home = Path(dataset.file.filename)
        self.identity = (home, h5py.h5o.get_info(dataset.id).addr)
        self.written = bool(dataset.is_virtual or dataset.id.get_storage_size())
        parts = [name for name, *_ in dataset.external or ()]
        if dataset.is_virtual:
            parts += [s.file_name for s in dataset.virtual_sources() if s.file_name != "."]
        self.files = (home, *dict.fromkeys(_resolve_link(home, part) for part in parts))

    def fetch(self, index: Index) -> np.ndarray:
        for part in self.files:
            if not part.is_file():  # HDF5 would fill the gap of a virtual dataset in silence
                raise missing_file([str(part)])
        with _open(self.path) as file:
            dataset = file[self.name]
            stored = dataset.id.get_storage_size()
            if dataset.chunks:
                chunk = math.prod(dataset.chunks) * dataset.dtype.itemsize
                within("bytes in one chunk", chunk, 2 * MAX_WHOLE_BYTES)
                filters = dataset.id.get_create_plist().get_nfilters()
                if _skips_filters(dataset, filters, chunk) if filters else stored % chunk:
                    raise ValueError("its chunks are compressed, but no filter is named")
            if stored or dataset.is_virtual:
                index = index[::-1] if self.transposed else index
                values = np.asarray(dataset[index])
                if not _lacks_chunks(dataset, index, values):
                    return values.T if self.transposed else values
        raise InputError(
            f"{self.name} was not written in full, or is damaged; copy or export the scan again"
        )


def missing_file(names: list[str]) -> InputError:
    """Return the error for a scan that links to these files, which are not there."""
    return InputError(
        f"the scan links to {' or '.join(names[:3])}, which is missing or unreadable; "
        "put that file there, or beside this one"
    )


def contents(path: Path, transposed: bool = False) -> tuple[Arrays, dict[str, Path]]:
    """Return the numeric datasets by name, and the target of each link that leads nowhere."""
    import h5py

    arrays: Arrays = {}
    dangling: dict[str, Path] = {}
    with _open(path) as file:
        queue: deque[tuple[str, Any, tuple[Any, ...]]] = deque([("", file, ())])
        entries = 0
        while queue:
            prefix, group, parents = queue.popleft()
            entries += len(group)
            within("entries", entries, MAX_ENTRIES)
            for key in group:
                name, link = prefix + key, group.get(key, getlink=True)
                item = group[key] if isinstance(link, h5py.HardLink) else _follow(group, key)
                if item is None and isinstance(link, h5py.ExternalLink):
                    dangling[name] = Path(group.file.filename).parent / link.filename
                elif isinstance(item, h5py.Group):
                    if item.id not in parents and not key.startswith("#"):
                        queue.append((name + "/", item, (*parents, group.id)))
                elif isinstance(item, h5py.Dataset) and _is_numeric(item):
                    arrays[name] = without_extra_axes(Dataset(item, path, name, transposed))
    return arrays, dangling


def linked_files(path: Path) -> set[Path]:
    """Return the resolved paths of the other files that this one links to, present or not."""
    arrays, dangling = contents(path)
    files = {part for array in arrays.values() for part in array.files} | set(dangling.values())
    return {part.resolve() for part in files} - {path.resolve()}


class Hdf5Reader(Reader):
    """Reads a scan from a NeXus, Data Exchange or plain HDF5 file."""

    suffixes = (".h5", ".hdf5", ".hdf", ".nxs", ".nx")
    fragile = has_datasets = True

    def load(self, path: Path, options: ScanOptions) -> RawScan:
        arrays, dangling = contents(path)
        _refuse_broken_links(arrays, dangling, options)
        if matching(arrays, "image_key|rotation_angle"):
            with _open(path) as file:
                return nexus.from_arrays(arrays, file, options)
        wanted = (options.dataset or exchange.DATA).strip("/")
        if wanted == exchange.DATA and wanted in arrays:
            return exchange.from_arrays(arrays, options)
        name = data_name(arrays, options)
        raw = from_names(arrays, options, name)
        take_pixel_size(raw, arrays, name)
        return raw


def _refuse_broken_links(arrays: Arrays, dangling: dict[str, Path], options: ScanOptions) -> None:
    """Raise InputError if the data, its angles or its fields lie behind a `dangling` link."""
    keys = matching(arrays, "image_key")
    if options.dataset:
        lost = [name for name in dangling if name == options.dataset.strip("/")]
    elif any(len(arrays[name].shape) == 3 for name in matching(arrays, "data")):
        lost = []
    else:
        lost = matching(dangling, "data")
        lost = [name for name in lost if name.removesuffix("data") + "image_key" in keys] or lost
    if not options.angles and not options.arc:
        lost += matching(dangling, "theta|rotation_angle")
    lost += [name for name in exchange.FIELDS if name in dangling]
    if lost:
        raise missing_file(list(dict.fromkeys(str(dangling[name]) for name in lost)))


def _open(path: Path) -> Any:
    """Return the `h5py.File`, open for reading, with the common compression filters loaded."""
    import h5py
    import hdf5plugin  # noqa: F401  (registers Blosc, LZ4, Zstandard and bitshuffle)

    return h5py.File(path, "r", locking="best-effort")


def _skips_filters(dataset: Any, filters: int, chunk_bytes: int) -> bool:
    """Whether a chunk is marked as skipping all compression filters, yet has not the raw size.

    Args:
        dataset: An open, chunked `h5py.Dataset`.
        filters: How many filters it names.
        chunk_bytes: The size of an uncompressed chunk.
    """
    if not hasattr(dataset.id, "chunk_iter"):  # older builds of HDF5 have no quick listing
        return False
    every, odd = 2**filters - 1, []

    def check(chunk: Any) -> None:
        """Add the chunk to `odd` if it is marked as raw but has another size."""
        if chunk.filter_mask & every == every and chunk.size != chunk_bytes:
            odd.append(chunk)

    dataset.id.chunk_iter(check)
    return bool(odd)


def _lacks_chunks(dataset: Any, index: Index, values: np.ndarray) -> bool:
    """Whether a chunk is missing in the part `index` of a dataset, which was read as `values`.

    HDF5 returns the fill value for such a chunk. A damaged index may still list it, so each chunk
    that reads as blank is looked up.
    """
    if not dataset.chunks:
        return False
    blank = np.isnan(values) if np.isnan(dataset.fillvalue) else values == dataset.fillvalue
    if not blank.any():
        return False
    corners = []
    for axis, (part, step) in enumerate(zip(index, dataset.chunks, strict=True)):
        positions = np.arange(*part.indices(dataset.shape[axis]))
        starts, first = np.unique(positions // step * step, return_index=True)
        blank = np.logical_and.reduceat(blank, first, axis=axis)
        corners.append(starts.tolist())
    try:
        for cell in np.argwhere(blank):
            dataset.id.read_direct_chunk(tuple(c[k] for c, k in zip(corners, cell, strict=True)))
    except (OSError, RuntimeError):
        return True
    return False


def _follow(group: Any, key: str) -> Any:
    """Return the object that a group's soft or external link leads to, or None if it is broken."""
    with suppress(KeyError, OSError, RuntimeError):
        return group[key]
    return None


def _is_numeric(dataset: Any) -> bool:
    """Whether a dataset holds real numbers, and is no MATLAB text, logical or empty array."""
    if dataset.shape is None or dataset.dtype.kind not in "iuf":
        return False
    if np.any(dataset.attrs.get("MATLAB_empty", 0)):  # It holds the shape of [].
        return False
    return _attribute_text(dataset.attrs.get("MATLAB_class")) not in ("char", "logical")


def _resolve_link(home: Path, name: str) -> Path:
    """Return the path of the file `name` that `home` links to: as stated, or else beside `home`."""
    places = (home.parent / name, home.parent / Path(name).name)
    return next((place for place in places if place.is_file()), places[0])


def _attribute_text(value: Any) -> str | None:
    """Return an HDF5 attribute as a stripped string, or None if it is no text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip() if isinstance(value, str) else None
