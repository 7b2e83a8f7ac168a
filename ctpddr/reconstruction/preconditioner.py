"""The preconditioner of PDDR's linear system."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.geometry import Geometry
from ctpddr.operators.cosine import cosine_filter, frequencies, quick_size
from ctpddr.priors import Prior
from ctpddr.reconstruction import steps
from ctpddr.reconstruction.spectrum import OperatorSpectrum
from ctpddr.solvers.batching import Scalar, broadcast_like, is_field, plus
from ctpddr.solvers.problem import Preconditioner


class CosinePreconditioner(Preconditioner):
    """The cosine transform diagonalises V* W R nearly, and for TV the prior's K* K exactly."""

    per_problem = ("density", "prior_symbol", "typical", "gains", "correction")
    gains: Any
    correction: Any

    def __init__(
        self, geometry: Geometry, spectrum: OperatorSpectrum, prior: Prior, density: Tensor
    ) -> None:
        self.prior, self.density = prior, density
        self.curvature, self.lambda_max = spectrum.curvature, spectrum.lambda_max
        self.peak = spectrum.lambda_max / geometry.views
        size, like = quick_size(geometry.size), (density.dtype, density.device)
        self.symbols = _symbols(size, spectrum.lambda_max, spectrum.curvature, *like)
        symbol = torch.as_tensor(prior.symbol(frequencies(size)), dtype=density.dtype)
        self.prior_symbol = symbol.to(density.device).expand(
            torch.broadcast_shapes(symbol.shape, (1, *size))
        )
        self.typical = density.new_tensor(
            prior.symbol([np.array(math.pi / 2)] * len(size))
        ).reshape(-1)

    def prepare(self, shift: Scalar, factors: Sequence[Scalar], subsets: int) -> None:
        smooth, spokes = self.symbols
        data, prior = factors[0] * self.density, factors[1]
        self.gains = self.correction = None  # Their memory serves the new ones.
        symbol = torch.add(smooth, spokes, alpha=self.peak * subsets / 2)
        symbol = symbol.clamp_(max=self.lambda_max) * broadcast_like(data, symbol)
        symbol.add_(broadcast_like(shift, symbol))
        if is_field(prior):
            # The transform takes the largest factor everywhere. Where the true one is smaller, the
            # difference between the two inverse diagonals makes up for it.
            diagonal, prior = self.prior.diagonal(prior), prior.flatten(1).amax(1)
            rest = broadcast_like(shift + data * self.curvature, diagonal)
            uniform = 1 / (rest + broadcast_like(self.typical * prior, diagonal))
            self.correction = diagonal.add_(rest).reciprocal_().sub_(uniform).clamp_(min=0)
        self.gains = plus(symbol, prior, self.prior_symbol).reciprocal_()

    def __call__(self, residual: Tensor) -> Tensor:
        change = cosine_filter(residual, self.gains)
        if self.correction is not None:
            change.addcmul_(self.correction, residual, value=steps.FITTED.diagonal_share)
        return change


@lru_cache(maxsize=2)
def _symbols(
    size: tuple[int, ...],
    lambda_max: float,
    curvature: float,
    dtype: torch.dtype,
    device: torch.device,
) -> tuple[Tensor, ...]:
    """The mean symbol of V* R, and the fall of each view's spoke above it."""
    radius = np.hypot(*frequencies(size)[-2:])
    smooth = curvature / np.maximum(radius, curvature / lambda_max)
    tables = smooth, np.sinc(radius / (2 * math.pi)) ** 2
    return tuple(torch.tensor(table, dtype=dtype).to(device)[None] for table in tables)
