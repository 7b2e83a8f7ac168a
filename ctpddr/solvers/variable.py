"""A variable of Douglas-Rachford splitting."""

import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, add_, broadcast_like, is_field
from ctpddr.solvers.proximal import Proximal


class Variable(Batched):
    """A point p or q_i, with its `value` x or y_i under the proximal map."""

    per_problem = ("mu", "step", "point", "cached_value")

    def __init__(self, function: Proximal, mu: Scalar, step: Scalar, point: Tensor) -> None:
        self.function = function.minus_quadratic(mu)
        self.mu, self.step, self.point = mu, step, point
        self.cached_value: Tensor | None = None

    @property
    def value(self) -> Tensor:
        if self.cached_value is None:
            self.cached_value = self.function(self.point, self.step)
        return self.cached_value

    @property
    def damping(self) -> Scalar:
        plain = isinstance(self.mu, float) and self.mu == 0
        return 1.0 if plain else 1 + self.step * self.mu

    def coupling(self, tau: Scalar) -> Scalar:
        """The factor of this term in the linear system."""
        undamped = isinstance(self.damping, float) and self.damping == 1
        step = self.step if undamped else self.step / self.damping
        return step * broadcast_like(tau, step) if is_field(step) else step * tau

    def reflection(self) -> Tensor:
        return torch.lerp(self.point, self.value, 2.0)

    def advance(self, theta: float, move: Tensor) -> None:
        add_(self.point, theta, move)
        self.cached_value = None

    def change_step(self, step: Scalar) -> None:
        """Keep the value and the subgradient (point - value) / step, so nothing gained is lost."""
        share = broadcast_like(step, self.point) / broadcast_like(self.step, self.point)
        self.point.lerp_(self.value, 1 - share)
        self.step = step
