"""PDDR with a TV prior, with its pointwise work fused into a few kernels.

The iterates are those of `Pddr`. But its many passes over the image become three: the residual of
the linear system, the product with its matrix, and the relaxation. Each recomputes proximal maps
and differences instead of storing them, which saves memory traffic on a CPU and launches on a GPU.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.runtime import threads
from ctpddr.kernels.tv import line_search, tv_iteration
from ctpddr.solvers.batching import Scalar, add_, broadcast_like
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem
from ctpddr.solvers.proximal import Nonnegative, Quadratic
from ctpddr.solvers.system import SearchDirection, System


class _FusedSystem(System):
    """PDDR's linear system with a fused product. It stores V* (R v - z), and recomputes D v."""

    per_problem = ("table", "field")

    def run(self, name: str, result: Tensor, *operands: Tensor) -> Tensor:
        """Call the prior's fused kernel `name` on `operands`, and return the updated `result`."""
        prior: Any = self.operators[1]
        return prior.run(name, result, *operands)

    def refresh(self, known: Tensor | None = None) -> None:
        """Recompute the stored product V* (R v - z), or take it from `known`."""
        self.products = [self.operators[0].affine(self.v) if known is None else known]

    def product(self, term: int) -> Tensor:
        """Return V* (R v - z) for term 0, and the prior's K v for term 1."""
        return self.products[0] if term == 0 else self.operators[term].forward(self.v)

    def copy_of_product(self, term: int) -> Tensor:
        return self.product(term).clone() if term == 0 else self.product(term)

    def set_matrix(self, shift: Scalar, tau: Scalar, factors: list[Scalar]) -> None:
        """Set the matrix shift I + tau (factors[0] V* R + K* factors[1] K), also for kernels."""
        self.field = _field(factors[1], self.v)
        super().set_matrix(shift, tau, factors)
        self.table = table_of([shift, tau * factors[0], tau], self.v)

    def direction(self, change: Tensor, known: Tensor | None = None) -> SearchDirection:
        """Return `change` with its products by the matrix and by V* R, which may be `known`."""
        normal = self.operators[0].forward(change) if known is None else known
        operands = self.table, self.field, change, normal
        matvec = self.run("matvec", torch.empty_like(change), *operands)
        return SearchDirection(change, matvec, [normal])


