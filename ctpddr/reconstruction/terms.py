"""The pieces of the CT problem, in the form that the solvers take."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ctpddr.operators import gradient
from ctpddr.operators.cosine import cosine_filter, frequencies, quick_size
from ctpddr.operators.pair import Direction, ProjectorPair
from ctpddr.reconstruction.survey import Survey
from ctpddr.solvers.batching import Scalar, add_, is_field, wide
from ctpddr.solvers.problem import LinearMap, Meter, Preconditioner
from ctpddr.solvers.proximal import Proximal

GRADIENT_SQUARE_NORM = 8.0


class Projection(LinearMap):
    """R, with V* W for its adjoint. Weights W in this place leave F* the same for every ray."""

    def __init__(
        self,
        projector: ProjectorPair,
        directions: tuple[Direction, Direction],
        weights: Tensor | None,
        meter: Meter,
    ) -> None:
        self.projector, self.directions, self.weights = projector, directions, weights
        self.meter = meter
        self._subsets: dict[int, ProjectorPair | None] = {}

    def forward(self, x: Tensor) -> Tensor:
        self.meter.pairs += len(x) / 2
        return self.projector.compute(x, self.directions[0])

    def backward(self, y: Tensor) -> Tensor:
        self.meter.pairs += len(y) / 2
        weighted = y if self.weights is None else y * self.weights
        return self.projector.compute(weighted, self.directions[1])

    def sample_normal(self, x: Tensor, subset: int, subsets: int) -> Tensor:
        if subset not in self._subsets:
            geometry = self.projector.geometry
            angles = geometry.angles[subset::subsets]
            few = (
                self.projector.with_geometry(geometry.replace(angles=angles))
                if len(angles)
                else None
            )
            self._subsets[subset] = few
        if (few := self._subsets[subset]) is None:
            return super().sample_normal(x, subset, subsets)
        self.meter.pairs += len(x) / subsets
        rows = few.compute(x, self.directions[0]).mul_(subsets)
        if self.weights is not None:
            rows *= self.weights[:, subset::subsets]
        return few.compute(rows, self.directions[1])


class Differences(LinearMap):
    """The image gradient D, with its exact adjoint."""

    def forward(self, x: Tensor) -> Tensor:
        return gradient.gradient(x)

    def backward(self, y: Tensor) -> Tensor:
        return gradient.gradient_adjoint(y)


class HuberConjugate(Proximal):
    """epsilon/2 |p|^2 on the vectors no longer than `radius`, in each pixel."""

    def __init__(self, radius: Tensor, epsilon: float) -> None:
        self.radius, self.modulus = radius, epsilon

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        divisor = wide(torch.ones_like(self.radius), point) + wide(step, point) * self.modulus
        return gradient.shrink_into_ball(point, divisor, self.radius)


class CosinePreconditioner(Preconditioner):
    """The cosine transform diagonalises D* D exactly, and V* W R nearly."""

    def __init__(self, projector: ProjectorPair, survey: Survey, density: Tensor) -> None:
        self.density, self.curvature, self.largest = density, survey.curvature, survey.largest
        self.peak = survey.largest / projector.geometry.views
        size, like = projector.geometry.size, (density.dtype, density.device)
        self.symbols = _symbols(size, survey.largest, survey.curvature, *like)

    def prepare(self, shift: Scalar, factors: Sequence[Scalar], subsets: int) -> None:
        smooth, spokes, laplacian = self.symbols
        symbol = torch.add(smooth, spokes, alpha=self.peak * subsets / 2).clamp_(max=self.largest)
        symbol = (symbol * wide(factors[0] * self.density, symbol)).add_(wide(shift, symbol))
        tv, self.correction = factors[1], None
        if is_field(tv):
            # The transform takes the largest factor everywhere. Where the true one is smaller, the
            # difference between the two inverse diagonals makes up for it.
            field, tv = tv[:, 0], tv.amax((1, 2, 3))
            rest = wide(shift + factors[0] * self.density * self.curvature, field)
            diagonal = (field * 2).add_(rest)
            diagonal[:, 1:] += field[:, :-1]
            diagonal[:, :, 1:] += field[:, :, :-1]
            uniform = 1 / (rest + 4 * wide(tv, field))
            self.correction = diagonal.reciprocal_().sub_(uniform)
        self.gains = add_(symbol, tv, laplacian).reciprocal_()

    def __call__(self, residual: Tensor) -> Tensor:
        change = cosine_filter(residual, self.gains)
        if self.correction is not None:
            change.addcmul_(self.correction, residual, value=0.7)
        return change


@lru_cache(maxsize=2)
def _symbols(
    size: tuple[int, int],
    largest: float,
    curvature: float,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, ...]:
    """The mean symbol of V* R, the fall of each view's spoke above it, and the symbol of D* D."""
    down, right = frequencies(quick_size(size))
    radius = np.hypot(down, right)
    smooth = curvature / np.maximum(radius, curvature / largest)
    tables = smooth, np.sinc(radius / (2 * math.pi)) ** 2, 4 - 2 * np.cos(down) - 2 * np.cos(right)
    return tuple(torch.tensor(table[None], dtype=dtype).to(device) for table in tables)
