"""Isotropic total variation with Huber smoothing, in any number of dimensions.

The penalty is that of Rudin, Osher and Fatemi, "Nonlinear Total Variation Based Noise Removal
Algorithms", Physica D 60 (1992), with forward differences D.

Its automatic weight, for a data term whose largest ray weight is 1, is

    tv = hypot(a sigma sqrt(c),  b contrast c)

c is the curvature of the data term, which grows with the number of views. The first part answers
noise, whose back projection has the size sigma sqrt(c). The factor a is about 1: less for an object
with many edges, which loses more to a given weight, and more for a large or very noisy one. The
second part answers the error of the pixel model at sharp edges. It is all that is left in
noise-free data, it adds up over the views instead of averaging out, and blurred edges have little
of it. In a volume each part has one more factor: a voxel has more neighbours to even out its noise,
and more faces to be cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.gpu import choice
from ctpddr.kernels.runtime.threads import by_rows
from ctpddr.kernels.tv import tv_iteration, tv_volume
from ctpddr.operators import gradient
from ctpddr.operators.sinogram_stats import SinogramStats
from ctpddr.priors.base import Prior
from ctpddr.priors.tv_fused import FusedPddr, TritonPddr
from ctpddr.priors.tv_stochastic import CpuStochasticPddr, TritonStochasticPddr
from ctpddr.solvers.batching import Scalar, broadcast_like, is_field
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem
from ctpddr.solvers.proximal import Proximal
from ctpddr.solvers.stochastic import StochasticPddr


class WeightConstants(NamedTuple):
    """Factors and powers in `automatic_weight`. scripts/fit_constants.py fits them."""

    noise_factor: float = 1.6
    noisiness_power: float = 0.205
    size_power: float = 0.23
    edges_power: float = -0.31
    edges_power_by_noisiness: float = -0.09
    edges_power_by_size: float = 0.17
    model_factor: float = 0.009
    model_power: float = 0.65
    sharpness_power: float = 0.86
    volume_noise_factor: float = 0.665
    volume_model_factor: float = 1.76


FITTED = WeightConstants()


class TotalVariation(Prior):
    """Total variation, which favours flat regions with sharp edges. It is the default prior.

    `prior="tv"` is short for `prior=TotalVariation()`. The penalty is the sum over the pixels of tv
    |D x|, where |D x| is the length of the image's gradient and tv the weight. It is quadratic
    where |D x| is below tv * epsilon (Huber smoothing). In a volume the gradient has three parts.
    """

    name = "tv"
    pixelwise = native = True
    image_work = 6.0

    @property
    def _is_plain(self) -> bool:
        """Whether this is TV itself, and not a subclass that may have changed K or F."""
        return type(self) is TotalVariation

    def forward(self, x: Tensor) -> Tensor:
        """Return the forward differences D x, as (B, axes, *size)."""
        return gradient.gradient(x)

    def backward(self, y: Tensor) -> Tensor:
        """Return D* y, the negative divergence, as (B, *size)."""
        return gradient.gradient_adjoint(y)

    def value(self, images: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        """Return the Huber-smoothed weight |D x| in each pixel, as (B, 1, *size)."""
        length = gradient.lengths(self.forward(images))
        radius = broadcast_like(weight, length)
        dual = torch.minimum(length / epsilon, radius) if epsilon else radius
        return dual * (length - epsilon / 2 * dual)

    def conjugate(self, weight: Tensor, epsilon: float) -> Proximal:
        """Return the proximal map that shrinks dual vectors, to at most the length `weight`."""
        return HuberConjugate(weight, epsilon)

    def symbol(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        """Return the exact frequency response of D* D, the negative discrete Laplacian."""
        return np.asarray(sum(2 - 2 * np.cos(axis) for axis in frequencies))

    def automatic_weight(self, stats: SinogramStats, curvature: Tensor) -> Tensor:
        """Return a weight, (B,), that answers both the noise and the error of the pixel model.

        The module's docstring has the formula.
        """
        fit, (contrast, radius) = FITTED, stats.disc
        noise = stats.variance.sqrt() * curvature.sqrt()
        # The limits keep the powers from running far beyond the cases that they were fitted to.
        noisiness = stats.noisiness(curvature).clamp(0.01, 10)
        size = (radius / (100 * stats.pixel_size)).clamp(0.2, 4)
        power = fit.edges_power + fit.edges_power_by_noisiness * noisiness.log()
        power = (power + fit.edges_power_by_size * size.log()).clamp(-0.7, 0.1)
        coarse = stats.edges(max(2, round(stats.bins / 32))).clamp(min=1)  # At least the rim.
        a = fit.noise_factor * noisiness**fit.noisiness_power * size**fit.size_power * coarse**power
        b = fit.model_factor * stats.fine_edges() ** fit.model_power
        b = b * stats.sharpness(1) ** fit.sharpness_power
        coupled = 1 - 1 / stats.depth  # The share of slices that have a next one.
        a, b = a * fit.volume_noise_factor**coupled, b * fit.volume_model_factor**coupled
        return torch.hypot(a * noise, b * contrast * curvature)

    def dual_step(self, flat: Tensor, edge: Tensor, images: Tensor) -> Scalar:
        """Return PDDR's dual step in each pixel, 1 / (1 / flat + |D x| / edge), (B, 1, *size)."""
        jump = self._lengths(images)
        inverse = broadcast_like(1 / flat, jump), jump, broadcast_like(1 / edge, jump)
        return torch.addcmul(*inverse, out=jump).reciprocal_()

    def _lengths(self, images: Tensor) -> Tensor:
        """Return |K x| in each pixel, (B, 1, *size). On a CPU, K x is never stored."""
        if images.is_cpu and "run" in vars(type(self)) and images.ndim in (3, 4):
            # A slice is a volume of one layer to TV's own kernel.
            layers = images[:, None] if images.ndim == 3 and self._is_plain else images
            lengths = self.run("lengths", layers.new_empty(layers.shape), layers)
            return lengths.view(len(images), 1, *images.shape[1:])
        return gradient.lengths(self.forward(images))

    def diagonal(self, field: Tensor) -> Tensor:
        """Return the diagonal of D* diag(field) D as (B, *size), roughly so at the far borders."""
        own = field[:, 0]
        diagonal = own * (own.ndim - 1)
        for axis, side in enumerate(own.shape[1:], 1):
            diagonal.narrow(axis, 1, side - 1).add_(own.narrow(axis, 0, side - 1))
        return diagonal

    def diagonal_bound(self, field: Tensor) -> Tensor:
        """Return twice the `diagonal`, since each difference joins two pixels."""
        return self.diagonal(field).mul_(2)

    def linearised(
        self, images: Tensor, dual: Tensor, weight: Tensor, epsilon: float, step: Tensor
    ) -> tuple[Proximal, Tensor]:
        """Return the conjugate of TV's second-order model at a solution, and d dual / d weight.

        That derivative is the unit normal where the dual variable p is at its bound, and else 0.
        Those pixels are told from p + step D x, which is surer than p or D x alone.
        """
        step, radius = broadcast_like(step, dual), broadcast_like(weight.clamp(min=1e-20), dual)
        point = torch.addcmul(dual, step, self.forward(images))
        length = gradient.lengths(point)
        curvature = ((length / radius - 1) / step - epsilon).clamp(min=0)
        normal = torch.where(curvature > 0, point / length, 0)
        return _Tangential(epsilon, normal, curvature), normal

    def pddr(self, problem: Problem) -> type[Pddr]:
        """Return the fused PDDR class for this problem's device if one suits, and else `Pddr`.

        A subclass may have changed K or F, so it gets fused passes only if it defines its own
        `run`.
        """
        conjugate = problem.terms[-1].conjugate
        plain = type(conjugate) is HuberConjugate and not is_field(conjugate.radius)
        if not (plain and "run" in vars(type(self)) and FusedPddr.suits(problem)):
            return Pddr
        if problem.start.is_cpu:
            return FusedPddr
        return TritonPddr if self._fuses_on_gpu(problem.start) else Pddr

    def stochastic_pddr(self, problem: Problem) -> type[StochasticPddr]:
        """Return a fused class where `pddr` does, except for a subclass on a GPU."""
        fused = self.pddr(problem)
        if fused is FusedPddr:
            return CpuStochasticPddr
        return TritonStochasticPddr if fused is TritonPddr and self._is_plain else StochasticPddr

    def _fuses_on_gpu(self, images: Tensor) -> bool:
        """Tell whether `_launch` can run this prior's passes on images like these."""
        return self._is_plain and choice.fuses_tv(images)

    def _launch(self, name: str, result: Tensor, *operands: Tensor | int) -> Tensor:
        """Do `run` on a CUDA device, by the Triton program `name`."""
        from ctpddr.kernels.gpu.launch_tv import launch

        return launch(name, result, *operands)

    def run(self, name: str, result: Tensor, *operands: Tensor) -> Tensor:
        """Call the fused CPU kernel `name` on `operands`, and return the updated `result`."""
        ndim = result.ndim - 1
        return by_rows(getattr((tv_iteration, tv_volume)[ndim - 2], name), ndim, result, *operands)


