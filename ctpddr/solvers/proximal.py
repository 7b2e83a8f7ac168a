"""Convex functions, as the solvers see them: through their proximal maps."""

import copy
from collections.abc import Callable
from typing import Self

from torch import Tensor

from ctpddr.errors import InputError
from ctpddr.solvers.batching import Batched, Scalar, plus, wide


class Proximal(Batched):
    """A convex function f = f0 + modulus/2 |x|^2, with f0 convex."""

    modulus: Scalar = 0.0

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        """The minimiser of step f(x) + |x - point|^2 / 2, as a new tensor."""
        raise NotImplementedError

    def less(self, mu: Scalar) -> Self:
        """f - mu/2 |x|^2, for mu up to the modulus."""
        reduced = copy.copy(self)
        reduced.modulus = self.modulus - mu
        return reduced


class Quadratic(Proximal):
    """f(x) = modulus/2 |x|^2 + <linear, x>."""

    def __init__(self, modulus: Scalar, linear: Tensor | None = None) -> None:
        self.modulus, self.linear = modulus, linear

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        shrink = wide(1 / (1 + step * self.modulus), point)
        if self.linear is None:
            return point * shrink
        return plus(point, -step, self.linear).mul_(shrink)


class Nonnegative(Proximal):
    """f(x) = modulus/2 |x|^2 on x >= 0."""

    def __init__(self, modulus: Scalar) -> None:
        self.modulus = modulus

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        return point.clamp(min=0).mul_(wide(1 / (1 + step * self.modulus), point))


class Given(Proximal):
    """A function known only by the map `prox(point, step)`, for a batch of one problem."""

    def __init__(self, prox: Callable[[Tensor, float], Tensor], modulus: float) -> None:
        self.prox, self.modulus, self.whole_modulus = prox, modulus, modulus

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        mu = float(self.whole_modulus - self.modulus)
        rest = 1 - float(step) * mu
        if rest <= 0:
            raise InputError(
                f"the step {float(step):g} is too long to take mu = {mu:g} out of a proximal map; "
                f"keep it below 1/mu = {1 / mu:g}"
            )
        return self.prox(point[0] / rest, float(step) / rest)[None]
