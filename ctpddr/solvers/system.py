"""The linear system in each PDDR iteration, as an inner solver sees it.

The paper's system has the unknowns v and w. Eliminating w leaves one in v, which has the shape of
x. Its matrix M is never formed: it is applied through the operators.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, add_, broadcast_like, dot, is_field, ratio
from ctpddr.solvers.problem import LinearMap, Preconditioner


@dataclass
class SearchDirection(Batched):
    """A direction d in which to move v, with its products.

    Attributes:
        change: d.
        matvec: M d.
        products: A_i d, for each term whose product with v the system keeps.
    """

    per_problem = ("change", "matvec", "products")
    change: Tensor
    matvec: Tensor
    products: list[Tensor]

    def tensors(self) -> list[Tensor]:
        """Return d and all its products as one list."""
        return [self.change, self.matvec, *self.products]

    def add(self, factor: Scalar, other: "SearchDirection") -> None:
        """Add `factor` times `other` to this direction and to its products, in place."""
        for mine, theirs in zip(self.tensors(), other.tensors(), strict=True):
            add_(mine, factor, theirs)


class System(Batched):
    """M v = rhs, with M = shift I + tau sum_i V_i* factors[i] A_i.

    It lasts through the run, so v is always warm. It keeps each A_i v up to date, so one
    direction costs one application of each A_i and V_i*, and the outer iteration costs none.
    These products with v include any constant of `LinearMap.affine`.
    """

    per_problem: ClassVar[tuple[str, ...]] = ("v", "products", "shift", "tau", "factors")

    def __init__(
        self,
        operators: list[LinearMap],
        v: Tensor,
        preconditioner: Preconditioner,
        subsets: int,
        known: Tensor | None = None,
    ) -> None:
        """Start from `v`. `known` is the first operator's product with v, if that is at hand."""
        self.operators, self.v = operators, v
        self.preconditioner, self.subsets = preconditioner, subsets
        self.shift: Scalar = 1.0
        self.tau: Scalar = 1.0
        self.factors: list[Scalar] = []
        self.version = 0
        self.refresh(known)

    def refresh(self, known: Tensor | None = None) -> None:
        """Recompute each A_i v exactly, to shed the errors of its updates.

        `known` is the first operator's product with v, if that is at hand.
        """
        first, *others = self.operators
        self.products = [first.affine(self.v) if known is None else known]
        self.products += [operator.affine(self.v) for operator in others]

    def product(self, term: int) -> Tensor:
        """Return the stored A_i v of the term with this index."""
        return self.products[term]

    def copy_of_product(self, term: int) -> Tensor:
        """Return A_i v of the term with this index, as a new tensor."""
        return self.product(term).clone()

    def set_matrix(self, shift: Scalar, tau: Scalar, factors: list[Scalar]) -> None:
        """Set the coefficients of M, prepare the preconditioner, and count a new `version` of M."""
        self.shift, self.tau, self.factors = shift, tau, factors
        self.preconditioner.prepare(shift, tau, factors, self.subsets)
        self.version += 1

    def direction(self, change: Tensor, known: Tensor | None = None) -> SearchDirection:
        """Return the direction d = `change` with its products A_i d and M d.

        `known` is the first operator's product with d, if that is at hand.
        """
        others = [operator.forward(change) for operator in self.operators[1:]]
        products = [self.operators[0].forward(change) if known is None else known, *others]
        return SearchDirection(change, self.matvec(change, products), products)

    def matvec(self, change: Tensor, products: list[Tensor], first: int = 0) -> Tensor:
        """Return M d for d = `change`, from its `products` A_i d, without terms before `first`."""
        matvec = change * broadcast_like(self.shift, change)
        for operator, factor, product in zip(
            self.operators[first:], self.factors[first:], products, strict=True
        ):
            if is_field(factor):
                add_(matvec, self.tau, operator.backward(product * factor))
            else:
                add_(matvec, self.tau * factor, operator.backward(product))
        return matvec

    def measure(
        self, residual: Tensor, matvec: Tensor, left: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return |r|^2, <r, M d> and |M d|^2 for each problem, which a line search needs.

        r is the `residual` and M d the `matvec`. `left` is |r|^2, if that is known already.
        """
        left = dot(residual, residual) if left is None else left
        return left, dot(residual, matvec), dot(matvec, matvec)

    def descend(
        self, direction: SearchDirection, along: Tensor, square: Tensor, left: Tensor, goal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Move v along a direction d to the least residual r; return the length and new |r|^2.

        `along` is <r, M d>, `square` is |M d|^2, and `left` is |r|^2. A problem whose |r|^2 already
        meets its `goal` does not move.
        """
        length = torch.where(left > goal, ratio(along, square), 0)
        self.move(length, direction)
        return length, left - length * along

    def move(self, length: Scalar, direction: SearchDirection) -> None:
        """Add `length` times the direction to v, and update the stored products to match."""
        add_(self.v, length, direction.change)
        for product, change in zip(self.products, direction.products, strict=True):
            add_(product, length, change)
