"""Arithmetic on batches of independent problems, which lie along the first dimension."""

from typing import Any, TypeGuard

import torch
from torch import Tensor

Scalar = float | Tensor
"""One number for all problems, or a tensor with one for each. A dual step may also be a *field*,
which has as many dimensions as the dual variable and broadcasts against it."""


class Batched:
    """An object whose tensors all lead with the batch dimension, or with a dimension of 1."""


def select(value: Any, keep: Tensor, batch: int) -> Any:
    """Keep only the problems with the indices `keep`, out of `batch`. Objects change in place."""
    if isinstance(value, Tensor):
        return value[keep] if value.ndim and len(value) == batch else value
    if isinstance(value, list | tuple):
        return type(value)(select(item, keep, batch) for item in value)
    if isinstance(value, Batched):
        vars(value).update({name: select(item, keep, batch) for name, item in vars(value).items()})
    return value


def wide(scalar: Scalar, like: Tensor) -> Any:
    """Shape `scalar` to broadcast against `like`."""
    if isinstance(scalar, Tensor) and not is_field(scalar):
        return scalar.view(-1, *[1] * (like.ndim - 1))
    return scalar


def is_field(scalar: Scalar) -> TypeGuard[Tensor]:
    return isinstance(scalar, Tensor) and scalar.ndim > 1


def add_(target: Tensor, factor: Scalar, source: Tensor) -> Tensor:
    """target += factor * source, in one pass."""
    if isinstance(factor, Tensor):
        return target.addcmul_(wide(factor, source), source)
    return target.add_(source, alpha=factor)


def plus(first: Tensor, factor: Scalar, second: Tensor) -> Tensor:
    """first + factor * second, in one pass."""
    if isinstance(factor, Tensor):
        return torch.addcmul(first, wide(factor, second), second)
    return torch.add(first, second, alpha=factor)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product for each problem."""
    if len(first) == 1:  # BLAS makes one pass and no temporary.
        return torch.dot(first.reshape(-1), second.reshape(-1))[None]
    return (first * second).flatten(1).sum(1)


def norm(tensor: Tensor) -> Tensor:
    """The Euclidean norm for each problem."""
    return dot(tensor, tensor).sqrt()


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """A quotient that is zero where the denominator is."""
    return torch.where(denominator == 0, 0, numerator / denominator)


def scaled(factor: Scalar, tensor: Tensor) -> Tensor:
    """factor * tensor. For a plain 1 this is `tensor` itself, and no copy."""
    return tensor if isinstance(factor, float) and factor == 1 else tensor * wide(factor, tensor)
