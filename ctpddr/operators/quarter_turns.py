"""Speed up fan-beam projection of a few slices, by the symmetry of a square image.

Views that lie quarter turns apart are one view of the image, turned. The CPU kernel costs little
more for several slices than for one. So a few slices go through it as four times as many, on a
quarter of the views.
"""

import numpy as np
import torch
from torch import Tensor

from ctpddr.geometry import Geometry
from ctpddr.kernels.fan.march import MarchKernel
from ctpddr.kernels.gpu.choice import Kernel
from ctpddr.kernels.rays import Rays
from ctpddr.kernels.runtime.frames import copy_rows
from ctpddr.operators.ray_tables import trace

_MOST_TURNED_SLICES = 2  # More slices than this share the weights well enough by themselves.
_ANGLE_STEPS = 2**32  # Angles that agree to this part of a quarter turn are taken as equal.


def fan_kernel(geometry: Geometry, rays: Rays) -> Kernel:
    """Return the CPU kernel of a fan beam, which uses quarter turns if they halve the views."""
    turns, rest = np.divmod(np.round(geometry.angles / (np.pi / 2) * _ANGLE_STEPS), _ANGLE_STEPS)
    _, first, view = np.unique(rest, return_index=True, return_inverse=True)
    # The rule for a line along a pixel edge would turn with the image.
    ties = rays.model == "line" and (rays.slope == 0).any()
    symmetric = geometry.centred and geometry.size[0] == geometry.size[1]
    if ties or not symmetric or 2 * len(first) > geometry.views:
        return MarchKernel(rays)
    quarter = geometry.replace(angles=(geometry.angles - turns * (np.pi / 2))[first])
    rows = torch.from_numpy(turns.astype(int) % 4 * len(first) + view)
    return _QuarterTurns(MarchKernel(rays), MarchKernel(trace(quarter, rays.model)), rows)


class _QuarterTurns:
    """A fan-beam kernel that projects four turned copies of each image over a quarter turn.

    Attributes:
        whole: The kernel of all views, which serves larger batches.
        quarter: The kernel of the views folded into one quarter turn.
        rows: The index of each view among the four sinograms of `quarter`, laid end to end.
    """

    def __init__(self, whole: MarchKernel, quarter: MarchKernel, rows: Tensor) -> None:
        self.whole, self.quarter, self.rows = whole, quarter, rows

    def subset(self, views: slice) -> Kernel:
        """Return the kernel of some of the views, which uses quarter turns if they halve those."""
        turns, folded = np.divmod(self.rows.numpy()[views], self.quarter.sinogram_shape[0])
        kept, view = np.unique(folded, return_inverse=True)
        whole = self.whole.subset(views)
        if 2 * len(kept) > len(view):
            return whole
        rows = torch.from_numpy(turns * len(kept) + view)
        return _QuarterTurns(whole, self.quarter.subset(kept), rows)

    def forward(self, images: Tensor) -> Tensor:
        """Return the projections: (slices, H, W) -> (slices, views, bins)."""
        if len(images) > _MOST_TURNED_SLICES:
            return self.whole.forward(images)
        turned = images.new_empty(len(images), 4, *images.shape[1:])
        turned[:, 0], turned[:, 1] = images, _transposed(images.flip(1))
        turned[:, 2:] = turned[:, :2].flip(2, 3)
        sinograms = self.quarter.forward(turned.flatten(0, 1))
        return sinograms.view(len(images), -1, sinograms.shape[2])[:, self.rows]

    def transpose(self, sinograms: Tensor) -> Tensor:
        """Return the back projections: (slices, views, bins) -> (slices, H, W)."""
        if len(sinograms) > _MOST_TURNED_SLICES:
            return self.whole.transpose(sinograms)
        views, bins = self.quarter.sinogram_shape
        spread = sinograms.new_zeros(len(sinograms), 4 * views, bins).index_add_(
            1, self.rows, sinograms
        )
        turned = self.quarter.transpose(spread.view(-1, views, bins)).unflatten(0, (-1, 4))
        halves = turned[:, 2:].flip(2, 3).add_(turned[:, :2])
        return _transposed(halves[:, 1].flip(2)).add_(halves[:, 0])


def _transposed(images: Tensor) -> Tensor:
    """Return a contiguous copy of square `images`, (B, N, N), with each one transposed.

    It is several times quicker than torch's own copy of a transposed view.
    """
    result, side = images.new_empty(images.shape), images.shape[1]
    for source, target in zip(images.numpy(), result.numpy(), strict=True):
        copy_rows(source.ravel(), side, target.ravel(), side, side, side, True, False)
    return result
