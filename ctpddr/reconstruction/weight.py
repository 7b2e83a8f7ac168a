"""The automatic TV weight, for a data term whose largest ray weight is 1.

    tv = hypot(a sigma sqrt(c),  b contrast c)

c is the curvature of the data term (see `Survey`), which grows with the number of views. The first
part answers noise, whose back projection has the size sigma sqrt(c). The factor a is about 1: less
for an object with many edges, which loses more to a given weight, and more for a large or very
noisy one. The second part answers the error of the pixel model at sharp edges. It is all that is
left in noise-free data, and it adds up over the views instead of averaging out.

The constants minimise the loss of PSNR against the best weight on simulated scans. docs/methods.md
describes those, and gives the loss on others.
"""

import torch
from torch import Tensor

from ctpddr.geometry import Geometry
from ctpddr.reconstruction.features import Features


def automatic_weight(geometry: Geometry, features: Features, curvature: Tensor) -> Tensor:
    """The weight for each slice. Autograd passes through it."""
    contrast, radius = features.disc
    noise = features.variance.sqrt() * curvature.sqrt()
    # The limits keep the powers from running far beyond the cases that they were fitted to.
    noisiness = (noise / (contrast * curvature)).clamp(0.01, 10)
    size = (radius / (100 * geometry.pixel_size)).clamp(0.2, 4)
    power = (-0.31 - 0.09 * noisiness.log() + 0.15 * size.log()).clamp(-0.7, 0.1)
    coarse = features.edges(max(2, round(geometry.bins / 32))).clamp(min=1)  # At least the rim.
    a = 1.52 * noisiness**0.22 * size**0.21 * coarse**power
    b = 0.0146 * features.edges(2) ** 0.57
    return torch.hypot(a * noise, b * contrast * curvature)
