"""The key=value text in which laboratory scanners describe a scan."""

import math
import re
from collections import defaultdict
from pathlib import Path

from ctpddr.errors import InputError
from ctpddr.io.readers.table import decode
from ctpddr.limits import MAX_VIEWS, within

_READ_BYTES = 2**20  # such files have a few kilobytes, but any program's log may be asked about
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


def _fold(name: str) -> str:
    """Equal for all spellings of a key. In a legacy code page, the micro sign decodes as U+FFFD."""
    return re.sub(r"[^a-z0-9]", "", re.sub("[\u03bc\ufffd]", "u", name.lower()))


class Ini:
    """The values of a file. A key is looked up in `sections`, whatever its case and spacing."""

    def __init__(self, path: Path, sections: tuple[str, ...]) -> None:
        self.path, self._sections = path, [*map(_fold, sections), ""]
        self._values: dict[tuple[str, str], list[str]] = defaultdict(list)
        with path.open("rb") as file:
            lines = decode(file.read(_READ_BYTES)).splitlines()
        section = ""
        for line in map(str.strip, lines):
            key, equals, value = line.partition("=")
            if line.startswith("[") and not equals:
                section = _fold(line)
            elif equals and not line.startswith((";", "#")):
                self._values[section, _fold(key)].append(value.strip().strip('"'))

    def has_section(self, name: str) -> bool:
        """Whether any key stands under this heading."""
        return _fold(name) in {section for section, _ in self._values}

    def text(self, key: str, default: str = "") -> str:
        """The value as it is written, or `default` where the key is absent."""
        for section in self._sections:
            if values := self._values.get((section, _fold(key))):
                if len(set(values)) > 1:
                    raise self.error(f"gives {key} several values; keep the right one")
                return values[0]
        return default

    def is_on(self, key: str) -> bool:
        """Whether a switch is present and set."""
        return self.text(key).lower().startswith(("on", "yes", "true", "1"))

    def number(self, key: str) -> float | None:
        """The value as a finite number, with a decimal point or comma. None where there is none."""
        if not (text := self.text(key)):
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise self.error(f"has {text[:20]!r} for {key}; write a plain number there")
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text) and not self._has_decimal_commas():
            raise self.error(f"has {text!r} for {key}, which is ambiguous; write it with no comma")
        return value

    def positive(self, key: str, given: float | None = None, flag: str = "") -> float:
        """A length or a size that is needed. The value `given` by `flag` stands in for it."""
        value = self.number(key)
        if value is not None and value > 0:
            return value
        if given:
            return given
        cause = f"has no {key}" if value is None else f"has {key}={value:g}"
        remedy = f", or give {flag}" if flag else ""
        raise self.error(f"{cause}; copy it from the scanner again{remedy}")

    def count(self, key: str, default: int | None = None) -> int:
        """A number of images, pixels or digits."""
        if not float(value := self.positive(key, default)).is_integer():
            raise self.error(f"has {key}={value:g}; write a whole number there")
        within(f"as {key}", int(value), MAX_VIEWS)
        return int(value)

    def error(self, predicate: str) -> InputError:
        """An error whose sentence starts with the file's name."""
        return InputError(f"{self.path.name} {predicate}")

    def _has_decimal_commas(self) -> bool:
        """Whether some value has a comma that cannot be a thousands separator."""
        values = (value for found in self._values.values() for value in found)
        return any(re.fullmatch(r"[+-]?(0,\d+|\d+,(\d\d?|\d{4,}))", value) for value in values)
