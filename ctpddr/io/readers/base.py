"""What a reader must say."""

from pathlib import Path

from ctpddr.io.options import ScanOptions
from ctpddr.io.stored import RawScan


class Reader:
    """One format. A subclass in any module of this package is found by itself.

    Attributes:
        suffixes: In lower case.
        fragile: Whether it runs C code that a damaged file could crash, and so runs isolated.
        has_datasets: Whether a file holds named arrays, among which `--dataset` picks.
        fallback: Whether it yields to any other reader that accepts the path.
    """

    suffixes: tuple[str, ...] = ()
    fragile = False
    has_datasets = False
    fallback = False

    @classmethod
    def accepts(cls, path: Path) -> bool:
        """Whether this path is of its format, without parsing it."""
        return path.suffix.lower() in cls.suffixes and not path.is_dir()

    def load(self, path: Path, options: ScanOptions) -> RawScan:
        """Find the arrays. Axis order, units and normalisation are decided elsewhere."""
        raise NotImplementedError