class _CpuSystem(_FusedSystem):
    """The fused system on a CPU. Its line search takes two passes, and NumPy does the scalars."""

    def measure(
        self, residual: Tensor, matvec: Tensor, left: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return |r|^2, <r, m> and |m|^2 for the `residual` r and `matvec` m, in one pass."""
        r, m = _lines(residual), _lines(matvec)
        sums = np.empty((3, *r.shape[:2]), r.dtype)
        _by_lines(line_search.products, sums, r, m)
        with np.errstate(all="ignore"):  # The loop tells of an overflow.
            square, along, own = map(torch.from_numpy, sums.sum(2))
        return square, along, own

    def descend(
        self, direction: SearchDirection, along: Tensor, square: Tensor, left: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move v in place to the least residual r along `direction`, unless |r|^2 meets `goal`.

        Returns the step length and the new |r|^2. `System.descend` describes the arguments.
        """
        rm, mm, rr = along.numpy(), square.numpy(), left.numpy()
        with np.errstate(all="ignore"):
            length = np.where((rr > goal.numpy()) & (mm != 0), rm / mm, 0)
            after = rr - length * rm
        moved = self.v, direction.change, self.products[0], direction.products[0]
        _by_lines(line_search.move, length, *map(_lines, moved))
        return torch.from_numpy(length), torch.from_numpy(after)


class _CpuVolumeSystem(_CpuSystem):
    """The fused system for plain TV in volumes, where a direction takes two volumes and not three.

    A direction d keeps M d in the memory of V* R d. The matrix M is V* R and cheap terms, so a
    move along d recovers V* R d from M d.
    """

    descend = System.descend

    def direction(self, change: Tensor, known: Tensor | None = None) -> SearchDirection:
        """Return `change` with its product by the matrix, which overwrites any `known` V* R d."""
        normal = (self.operators[0].forward(change) if known is None else known).contiguous()
        matvec = self.run("matvec", normal, self.table, self.field, change, normal)
        return SearchDirection(change, matvec, [])

    def move(self, length: Scalar, direction: SearchDirection) -> None:
        add_(self.v, length, direction.change)
        shift, data, tau = self.table.unbind(1)
        share, product = length / data, self.products[0]
        cheap_terms = table_of([-share * shift, 1.0, -share * tau], product)
        self.run("matvec", product, cheap_terms, self.field, direction.change, product)
        add_(product, share, direction.matvec)


def _lines(images: Tensor) -> np.ndarray:
    """Return a NumPy view of CPU images as (B, lines, width)."""
    array = images.numpy()
    return array.reshape(len(array), -1, array.shape[-1])


def _by_lines(kernel: Callable[..., None], small: np.ndarray, *arrays: np.ndarray) -> None:
    """Run `kernel(start, stop, small, *arrays)` on threads, which share out the arrays' lines.

    `arrays` are (B, lines, width). `small` holds the kernel's sums or its step lengths.
    """
    size, width = arrays[0].size, arrays[0].shape[2]
    threads.in_parts(lambda n: kernel(n.start, n.stop, small, *arrays), size // width, size / 3)


class _TritonSystem(_FusedSystem):
    """The fused system on CUDA. Launches are dear there, so the line search is one kernel too."""

    def run(self, name: str, result: Tensor, *operands: Tensor) -> Tensor:
        """Launch the Triton kernel `name` on `operands`, and return the updated `result`."""
        prior: Any = self.operators[1]
        count = [len(self.field)] if name == "matvec" else []
        return prior._launch(name, result, *operands, *count)

    def descend(
        self, direction: SearchDirection, along: Tensor, square: Tensor, left: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Do `System.descend` in one launch, and return the step length and the new |r|^2."""
        outcome = left.new_empty(len(left), 2)
        moved = self.v, self.products[0], direction.change, direction.products[0]
        self.run("descend", *moved, along, square, left, goal, outcome)
        return outcome[:, 0], outcome[:, 1]


class FusedPddr(Pddr):
    """`Pddr` for least squares with TV, whose residual and relaxation are one CPU kernel each.

    `ctpddr.kernels.tv.tv_iteration` has the kernels, and the columns of their `table` of scalars.
    """

    per_problem = ("table", "tv_sigma")
    system: _FusedSystem

    @staticmethod
    def system_type(problem: Problem) -> type[System]:
        prior: Any = problem.terms[1].operator
        return _CpuVolumeSystem if problem.start.ndim > 3 and prior._is_plain else _CpuSystem

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether `problem` has the form that the kernels assume.

        That is a slice or a volume, least squares with one more term, and a primal function l2/2
        |x|^2 with or without the bound x >= 0.
        """
        if problem.start.ndim - 1 not in (2, 3) or len(problem.terms) != 2:
            return False
        primal, data = problem.primal, problem.terms[0].conjugate
        plain = type(primal) is Nonnegative or (type(primal) is Quadratic and primal.linear is None)
        return plain and type(data) is Quadratic and data.linear is not None

    def residual(self) -> Tensor:
        """Return the residual of this iteration's linear system at v, from one fused pass."""
        p = self.primal.point
        self._forget_values()
        return self.system.run("residual", torch.empty_like(p), self.table, p, *self._arrays())

    def relax(self, theta: float) -> None:
        """Update the primal and both dual points in place, with the relaxation `theta`."""
        _cells(self.table)[:, tv_iteration.THETA] = theta
        self.system.run("relax", self.primal.point, self.table, *self._arrays())
        self._forget_values()

    def _arrays(self) -> tuple[Tensor, ...]:
        """Return the tensors that both fused passes take, in the kernels' order.

        They are the two dual points, TV's step in each pixel, v and V* (R v - z).
        """
        data, tv = self.duals
        return data.point, tv.point, self.tv_sigma, self.system.v, self.system.products[0]

    def _forget_values(self) -> None:
        """Drop each variable's cached proximal value, which frees its memory."""
        for variable in self.primal, *self.duals:
            variable.cached_value = None

    def _set_matrix(self) -> None:
        """Update the linear system and the kernels' table of scalars for the current steps."""
        self._forget_values()  # The kernels recompute them.
        vars(self).pop("tv_sigma", None)
        super()._set_matrix()
        primal, (data, tv) = self.primal, self.duals
        shrink = [1 / (1 + each.step * each.function.strong_convexity) for each in (primal, data)]
        undamped = self.system.factors[1] is tv.step
        self.tv_sigma = self.system.field if undamped else _field(tv.step, primal.point)
        floor = 0.0 if isinstance(primal.function, Nonnegative) else -math.inf
        columns = [primal.step, primal.damping, shrink[0], floor, 1.0]
        columns += [data.step, shrink[1], 1 / data.damping]
        columns += [tv.function.strong_convexity, tv.mu, vars(tv.function)["radius"]]
        self.table = table_of(columns, primal.point)


class TritonPddr(FusedPddr):
    """`FusedPddr` with Triton kernels, for a CUDA device."""

    @staticmethod
    def system_type(problem: Problem) -> type[System]:
        return _TritonSystem


def _field(value: Scalar, images: Tensor) -> Tensor:
    """Expand a number, or one for each problem, to a contiguous (B, 1, *size) for `images`."""
    like = images[:, None]
    value = value if isinstance(value, Tensor) else like.new_full((), value)
    return broadcast_like(value, like).to(like).expand_as(like).contiguous()


def table_of(columns: Sequence[Scalar], like: Tensor) -> Tensor:
    """Stack numbers and (B,) tensors into a table (B, len(columns)), on the device of `like`."""
    table = like.new_empty(len(like), len(columns))
    for index, column in enumerate(columns):
        _cells(table)[:, index] = _cells(column) if isinstance(column, Tensor) else column
    return table


def _cells(values: Tensor) -> Any:
    """Return a NumPy view of a CPU tensor, whose entries are quicker to set; others unchanged."""
    return values.numpy() if values.is_cpu else values
