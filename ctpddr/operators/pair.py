"""The base of all projectors: shapes, dtypes, autograd and the torch custom op."""

import itertools
import weakref
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry, require_geometry
from ctpddr.operators.arrays import Array, as_batch, full_precision, like

Direction = Literal["R", "R*", "V", "V*"]
TRANSPOSE: dict[Direction, Direction] = {"R": "R*", "R*": "R", "V": "V*", "V*": "V"}

_live: "weakref.WeakValueDictionary[int, ProjectorPair]" = weakref.WeakValueDictionary()
_handles = itertools.count()


class ProjectorPair(nn.Module):
    """A forward projector R and a back-projector V* that stands in for its adjoint.

    A subclass implements `compute`, and has a one-line `description`.

    Attributes:
        geometry: The scan that both describe.
        matched: Whether V* is the exact adjoint R*.
        directions: Which of R, R*, V and V* it can compute.
    """

    def __init__(
        self, geometry: Geometry, *, matched: bool, directions: tuple[Direction, ...]
    ) -> None:
        super().__init__()
        self.geometry = require_geometry(geometry)
        self.matched = matched
        self.directions = directions
        self._register()

    @property
    def description(self) -> str:
        """The pair in a few words, for summaries and records."""
        return type(self).__name__

    def compute(self, batch: Tensor, direction: Direction) -> Tensor:
        """Apply one of `directions`, with no checks and no autograd.

        `batch` is a contiguous float32 or float64 tensor of images or sinograms, not empty.
        The result is a new contiguous tensor of the same dtype, on the same device.
        """
        raise NotImplementedError

    def drafts(self, batch: Tensor) -> bool:
        """Whether `draft` serves tensors like this one, and is worth its corrections."""
        return False

    def draft(self, batch: Tensor, direction: Direction) -> Tensor:
        """A quicker `compute`, some percent off in the finest detail. Solvers correct for that."""
        raise NotImplementedError

    def with_geometry(self, geometry: Geometry) -> "ProjectorPair | None":
        """The same kind of pair on another geometry, or None if this one is tied to its own."""
        return None

    def forward(self, image: Array) -> Array:
        """Line integrals R x: (..., H, W) -> (..., views, bins)."""
        return self._project(image, "R")

    def backproject(self, sinogram: Array) -> Array:
        """The back projection V* z: (..., views, bins) -> (..., H, W)."""
        return self._project(sinogram, "V*")

    def adjoint(self, sinogram: Array) -> Array:
        """The exact transpose R* z: (..., views, bins) -> (..., H, W)."""
        return self._project(sinogram, "R*")

    def extra_repr(self) -> str:
        return f"{self.description}, {self.geometry}"

    def _project(self, value: Any, direction: Direction) -> Any:
        if direction not in self.directions:
            raise InputError(
                f"{self.description} has no exact transpose ({direction}), so it has no adjoint "
                "and no true gradient; call backproject, or use ctpddr.Projector"
            )
        name, source, target = "the image", self.geometry.size, self.geometry.sinogram_shape
        if direction in ("R*", "V*"):
            name, source, target = "the sinogram", target, source
        batch, leading = as_batch(name, value, source)
        # The dispatcher takes a tenth of a small projection, so plain calls go around it.
        plain = type(batch) is Tensor and batch.is_cpu and not batch.requires_grad
        plain = plain and not (
            torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
        )
        project = _run if plain and not torch.jit.is_tracing() else torch.ops.ctpddr.project
        return like(value, project(batch, self._handle, direction, list(target)), leading)

    def _register(self) -> None:
        self._handle = next(_handles)
        _live[self._handle] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register()


# An op takes no Python objects, so it finds its projector by a handle. The shape of the result is
# an argument because compiled graphs are cached across processes, in which handles differ.
_OP = "ctpddr::project"
torch.library.define(_OP, "(Tensor batch, int handle, str direction, int[] shape) -> Tensor")


def _allocate(batch: Tensor, handle: int, direction: Direction, shape: list[int]) -> Tensor:
    return batch.new_empty(batch.shape[0], *shape)


def _run(batch: Tensor, handle: int, direction: Direction, shape: list[int]) -> Tensor:
    if len(batch) == 0:
        return _allocate(batch, handle, direction, shape)
    with full_precision(batch):
        return _live[handle].compute(batch.detach().contiguous(), direction)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.pair, ctx.direction = _live[inputs[1]], inputs[2]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    return ctx.pair._project(gradient, TRANSPOSE[ctx.direction]), None, None, None


torch.library.impl(_OP, "default", _run)
torch.library.register_fake(_OP, _allocate)
torch.library.register_autograd(_OP, _backward, setup_context=_remember)
