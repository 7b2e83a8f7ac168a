"""The data of one call: checked, flattened to a batch of slices, and scaled to about 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.operators.arrays import as_real_tensor, as_slices
from ctpddr.operators.fbp import fill_masked


@dataclass
class Slices:
    """Tensors that lead with the slices. Gradients pass through them to the caller's own.

    Attributes:
        sinograms: The data over `scale`, with zeros for masked rays.
        scale: A power of two for each slice, so that scaling is exact and squares stay in range.
        weights: The weight of each ray over the slice's largest, or None for all ones.
        l0: That largest weight, times `data_weight`.
        levels: The least and the greatest mean weight of a slice, roughly.
    """

    sinograms: Tensor
    scale: Tensor
    weights: Tensor | None
    l0: Tensor
    levels: tuple[float, float]

    def __len__(self) -> int:
        return len(self.sinograms)

    def __getitem__(self, part: slice) -> "Slices":
        return self._map(lambda tensor: tensor[part])

    def detached(self) -> "Slices":
        return self._map(Tensor.detach)

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Slices":
        weights = None if self.weights is None else change(self.weights)
        return Slices(
            change(self.sinograms), change(self.scale), weights, change(self.l0), self.levels
        )

    @property
    def density(self) -> Tensor:
        """The mean of `weights`."""
        return torch.ones_like(self.l0) if self.weights is None else self.weights.mean((1, 2))

    def filled(self) -> Tensor:
        """The sinograms, interpolated across masked rays."""
        return (
            self.sinograms
            if self.weights is None
            else fill_masked(self.sinograms, self.weights > 0)
        )

    def rescaled(self, images: Tensor) -> Tensor:
        """Images of the scaled data, in the unit of the original."""
        return images * self.scale[:, None, None]


def gather(
    geometry: Geometry, sinogram: Any, weights: Any, data_weight: Any
) -> tuple[Slices, tuple[int, ...]]:
    """Check a call's data, and return it with its leading dimensions."""
    sinograms, leading = as_slices("the sinogram", sinogram, geometry.sinogram_shape)
    factor = data_weight if isinstance(data_weight, float) else 1.0
    l0, levels = sinograms.new_full((len(sinograms),), factor), (factor, factor)
    given = {"weights": weights, "data_weight": None if factor is data_weight else data_weight}
    arrays = [broadcast(k, v, sinograms, leading) for k, v in given.items() if v is not None]
    weights = math.prod(arrays[1:], start=arrays[0]) if arrays and len(sinograms) else None
    if weights is not None:
        largest = weights.detach().amax((1, 2))
        if not (largest > 0).all():
            raise InputError("every ray of a slice has weight 0; leave that slice out")
        # Rounded to a power of 4, so that the defaults which follow them have no gradient.
        powers = (weights.detach().mean((1, 2)).log2() / 2).round().aminmax()
        levels = factor * 4 ** float(powers.min), factor * 4 ** float(powers.max)
        sinograms = torch.where(weights > 0, sinograms, 0)
        weights, l0 = weights / largest[:, None, None], l0 * largest

    peak = sinograms.detach().abs().amax((1, 2))
    if not peak.isfinite().all():
        raise InputError(
            f"the sinogram holds {int((~sinograms.isfinite()).sum())} NaN or infinite values; "
            "mask those rays with weights=isfinite(sinogram), or replace them"
        )
    scale = torch.where(peak > 0, peak.log2().floor().exp2(), 1)
    return Slices(sinograms / scale[:, None, None], scale, weights, l0, levels), leading


def broadcast(name: str, value: Any, like: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Expand finite numbers from 0 up to the shape of `like`, whose slices stand for `leading`."""
    tensor = as_real_tensor(name, value).to(like)
    shape = (*leading, *like.shape[1:])
    try:
        expanded = tensor.expand(shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}; give one that broadcasts to {shape}"
        ) from None
    if not (tensor.isfinite() & (tensor >= 0)).all():
        raise InputError(f"{name} holds NaN, infinite or negative values; give numbers from 0 up")
    return expanded.reshape(like.shape)
