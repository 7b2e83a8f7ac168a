"""CT slices from few or noisy views, by primal-dual Douglas-Rachford splitting.

Names are imported on first use, so that the command line can answer before torch has loaded.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctpddr.errors import BackendError, ConvergenceWarning, DivergenceError, InputError
    from ctpddr.geometry import FanBeam, ParallelBeam
    from ctpddr.operators.gradient import Divergence, Gradient
    from ctpddr.operators.projector import Projector
    from ctpddr.reconstruction.diagnosis import Diagnosis
    from ctpddr.reconstruction.reconstructor import Reconstructor
    from ctpddr.reconstruction.result import Result
    from ctpddr.scans.loading import read_scan
    from ctpddr.solvers.saddle import solve_saddle

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "ConvergenceWarning",
    "Diagnosis",
    "Divergence",
    "DivergenceError",
    "FanBeam",
    "Gradient",
    "InputError",
    "ParallelBeam",
    "Projector",
    "Reconstructor",
    "Result",
    "read_scan",
    "solve_saddle",
]

_HOMES = {
    "BackendError": "errors",
    "ConvergenceWarning": "errors",
    "Diagnosis": "reconstruction.diagnosis",
    "Divergence": "operators.gradient",
    "DivergenceError": "errors",
    "FanBeam": "geometry",
    "Gradient": "operators.gradient",
    "InputError": "errors",
    "ParallelBeam": "geometry",
    "Projector": "operators.projector",
    "Reconstructor": "reconstruction.reconstructor",
    "Result": "reconstruction.result",
    "read_scan": "scans.loading",
    "solve_saddle": "solvers.saddle",
}
_SUBMODULES = ("adapters", "phantoms", "theory")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"ctpddr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ctpddr' has no attribute {name!r}")
    return getattr(import_module(f"ctpddr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
