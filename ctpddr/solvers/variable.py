"""A variable of Douglas-Rachford splitting."""

import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, add_, is_field, wide
from ctpddr.solvers.proximal import Proximal


class Variable(Batched):
    """A point p or q_i, with its `value` x or y_i under the proximal map."""

    def __init__(self, function: Proximal, mu: Scalar, step: Scalar, point: Tensor) -> None:
        self.function, self.mu, self.step, self.point = function.less(mu), mu, step, point
        self.known: Tensor | None = None

    @property
    def value(self) -> Tensor:
        if self.known is None:
            self.known = self.function(self.point, self.step)
        return self.known

    @property
    def damping(self) -> Scalar:
        plain = isinstance(self.mu, float) and self.mu == 0
        return 1.0 if plain else 1 + self.step * self.mu

    def coupling(self, tau: Scalar) -> Scalar:
        """The factor of this block in the linear system."""
        step = (
            self.step
            if isinstance(self.damping, float) and self.damping == 1
            else self.step / self.damping
        )
        return step * wide(tau, step) if is_field(step) else step * tau

    def reflection(self) -> Tensor:
        return torch.lerp(self.point, self.value, 2.0)

    def advance(self, theta: float, move: Tensor) -> None:
        add_(self.point, theta, move)
        self.known = None

    def change_step(self, step: Scalar) -> None:
        """Keep the value and the subgradient (point - value) / step, so nothing gained is lost."""
        self.point.lerp_(self.value, 1 - wide(step, self.point) / wide(self.step, self.point))
        self.step = step
