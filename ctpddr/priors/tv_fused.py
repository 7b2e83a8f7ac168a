"""PDDR with a TV prior on a CPU: the same iterates, with the pointwise work in fused kernels."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ctpddr.kernels import tv_iteration
from ctpddr.solvers.batching import Scalar, broadcast_like
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from ctpddr.solvers.system import SearchDirection, System


def _run(system: System, name: str, result: Tensor, *operands: Tensor) -> Tensor:
    prior: Any = system.operators[1]
    return prior.run(name, result, *operands)


class _FusedSystem(System):
    """Keeps only V* R v, since the kernels take D v from v."""

    per_problem = ("table", "field")

    def refresh(self) -> None:
        self.products = [self.operators[0].forward(self.v)]

    def product(self, term: int) -> Tensor:
        return self.products[0] if term == 0 else self.operators[term].forward(self.v)

    def set_matrix(self, shift: Scalar, factors: list[Scalar]) -> None:
        vars(self).pop("field", None)  # Its memory serves the preconditioner.
        super().set_matrix(shift, factors)
        self.table, self.field = _table([shift, factors[0]], self.v), _field(factors[1], self.v)

    def direction(self, change: Tensor) -> SearchDirection:
        normal, table = self.operators[0].forward(change), self.table.expand(len(change), -1)
        matvec = _run(self, "matvec", torch.empty_like(change), table, self.field, change, normal)
        return SearchDirection(change, matvec, [normal])


class FusedPddr(Pddr):
    """See `ctpddr.kernels.tv_iteration`."""

    per_problem = ("table", "tv_sigma")
    system_type = _FusedSystem

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether this is on a CPU, with the very functions that the kernels spell out."""
        start = problem.start
        if not (start.is_cpu and start.ndim - 1 in (2, 3) and len(problem.terms) == 2):
            return False
        primal, data = problem.primal, problem.terms[0].conjugate
        plain = type(primal) is Nonnegative or (type(primal) is Quadratic and primal.linear is None)
        return plain and type(data) is Quadratic and data.linear is not None

    def residual(self) -> Tensor:
        p = self.primal.point
        self._forget_values()
        return _run(self.system, "residual", torch.empty_like(p), self.table, p, *self._arrays())

    def relax(self, theta: float) -> None:
        self.table.numpy()[:, tv_iteration.THETA] = theta
        _run(self.system, "relax", self.primal.point, self.table, *self._arrays())
        self._forget_values()

    def _arrays(self) -> tuple[Tensor, ...]:
        data, tv = self.duals
        big_z, system = vars(data.function)["linear"], self.system
        return data.point, tv.point, self.tv_sigma, big_z, system.v, system.products[0]

    def _forget_values(self) -> None:
        for variable in self.primal, *self.duals:
            variable.cached_value = None

    def _set_matrix(self) -> None:
        self._forget_values()  # The kernels recompute them.
        vars(self).pop("tv_sigma", None)
        super()._set_matrix()
        primal, (data, tv) = self.primal, self.duals
        shrink = [1 / (1 + each.step * each.function.strong_convexity) for each in (primal, data)]
        self.tv_sigma = _field(tv.step, primal.point)
        floor = 0.0 if isinstance(primal.function, Nonnegative) else -math.inf
        columns = [primal.step, primal.damping, shrink[0], floor, 1.0]
        columns += [data.step, shrink[1], 1 / data.damping]
        columns += [tv.function.strong_convexity, tv.mu, vars(tv.function)["radius"]]
        self.table = _table(columns, primal.point)


def _field(value: Scalar, images: Tensor) -> Tensor:
    """A number for each pixel, (B, 1, *size)."""
    like = images[:, None]
    value = torch.as_tensor(broadcast_like(value, like), dtype=like.dtype)
    return value.expand_as(like).contiguous()


def _table(columns: Sequence[Scalar], like: Tensor) -> Tensor:
    table = like.new_empty(len(like), len(columns))
    for index, column in enumerate(columns):
        table.numpy()[:, index] = column.numpy() if isinstance(column, Tensor) else column
    return table
