"""The paper's small problems, with their solutions in closed form."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ctpddr.solvers.saddle import SaddleResult, solve_saddle


@dataclass(frozen=True)
class QuadraticProblem:
    """minimise  alpha/2 |x|^2 + |A x - z|^2 / (2 beta),  with V in place of A in the adjoint."""

    a: np.ndarray
    v: np.ndarray
    z: np.ndarray
    alpha: float
    beta: float

    @classmethod
    def random(
        cls,
        seed: int = 0,
        shape: tuple[int, int] = (200, 400),
        mismatch: float = 0.15,
        alpha: float = 0.15,
        beta: float = 1.0,
    ) -> "QuadraticProblem":
        """Gaussian A with rows of about unit length, and a Gaussian V - A of norm `mismatch`."""
        random = np.random.default_rng(seed)
        a, error = random.standard_normal((2, *shape)) / np.sqrt(shape[1])
        v = a + error * (mismatch / np.linalg.norm(error, 2))
        return cls(a, v, random.standard_normal(shape[0]), alpha, beta)

    def fixed_point(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x and y for the adjoint of `v`. For A itself, x is the minimiser."""
        solved = np.linalg.solve(self.alpha * self.beta * np.eye(len(v)) + self.a @ v.T, self.z)
        return v.T @ solved, -self.alpha * solved

    def solve(self, method: str, **options: Any) -> SaddleResult:
        return solve_saddle(
            self.a,
            self.v.T,
            lambda point, step: point / (1 + step * self.alpha),
            lambda point, step: (point - step * self.z) / (1 + step * self.beta),
            method=method,
            gamma_g=self.alpha,
            gamma_f=self.beta,
            **options,
        )


def scalar_example(v: float) -> QuadraticProblem:
    """minimise  x^2/2 + (x - 3)^2/2,  with the number `v` in place of the adjoint 1."""
    return QuadraticProblem(np.ones((1, 1)), np.full((1, 1), v), np.array([3.0]), 1.0, 1.0)


def solve_counter_example(seed: int = 0, **options: Any) -> SaddleResult:
    """minimise |x|_1 in 10 unknowns with V* = -I/100, which has a fixed point and yet diverges."""
    x, y = np.random.default_rng(seed).standard_normal((2, 10))
    return solve_saddle(
        np.eye(10),
        -0.01 * np.eye(10),
        lambda point, step: point,
        lambda point, step: np.clip(point, -1, 1),
        init=x,
        dual_init=y,
        **{"steps": 0.1, "theta": 1.0, "max_iter": 2000, **options},
    )
