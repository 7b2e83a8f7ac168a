"""From arguments to a checked request. Whatever is wrong in here is wrong usage."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ctpddr.choices import FORMATS, count, parse_range, parse_size, positive
from ctpddr.cli.parser import NOISE, build_parser
from ctpddr.errors import InputError
from ctpddr.io.options import ScanOptions
from ctpddr.pipeline.settings import (
    ONE_SLICE_ONLY,
    Settings,
    SolverSettings,
    flag,
    without_defaults,
)

_ADDRESS = r"((tcp|tls|wss?|ucxx?)://)?([\w.-]+|\[[\w:.%]+\]):\d{1,5}"
_PHANTOM_OPTIONS = {
    "angles", "angle_range", "angle_unit", "arc", "endpoint", "every", "size", "center",
    "bin_width", "pixel_size", "source_to_axis", "source_to_detector", "cone", "row_height",
    "center_row",
}  # fmt: skip


@dataclass(frozen=True)
class Request:
    """What the user asked for. At most one of `file` and `folder` is set, by -o."""

    inputs: list[Path]
    phantom: str | None
    noise: float
    settings: Settings
    file: Path | None
    folder: Path | None
    suffix: str
    workers: int | None
    scheduler: str | None
    quiet: bool
    strict: bool
    recursive: bool


def parse(argv: Sequence[str] | None) -> Request:
    """Read the arguments. Raises SystemExit after help, the version or a usage error."""
    parser = build_parser()
    args = parser.parse_intermixed_args(argv)
    try:
        return _request(args)
    except InputError as error:
        parser.error(str(error))


def _request(args: argparse.Namespace) -> Request:
    compare = args.method == "all"
    given = vars(args) | ({"method": None} if compare else {})
    scan, solver = _collect(ScanOptions, given), _collect(SolverSettings, given)
    if args.slices is not None:
        parse_range("--slices", args.slices)
    memory = None if args.memory is None else parse_size("--memory", args.memory)
    settings = Settings(
        scan, solver, args.slices, args.diagnose, args.overwrite, compare, memory, args.sweep
    )
    paths: dict[str, Any] = {k: os.path.abspath(v) for k, v in settings.files().items()}
    settings = replace(settings, scan=replace(scan, **paths))  # workers stand elsewhere
    _check_subject(args, scan)
    _check_cluster(args)
    noise = NOISE if args.noise is None else positive("--noise", args.noise, or_zero=True)
    inputs, running = [Path(text) for text in args.inputs], (args.workers, args.scheduler)
    return Request(
        inputs,
        args.phantom,
        noise,
        settings,
        *_destination(args),
        *running,
        args.quiet,
        args.strict,
        args.recursive,
    )


def _collect(kind: Any, given: dict[str, Any]) -> Any:
    try:
        return kind.among(given)
    except InputError as error:  # it names the keyword, and the user typed a flag
        name, _, rest = str(error).partition(" ")
        raise InputError(f"{flag(name) if name in given else name} {rest}") from None


def _check_subject(args: argparse.Namespace, scan: ScanOptions) -> None:
    if bool(args.inputs) == bool(args.phantom):
        both = ", not both" if args.inputs else ""
        raise InputError(f"give a scan, a folder of scans or --phantom shepp{both}")
    if "" in args.inputs:
        raise InputError("an input is empty; give a file or a folder")
    if args.noise is not None and not args.phantom:
        raise InputError("--noise is added to phantoms only; leave it out")
    if args.phantom:
        files = {"slices": args.slices, "recursive": args.recursive or None}
        given = without_defaults(asdict(scan) | files)
        if unused := sorted(given.keys() - _PHANTOM_OPTIONS):
            raise InputError(f"{flag(unused[0])} is for measured scans; leave it out")
    if args.method == "all" and (args.cone or args.volume):
        raise InputError(ONE_SLICE_ONLY)
    if args.sweep and (args.method in ("all", "fbp") or args.diagnose or args.tv == 0):
        raise InputError(
            "--sweep varies the weight of one iterative method; leave out --method all or fbp, "
            "--diagnose and --tv 0"
        )
    if args.method == "fbp" and args.diagnose:
        raise InputError("--diagnose examines a fixed point; choose an iterative --method")
    if args.method == "all" and not isinstance(args.steps, str):
        raise InputError("each method has steps of its own; use --steps auto with --method all")


def _check_cluster(args: argparse.Namespace) -> None:
    if args.workers is not None:
        count("--workers", args.workers)
    if args.workers and args.scheduler:
        raise InputError("--workers starts a cluster and --scheduler joins one; give one of them")
    if args.scheduler is not None and not re.fullmatch(_ADDRESS, args.scheduler):
        raise InputError(f"--scheduler is {args.scheduler!r}; give it as tcp://HOST:8786")
    one_slice = args.phantom and not (args.cone or args.volume)
    if (args.workers or args.scheduler) and (one_slice or args.sweep or args.method == "all"):
        raise InputError(
            "a phantom, --sweep or --method all is one slice; drop --workers and --scheduler"
        )


def _destination(args: argparse.Namespace) -> tuple[Path | None, Path | None, str]:
    suffix = f".{args.format or 'npy'}"
    if args.output is None:
        return None, None, suffix
    path = Path(args.output)
    if args.output.endswith(("/", os.sep)) or os.path.isdir(path):
        return None, path, suffix
    if kind := FORMATS.get(path.suffix.lower()):
        if args.format not in (None, kind):
            raise InputError(f"-o {path} and --format {args.format} disagree; drop --format")
        return path, None, path.suffix
    many = len(args.inputs) > 1 or any(map(os.path.isdir, args.inputs))
    if os.path.exists(path) or (path.suffix and not many):
        raise InputError(
            f"-o {path} is no image name; end it in .npy, .tif, .h5 or .mrc, or give a folder"
        )
    return None, path, suffix
