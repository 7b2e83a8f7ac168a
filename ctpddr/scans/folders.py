"""Which files of a folder are scans."""

from pathlib import Path

from ctpddr.scans.options import ScanOptions


def find_scans(
    folder: Path, options: ScanOptions | None = None
) -> tuple[list[Path], list[tuple[Path, str]]]:
    """Return the scans in `folder`, sorted, and each entry passed over with the reason.

    A series of TIFF projections is one scan, and its path is a folder: `folder` itself, or a
    subfolder. Pass `options`: `tiffs` settles what numbered TIFFs are, and the files that
    `angles`, `flat` and `dark` name are passed over. Raises InputError where that is unclear.
    """
    raise NotImplementedError
