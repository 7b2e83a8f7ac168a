"""Lower bounds on ||A|| and ||A - V|| from A and V* alone.

For orthonormal X and Y, ||Y^T M X|| <= ||M||. Both Y^T A X and Y^T V X = (V* Y)^T X can be formed
without A* or V.
"""

import torch
from torch import Tensor

from ctpddr.choices import count
from ctpddr.theory.maps import Operator, Spaces

# Rounding units of the larger operator that are taken off a bound, so that noise is not reported.
_ROUNDING = 16


def norm_lower_bound(
    forward: Operator,
    backward: Operator,
    *,
    like: Tensor | None = None,
    steps: int = 20,
    seed: int = 0,
) -> float:
    """A lower bound ||A X|| <= ||A||, with X an orthonormal basis of a Krylov space of V*A.

    It is close to ||A|| when V* is close to A*. The arguments are those of `mismatch_lower_bound`.
    """
    spaces = Spaces(forward, like, seed)
    a, _ = _compress(spaces, backward, steps)
    return _norm(a) * (1 - _ROUNDING * spaces.eps)


def mismatch_lower_bound(
    forward: Operator,
    backward: Operator,
    *,
    like: Tensor | None = None,
    steps: int = 60,
    seed: int = 0,
) -> float:
    """A lower bound ||Y^T (A - V) X|| <= ||A - V||, over Krylov spaces of V*A and AV*.

    It can show that a condition fails, never that one holds. A matched pair gives 0.

    Args:
        forward: A, as an m x n matrix (NumPy or torch) or a callable on one tensor.
        backward: V*, as an n x m matrix or a callable.
        like: A tensor with the shape, dtype and device of A's input. A matrix needs none.
        steps: The size of the bases. Each step applies A and V* once and keeps one float64
            vector of each space. With max(m, n) steps the bound is exact.
        seed: Fixes the starting vector.
    """
    spaces = Spaces(forward, like, seed)
    a, v = _compress(spaces, backward, steps)
    return max(_norm(a - v) - _ROUNDING * spaces.eps * max(_norm(a), _norm(v)), 0.0)


def _norm(matrix: Tensor) -> float:
    return float(torch.linalg.matrix_norm(matrix.cpu(), 2))


def _compress(spaces: Spaces, backward: Operator, steps: int) -> tuple[Tensor, Tensor]:
    """Y^T A X and Y^T V X, where A x_k extends Y and V* y_k extends X.

    Each image lies in the span of the basis so far, so its later coefficients are zero.
    """
    v_star = spaces.map("backward", backward, back=True)
    x, y = spaces.random(), spaces.random(in_range=True)
    steps = min(count("steps", steps), max(len(x), len(y)))
    xs, ys = x.new_zeros(steps + 1, len(x)), y.new_zeros(steps, len(y))
    a, v = x.new_zeros(steps, steps), x.new_zeros(steps, steps + 1)
    xs[0] = x / x.norm()
    for k in range(steps):
        a[: k + 1, k] = _extend(ys[: k + 1], spaces.forward(xs[k]), spaces, in_range=True)
        v[k, : k + 2] = _extend(xs[: k + 2], v_star(ys[k]), spaces, in_range=False)
    return a, v[:, :steps]


def _extend(basis: Tensor, vector: Tensor, spaces: Spaces, *, in_range: bool) -> Tensor:
    """Fill the last row of `basis` so that it spans `vector`, and return the coefficients.

    A vector that adds nothing is replaced by a random one. Once the space is full, rows stay zero.
    """
    known, candidate = basis[:-1], vector
    while len(known) < len(vector):
        once = candidate - (known @ candidate) @ known
        twice = once - (known @ once) @ known
        if twice.norm() > once.norm() / 2:
            basis[-1] = twice / twice.norm()
            break
        candidate = spaces.random(in_range=in_range)
    return basis @ vector
