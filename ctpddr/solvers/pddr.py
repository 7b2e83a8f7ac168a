"""The primal-dual Douglas-Rachford method: exact, mismatched or adapted."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, add_, norm, plus, scaled, wide
from ctpddr.solvers.inner import InnerSolver
from ctpddr.solvers.loop import Method
from ctpddr.solvers.problem import Block, LinearMap, Problem, StepRule
from ctpddr.solvers.proximal import Proximal, Quadratic
from ctpddr.solvers.system import System

_REFRESH_EVERY = 128


class Pddr(Method):
    """PDDR with a primal step t, a dual step s_i for each block and the relaxation theta.

        x = prox(t G~, p),   y_i = prox(s_i F_i*~, q_i)
        (1 + t mu_G) v + t sum_i V_i* w_i = 2 x - p,    (1 + s_i mu_i) w_i = 2 y_i - q_i + s_i A_i v
        p += theta (v - x),   q_i += theta (w_i - y_i)

    G~ is G - mu_G/2 |x|^2, and F_i*~ likewise. All mu are zero except in the adapted method, which
    has the same fixed point. With V = A it converges for any steps and 0 < theta < 2; for V != A
    see `ctpddr.theory.step_region`. Eliminating w leaves a system in v for the inner solver.
    """

    def __init__(
        self,
        problem: Problem,
        rule: StepRule,
        inner: InnerSolver,
        mu: Sequence[Scalar] | None = None,
    ) -> None:
        self.problem, self.rule, self.inner = problem, rule, inner
        mu = mu or [0.0] * (1 + len(problem.blocks))
        carried = [_carried(block) for block in problem.blocks]
        operators = [block.operator for block in carried]
        self.system = System(
            operators, problem.start.clone(), problem.preconditioner, inner.subsets
        )

        steps = rule.steps
        self.primal = _Variable(problem.primal, mu[0], steps.tau, problem.start.clone())
        points = [
            image * wide(s, image) for image, s in zip(self.system.images, steps.sigma, strict=True)
        ]
        for index, y in enumerate(problem.dual_start or []):
            block = problem.blocks[index]
            points[index] += block.operator.backward(y) if block.least_squares else y
        functions = [block.conjugate for block in carried]
        self.duals = [
            _Variable(*parts) for parts in zip(functions, mu[1:], steps.sigma, points, strict=True)
        ]
        self._set_matrix()

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.primal.value

    def step(self, iteration: int, may_wait: bool) -> None:
        system, primal = self.system, self.primal
        if self.rule.advance(iteration):
            steps = self.rule.steps
            for variable, step in zip(
                [primal, *self.duals], (steps.tau, *steps.sigma), strict=True
            ):
                variable.change_step(step)
            self._set_matrix()
        if iteration % _REFRESH_EVERY == _REFRESH_EVERY - 1:
            system.refresh()

        residual = add_(primal.reflection(), -system.shift, system.v)
        reflections = [dual.reflection() for dual in self.duals]
        for dual, b, operator, image in zip(
            self.duals, reflections, system.operators, system.images, strict=True
        ):
            add_(
                residual, -primal.step / dual.damping, operator.backward(plus(b, dual.step, image))
            )
        self.inner.solve(system, residual, may_wait)

        theta = self.rule.steps.theta
        self.move = system.v - primal.value
        primal.advance(theta, self.move)
        for dual, b, image in zip(self.duals, reflections, system.images, strict=True):
            w = scaled(1 / dual.damping, add_(b, dual.step, image))
            dual.advance(theta, w.sub_(dual.value))

    def gap(self) -> Tensor:
        return norm(self.move)

    def dual(self, block: int) -> Tensor:
        term = self.problem.blocks[block]
        return term.dual_at(self.x) if term.least_squares else self.duals[block].value

    def inner_status(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.status()

    def _set_matrix(self) -> None:
        factors = [self.primal.step * dual.step / dual.damping for dual in self.duals]
        self.system.set_matrix(self.primal.damping, factors)


class _Variable(Batched):
    """A point p or q_i, with its `value` x or y_i under the proximal map."""

    def __init__(self, function: Proximal, mu: Scalar, step: Scalar, point: Tensor) -> None:
        self.function, self.mu, self.step, self.point = function.less(mu), mu, step, point
        self.value = self.function(point, step)

    @property
    def damping(self) -> Scalar:
        plain = isinstance(self.mu, float) and self.mu == 0
        return 1.0 if plain else 1 + self.step * self.mu

    def reflection(self) -> Tensor:
        return torch.lerp(self.point, self.value, 2.0)

    def advance(self, theta: float, move: Tensor) -> None:
        self.value = self.function(add_(self.point, theta, move), self.step)

    def change_step(self, step: Scalar) -> None:
        """Keep the value and the subgradient (point - value) / step, so nothing gained is lost."""
        self.point = plus(self.value, step / self.step, self.point.sub_(self.value))
        self.step = step


class _Normal(LinearMap):
    """V* A as the operator, with the identity for its adjoint."""

    def __init__(self, operator: LinearMap) -> None:
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.normal(x)

    def backward(self, y: Tensor) -> Tensor:
        return y

    def sample_normal(self, x: Tensor, subset: int, subsets: int) -> Tensor:
        return self.operator.sample_normal(x, subset, subsets)


def _carried(block: Block) -> Block:
    """Carry V* q in place of q where the proximal map is affine, and so commutes with V*.

    The iterates are the same, and the right-hand side needs no back projection of its own.
    """
    conjugate = block.conjugate
    if not (block.least_squares and isinstance(conjugate, Quadratic)):
        return block
    linear = None if conjugate.linear is None else block.operator.backward(conjugate.linear)
    return Block(_Normal(block.operator), Quadratic(conjugate.modulus, linear))
