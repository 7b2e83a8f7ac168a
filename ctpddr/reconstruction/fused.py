"""PDDR for the CT problem on a CPU: the same iterates, with the pointwise work in fused kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ctpddr.kernels.threads import by_rows
from ctpddr.reconstruction.terms import HuberConjugate
from ctpddr.solvers.batching import Scalar, wide
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from ctpddr.solvers.system import Direction, System


class _FusedSystem(System):
    """Keeps only V* R v, since the kernels take D v from v."""

    def refresh(self) -> None:
        self.images = [self.operators[0].forward(self.v)]

    def image(self, block: int) -> Tensor:
        return self.images[0] if block == 0 else self.operators[block].forward(self.v)

    def set_matrix(self, shift: Scalar, factors: list[Scalar]) -> None:
        super().set_matrix(shift, factors)
        self.table, self.field = _table([shift, factors[0]], self.v), _field(factors[1], self.v)

    def direction(self, change: Tensor) -> Direction:
        from ctpddr.kernels import iteration

        normal, table = self.operators[0].forward(change), self.table.expand(len(change), -1)
        effect = by_rows(
            iteration.effect, torch.empty_like(change), table, self.field, change, normal
        )
        return Direction(change, effect, [normal])


class FusedPddr(Pddr):
    """See `ctpddr.kernels.iteration`."""

    system_type = _FusedSystem

    @staticmethod
    def suits(problem: Problem) -> bool:
        tv = problem.blocks[1].conjugate
        return problem.start.device.type == "cpu" and isinstance(tv, HuberConjugate)

    def residual(self) -> Tensor:
        from ctpddr.kernels import iteration

        p = self.primal.point
        return by_rows(iteration.residual, torch.empty_like(p), self.table, p, *self._arrays())

    def relax(self, theta: float) -> None:
        from ctpddr.kernels import iteration

        self.table.numpy()[:, iteration.THETA] = theta
        by_rows(iteration.relax, self.primal.point, self.table, *self._arrays())
        for variable in self.primal, *self.duals:
            variable.known = None

    def _arrays(self) -> tuple[Tensor, ...]:
        data, tv = self.duals
        assert isinstance(data.function, Quadratic)
        assert data.function.linear is not None
        return (
            data.point,
            tv.point,
            self.tv_sigma,
            data.function.linear,
            self.system.v,
            self.system.images[0],
        )

    def _set_matrix(self) -> None:
        super()._set_matrix()
        primal, (data, tv) = self.primal, self.duals
        assert isinstance(tv.function, HuberConjugate)
        shrink = [1 / (1 + each.step * each.function.modulus) for each in (primal, data)]
        self.tv_sigma = _field(tv.step, primal.point)
        floor = 0.0 if isinstance(primal.function, Nonnegative) else -math.inf
        self.table = _table(
            [
                *(primal.step, primal.damping, shrink[0], floor, 1.0),
                *(data.step, shrink[1], 1 / data.damping),
                *(tv.function.modulus, tv.mu, tv.function.radius),
            ],
            primal.point,
        )


def _field(value: Scalar, images: Tensor) -> Tensor:
    """A number for each pixel, (B, 1, H, W)."""
    like = images[:, None]
    return torch.as_tensor(wide(value, like), dtype=like.dtype).expand_as(like).contiguous()


def _table(columns: Sequence[Scalar], like: Tensor) -> Tensor:
    table = like.new_empty(len(like), len(columns))
    for index, column in enumerate(columns):
        table.numpy()[:, index] = column.numpy() if isinstance(column, Tensor) else column
    return table
