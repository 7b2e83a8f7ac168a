"""What the solvers need to know of a projector, found by probing it, once."""

import math
import weakref
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ctpddr import theory
from ctpddr.errors import InputError
from ctpddr.operators.pair import Direction, ProjectorPair

_surveys: "weakref.WeakKeyDictionary[ProjectorPair, Survey]" = weakref.WeakKeyDictionary()


def survey(projector: ProjectorPair, device: torch.device) -> "Survey":
    """The survey of `projector`, which lives as long as it does."""
    if projector not in _surveys:
        _surveys[projector] = Survey(projector, device)
    return _surveys[projector]


class Survey:
    """V* R acts much like a convolution whose symbol is  min(largest, curvature / |frequency|).

    Attributes:
        largest: The largest eigenvalue of V* R, which is close to |R|^2.
        curvature: For a parallel beam 2 views p^3 / d, with the pixel p and the bin d.
    """

    def __init__(self, projector: ProjectorPair, device: torch.device) -> None:
        self._projector = weakref.proxy(projector)
        height, width = projector.geometry.size
        self._like = torch.zeros(height, width, device=device)
        forward, backward = self._map("R"), self._map("V*")

        vector = self._like + 1
        for _ in range(4):  # The top eigenvector is smooth, positive and far above the next.
            vector = backward(forward(vector / vector.norm()))
            peak = float(vector.abs().max())
            if not 0 < peak < math.inf:
                raise InputError(
                    "no ray meets the image; check center and bins, and that pixel_size and "
                    "bin_width are in one unit and not extreme"
                )
            vector /= peak
        self.largest = peak * float(vector.norm())

        # For a Gaussian of width s, the mean of 1/|frequency| is s sqrt(pi).
        spread = max(min(height, width) / 16, 0.5)
        i, j = (torch.arange(n, device=device) - (n - 1) / 2 for n in (height, width))
        blob = torch.exp(-(i[:, None] ** 2 + j**2) / (2 * spread**2))
        quotient = float((blob * backward(forward(blob))).sum() / blob.square().sum())
        # The blob is unseen if the axis lies outside the detector.
        least = self.largest / max(height, width)
        self.curvature = max(quotient / (spread * math.sqrt(math.pi)), least)

    @property
    def exact(self) -> bool:
        """Whether both true transposes are at hand."""
        return {"R*", "V"} <= set(self._projector.directions)

    @cached_property
    def operator_norm(self) -> float:
        """|R|, or a lower bound without R*."""
        if "R*" in self._projector.directions:
            return theory.operator_norm(self._map("R"), self._map("R*"), like=self._like)
        return theory.norm_lower_bound(self._map("R"), self._map("V*"), like=self._like)

    @cached_property
    def mismatch_norm(self) -> float | None:
        """|R - V|, or None without both true transposes."""
        if self._projector.matched:
            return 0.0
        return self._estimate(theory.mismatch_norm) if self.exact else None

    @cached_property
    def mismatch_lower_bound(self) -> float:
        return theory.mismatch_lower_bound(self._map("R"), self._map("V*"), like=self._like)

    @cached_property
    def least_eigenvalue(self) -> float | None:
        """That of the symmetric part of V* R (0 stands for any value >= 0), or None if unknown."""
        if self._projector.matched:
            return 0.0
        return self._estimate(theory.least_eigenvalue) if self.exact else None

    def _estimate(self, estimator: Any) -> float:
        transposes = {"adjoint": self._map("R*"), "backward_transpose": self._map("V")}
        return float(estimator(self._map("R"), self._map("V*"), like=self._like, **transposes))

    def _map(self, direction: Direction) -> Any:
        def apply(value: Tensor) -> Tensor:
            return self._projector.compute(value[None].contiguous(), direction)[0]

        return apply
