"""The automatic TV weight, for a data term whose largest ray weight is 1.

    tv^2 = (1.51 sigma sqrt(c) (noisiness radius / 100)^0.19 / coarse^0.35)^2
         + (0.0143 contrast c fine^0.59)^2

c is the curvature of the data term (see `Survey`), which grows with the number of views. The first
part answers noise, whose back projection has the size sigma sqrt(c). An object with many edges
(`coarse`) loses more to a given weight, so it gets less; a large or very noisy one gets more. The
second part answers the error of the pixel model at sharp edges (`fine`), which is all that is left
in noise-free data, and which adds up over the views instead of averaging out. The constants
minimise the loss of PSNR against the best weight; docs/methods.md has the figures.
"""

import torch
from torch import Tensor

from ctpddr.geometry import Geometry
from ctpddr.reconstruction.features import Features


def automatic_weight(geometry: Geometry, features: Features, curvature: Tensor) -> Tensor:
    """The weight for each slice. Autograd passes through it."""
    contrast, radius = features.disc
    noise = features.variance.sqrt() * curvature.sqrt()
    noisiness = noise / (contrast * curvature)
    growth = (noisiness * radius / (100 * geometry.pixel_size)).clamp(1e-3, 1e2) ** 0.19
    coarse, fine = features.edges(max(2, round(geometry.bins / 32))), features.edges(2)
    return torch.hypot(1.51 * noise * growth / coarse**0.35, 0.0143 * contrast * curvature * fine**0.59)
