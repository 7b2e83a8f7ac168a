"""What a sinogram shows of its noise and of the object, for the automatic weight and steps.

All of it is torch code that is smooth almost everywhere, so autograd passes through.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ctpddr.geometry import Geometry

_TINY = 1e-12  # The sinograms are scaled to about 1.
_MOST_ROWS = 24
_DOUBT = 0.1  # The relative error of the noise's variance.


class NoiseConstants(NamedTuple):
    """See `SinogramStats.variance`. scripts/fit_constants.py fits them."""

    roughness: float = 0.1
    correlated: float = 1.3
    sure_excess: float = 1.0


FITTED = NoiseConstants()


def sample_rows(shape: Sequence[int]) -> slice:
    """The rows of (rows, views, bins) that stand for all, evenly spread."""
    step = -(-shape[0] // _MOST_ROWS)
    return slice((shape[0] - 1) % step // 2, None, step)


class SinogramStats:
    """Estimates for each problem of (B, ..., bins), with masked rays filled in."""

    def __init__(self, geometry: Geometry, sinograms: Tensor, weights: Tensor | None) -> None:
        self.sinograms, self.bins = sinograms.flatten(1, -2), geometry.bins
        self.weights = None if weights is None else weights.flatten(1, -2)
        self.pixel_size, self.depth = geometry.pixel_size, math.prod(geometry.size[:-2])
        self.rows, self.views = math.prod(sinograms.shape[1:-2]), geometry.views
        self.pitch = geometry.bin_width / geometry.magnification

    @cached_property
    def disc(self) -> tuple[Tensor, Tensor]:
        """The value and radius of a uniform disc whose views have this mass and mean square."""
        run = max(1, self.bins // 32)  # Averaging keeps the noise out of both sums.
        smooth = functional.avg_pool1d(self.sinograms, run, ceil_mode=True)
        mass = self._mean(smooth.abs().sum(2)) * run + _TINY
        height = self._mean(smooth.square().sum(2)) * run / mass + _TINY
        radius = 16 / (3 * math.pi**2) * mass / height
        return mass / (math.pi * radius**2 * self.pitch), radius * self.pitch

    @cached_property
    def white_variance(self) -> Tensor:
        """That of the noise from bin to bin, in a ray of weight 1.

        Roughness from the object grows quickly with the scale, and is extrapolated away.
        """
        fine, coarse = (self._robust_variance(run)[0] for run in (1, 2))
        white = fine - FITTED.roughness * (coarse - fine).clamp(min=0)
        return torch.maximum(white, fine / 10) + _TINY**2

    @cached_property
    def variance(self) -> Tensor:
        """That of white noise which would disturb the image as much.

        Noise that a blur has correlated shows in full only at a coarser scale, where it is measured
        in air. There may be little air, so that measure counts only if it is clearly the larger.
        """
        white = self.white_variance
        in_air, samples = self._robust_variance(4, (white + _TINY).sqrt())
        chance = 2 * (2 / (samples + 1)).sqrt()  # Two standard errors of a variance.
        trust = ((in_air / white - 1 - chance) / FITTED.sure_excess).clamp(0, 1) ** 2
        return white + trust * (FITTED.correlated * in_air - white).clamp(min=0)

    def noisiness(self, curvature: Tensor) -> Tensor:
        """The noise of an unfiltered pixel, roughly, over the object's contrast."""
        return (self.variance / curvature).sqrt() / self.disc[0]

    def edges(self, run: int, doubt: float = 0.0) -> Tensor:
        """The sum of jump^2 times length over the edges that are sharp at the scale of `run` bins.

        It is given relative to the rim of the `disc`: about 1 for a simple object, and 15 for a
        thin bright shell such as Shepp and Logan's. The share `doubt` of the noise may hide edges.
        """
        differences, noise, _ = self._differences(run)
        variance = self.white_variance if run < 4 else self.variance
        noise = self._mean(noise.sum(2)) * variance
        excess = (self._mean(differences.square().sum(2)) - noise).clamp(min=0) + doubt * noise
        value, radius = self.disc
        energy = excess / (run**2 * (self.pitch * value) ** 2 * (radius / self.pitch))
        return energy.clamp(1e-3, 1e3)

    def sharpness(self, run: int) -> Tensor:
        """The share of the edges at twice this scale that are as sharp as `run` bins.

        It is near 1 for jumps, and also where noise leaves the question open.
        """
        return (self.edges(run, _DOUBT) / self.edges(2 * run, _DOUBT)).clamp(1e-2, 1)

    def fine_edges(self) -> Tensor:
        """The `edges` at the scale of 2 bins, with those that the noise may hide."""
        return self.edges(2, _DOUBT)

    def _mean(self, of_lines: Tensor) -> Tensor:
        """Over the views, and over the rows by how much of the object they show."""
        if self.rows == 1:
            return of_lines.mean(1)
        shares = self.sinograms.unflatten(1, (self.rows, -1)).mean((2, 3)).abs() + _TINY
        return (of_lines.unflatten(1, (self.rows, -1)).mean(2) * shares).sum(1) / shares.sum(1)

    def _differences(self, run: int) -> tuple[Tensor, Tensor, Tensor]:
        """Third differences of means over `run` bins, their variance for unit noise, and the level.

        The variance is 0 where a ray is masked. Sums over the last axis stand for sums over bins.
        """
        count, stride = self.bins - 4 * run + 1, max(1, run // 2)
        if count < 1:
            return (self.sinograms[..., :1] * 0,) * 3

        def taps(values: Tensor) -> list[Tensor]:
            means = functional.avg_pool1d(values, run, 1) if run > 1 else values
            return [means[..., n * run : n * run + count : stride] for n in range(4)]

        a, b, c, d = taps(self.sinograms)
        differences, level = (a - d + 3 * (c - b)) * math.sqrt(stride / 20), (a + b + c + d) / 4
        if self.weights is None:
            return differences, torch.full_like(level, stride / run), level
        valid = self.weights > 0
        a, b, c, d = taps(valid / torch.where(valid, self.weights, 1))
        noise = (a + d + 9 * (b + c)) * (stride / (20 * run))
        return differences, noise, level

    def _robust_variance(self, run: int, air_depth: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The variance in the object's shadow or, given `air_depth`, where the level is below 0;
        and in air, the number of samples."""
        differences, noise, level = self._differences(run)
        if air_depth is None:  # Air may be quieter than the shadow, or blanked.
            share, pseudo_count = level.abs(), _TINY
        else:  # The level is independent of the difference, so choosing by it brings no bias.
            share, pseudo_count = (-level / air_depth[:, None, None] * 10).clamp(0, 1), 2.0
        if self.weights is not None and self.bins >= 4 * run:
            masked = functional.max_pool1d((self.weights == 0).to(share), 4 * run, 1)
            share = share * (1 - masked[..., :: max(1, run // 2)])
        squares, share = (differences.square() / (noise + _TINY)).flatten(1), share.flatten(1)
        mean = (share * (squares + _TINY**2).sqrt()).sum(1) / (share.sum(1) + pseudo_count)
        variance = mean**2 * (math.pi / 2)
        for _ in range(3):  # A Gaussian window of twice the estimate leaves out the edges.
            kept = share * torch.exp((squares / (-8 * variance[:, None] - _TINY)).clamp(min=-30))
            variance = 1.25 * (kept * squares).sum(1) / (kept.sum(1) + pseudo_count)
        return variance, share.sum(1)
