"""The names that options accept, and checks of single options. Imports nothing heavy."""

import math
import operator
from collections.abc import Sequence
from typing import Any

from ctpddr.errors import InputError

MODELS = ("strip", "line", "joseph", "pixel")
METHODS = ("pddr", "pddr-mismatched", "pddr-adapted", "cp", "cv", "lv", "fbp")
INNER_SOLVERS = ("gmres", "sgd", "sgdas", "random-descent", "direct")
BACKENDS = ("native", "astra", "tomosipo", "torch-radon")


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={value!r} is unknown; choose from {', '.join(choices)}")
    return value


def number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    try:
        result = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{name} is {value!r}; give a finite number")
    return result


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero, or also zero if `or_zero`."""
    result = number(name, value)
    if result < 0 or (result == 0 and not or_zero):
        wanted = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} is {result:g}; give {wanted}")
    return result


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    try:
        result = least - 1 if isinstance(value, bool) else operator.index(value)
    except TypeError:
        result = least - 1
    if result < least:
        raise InputError(f"{name} is {value!r}; give a whole number of at least {least}")
    return result
