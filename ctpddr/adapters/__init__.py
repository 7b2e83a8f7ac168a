"""Other libraries' projectors, in ctpddr's orientation and scale.

A library is imported when its adapter is built, so none of them has to be installed.
"""

from ctpddr.adapters.astra import AstraProjector
from ctpddr.adapters.callables import CallableProjector
from ctpddr.adapters.factory import make_projector
from ctpddr.adapters.tomosipo import TomosipoProjector
from ctpddr.adapters.torch_radon import TorchRadonProjector

__all__ = [
    "AstraProjector",
    "CallableProjector",
    "TomosipoProjector",
    "TorchRadonProjector",
    "make_projector",
]