class HuberConjugate(Proximal):
    """The proximal map of TV's conjugate: epsilon/2 |p|^2, with |p| <= `radius` in each pixel."""

    per_problem = ("radius",)

    def __init__(self, radius: Tensor, epsilon: float) -> None:
        self.radius, self.strong_convexity = radius, epsilon

    @property
    def pixelwise(self) -> bool:
        return not is_field(self.radius)

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        one = broadcast_like(torch.ones_like(self.radius), point)
        divisor = one + broadcast_like(step, point) * self.strong_convexity
        return gradient.shrink_into_ball(point, divisor, self.radius)


class _Tangential(Proximal):
    """The proximal map of (epsilon + curvature)/2 |p|^2, with p at right angles to `normal`.

    This is the conjugate of TV's second-order model, which the backward pass solves with.
    """

    per_problem = ("normal", "curvature")

    def __init__(self, epsilon: float, normal: Tensor, curvature: Tensor) -> None:
        self.strong_convexity, self.normal, self.curvature = epsilon, normal, curvature

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        along = (point * self.normal).sum(1, keepdim=True)
        tangent = torch.addcmul(point, along, self.normal, value=-1)
        convexity = self.strong_convexity + self.curvature
        return tangent.div_(1 + broadcast_like(step, point) * convexity)
