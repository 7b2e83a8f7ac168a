"""Share kernels among projectors on equal geometries, and free their tables after use.

A kernel lives as long as a projector uses it. So the tables of a slab or a block go with its
projector, on the host and on a device. Only kernels of whole slices on a CPU are kept for longer,
since their tables take several projections to build, and programs often make such a projector anew.
"""

import weakref
from collections.abc import Callable

import torch

from ctpddr.geometry import Geometry
from ctpddr.kernels.gpu.choice import Kernel

_MOST_KEPT_KERNELS = 12
_MOST_KEPT_RAYS = 2**22  # in all of them together, at up to 90 bytes each

Builder = Callable[[Geometry, str, torch.device], Kernel]
"""Returns the kernel of a geometry, a model and a device."""
_Key = tuple[Geometry, str, torch.device]


class KernelCache:
    """Wraps a `Builder`, and hands out again the kernels that are in use or were kept."""

    def __init__(self, build: Builder) -> None:
        self.__wrapped__ = build
        self._living: weakref.WeakValueDictionary[_Key, Kernel] = weakref.WeakValueDictionary()
        self._kept: list[tuple[Kernel, int]] = []  # with their numbers of rays, the latest first

    def __call__(self, geometry: Geometry, model: str, device: torch.device) -> Kernel:
        """Return the living kernel for these arguments, or else build one."""
        key, rays = (geometry, model, device), geometry.views * geometry.bins
        kernel = self._living.get(key)
        if kernel is None:
            kernel = self._living[key] = self.__wrapped__(*key)
        whole_slice = geometry.ndim == 2 and geometry.centred
        if whole_slice and device.type == "cpu" and rays <= _MOST_KEPT_RAYS:
            kept = [(kernel, rays), *(entry for entry in self._kept if entry[0] is not kernel)]
            while len(kept) > _MOST_KEPT_KERNELS or sum(n for _, n in kept) > _MOST_KEPT_RAYS:
                kept.pop()
            self._kept = kept
        return kernel

    def cache_clear(self) -> None:
        """Forget all kernels. Projectors keep those that they have."""
        self._living.clear()
        self._kept = []
