"""CT slices from few or noisy views, by primal-dual Douglas-Rachford splitting.

Names are imported on first use, so that the command line can answer before torch has loaded.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ctpddr.errors import BackendError, ConvergenceWarning, DivergenceError, InputError
    from ctpddr.geometry import FanBeam, ParallelBeam
    from ctpddr.operators.projector import Projector

__version__ = "0.1.0"

__all__ = [
    "BackendError",
    "ConvergenceWarning",
    "DivergenceError",
    "FanBeam",
    "InputError",
    "ParallelBeam",
    "Projector",
]

_HOMES = {
    "BackendError": "errors",
    "ConvergenceWarning": "errors",
    "DivergenceError": "errors",
    "FanBeam": "geometry",
    "InputError": "errors",
    "ParallelBeam": "geometry",
    "Projector": "operators.projector",
}
_SUBMODULES = ("adapters", "phantoms", "solvers", "theory")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"ctpddr.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'ctpddr' has no attribute {name!r}")
    return getattr(import_module(f"ctpddr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
