"""What a run is asked to do. Imports nothing heavy."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from ctpddr.choices import positive
from ctpddr.errors import InputError
from ctpddr.scans.options import ScanOptions, parse_range

FORMATS = {".npy": "npy", ".tif": "tif", ".tiff": "tif", ".h5": "h5", ".hdf5": "h5"}
_MAY_BE_ZERO = ("tv", "l2", "epsilon", "tol", "seed")
_BELOW = {"tol": 1, "inner_tol": 1, "theta": 2}


@dataclass(frozen=True)
class SolverSettings:
    """The projector pair, the device, and the keywords of `Reconstructor`."""

    method: str | None = None
    tv: float | str = "auto"
    l2: float | str = "auto"
    epsilon: float | str = "auto"
    data_weight: float = 1.0
    nonnegative: bool = True
    tol: float = 1e-3
    max_iter: int | None = None
    steps: str | tuple[float, ...] = "auto"
    theta: float | None = None
    inner: str = "gmres"
    inner_tol: float | None = None
    inner_max_iter: int | None = None
    seed: int = 0
    backend: str = "native"
    model: str | None = None
    back_model: str | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        """Catch wrong usage before torch is loaded and before any file is read."""
        for name, value in asdict(self).items():
            for entry in value if isinstance(value, tuple) else [value]:
                if isinstance(entry, int | float) and not isinstance(entry, bool):
                    positive(flag(name), entry, or_zero=name in _MAY_BE_ZERO)
                    if entry >= _BELOW.get(name, math.inf):
                        raise InputError(
                            f"{flag(name)} is {entry:g}; give less than {_BELOW[name]}"
                        )
        if not isinstance(self.steps, str) and len(self.steps) > 3:
            raise InputError("--steps has too many numbers; give tau and one or two sigmas")
        if self.steps == "certified" and self.method in ("cp", "cv", "lv", "fbp"):
            raise InputError("--steps certified is a theorem on PDDR; choose a pddr --method")
        if not re.fullmatch(r"(cpu|cuda|mps|xpu)(:\d+)?", self.device):
            raise InputError(f"--device is {self.device!r}; give cpu, cuda, cuda:N, mps or xpu")


@dataclass(frozen=True)
class Settings:
    """Everything that the inputs of one run share."""

    scan: ScanOptions = field(default_factory=ScanOptions)
    solver: SolverSettings = field(default_factory=SolverSettings)
    slices: str | None = None
    diagnose: bool = False
    overwrite: bool = False

    def selection(self, available: int) -> range:
        """The slices to reconstruct, of a scan that has `available`."""
        chosen = range(available)[parse_range("slices", self.slices or ":")]
        if not chosen:
            raise InputError(
                f"--slices {self.slices} selects nothing; give a range within 0:{available}"
            )
        return chosen

    def options(self) -> dict[str, Any]:
        """Every option that shapes the image, under the name of its flag."""
        return asdict(self.solver) | asdict(self.scan) | {"slices": self.slices}

    def files(self) -> dict[str, str]:
        """The options that name a file or a folder."""
        named = {name: getattr(self.scan, name) for name in ("angles", "flat", "dark")}
        return {k: v for k, v in named.items() if isinstance(v, str) and os.path.exists(v)}


def without_defaults(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `Settings.options` that were set to something of their own."""
    defaults = {f.name: f.default for kind in (SolverSettings, ScanOptions) for f in fields(kind)}
    return {name: value for name, value in options.items() if value != defaults.get(name)}


def flag(name: str) -> str:
    """The flag of an option."""
    return "--" + name.replace("_", "-")


def as_flags(options: Mapping[str, Any]) -> list[str]:
    """The arguments that set these options."""
    words = []
    for name, value in without_defaults(options).items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        else:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            words.append(f"{flag(name)}={text}")
    return words
