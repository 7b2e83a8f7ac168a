"""The three weights of a problem, where the user leaves them open."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry, SliceStack
from ctpddr.priors import as_prior
from ctpddr.reconstruction.measurements import Measurements, broadcast, gather
from ctpddr.reconstruction.spectrum import volume_curvature
from ctpddr.solvers.batching import broadcast_like


def choose(
    options: Any, tv: Any, data: Measurements, curvature: float, leading: tuple[int, ...]
) -> tuple[Tensor, float, float]:
    """tv in the unit of the scaled data, l2 and epsilon. `options` has those of the problem."""
    prior = as_prior(options.prior)
    if options.method == "fbp":
        tv = torch.zeros_like(data.scale)
    elif isinstance(tv, str):
        tv = data.data_weight * prior.automatic_weight(data.stats, curvature * data.density)
    elif _is_map(tuple(np.shape(tv)), leading, data.geometry.size):
        if not prior.pixelwise:
            raise InputError(f"the prior {prior.name} takes one tv for each image, not each pixel")
        like = data.scale.new_zeros(()).expand(len(data), *data.geometry.size)
        tv = (broadcast("tv", tv, like, leading) / broadcast_like(data.scale, like))[:, None]
    else:
        tv = broadcast("tv", tv, data.data_weight, leading) / data.scale
    least, most = (curvature * level for level in data.levels)
    l2 = 1e-4 * least if isinstance(options.l2, str) else options.l2
    return tv, l2, 2e-3 / most if isinstance(options.epsilon, str) else options.epsilon


def for_volume(geometry: Geometry, rows: Any, weights: Any, options: Any) -> tuple[float, ...]:
    """Those of a whole volume, in the data's own unit, from its `sinogram_stats.sample_rows`."""
    data = gather(SliceStack(geometry.plane, len(rows)), rows, weights, options.data_weight)[0]
    curvature = volume_curvature(geometry, data.scale.device)
    tv, l2, epsilon = choose(options, options.tv, replace(data, geometry=geometry), curvature, ())
    return float(tv * data.scale), l2, epsilon


def _is_map(shape: tuple[int, ...], leading: tuple[int, ...], size: tuple[int, ...]) -> bool:
    """Whether a weight of this shape is one for each pixel. One that fits the batch is not."""
    pairs = zip(reversed(shape), reversed(leading), strict=False)
    fits_batch = len(shape) <= len(leading) and all(own in (1, other) for own, other in pairs)
    return shape[-len(size) :] == size and not fits_batch
