"""The linear system in each PDDR iteration, as an inner solver sees it."""

from dataclasses import dataclass

from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, add_, is_field, wide
from ctpddr.solvers.problem import LinearMap, Preconditioner


@dataclass
class Direction:
    """A change d of v, with M d and with what each block keeps of it."""

    change: Tensor
    effect: Tensor
    images: list[Tensor]

    def tensors(self) -> list[Tensor]:
        return [self.change, self.effect, *self.images]


class System(Batched):
    """M v = rhs, with M = shift I + sum_i V_i* factors[i] A_i.

    It lasts through the run, so v is always warm. It keeps each A_i v up to date, so one
    direction costs one application of each A_i and V_i*, and the outer iteration costs none.
    """

    def __init__(
        self, operators: list[LinearMap], v: Tensor, preconditioner: Preconditioner, subsets: int
    ) -> None:
        self.operators, self.v = operators, v
        self.preconditioner, self.subsets = preconditioner, subsets
        self.shift: Scalar = 1.0
        self.factors: list[Scalar] = []
        self.version = 0
        self.refresh()

    def refresh(self) -> None:
        """Recompute each A_i v, which gathers rounding errors as it is updated."""
        self.images = [operator.forward(self.v) for operator in self.operators]

    def image(self, block: int) -> Tensor:
        """A_i v."""
        return self.images[block]

    def set_matrix(self, shift: Scalar, factors: list[Scalar]) -> None:
        self.shift, self.factors = shift, factors
        self.preconditioner.prepare(shift, factors, self.subsets)
        self.version += 1

    def direction(self, change: Tensor) -> Direction:
        images = [operator.forward(change) for operator in self.operators]
        return Direction(change, self.effect(change, images), images)

    def effect(self, change: Tensor, images: list[Tensor], first: int = 0) -> Tensor:
        """M d, from each A_i d. The blocks before `first` are left out."""
        effect = change * wide(self.shift, change)
        for operator, factor, image in zip(
            self.operators[first:], self.factors[first:], images, strict=True
        ):
            if is_field(factor):
                effect += operator.backward(image * factor)
            else:
                add_(effect, factor, operator.backward(image))
        return effect

    def move(self, length: Scalar, direction: Direction) -> None:
        """v += length d."""
        add_(self.v, length, direction.change)
        for image, change in zip(self.images, direction.images, strict=True):
            add_(image, length, change)
