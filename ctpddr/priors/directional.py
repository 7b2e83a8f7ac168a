"""Directional TV: find the edges of a first image, then smooth along them and not across.

A penalty that takes its directions from a guide image is that of Ehrhardt and Betcke,
"Multicontrast MRI Reconstruction with Structure-Guided Total Variation", SIAM J. Imaging Sci. 9
(2016). Here the guide comes from the same data, and the weights below are this package's own.

A TV image guides a convex solve, and that image guides another. The structure tensor T of the guide
gives the direction of an edge, and the squared gradient, smoothed at a scale of its own, its size:

    J = s T^2 / trace T^2,    s = 1 / ((threshold^2 / size)^power + floor^2)
    W* W = m^2 (I + J)^-1,    w^2 = m^2 / (1 + s),    m = 1 + boost t^2 / (1 + t^2)

`guided_tv.py` has the penalty that W and w enter. With t = trace T / onset^2, m smooths harder
along strong edges, and leaves faint objects the weight of TV. Sharp edges want narrow, deep
valleys in the penalty, and blurred ones wide valleys and second differences. So every setting
follows the `Traits`.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.operators import gradient
from ctpddr.operators.cosine import gaussian_smoother
from ctpddr.operators.sinogram_stats import SinogramStats
from ctpddr.priors.base import Context, Prior
from ctpddr.priors.guided_tv import GuidedTV
from ctpddr.priors.tv import TotalVariation
from ctpddr.solvers.batching import broadcast_like, dot, ratio

GUIDE_TOLS = 5e-3, 2e-2
"""The accuracy of the TV image and of the first guided one."""

_PROBE = 0.8  # pixels of blur by which the width of edges is measured


class Settings(NamedTuple):
    """The parameters of the guided penalty, each (B,). The module's docstring has the formulas.

    Attributes:
        gain: The factor on TV's weight.
        threshold: The gradient, over the contrast, at which an edge begins to weaken the penalty.
        floor: About the least share of the penalty that remains across an edge.
        power: How steeply the penalty falls with the size of an edge.
        checker: Sets the weight of the mixed differences.
        bending: The weight of the second differences.
        blur: The Gaussian blur of the guide, in pixels.
        size_scale: The blur of the squared gradient, in pixels.
        direction_scale: The blur of the structure tensor, in pixels.
        boost: How much harder the penalty smooths along a strong edge.
        onset: The gradient, over the contrast, at which half of that boost applies.
    """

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
    """The measured properties of each problem, (B,) each, from which its `Settings` follow.

    Attributes:
        contrast: The typical value of the object, in the unit of the original data.
        noisiness: The noise of an unfiltered pixel over that contrast.
        sparsity: The object's radius in pixels over the number of views.
        width: The width of the edges in the TV image, in pixels.
    """

    contrast: Tensor
    noisiness: Tensor
    sparsity: Tensor
    width: Tensor

    def terms(self) -> Tensor:
        """Return the regressors, (B, 5), in which the logarithms of the settings are linear.

        They are 1, the scaled logarithms of noisiness, width and sparsity, and the product of the
        first two of those. Each trait is clamped to the range of the cases that were fitted.
        """
        noise = (self.noisiness.clamp(0.01, 5) / 0.2).log() / 2
        width = (self.width.clamp(0.35, 0.9) / 0.5).log() * 2.5
        sparsity = self.sparsity.clamp(0.15, 6).log() / 1.5
        return torch.stack([torch.ones_like(noise), noise, width, sparsity, noise * width], dim=1)

    def settings(self) -> Settings:
        """Return the settings that the fitted table `FITTED` gives for these traits."""
        terms = self.terms()
        return Settings(*(terms @ terms.new_tensor(FITTED.T)).exp().unbind(1))


class Directional(Prior):
    """Total variation that smooths along the object's edges, and not across them.

    `prior="directional"` is short for `prior=Directional()`. It keeps edges sharper than plain TV,
    and is slower: it first solves with TV, and then twice more, each time guided by the edges of
    the image before. Its parameters follow from the data, and its automatic weight is TV's.

    Gradients of the reconstruction treat the guide image as a constant.
    """

    name = "directional"
    pixelwise = native = True

    def automatic_weight(self, stats: SinogramStats, curvature: Tensor) -> Tensor:
        """Return the weight that `TotalVariation` would choose."""
        return TotalVariation().automatic_weight(stats, curvature)

    def traits(self, context: Context) -> tuple[float, ...]:
        """Solve one problem with TV, and return the fields of its `Traits`."""
        guide = context.solve(TotalVariation(), GUIDE_TOLS[0])
        return tuple(map(float, traits_of(context, guide)))

    def prepared(self, context: Context) -> Prior:
        """Run the two preliminary solves, and return the `GuidedTV` for the final one."""
        guide = context.solve(TotalVariation(), GUIDE_TOLS[0])
        given = [torch.full_like(context.scale, value) for value in self.given_traits]
        traits = Traits(*given) if given else traits_of(context, guide)
        return final_prior(context, guide, traits.contrast / context.scale, traits.settings())


def traits_of(context: Context, guide: Tensor) -> Traits:
    """Measure each problem's `Traits` in its data and in `guide`, its scaled TV image."""
    stats = context.stats
    contrast, radius = stats.disc
    sparsity = radius / (stats.pixel_size * stats.views)
    # The squared gradient of an edge sums to the inverse of its width, and blurs add in squares.
    blurred = gaussian_smoother(guide, torch.full_like(contrast, _PROBE))(guide)
    kept = ratio(*(dot(g, g) for g in map(gradient.gradient, (blurred, guide)))).square()
    width = _PROBE * (kept / (1 - kept).clamp(min=1e-3)).sqrt()
    return Traits(contrast * context.scale, stats.noisiness(context.curvature), sparsity, width)


