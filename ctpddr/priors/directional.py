"""Directional TV: find the edges of a first image, then smooth along them and not across.

A TV image guides a convex solve, and that image guides another. The structure tensor T of the guide
gives the direction of an edge, and the squared gradient, smoothed at a scale of its own, its size:

    J = s T^2 / trace T^2,    s = 1 / ((threshold^2 / size)^power + floor^2)
    W* W = m^2 (I + J)^-1,    w^2 = m^2 / (1 + s),    m = 1 + boost t^2 / (1 + t^2)

`guided_tv.py` has the penalty that W and w enter. With t = trace T / onset^2, m smooths harder
along strong edges, and leaves faint objects the weight of TV. Sharp edges want narrow, deep
valleys in the penalty, and blurred ones wide valleys and second differences. So every setting
follows the `Traits`.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.operators import gradient
from ctpddr.operators.cosine import cosine_filter, frequencies, quick_size
from ctpddr.operators.sinogram_stats import SinogramStats
from ctpddr.priors.base import Context, Prior
from ctpddr.priors.guided_tv import GuidedTV
from ctpddr.priors.tv import TotalVariation
from ctpddr.solvers.batching import broadcast_like, dot, ratio

GUIDE_TOLS = 5e-3, 2e-2
"""The accuracy of the TV image and of the first guided one."""

_PROBE = 0.8  # pixels of blur by which the width of edges is measured


class Settings(NamedTuple):
    """Lengths are in pixels. `threshold` and `onset` are gradients over the contrast."""

    gain: Tensor
    threshold: Tensor
    floor: Tensor
    power: Tensor
    checker: Tensor
    bending: Tensor
    blur: Tensor
    size_scale: Tensor
    direction_scale: Tensor
    boost: Tensor
    onset: Tensor


# A row for each setting: its logarithm is the product with `Traits.terms`.
# scripts/fit_constants.py fits them.
FITTED = np.array([
    [-0.05, -0.11, -0.1, 0.0, -0.16],  # gain
    [-3.72, 0.6, -0.85, 0.04, 0.14],  # threshold
    [-1.96, -0.56, -1.01, -0.3, 0.21],  # floor
    [-0.05, 0.02, -0.18, -0.04, 0.08],  # power
    [-0.96, 0.95, 0.48, 0.17, -0.24],  # checker
    [-2.33, 0.5, 2.67, -0.02, -0.16],  # bending
    [-0.56, 0.59, 0.41, 0.51, -0.46],  # blur
    [-0.75, 1.17, 1.34, 1.03, -0.33],  # size_scale
    [1.05, 0.64, -0.21, -0.34, -0.08],  # direction_scale
    [0.0, 0.07, -0.37, 0.06, -0.27],  # boost
    [-2.78, -0.27, -0.23, 0.04, 0.04],  # onset
])  # fmt: skip


class Traits(NamedTuple):
    """What the settings follow, for each problem.

    Attributes:
        contrast: The typical value of the object, in the unit of the original data.
        noisiness: See `SinogramStats.noisiness`.
        sparsity: The object's radius in pixels over the number of views.
        width: That of the edges in the TV image, in pixels.
    """

    contrast: Tensor
    noisiness: Tensor
    sparsity: Tensor
    width: Tensor

    def terms(self) -> Tensor:
        """(B, 5). The limits are those of the cases that were fitted to."""
        noise = (self.noisiness.clamp(0.01, 5) / 0.2).log() / 2
        width = (self.width.clamp(0.35, 0.9) / 0.5).log() * 2.5
        sparsity = self.sparsity.clamp(0.15, 6).log() / 1.5
        return torch.stack([torch.ones_like(noise), noise, width, sparsity, noise * width], dim=1)

    def settings(self) -> Settings:
        terms = self.terms()
        return Settings(*(terms @ terms.new_tensor(FITTED.T)).exp().unbind(1))


class Directional(Prior):
    """TV that follows the object's edges, as `prior="directional"` does.

    It takes two preliminary solves, and has TV's automatic weight. Gradients hold the guide fixed.
    """

    name = "directional"
    pixelwise = native = True

    def automatic_weight(self, stats: SinogramStats, curvature: Tensor) -> Tensor:
        return TotalVariation().automatic_weight(stats, curvature)

    def traits(self, context: Context) -> tuple[float, ...]:
        guide = context.solve(TotalVariation(), GUIDE_TOLS[0])
        return tuple(map(float, traits_of(context, guide)))

    def prepared(self, context: Context) -> Prior:
        guide = context.solve(TotalVariation(), GUIDE_TOLS[0])
        given = [torch.full_like(context.scale, value) for value in self.given_traits]
        traits = Traits(*given) if given else traits_of(context, guide)
        return refined(context, guide, traits.contrast / context.scale, traits.settings())


def traits_of(context: Context, guide: Tensor) -> Traits:
    """From the data, and from its TV image."""
    stats = context.stats
    contrast, radius = stats.disc
    sparsity = radius / (stats.pixel_size * stats.views)
    # The squared gradient of an edge sums to the inverse of its width, and blurs add in squares.
    blurred = _smoother(guide, torch.full_like(contrast, _PROBE))(guide)
    kept = ratio(*(dot(g, g) for g in map(gradient.gradient, (blurred, guide)))).square()
    width = _PROBE * (kept / (1 - kept).clamp(min=1e-3)).sqrt()
    return Traits(contrast * context.scale, stats.noisiness(context.curvature), sparsity, width)


def refined(context: Context, guide: Tensor, contrast: Tensor, settings: Settings) -> GuidedTV:
    """The last stage's prior, from the TV image."""
    guide = context.solve(along(guide, contrast, settings), GUIDE_TOLS[1])
    return along(guide, contrast, settings)


