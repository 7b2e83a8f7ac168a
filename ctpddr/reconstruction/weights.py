"""The three weights of a problem, where the user leaves them open."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ctpddr.geometry import Geometry, SliceStack
from ctpddr.priors import as_prior
from ctpddr.reconstruction.measurements import Measurements, broadcast, gather
from ctpddr.reconstruction.spectrum import volume_curvature


def choose(
    options: Any, data: Measurements, curvature: float, leading: tuple[int, ...]
) -> tuple[Tensor, float, float]:
    """tv in the unit of the scaled data, l2 and epsilon. `options` has those of the problem."""
    if options.method == "fbp":
        tv = torch.zeros_like(data.scale)
    elif isinstance(options.tv, str):
        prior = as_prior(options.prior)
        tv = data.data_weight * prior.automatic_weight(data.stats, curvature * data.density)
    else:
        tv = broadcast("tv", options.tv, data.data_weight, leading) / data.scale
    least, most = (curvature * level for level in data.levels)
    l2 = 1e-4 * least if isinstance(options.l2, str) else options.l2
    return tv, l2, 2e-3 / most if isinstance(options.epsilon, str) else options.epsilon


def for_volume(geometry: Geometry, rows: Any, weights: Any, options: Any) -> tuple[float, ...]:
    """Those of a whole volume, in the data's own unit, from its `sinogram_stats.sample_rows`."""
    data = gather(SliceStack(geometry.plane, len(rows)), rows, weights, options.data_weight)[0]
    curvature = volume_curvature(geometry, data.scale.device)
    tv, l2, epsilon = choose(options, replace(data, geometry=geometry), curvature, ())
    return float(tv * data.scale), l2, epsilon
