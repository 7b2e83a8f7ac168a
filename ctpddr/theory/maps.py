"""Matrices and callables as checked maps between flat vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.choices import count
from ctpddr.errors import InputError

Map = Callable[[Tensor], Tensor]
Operator = Map | Tensor | np.ndarray

_DOT_TEST_TOLERANCE = 1e-3


def as_real(name: str, value: Any) -> Tensor:
    """Return an array or tensor of finite real numbers as a floating-point tensor."""
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} holds {array.dtype} values; give a dense array of reals")
        value = torch.from_numpy(array.astype(np.float64))
    if value.is_complex() or value.layout != torch.strided:
        raise InputError(f"{name} is complex or sparse; give a dense array of reals")
    if not value.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; give finite values")
    return value.detach().to(_widest(value.device))


def _widest(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def _matrix(name: str, value: Any) -> Tensor:
    matrix = as_real(name, value)
    if matrix.ndim != 2 or matrix.numel() == 0:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}; give a matrix or a callable")
    return matrix


def _product(name: str, matrix: Tensor) -> Map:
    def multiply(vector: Tensor) -> Tensor:
        if vector.shape != matrix.shape[1:]:
            raise InputError(
                f"{name} has shape {tuple(matrix.shape)} but must act on {tuple(vector.shape)}; "
                "give A as m x n and V* as n x m"
            )
        return (matrix @ vector.to(matrix)).to(vector)

    return multiply


def _checked(name: str, result: Any, shape: torch.Size | None) -> Tensor:
    if not isinstance(result, Tensor):
        raise InputError(f"{name} returned a {type(result).__name__}; make it return one tensor")
    if shape is not None and result.shape != shape:
        raise InputError(
            f"{name} returned shape {tuple(result.shape)}; make it return {tuple(shape)}"
        )
    return as_real(f"the result of {name}", result)


class Spaces:
    """The domain and range of an operator A, and seeded random vectors in them.

    Operators see tensors of their own shape and dtype. The Krylov methods see flat float64 ones.

    Attributes:
        forward: A, as a map between flat vectors.
        eps: The rounding unit of the dtype that the operators work in.
    """

    def __init__(self, forward: Operator, like: Tensor | None, seed: int) -> None:
        if like is None and not callable(forward):
            like = _matrix("forward", forward)[0]
        if (
            not isinstance(like, Tensor)
            or like.dtype not in (torch.float32, torch.float64)
            or like.numel() == 0
        ):
            raise InputError(
                "the operator's domain is unknown; give like=, a float32 or float64 tensor "
                "with the shape and device of its input"
            )
        self._like = like
        self._random = np.random.default_rng(count("seed", seed, least=0))
        self.eps = torch.finfo(like.dtype).eps
        apply = forward if callable(forward) else _product("forward", _matrix("forward", forward))
        with torch.no_grad():
            image = _checked("forward", apply(like.new_zeros(like.shape)), None)
        if image.any():
            raise InputError("forward does not map 0 to 0; give a linear operator")
        self._shapes = (like.shape, image.shape)
        self.forward = self.map("forward", apply, back=False)

    def random(self, *, in_range: bool = False) -> Tensor:
        """A flat standard normal vector in the domain of A, or in its range."""
        values = self._random.standard_normal(self._shapes[in_range].numel())
        return torch.from_numpy(values).to(self._like.device, _widest(self._like.device))

    def map(self, name: str, operator: Operator, *, back: bool) -> Map:
        """`operator` on flat vectors: from domain to range, or the other way if `back`."""
        apply = operator if callable(operator) else _product(name, _matrix(name, operator))
        source, target = self._shapes[back], self._shapes[not back]

        @torch.no_grad()
        def flat(vector: Tensor) -> Tensor:
            result = apply(vector.reshape(source).to(self._like.dtype, copy=True))
            return _checked(name, result, target).to(vector, copy=True).reshape(-1)

        return flat

    def transpose(self, name: str, given: Operator | None, of: Operator, *, back: bool) -> Map:
        """The transpose of the operator `of`: `given` after a dot test, or else the matrix's."""
        if given is None:
            if callable(of):
                raise InputError(
                    f"a callable has no known transpose; give {name}=, or settle for "
                    "norm_lower_bound and mismatch_lower_bound"
                )
            return self.map(name, _matrix(name, of).T, back=back)
        transpose = self.map(name, given, back=back)
        u, v = self.random(in_range=not back), self.random(in_range=back)
        image, coimage = self.map(name, of, back=not back)(u), transpose(v)
        scale = max(float(image.norm()), float(coimage.norm()))
        gap = abs(float(image @ v - u @ coimage))
        if gap > _DOT_TEST_TOLERANCE * scale:
            raise InputError(
                f"{name} fails the dot test by {gap / scale:.2g}; give the exact transpose, or "
                "settle for norm_lower_bound and mismatch_lower_bound"
            )
        return transpose
