"""How to read a scan: one field for each flag. Imports nothing heavy."""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from ctpddr.choices import count, number, one_of, positive
from ctpddr.errors import InputError
from ctpddr.scans.limits import MAX_SIZE, MAX_VIEWS

ANGLE_UNITS = ("degrees", "radians")
DATA_KINDS = ("counts", "transmission", "minus-log")
TIFF_ROLES = ("projections", "sinograms")


def _option(text: str, default: Any = None, **details: Any) -> Any:
    return field(default=default, metadata={"help": text, **details})


def count_or_file(text: str) -> int | str:
    """Read the value of `--angles`."""
    return int(text) if re.fullmatch(r"[+-]?\d+", text) else text


@dataclass(frozen=True)
class ScanOptions:
    """What the user says about a scan. None leaves a thing to the file, or to the data.

    Each field is named as its flag, and its metadata holds the flag's `help` and any `metavar`,
    `choices` and `type`. A `bool` that defaults to None can be switched either way
    (`--pad`, `--no-pad`). All values are plain JSON once the object is built.
    """

    angles: Any = _option(  # noqa: RUF009
        "the number of views, or a file that lists their angles",
        metavar="COUNT|FILE",
        type=count_or_file,
    )
    angle_range: str | None = _option(
        "use only these entries of the angle list (0-based, B excluded)", metavar="A:B", type=str
    )
    angle_unit: str | None = _option("the unit of the listed angles", choices=ANGLE_UNITS)
    arc: float | None = _option(
        "spread the views evenly over this many degrees", metavar="DEGREES", type=float
    )
    endpoint: bool | None = _option("whether the last view lies at the end of the arc", type=bool)
    data_kind: str | None = _option("what the stored values are", choices=DATA_KINDS)
    axes: str | None = _option(
        "the order of the stored axes, such as bins,views or views,slices,bins",
        metavar="ORDER",
        type=str,
    )
    dataset: str | None = _option(
        "the array to read from an HDF5, NeXus, .npz or MATLAB file", metavar="NAME", type=str
    )
    tiffs: str | None = _option("what the numbered TIFF files of a folder are", choices=TIFF_ROLES)
    flat: str | None = _option(
        "flat field: a file, a folder of TIFFs, or a dataset of the scan", metavar="FILE", type=str
    )
    dark: str | None = _option("dark field, given like --flat", metavar="FILE", type=str)
    open_beam: str | None = _option(
        "bins that the object never covers, to stand in for a flat field", metavar="A:B", type=str
    )
    center: float | None = _option(
        "the 0-based bin of the rotation axis (default: found from the data)",
        metavar="BIN",
        type=float,
    )
    every: int = _option("use every Nth view", 1, metavar="N", type=int)
    size: int | None = _option(
        "the side of the image in pixels (default: as wide as the detector)", metavar="N", type=int
    )
    bin_width: float | None = _option(
        "the width of a bin on the detector (default: from the file, or 1)",
        metavar="LENGTH",
        type=float,
    )
    pixel_size: float | None = _option(
        "the side of a pixel (default: a bin at the axis)", metavar="LENGTH", type=float
    )
    source_to_axis: float | None = _option(
        "fan beam: from the source to the rotation axis", metavar="LENGTH", type=float
    )
    source_to_detector: float | None = _option(
        "fan beam: from the source to the detector", metavar="LENGTH", type=float
    )
    pad: bool | None = _option(
        "solve on a larger grid (default: when the object is wider than the detector)", type=bool
    )
    poisson: bool = _option("weight each ray by the counts that it received", False, type=bool)
    remove_stripes: bool = _option(
        "remove stripes, which cause rings (needs algotom)", False, type=bool
    )

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                vars(self)[option.name] = _checked(option.name, value, option.metadata)
        listed = isinstance(self.angles, str | tuple)
        if listed and (self.arc is not None or self.endpoint is not None):
            raise InputError("--angles lists the angles, so leave out --arc and --endpoint")
        if self.data_kind == "minus-log" and (self.flat or self.dark or self.open_beam):
            raise InputError("minus-log data takes no --flat, --dark or --open-beam; drop one")
        if self.flat and self.open_beam:
            raise InputError("--open-beam stands in for --flat; give one of the two")


def parse_range(name: str, text: Any) -> slice:
    """Read "A:B", where either end may be left out or negative, as in Python."""
    match = isinstance(text, str) and re.fullmatch(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*", text)
    if not match:
        raise InputError(f"{name} is {text!r}; give a range such as 10:101")
    return slice(*(None if end is None else int(end) for end in match.groups()))


def _checked(name: str, value: Any, details: Any) -> Any:
    if "choices" in details:
        return one_of(name, value, details["choices"])
    if name in _CHECKS:
        return _CHECKS[name](name, value)
    if details["type"] is bool:
        if value not in (True, False):
            raise InputError(f"{name} is {value!r}; give True or False")
        return bool(value)
    return _CHECKS[details["type"]](name, value)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} is {value!r}; give a name")
    return os.fspath(value)


def _range(name: str, value: Any) -> str:
    parse_range(name, value)
    return value


def _at_most(name: str, value: Any, most: int) -> int:
    if count(name, value) > most:
        raise InputError(f"{name} is {value}; give at most {most}")
    return int(value)


def _angles(name: str, value: Any) -> int | str | tuple[float, ...]:
    if isinstance(value, str | os.PathLike):
        return _text(name, value)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return tuple(number("an entry of angles", angle) for angle in value)
    return _at_most(name, value, MAX_VIEWS)


def _arc(name: str, value: Any) -> float:
    if number(name, value) == 0:
        raise InputError("arc is 0; give the degrees that the views span, such as 180")
    if any(abs(abs(value) - turns * math.pi) < 0.01 for turns in (1, 2)):
        raise InputError(f"arc is {value:g}, which looks like radians; give degrees, such as 180")
    return float(value)


def _axes(name: str, value: Any) -> str:
    names = re.findall(r"\w+", _text(name, value).lower())
    if sorted(names) not in (["bins", "views"], ["bins", "slices", "views"]):
        raise InputError(
            f"axes is {value!r}; put views, bins and, for a stack, slices in their stored order, "
            "such as views,slices,bins"
        )
    return ",".join(names)


# By the name of the option, or else by its type.
_CHECKS: dict[str | type, Callable[[str, Any], Any]] = {
    int: count,
    float: positive,
    str: _text,
    "angles": _angles,
    "angle_range": _range,
    "open_beam": _range,
    "arc": _arc,
    "axes": _axes,
    "center": number,
    "size": lambda name, value: _at_most(name, value, MAX_SIZE),
}