def final_prior(context: Context, guide: Tensor, contrast: Tensor, settings: Settings) -> GuidedTV:
    """Solve once along the edges of the TV image `guide`, and return the prior for the last solve.

    That prior follows the edges of the new image.
    """
    guide = context.solve(guided_prior(guide, contrast, settings), GUIDE_TOLS[1])
    return guided_prior(guide, contrast, settings)


def guided_prior(guide: Tensor, contrast: Tensor, settings: Settings) -> GuidedTV:
    """Return the penalty that smooths along the edges of the `guide` images, and not across them.

    Args:
        guide: (B, H, W) or (B, D, H, W).
        contrast: The typical value of each object, (B,), in the unit of `guide`.
        settings: The parameters of the formulas in the module's docstring.
    """
    axes = range(guide.ndim - 1)
    unit = broadcast_like(settings.threshold * contrast, guide)
    slopes = _corner_gradient(gaussian_smoother(guide, settings.blur)(guide / unit))
    size = gaussian_smoother(guide, settings.size_scale)(
        _sum_in_place([g.square() for g in slopes])
    ).clamp_(min=0)
    size = size.pow_(broadcast_like(settings.power, size)).clamp_(max=1e12)
    s = size.div_(1 + broadcast_like(settings.floor**2, size) * size)
    smooth = gaussian_smoother(guide, settings.direction_scale)
    tensor = {(i, j): smooth(slopes[i] * slopes[j]) for i in axes for j in range(i + 1)}
    del slopes
    trace = _sum_in_place([tensor[i, i].abs() for i in axes]).add_(
        1e-4
    )  # Less is rounding, or nothing.
    for entry in tensor.values():
        entry.div_(trace)
    tensor |= {(j, i): entry for (i, j), entry in tensor.items()}
    rows = [
        [_sum_in_place([tensor[i, k] * tensor[k, j] for k in axes]) for j in range(i + 1)]
        for i in axes
    ]
    del tensor
    t = trace.mul_(broadcast_like((settings.threshold / settings.onset) ** 2, trace))
    m = t.clamp_(max=1e6).square_().div_(t + 1).mul_(broadcast_like(settings.boost, t)).add_(1)
    factor = s / _sum_in_place([rows[i][i].clone() for i in axes]).clamp_(min=1 / len(axes))
    for i, row in enumerate(rows):
        for entry in row:
            entry.mul_(factor)
        row[i].add_(1)
    checker = (0.25 + settings.checker**2 + 2 * settings.bending**2).sqrt()
    across = [entry.mul_(m) for entry in _inverse_cholesky(rows)]
    w = s.add_(1).rsqrt_().mul_(m)
    return GuidedTV(across, w, m, settings.gain, checker, settings.bending)


def _corner_gradient(images: Tensor) -> list[Tensor]:
    """Return the gradient at each pixel's far corner, as one tensor like `images` for each axis.

    Each forward difference is averaged with its neighbours along the other axes.
    """
    slopes = list(gradient.gradient(images).unbind(1))
    for own, slope in enumerate(slopes, 1):
        for axis, side in enumerate(images.shape[1:], 1):
            if axis != own:
                slope.narrow(axis, 0, side - 1).lerp_(slope.narrow(axis, 1, side - 1).clone(), 0.5)
    return slopes


def _inverse_cholesky(rows: list[list[Tensor]]) -> list[Tensor]:
    """Return the inverse of the Cholesky factor L of a symmetric matrix L L* in each pixel.

    `rows` holds the matrix's lower triangle, with an image for each entry, and is overwritten. Its
    eigenvalues must be at least 1. The result lists the lower triangle of L^-1 row by row.
    """
    for i, row in enumerate(rows):
        for j, entry in enumerate(row):
            for k in range(j):
                entry.addcmul_(row[k], rows[j][k], value=-1)
            # The diagonal keeps its inverse.
            entry.mul_(rows[j][j]) if j < i else entry.clamp_(min=1).rsqrt_()
    for i, row in enumerate(rows):
        for j in range(i):
            row[j] = _sum_in_place([row[k] * rows[k][j] for k in range(j, i)]).mul_(row[i]).neg_()
    return [entry for row in rows for entry in row]


def _sum_in_place(terms: list[Tensor]) -> Tensor:
    """Add up `terms` in place in the first of them, and return that tensor."""
    return reduce(Tensor.add_, terms)
