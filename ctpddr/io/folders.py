"""Which files of a folder are scans."""

import re
from contextlib import suppress
from pathlib import Path

from ctpddr.errors import InputError
from ctpddr.io.angles import is_angle_file
from ctpddr.io.isolation import isolated, parsing
from ctpddr.io.options import ScanOptions
from ctpddr.io.readers import hdf5, load, reader_of, series, table
from ctpddr.io.readers.named import is_list
from ctpddr.io.readers.tiff import load_pages
from ctpddr.io.stored import ALL
from ctpddr.preprocess.axes import mass_drift

_LEAST_PROJECTIONS = 8
_SAMPLED_FILES = 32


def find_scans(
    folder: Path, options: ScanOptions | None = None
) -> tuple[list[Path], list[tuple[Path, str]]]:
    """Return the scans in `folder`, sorted, and each entry passed over with the reason.

    A series of TIFF projections is one scan, and its path is a folder: `folder` itself, or a
    subfolder. A damaged file counts as a scan, so that it fails by name later.

    Raises:
        InputError: It is unclear what numbered TIFFs are, and `options.tiffs` does not say.
    """
    options = options or ScanOptions()
    with parsing():
        entries = sorted(folder.iterdir())
        parts = _series_parts(folder, options)
    named = (options.angles, options.flat, options.dark)
    aside = {Path(name).resolve(): "named by a flag" for name in named if isinstance(name, str)}
    for path in entries:
        if hdf5.Hdf5Reader.accepts(path) and not path.name.startswith(".") and path.is_file():
            with suppress(InputError):
                linked = isolated(hdf5.linked_files, path, work=path.stat().st_size)
                if path.resolve() not in aside:  # two files may link to each other
                    aside |= dict.fromkeys(linked, f"a part of {path.name}")
    scans, passed = [folder] if parts else [], []
    for path in entries:
        if path not in parts:
            if reason := aside.get(path.resolve()) or _reason_to_pass(path, options):
                passed.append((path, reason))
            else:
                scans.append(path)
    return scans, passed


def _reason_to_pass(path: Path, options: ScanOptions) -> str | None:
    if path.name.startswith((".", "~$")):
        return "hidden"
    if role := series.role_of(path):
        return f"a {role} field"
    # What cannot be examined is kept, and fails with its own message when it is opened.
    with suppress(InputError), parsing():
        if path.is_dir():
            return None if _series_parts(path, options, nested=True) else "a folder"
        if reader_of(path) is None or (path.exists() and not path.is_file()):
            return "not a format that is read"
        if table.TableReader.accepts(path) and not table.could_be_scan(path):
            return "a list of angles" if is_angle_file(path) else "not a table of a scan"
        if is_angle_file(path) and is_list(load(path, ScanOptions()).data):
            return "a list of angles"
    return None


def _series_parts(folder: Path, options: ScanOptions, nested: bool = False) -> set[Path]:
    """The entries of a folder that make up one series of projections; none if it has none."""
    runs, flats, darks = series.layout(folder)
    if not runs or options.tiffs == "sinograms":
        return set()
    files = runs[0]
    name = f"{files[0].parent.absolute().name} {files[0].stem}"
    if options.tiffs is None:
        if len(files) < _LEAST_PROJECTIONS or re.search("sino", files[0].stem, re.IGNORECASE):
            return set()
        if not (flats or darks or re.search(r"proj(?!ect(?!ion))", name, re.IGNORECASE)):
            verdict = _look_like_projections(files)
            if verdict is None and not nested:
                raise InputError(
                    f"the {len(files)} numbered TIFFs in {folder} may be the projections of one "
                    "scan or separate sinograms; say --tiffs projections or --tiffs sinograms"
                )
            if not verdict:
                return set()
    members = (path for run in (*runs, flats, darks) for path in run)
    return {folder / path.relative_to(folder).parts[0] for path in members}


def _look_like_projections(files: list[Path]) -> bool | None:
    """Compare one file, as a sinogram, with the middle rows of many. None means unclear."""
    images = []
    for path in files[:: -(-len(files) // _SAMPLED_FILES)]:
        with suppress(InputError):
            images.append(load_pages([path]))
    if len({image.shape for image in images}) != 1 or len(images[0].shape) != 2:
        return False
    middle = images[0].shape[0] // 2
    try:
        across = load_pages([image.files[0] for image in images])
        rows = across.read((ALL, slice(middle, middle + 1), ALL)[-len(across.shape) :])
        page = images[len(images) // 2].read((ALL, ALL))
    except InputError:
        return None
    as_projections, as_sinogram = mass_drift(rows.reshape(len(rows), -1)), mass_drift(page)
    if 3 * as_projections < as_sinogram:
        return True
    return False if as_sinogram < 0.15 or 3 * as_sinogram < as_projections else None
