"""The flags and their help."""

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from ctpddr import __version__
from ctpddr.batch.settings import FORMATS, SolverSettings, flag
from ctpddr.choices import BACKENDS, INNER_SOLVERS, METHODS, MODELS
from ctpddr.scans.options import ScanOptions

NOISE = 0.15

_USAGE = """ctpddr INPUT... [-o OUTPUT] [options]
       ctpddr --phantom {shepp,ellipses} [options]"""

_ABOUT = """Reconstruct CT slices from few or noisy views, by primal-dual Douglas-Rachford
splitting with total variation. The weight, the steps and the stopping are automatic."""

_EXAMPLES = """examples:
  ctpddr --phantom shepp --angles 40                 400 x 400 with 15% noise
  ctpddr --phantom shepp --angles 40 --method all    compare every method
  ctpddr tooth.h5 --every 6 -o tooth.npy             one scan, from every 6th view
  ctpddr tooth.h5 --back-model line --diagnose       what an unmatched pair costs
  ctpddr sinogram.tif --arc 360 -o slice.tif         a full turn
  ctpddr sinograms/ -o images/ --format tif          a folder; run it again to resume
  ctpddr sinograms/ -o images/ --workers 4           the same in 4 processes

exit status: 0 done, 1 some input failed, 2 wrong usage, 130 interrupted"""


class Parser(argparse.ArgumentParser):
    """Reports wrong usage in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ctpddr: error: {message} (see ctpddr --help)\n")


def build_parser() -> Parser:
    """Every flag. Those of `ScanOptions` and `SolverSettings` take their names and defaults."""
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
    _add_scan(parser.add_argument_group("reading and geometry").add_argument)
    _add_solver(parser.add_argument_group("problem and solver").add_argument)
    _add_projector(parser.add_argument_group("projector").add_argument)
    _add_running(parser.add_argument_group("running").add_argument)
    parser.set_defaults(**{f.name: f.default for f in fields(SolverSettings) + fields(ScanOptions)})
    return parser


def _add_files(add: Any) -> None:
    add("inputs", nargs="*", metavar="INPUT", help="a scan, or a folder of scans")
    add(
        "-o",
        "--output",
        help="a .npy, .tif or .h5 file, or a folder; NAME.png and NAME.json go beside each image "
        "(default: named after the input, in the current folder)",
    )
    formats = list(dict.fromkeys(FORMATS.values()))
    add("--format", choices=formats, help="of the images, where -o does not say (default: npy)")
    add("--slices", metavar="A:B", help="only these slices of a stack (0-based, B excluded)")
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
        "source's distances are given",
    )
    text = f"the norm of the noise over that of the sinogram (default: {NOISE})"
    add("--noise", type=float, metavar="LEVEL", help=text)


def _add_scan(add: Any) -> None:
    for option in fields(ScanOptions):
        details = dict(option.metadata)
        if details.get("type") is bool:
            del details["type"]
            either = option.default is None
            details["action"] = argparse.BooleanOptionalAction if either else "store_true"
        add(flag(option.name), **details)


def _add_solver(add: Any) -> None:
    add(
        "--method",
        choices=(*METHODS, "all"),
        metavar="NAME",
        help=f"{', '.join(METHODS)}, or all to compare them on one slice (default: pddr, or "
        "pddr-mismatched if the back-projector is not the adjoint)",
    )
    weights = {
        "--tv": "the weight of total variation; larger is smoother",
        "--l2": "the weight of ||x||^2 / 2",
        "--epsilon": "Huber smoothing of total variation; 0 is none",
    }
    for name, text in weights.items():
        add(name, type=_weight, metavar="VALUE", help=f"{text} (default: auto)")
    add("--data-weight", type=float, metavar="VALUE", help="the weight of the data (default: 1)")
    add("--no-nonnegative", dest="nonnegative", action="store_false", help="allow negative pixels")
    add("--tol", type=float, help="stop this near the limit, relatively (default: %(default)s)")
    add("--max-iter", type=int, metavar="N", help="the most iterations (default: by method)")
    text = "auto, certified, TAU, TAU,SIGMA or TAU,SIGMA_DATA,SIGMA_TV (default: auto)"
    add("--steps", type=_steps, help=text)
    add("--theta", type=float, help="the relaxation, between 0 and 2 (default: by steps)")
    text = f"PDDR's linear solver: {', '.join(INNER_SOLVERS)} (default: %(default)s)"
    add("--inner", choices=INNER_SOLVERS, metavar="NAME", help=text)
    add("--inner-tol", type=float, metavar="TOL", help="its tolerance (default: by solver)")
    add("--inner-max-iter", type=int, metavar="N", help="its most steps (default: by solver)")
    text = "of the phantom, its noise and the stochastic solvers (default: %(default)s)"
    add("--seed", type=int, metavar="N", help=text)
    text = "also report what the back-projector's mismatch costs, on the middle slice"
    add("--diagnose", action="store_true", help=text)


def _add_projector(add: Any) -> None:
    add("--backend", choices=BACKENDS, help="whose kernels to use (default: %(default)s)")
    add("--model", choices=MODELS, help="of the forward projection (default: by backend)")
    add("--back-model", choices=MODELS, help="of the back projection (default: by method)")
    add("--device", help="cpu, cuda, cuda:N, mps or xpu (default: %(default)s)")


def _add_running(add: Any) -> None:
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster, such as tcp://HOST:8786")
    add("-q", "--quiet", action="store_true", help="no progress and no summary")
    add("--version", action="version", version=f"ctpddr {__version__}")
    add("-h", "--help", action="help", help="show this help and exit")


def _weight(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a number") from None


def _steps(text: str) -> str | tuple[float, ...]:
    try:
        return text if text in ("auto", "certified") else tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not auto, certified, or numbers such as 0.005,0.1,300"
        ) from None
