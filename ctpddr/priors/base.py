"""What a prior must tell the solvers, and what it may add."""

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


class Context(NamedTuple):
    """What a prior may learn of a batch of problems before they are solved.

    Attributes:
        size: That of an image.
        scale: (B,). Solvers see the data, the images and the weight divided by it.
        curvature: That of the data term, if its largest ray weight were 1.
        solve: The images for another prior, to a tolerance. Each solve starts from the last.
    """

    size: tuple[int, ...]
    scale: Tensor
    stats: SinogramStats
    curvature: Tensor
    solve: Callable[["Prior", float], Tensor]


class Prior(LinearMap):
    """The penalty F(K x), for a convex F and a linear K with an exact adjoint.

    `forward` is K and `backward` is K*. Several maps are stacked along the second axis. Tensors
    lead with the batch. F has a `weight`, in proportion to which it grows when x does too, and a
    smoothing `epsilon`, which adds epsilon/2 |p|^2 to its conjugate. The weight is (B,) or, if the
    prior is `pixelwise`, may be (B, 1, *size).

    The first three methods are required, and the others add speed or abilities.
    """

    name: str
    given_traits: tuple[float, ...] = ()
    pixelwise = False
    native = False
    """Whether it is the package's own code, which several threads may call at once."""

    def value(self, images: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        """The terms whose sum, over all but the batch, is F(K x)."""
        raise NotImplementedError

    def conjugate(self, weight: Tensor, epsilon: float) -> Proximal:
        """F*, whose `strong_convexity` is epsilon."""
        raise NotImplementedError

    def symbol(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        """The gain of K* K on cosines, roughly. It may lead with the batch."""
        raise NotImplementedError

    def square_norm(self, axes: int) -> float:
        """A bound on |K|^2 for all problems. By default, the `symbol` at the highest frequency."""
        return float(np.max(self.symbol([np.array(np.pi)] * axes)))

    def prepared(self, context: Context) -> "Prior":
        """The prior to solve with, for one that depends on the data or on a first image."""
        return self

    def traits(self, context: Context) -> tuple[float, ...]:
        """What `prepared` would measure in one problem, which the slabs of a volume must share."""
        return ()

    def with_traits(self, traits: Sequence[float]) -> "Prior":
        """A copy that takes these in place of its own."""
        shared = copy.copy(self)
        shared.given_traits = tuple(traits)
        return shared

    def part(self, problems: slice, batch: int) -> Self:
        """A copy for some problems of the batch."""
        return select(copy.copy(self), problems, batch)

    def fixed_step(self, weight: Tensor) -> Tensor | None:
        """The one dual step at which `conjugate` is valid, if it is no true proximal map."""
        return None

    def automatic_weight(self, stats: SinogramStats, curvature: Tensor) -> Tensor:
        """The weight for a data term of this curvature, whose largest ray weight is 1."""
        raise InputError(f"the prior {self.name} has no automatic weight; give one as tv=")

    def dual_step(self, flat: Tensor, edge: Tensor, images: Tensor) -> Scalar:
        """PDDR's step: `flat` where K x is 0, and edge / |K x| where it is large, or a mean."""
        return 1 / (1 / flat + self.forward(images).abs().flatten(1).mean(1) / edge)

    def diagonal(self, field: Tensor) -> Tensor:
        """That of K* field K, as a new tensor. It is needed if `dual_step` varies by pixel."""
        raise NotImplementedError

    def linearised(
        self, images: Tensor, dual: Tensor, weight: Tensor, epsilon: float, step: Tensor
    ) -> tuple[Proximal, Tensor]:
        """At a solution: the conjugate of F's second-order model, and d dual / d weight.

        `step` is a dual step of fitting size, for telling where the dual variable is at its bound.
        """
        raise InputError(f"the prior {self.name} has no gradient; detach the inputs")

    def pddr(self, problem: Problem) -> type[Pddr]:
        """The iteration to use, where the prior has a fused one that suits this problem."""
        return Pddr
