"""The lists of measured angles that Nikon scanners write: NAME.ang and NAME_ctdata.txt."""

import re
from pathlib import Path

import numpy as np

from ctpddr.errors import InputError
from ctpddr.io.readers.table import decode
from ctpddr.limits import MAX_TEXT_BYTES, within

ENDINGS = (".ang", "_ctdata.txt")
_ROW = re.compile(r"(\d+)[\s:;]+([+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)([\s;].*)?", re.IGNORECASE)


def listed_degrees(path: Path) -> np.ndarray:
    """The second column of the numbered lines under the heading that names the angle."""
    within("bytes of text", path.stat().st_size, MAX_TEXT_BYTES)
    lines = [line.strip() for line in decode(path.read_bytes()).splitlines()]
    start = max((n for n, line in enumerate(lines, 1) if "angle" in line.lower()), default=0)
    rows = [row for line in lines[start:] if (row := _ROW.fullmatch(line))]
    numbers = [int(row[1]) for row in rows]
    if not numbers or numbers[0] > 1 or (np.diff(numbers) != 1).any():
        raise InputError("it does not list every view's number and angle; copy it again")
    return np.array([float(row[2].replace(",", ".")) for row in rows])


def disagreement(listed: np.ndarray, planned: np.ndarray) -> float:
    """The largest difference in degrees, but for the start, the direction and whole turns."""
    views = min(len(listed), len(planned))
    turned = (listed[:views] - listed[0]) * np.array([[1], [-1]])
    apart = (turned - (planned[:views] - planned[0]) + 180) % 360 - 180
    return float(np.abs(apart).max(axis=1).min())
