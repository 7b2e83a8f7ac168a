"""What a run is asked to do. Imports nothing heavy."""

import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from ctpddr.choices import BACKENDS, MODELS, parse_range
from ctpddr.errors import InputError
from ctpddr.io.options import ScanOptions
from ctpddr.options import Options, option
from ctpddr.reconstruction.options import ProblemOptions
from ctpddr.solvers.options import SolverOptions

ONE_SLICE_ONLY = (
    "--method all compares the methods on one slice; leave out --volume, and say --no-cone"
)


def _device(name: str, value: str) -> str:
    if not re.fullmatch(r"(cpu|cuda|mps|xpu)(:\d+)?", value):
        raise InputError(f"{name} is {value!r}; give cpu, cuda, cuda:N, mps or xpu")
    return value


@dataclass(frozen=True)
class ProjectorOptions(Options):
    """The arguments of `adapters.make_projector`."""

    backend: str = option(
        "whose kernels to use; other libraries' GPU kernels are experimental",
        "native",
        choices=BACKENDS,
    )
    model: str | None = option("of the forward projection (default: by backend)", choices=MODELS)
    back_model: str | None = option("of the back projection (default: by method)", choices=MODELS)
    device: str = option("cpu, cuda, cuda:N, mps or xpu", "cpu", check=_device)


@dataclass(frozen=True)
class SolverSettings(ProjectorOptions, SolverOptions, ProblemOptions):
    """All that it takes to build a `Reconstructor` for a geometry."""

    @property
    def has_stages(self) -> bool:
        """Whether the prior is guided by preliminary solves."""
        return self.prior != "tv" and self.method != "fbp"


@dataclass(frozen=True)
class Settings:
    """Everything that the inputs of one run share.

    `compare` stands for --method all, and `memory` is the cap in bytes for each process.
    """

    scan: ScanOptions = field(default_factory=ScanOptions)
    solver: SolverSettings = field(default_factory=SolverSettings)
    slices: str | None = None
    diagnose: bool = False
    overwrite: bool = False
    compare: bool = False
    memory: int | None = None
    sweep: bool = False

    @property
    def one_slice(self) -> bool:
        """Whether only the middle slice is solved, in several ways."""
        return self.compare or self.sweep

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
        options = asdict(self.solver) | asdict(self.scan) | {"slices": self.slices}
        options |= {"sweep": True} if self.sweep else {}
        return options | ({"method": "all"} if self.compare else {})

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
