"""Projection on a CUDA device with Triton. Importing this module imports Triton."""

import math
from typing import Any

import torch
from torch import Tensor

from ctpddr.kernels import gpu_triton
from ctpddr.kernels.gpu_tables import DeviceRays, Window
from ctpddr.kernels.rays import Rays

THREADS = 128
"""Rays or pixels in one program: one for each thread of Triton's default four warps."""


class TritonKernel:
    """The projector of `rays` and its transpose, for contiguous 3D tensors on `device`.

    Each result is summed by one thread in a fixed order, so calls repeat bit for bit.
    """

    def __init__(self, rays: Rays, device: torch.device) -> None:
        self._rays = DeviceRays(rays, device)

    def forward(self, images: Tensor) -> Tensor:
        """(slices, H, W) -> (slices, views, bins)."""
        rays = self._rays
        sinograms = images.new_empty(len(images), rays.views, rays.bins)
        source = _interleave(images, images.mT)  # Rays that march along columns read the second.
        return self._launch(gpu_triton.forward, source, sinograms, rays.pixel_window)

    def transpose(self, sinograms: Tensor) -> Tensor:
        """(slices, views, bins) -> (slices, H, W)."""
        rays = self._rays
        images = sinograms.new_empty(len(sinograms), *rays.size)
        return self._launch(gpu_triton.transpose, _interleave(sinograms), images, rays.bin_window)

    def _launch(self, program: Any, source: Tensor, target: Tensor, window: Window) -> Tensor:
        rays, table = self._rays, self._rays.tables[source.dtype]
        # Only the first axis of a CUDA grid may exceed 65535.
        grid = (len(source) * math.ceil(math.prod(target.shape[1:]) / THREADS),)
        with torch.cuda.device_of(source):  # Triton launches on the current device and stream.
            program[grid](
                source, target, *table, len(target), rays.views, rays.bins, *rays.size, window.lead,
                TAPS=window.taps, MODEL=rays.model, SHARED=table.traits.shape[2] == 1,
                LANES=source.shape[-1], THREADS=THREADS, enable_fp_fusion=True,
            )  # fmt: skip
        return target


def _interleave(*layouts: Tensor) -> Tensor:
    """Layouts of (slices, ., .) -> (groups, layouts, entries, lanes), with zeros in spare lanes."""
    slices, height, width = layouts[0].shape
    lanes = 1 if slices == 1 else 16 // layouts[0].element_size()  # The widest load is 16 bytes.
    full, spare = divmod(slices, lanes)
    packed = layouts[0].new_empty(full + bool(spare), len(layouts), height * width, lanes)
    for layout, part in zip(layouts, packed.unbind(1), strict=True):
        groups = part.unflatten(1, layout.shape[1:]).movedim(-1, 1)
        groups[:full] = layout[: full * lanes].unflatten(0, (full, lanes))
        if spare:
            groups[full, :spare] = layout[full * lanes :]
            groups[full, spare:].zero_()
    return packed
