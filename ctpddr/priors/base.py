"""The interface between a prior and the solvers.

A prior is a penalty F(K x). Primal-dual solvers never evaluate it: they apply K, its adjoint K*,
and the proximal map of the convex conjugate F*. The other methods of `Prior` tell the
preconditioner, the step rule and the backward pass what they need to know.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from torch import Tensor

from ctpddr.errors import InputError
from ctpddr.operators.sinogram_stats import SinogramStats
from ctpddr.solvers.batching import Scalar, select
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import LinearMap, Problem
from ctpddr.solvers.proximal import Proximal
from ctpddr.solvers.stochastic import StochasticPddr


class Context(NamedTuple):
    """What a prior may learn of a batch of B problems before they are solved.

    Attributes:
        size: The shape of one image.
        scale: (B,). Solvers see the data, the images and the weight divided by this factor.
        stats: Estimates of the noise and the object, from the scaled sinograms.
        curvature: (B,). The gain of the data term's Hessian at one radian a pixel, for a largest
            ray weight of 1.
        solve: `solve(prior, tol)` returns the scaled images, (B, *size), for another prior. Each
            call starts from the images of the last.
    """

    size: tuple[int, ...]
    scale: Tensor
    stats: SinogramStats
    curvature: Tensor
    solve: Callable[["Prior", float], Tensor]


class Prior(LinearMap):
    """The base of all priors: a penalty F(K x), for a convex F and a linear K.

    `forward` is K and `backward` is its exact adjoint K*. Several maps are stacked along the second
    axis, and all tensors lead with the batch. F has a `weight`, which is the option `tv`, and a
    smoothing `epsilon`, which adds epsilon/2 |p|^2 to its conjugate. Scaling both x and the weight
    by c must scale F by c^2.

    A subclass must define `forward`, `backward`, `value`, `conjugate` and `symbol`. The other
    methods add speed or abilities.

    Attributes:
        name: What messages and records call the prior.
        given_traits: The values that `with_traits` set, or none.
        pixelwise: Whether the weight may be a map, (B, 1, *size), as well as (B,).
        native: Whether this is the package's own code, which several threads may call at once.
        image_work: The time of the work on the image in one fused step of stochastic PDDR, in
            views projected both ways. With None the prior is always solved on all views.
        fewest_views: With fewer views than this, PDDR on all views is quicker than on subsets.
    """

    name: str
    given_traits: tuple[float, ...] = ()
    pixelwise = False
    native = False
    image_work: float | None = None
    fewest_views = 0

    def value(self, images: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        """Return the terms of the penalty. Their sum over all axes but the batch is F(K x)."""
        raise NotImplementedError

    def conjugate(self, weight: Tensor, epsilon: float) -> Proximal:
        """Return the proximal map of the convex conjugate F*, whose strong convexity is epsilon."""
        raise NotImplementedError

    def symbol(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        """Return the approximate frequency response of K* K, for the preconditioner.

        `frequencies` holds an array for each image axis, in radians a pixel, and they broadcast
        against each other. The result may lead with the batch.
        """
        raise NotImplementedError

    def square_norm(self, axes: int) -> float:
        """Return a bound on |K|^2 for images of `axes` dimensions, valid for the whole batch.

        By default it is the `symbol` at the highest frequency.
        """
        return float(np.max(self.symbol([np.array(np.pi)] * axes)))

    def prepared(self, context: Context) -> "Prior":
        """Return the prior to solve with, after any look at the data or at a first image.

        By default that is the prior itself.
        """
        return self

    def traits(self, context: Context) -> tuple[float, ...]:
        """Return the numbers that `prepared` would measure in a batch of one problem.

        The slabs of a volume share them through `with_traits`, so that no seam shows. By default
        there are none.
        """
        return ()

    def with_traits(self, traits: Sequence[float]) -> "Prior":
        """Return a copy that uses the given `traits` instead of measuring them in its data."""
        shared = copy.copy(self)
        shared.given_traits = tuple(traits)
        return shared

    def part(self, problems: slice, batch: int) -> Self:
        """Return a copy whose per-problem tensors are cut to `problems`, out of `batch` in all."""
        return select(copy.copy(self), problems, batch)

    def fixed_step(self, weight: Tensor) -> Tensor | None:
        """Return the only dual step, (B,), at which `conjugate` is valid, or None if any will do.

        Only a prior that has no true proximal map, such as a denoiser, fixes its step.
        """
        return None

    def automatic_weight(self, stats: SinogramStats, curvature: Tensor) -> Tensor:
        """Return the weight, (B,), that tv="auto" stands for. By default, raise InputError.

        `stats` and `curvature` are as in `Context`, so the largest ray weight counts as 1.
        """
        raise InputError(f"the prior {self.name} has no automatic weight; give one as tv=")

    def dual_step(self, flat: Tensor, edge: Tensor, images: Tensor) -> Scalar:
        """Return PDDR's dual step for the prior: 1 / (1 / flat + |K x| / edge), at x = `images`.

        So the step is `flat`, (B,), where the image is flat, and shorter at its edges. A prior may
        return a step for each pixel. By default each problem gets one, from the mean of |K x|.
        """
        return 1 / (1 / flat + self.forward(images).abs().flatten(1).mean(1) / edge)

    def diagonal(self, field: Tensor) -> Tensor:
        """Return the diagonal of K* diag(field) K as a new image, for a `field` (B, 1, *size).

        The preconditioner needs this only if `dual_step` varies by pixel.
        """
        raise NotImplementedError

    def diagonal_bound(self, field: Tensor) -> Tensor:
        """Return a new image whose diagonal matrix is at least K* diag(field) K.

        Stochastic PDDR needs it, and `field` is (B, 1, *size).
        """
        raise NotImplementedError

    def linearised(
        self, images: Tensor, dual: Tensor, weight: Tensor, epsilon: float, step: Tensor
    ) -> tuple[Proximal, Tensor]:
        """Linearise the prior at a solution, for the backward pass. By default, raise InputError.

        Args:
            images: The solution x.
            dual: The prior's dual variable there.
            weight: The prior's weight.
            epsilon: Its smoothing.
            step: A dual step of typical size, (B,), for telling where `dual` is at its bound.

        Returns:
            The proximal map of the conjugate of F's second-order model at K x, and the derivative
            of `dual` with respect to the weight.
        """
        raise InputError(f"the prior {self.name} has no gradient; detach the inputs")

    def pddr(self, problem: Problem) -> type[Pddr]:
        """Return the PDDR class to solve `problem` with: a fused one if any suits, else `Pddr`."""
        return Pddr

    def stochastic_pddr(self, problem: Problem) -> type[StochasticPddr]:
        """Return the class that solves `problem` on subsets of the views, fused if any suits."""
        return StochasticPddr
