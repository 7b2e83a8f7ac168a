"""tomosipo, which drives ASTRA's 3D CUDA projectors."""

import math
import weakref
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from ctpddr.adapters import base
from ctpddr.adapters.astra import usable_astra_gpu
from ctpddr.adapters.layout import fan_distances, vectors
from ctpddr.adapters.probe import probe
from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.operators.pair import Direction

_INSTALL = "run pip install git+https://github.com/cicwi/tomosipo.git"


class TomosipoProjector(base.LibraryPair):
    """A tomosipo operator: `joseph` with `pixel`, on CUDA, with no adjoint and no gradient.

    Args:
        geometry: A ParallelBeam or a FanBeam.
        operator: Your own `ts.operator` for that scan, in any unit of length; by default one is
            built. A fan beam is a cone with one slice and one detector row. tomosipo's y grows
            with the row index, so images are the row-reversed ones of an operator that was built
            from the same angles. A pickle builds its own operator from `geometry`.
        device: The CUDA device for inputs that are not on one.
    """

    def __init__(
        self, geometry: Geometry, operator: Any = None, device: base.Device = "cuda"
    ) -> None:
        base.require("tomosipo", _INSTALL)
        super().__init__(geometry, usable_astra_gpu("tomosipo", device), on_gpu=True)
        self._own = base.Recent(_build, geometry)
        self._borrowed = None if operator is None else base.Borrowed(operator)
        if operator is None:
            probe(self, "reinstall tomosipo and astra-toolbox, or use the native backend")
            return
        _check_shapes(operator, geometry)
        remedy = "describe the same scan in the geometry, or leave the operator out"
        faults = []
        for self._mirrored in (True, False):  # Its angles may make up for the mirror already.
            try:
                probe(self, remedy, given=True)
                return
            except InputError as fault:
                faults.append(fault)
        raise faults[0]

    @property
    def description(self) -> str:
        return "tomosipo joseph/pixel"

    def with_geometry(self, geometry: Geometry) -> "TomosipoProjector | None":
        return None if self._borrowed else TomosipoProjector(geometry, None, self._device_argument)

    def _run(self, slices: Tensor, direction: Direction) -> Tensor:
        if self._borrowed:
            operator, mirrored = self._borrowed.value, self._mirrored
        else:
            depth = 1 if fan_distances(self.geometry) else len(slices)
            operator, mirrored = self._own.get(depth), False
        thickness, _, side = operator.domain.voxel_size
        scale = self.geometry.pixel_size / side
        if direction == "R":
            return _apply(operator, operator, slices.flip(1) if mirrored else slices).mul_(scale)
        # ASTRA scales its back projection by the detector rows that a slice's shadow covers.
        rows = self.geometry.magnification * thickness / np.linalg.norm(operator.range.det_v[0])
        images = _apply(operator, operator.T, slices).mul_(scale / rows)
        return images.flip(1) if mirrored else images


def _apply(operator: Any, run: Any, slices: Tensor) -> Tensor:
    """Send `slices` through `run`, as many at a time as the operator has."""
    depth = operator.domain_shape[0]
    blank = 0.0 if operator.additive else math.nan  # ASTRA can fail without an error.
    padded = pad(slices, (0, 0, 0, 0, 0, -len(slices) % depth))
    out = slices.new_full((len(padded), *run.range_shape[1:]), blank)
    with base.exclusive(slices.device):  # It waits until both are filled.
        for source, target in zip(padded.split(depth), out.split(depth), strict=True):
            run(source, out=target)
    return out[: len(slices)]


def _build(geometry: Geometry, depth: int) -> Any:
    ts = base.require("tomosipo", _INSTALL)
    source, middle, along, up = vectors(geometry)[..., ::-1].copy()  # Its order is (z, y, x).
    detector = {"shape": (depth, geometry.bins), "det_pos": middle, "det_v": up, "det_u": along}
    if fan_distances(geometry):
        beam = ts.cone_vec(src_pos=source, **detector)
    else:
        beam = ts.parallel_vec(ray_dir=source, **detector)
    operator = ts.operator(ts.volume(shape=(depth, *geometry.size)), beam)
    delete = base.require("astra", _INSTALL).projector3d.delete  # tomosipo never calls it.
    weakref.finalize(operator, delete, operator.astra_projector)
    return operator


def _check_shapes(operator: Any, geometry: Geometry) -> None:
    if not hasattr(operator, "astra_projector"):
        kind = type(operator).__name__
        raise InputError(f"the operator is a {kind}; give what tomosipo.operator returns")
    found = tuple(operator.domain_shape), tuple(operator.range_shape)
    depth = 1 if fan_distances(geometry) else found[0][0]
    needed = (depth, *geometry.size), (depth, *geometry.sinogram_shape)
    if found != needed:
        raise InputError(
            f"the tomosipo operator maps shape {found[0]} to {found[1]}, but the geometry needs "
            f"{needed[0]} to {needed[1]}; change one to match"
        )