def along(guide: Tensor, contrast: Tensor, settings: Settings) -> GuidedTV:
    """The prior that follows the edges of these images."""
    axes = range(guide.ndim - 1)
    unit = broadcast_like(settings.threshold * contrast, guide)
    slopes = _corner_gradient(_smoother(guide, settings.blur)(guide / unit))
    size = _smoother(guide, settings.size_scale)(_sum([g.square() for g in slopes])).clamp_(min=0)
    size = size.pow_(broadcast_like(settings.power, size)).clamp_(max=1e12)
    s = size.div_(1 + broadcast_like(settings.floor**2, size) * size)
    smooth = _smoother(guide, settings.direction_scale)
    tensor = {(i, j): smooth(slopes[i] * slopes[j]) for i in axes for j in range(i + 1)}
    del slopes
    trace = _sum([tensor[i, i].abs() for i in axes]).add_(1e-4)  # Less is rounding, or nothing.
    for entry in tensor.values():
        entry.div_(trace)
    tensor |= {(j, i): entry for (i, j), entry in tensor.items()}
    rows = [[_sum([tensor[i, k] * tensor[k, j] for k in axes]) for j in range(i + 1)] for i in axes]
    del tensor
    t = trace.mul_(broadcast_like((settings.threshold / settings.onset) ** 2, trace))
    m = t.clamp_(max=1e6).square_().div_(t + 1).mul_(broadcast_like(settings.boost, t)).add_(1)
    factor = s / _sum([rows[i][i].clone() for i in axes]).clamp_(min=1 / len(axes))
    for i, row in enumerate(rows):
        for entry in row:
            entry.mul_(factor)
        row[i].add_(1)
    checker = (0.25 + settings.checker**2 + 2 * settings.bending**2).sqrt()
    across, w = [entry.mul_(m) for entry in _inverse_cholesky(rows)], s.add_(1).rsqrt_().mul_(m)
    return GuidedTV(across, w, m, settings.gain, checker, settings.bending)


def _smoother(images: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
    """The discrete Gaussian blur, with a standard deviation for each problem."""
    variance = broadcast_like(scale.square(), images)
    axes = (
        images.new_tensor(np.cos(axis) - 1) for axis in frequencies(quick_size(images.shape[1:]))
    )
    gains = math.prod((variance * axis).clamp(min=-20).exp() for axis in axes)
    return lambda values: cosine_filter(values, torch.as_tensor(gains))


def _corner_gradient(images: Tensor) -> list[Tensor]:
    slopes = list(gradient.gradient(images).unbind(1))
    for own, slope in enumerate(slopes, 1):
        for axis, side in enumerate(images.shape[1:], 1):
            if axis != own:
                slope.narrow(axis, 0, side - 1).lerp_(slope.narrow(axis, 1, side - 1).clone(), 0.5)
    return slopes


def _inverse_cholesky(rows: list[list[Tensor]]) -> list[Tensor]:
    """The lower triangle of L^-1, from that of L L*, whose eigenvalues are at least 1."""
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            for k in range(j):
                entry.addcmul_(row[k], rows[j][k], value=-1)
            # The diagonal keeps its inverse.
            entry.mul_(rows[j][j]) if j < i else entry.clamp_(min=1).rsqrt_()
    for i, row in enumerate(rows):
        for j in range(i):
            row[j] = _sum([row[k] * rows[k][j] for k in range(j, i)]).mul_(row[i]).neg_()
    return [entry for row in rows for entry in row]


def _sum(terms: list[Tensor]) -> Tensor:
    """It overwrites the first."""
    return reduce(Tensor.add_, terms)
