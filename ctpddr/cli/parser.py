"""The flags and their help."""

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from ctpddr import __version__
from ctpddr.choices import FORMATS
from ctpddr.io.options import ScanOptions
from ctpddr.options import Options, type_of
from ctpddr.pipeline.settings import ProjectorOptions, flag
from ctpddr.reconstruction.options import ProblemOptions
from ctpddr.solvers.options import SolverOptions

NOISE = 0.15
_SWITCHES: Any = {None: argparse.BooleanOptionalAction, False: "store_true", True: "store_false"}

_USAGE = """ctpddr INPUT... [-o OUTPUT] [options]
       ctpddr --phantom {shepp,ellipses} [options]"""

_ABOUT = """Reconstruct CT slices and volumes from few or noisy views, by primal-dual
Douglas-Rachford splitting with total-variation regularisation. The weight, the
steps and the stopping are automatic."""

_EXAMPLES = """examples:
  ctpddr --phantom shepp --angles 40                400 x 400 with 15% noise
  ctpddr --phantom shepp --angles 40 --method all   compare every method
  ctpddr --phantom shepp --cone                     a simulated cone-beam scan
  ctpddr data/stack.h5 --every 3 -o stack.tif       from every third view
  ctpddr data/stack.h5 --sweep                      choose a weight by eye
  ctpddr data/stack.h5 --volume --memory 4G         slices coupled in 3D
  ctpddr data/shepp.npy --prior directional         sharper edges
  ctpddr data/fan.npz --back-model line --diagnose  what an unmatched pair costs
  ctpddr data/full_turn.tif --arc 360 -o slice.tif  a full turn
  ctpddr data/ -o images/ --format tif              a folder; run again to resume
  ctpddr data/ -o images/ --strict                  fail on any doubtful image
  ctpddr data/ -o images/ --workers 4               a folder in 4 processes
The folder data/ is in a clone of the repository.

exit status: 0 done, 1 some input failed (or --strict warned), 2 wrong usage,
  130 interrupted"""


class Parser(argparse.ArgumentParser):
    """Reports wrong usage in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ctpddr: error: {message} (see ctpddr --help)\n")


def build_parser() -> Parser:
    """Every flag. Those that shape the image follow from their `Options`."""
    parser = Parser(
        prog="ctpddr",
        usage=_USAGE,
        description=_ABOUT,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    _add_files(parser.add_argument_group("input and output").add_argument)
    _add_phantom(parser.add_argument_group("phantoms").add_argument)
    groups = {
        "reading and geometry": ScanOptions,
        "problem": ProblemOptions,
        "solver": SolverOptions,
        "projector": ProjectorOptions,
    }
    for title, options in groups.items():
        _add_options(parser.add_argument_group(title).add_argument, options)
    _add_running(parser.add_argument_group("running").add_argument)
    return parser


def _add_files(add: Any) -> None:
    add(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="a scan, a scanner's folder, or a folder of scans",
    )
    text = "also read the folders inside a folder; the outputs mirror their tree"
    add("-r", "--recursive", action="store_true", help=text)
    add(
        "-o",
        "--output",
        help="a .npy, .tif, .h5 or .mrc file, or a folder; NAME.png and NAME.json go beside each "
        "image (default: named after the input, in the current folder)",
    )
    formats = list(dict.fromkeys(FORMATS.values()))
    add("--format", choices=formats, help="of the images, where -o does not say (default: npy)")
    add(
        "--slices",
        metavar="A:B",
        help="only these slices of a stack or volume (0-based, B excluded)",
    )
    add(
        "--overwrite",
        action="store_true",
        help="redo finished images, and replace files that ctpddr did not write (never an input)",
    )


def _add_phantom(add: Any) -> None:
    add(
        "--phantom",
        choices=("shepp", "ellipses"),
        help="simulate a scan, by default of --size 400 with --angles 40; a fan beam if the "
        "source's distances are given. With --cone or --volume: --size 128 and --angles 60",
    )
    text = f"the norm of the noise over that of the sinogram (default: {NOISE})"
    add("--noise", type=float, metavar="LEVEL", help=text)


def _add_options(add: Any, options: type[Options]) -> None:
    """A switch that is on by default gets --no-NAME, and one that is None gets both forms."""
    for option in fields(options):
        name, text, details = option.name, option.metadata["help"], dict(option.metadata["flag"])
        if (kind := type_of(option)) is bool:
            details = {"action": _SWITCHES[option.default]}
            name, text = (f"no_{name}", f"do not {text}") if option.default else (name, text)
        else:
            numbers = {"type": kind, "metavar": "N" if kind is int else "VALUE"}
            details = (numbers if kind in (int, float) else {}) | details
            text += "" if option.default is None else " (default: %(default)s)"
        if name == "method":
            details["choices"] = (*details["choices"], "all")
            text += "; all compares them on one slice"
        add(flag(name), dest=option.name, default=option.default, help=text, **details)


def _add_running(add: Any) -> None:
    text = "also report what the back-projector's mismatch costs, on the middle slice or slab"
    add("--diagnose", action="store_true", help=text)
    text = "draw the middle slice at five weights, from a quarter to four times --tv"
    add("--sweep", action="store_true", help=text)
    text = "a cap for each process, such as 4G; a larger volume is solved in slabs"
    add("--memory", metavar="SIZE", help=f"{text} (default: half of what is free)")
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster, such as tcp://HOST:8786")
    add("--strict", action="store_true", help="exit with 1 if there is any warning")
    add("-q", "--quiet", action="store_true", help="no progress and no summary")
    add("--version", action="version", version=f"ctpddr {__version__}")
    add("-h", "--help", action="help", help="show this help and exit")
