"""The base class of CPU projectors of slices, which share the work among threads.

A batch is divided into groups of slices first. If that leaves threads idle, the rays of each group
are cut into parts, and the back projections of the parts are added up.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.rays import Rays
from ctpddr.kernels.runtime import threads

_LEAST_VIEWS_PER_PART = 4  # Each part pays for one pass over the image, however few its views.

# glibc returns freed memory to the system once it exceeds twice the largest block freed so far, and
# each iteration would then fault its images in again. This block is never touched, so it is free.
np.empty(30 * 2**20, np.uint8)


class CpuKernel:
    """A projection and its exact transpose, on contiguous (slices, ...) tensors."""

    views_per_pass = 8
    """Projecting this many views takes as long as one pointwise pass over the image."""

    def __init__(self, rays: Rays) -> None:
        self.size = rays.size
        self.sinogram_shape = rays.offset.shape

    def forward(self, images: Tensor) -> Tensor:
        """Return the projections of `images`: (slices, H, W) -> (slices, views, bins)."""
        sinograms = images.new_empty(len(images), *self.sinogram_shape)
        source, target = images.numpy(), sinograms.numpy()
        groups, parts = self._split(len(images))

        def task(number: int) -> None:
            """Project the group of slices and the part of the rays that have this task `number`."""
            group, part = groups[number // parts], number % parts
            self._project(source[group], target[group], part, parts)

        threads.run(task, len(groups) * parts)
        return sinograms

    def transpose(self, sinograms: Tensor) -> Tensor:
        """Return the back projections of `sinograms`: (slices, views, bins) -> (slices, H, W)."""
        groups, parts = self._split(len(sinograms))
        source = sinograms.numpy()
        # NumPy asks for huge pages, which spares a large image thousands of page faults.
        targets = [np.empty((len(source), *self.size), source.dtype) for _ in range(parts)]
        shares = [torch.from_numpy(target) for target in targets]

        def task(number: int) -> None:
            """Back-project one group of slices and one part of the rays into that part's images."""
            group, part = groups[number // parts], number % parts
            self._back_project(source[group], targets[part][group], part, parts)

        threads.run(task, len(groups) * parts)
        for share in shares[1:]:
            torch.add(shares[0], share, out=shares[0])
        return shares[0]

    def _split(self, slices: int) -> tuple[list[slice], int]:
        """Divide a batch of so many `slices` into tasks for the threads.

        Returns:
            The ranges of slices that go through the kernel together, and the number of parts into
                which the rays of each range are cut.
        """
        views = self.sinogram_shape[0]
        workers = threads.usable_threads(
            slices * math.prod(self.size) * views / self.views_per_pass
        )
        step = self._group_size(slices, workers)
        groups = [slice(start, start + step) for start in range(0, slices, step)]
        if len(groups) % workers == 0 or len(groups) >= 4 * workers:
            return groups, 1
        wanted = min(workers // math.gcd(len(groups), workers), -(-2 * workers // len(groups)))
        return groups, max(1, min(wanted, views // _LEAST_VIEWS_PER_PART))

    def _group_size(self, slices: int, workers: int) -> int:
        """Return how many of the `slices` one call of the kernel takes, given so many threads."""
        raise NotImplementedError

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        """Project `images` into part number `part` of the rays, leaving the other rays alone."""
        raise NotImplementedError

    def _back_project(
        self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int
    ) -> None:
        """Overwrite `images` with the back projection of part number `part` of the rays."""
        raise NotImplementedError
