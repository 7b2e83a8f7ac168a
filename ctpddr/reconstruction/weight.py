"""The automatic TV weight, from the noise and the contrast that the sinogram shows.

All of it is smooth torch code, so a gradient through `tv="auto"` is the true one.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ctpddr.geometry import Geometry


def automatic_weight(
    geometry: Geometry, curvature: float, sinograms: Tensor, weights: Tensor | None
) -> Tensor:
    noise = noise_level(sinograms, weights, 1)
    return (
        1.1
        * math.sqrt(curvature)
        * (noise**2 + (0.3 * contrast(geometry, sinograms, weights)) ** 2).sqrt()
    )


def contrast(geometry: Geometry, sinograms: Tensor, weights: Tensor | None) -> Tensor:
    """The value of the uniform disc whose views have the same mass and mean square, for each slice."""
    if weights is not None:
        sinograms = fill_masked(sinograms, weights > 0)
    run = min(max(1, geometry.bins // 32), 16)  # Averaging keeps the noise out of both sums.
    smooth = functional.avg_pool1d(sinograms, run, ceil_mode=True)
    pitch = run * geometry.bin_width / geometry.magnification
    mass = (smooth.abs().sum(2).mean(1) * pitch).clamp(min=_TINY)
    height = smooth.square().sum(2).mean(1) * pitch / mass
    return (3 * math.pi / 16) ** 2 * math.pi * height**2 / mass


def noise_level(sinograms: Tensor, weights: Tensor | None, lag: int) -> Tensor:
    """The standard deviation of a ray of weight 1, from third differences between bins `lag` apart."""
    count = sinograms.shape[2] - 3 * lag
    if count < 1:
        return sinograms.new_zeros(len(sinograms))
    a, b, c, d = (sinograms[..., n * lag : n * lag + count] for n in range(4))
    squares = (a - d + 3 * (c - b)).square() / 20
    # What counts is the noise in the object's shadow; air may be quieter, or blanked.
    share = (a + b + c + d).abs()
    if weights is not None:
        a, b, c, d = (weights[..., n * lag : n * lag + count].clamp(min=_TINY) for n in range(4))
        squares = squares * 20 / (1 / a + 9 / b + 9 / c + 1 / d)
        share = share * (torch.minimum(torch.minimum(a, b), torch.minimum(c, d)) > _TINY)
    squares, share = squares.flatten(1), share.flatten(1)
    # A Gaussian window of twice the current estimate leaves out the object's edges.
    variance = (share * (squares + _TINY).sqrt()).sum(1).div(share.sum(1) + _TINY).square() * (
        math.pi / 2
    )
    for _ in range(6):
        kept = share * torch.exp(squares / (-8 * variance[:, None] - _TINY))
        variance = 1.25 * (kept * squares).sum(1) / (kept.sum(1) + _TINY)
    return (variance + _TINY).sqrt()


_TINY = 1e-15
from ctpddr.operators.fbp import fill_masked
