"""A user's matrices or callables, NumPy or torch, as the batched operator that the solvers take."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr import theory
from ctpddr.errors import InputError
from ctpddr.solvers.problem import LinearMap, PairCounter


class UserOperator(LinearMap):
    """A and V* for one problem. If `exact`, V* must be the adjoint of A."""

    def __init__(self, forward: Any, backward: Any, init: Any, exact: bool) -> None:
        self.counter = PairCounter()
        given = next((item for item in (init, forward, backward) if isinstance(item, Tensor)), None)
        self.numpy = given is None
        narrow = given is not None and given.dtype == torch.float32
        self.dtype = torch.float32 if narrow else torch.float64
        self.device = torch.device("cpu") if given is None else given.device

        forward = self._as_map("forward", forward)
        if not callable(forward) and (exact or backward is None):
            backward = forward.T
        elif backward is None:
            raise InputError("a callable has no transpose; give V* as `backward`")
        self.maps = forward, self._as_map("backward", backward)
        self.matrices = not any(map(callable, self.maps))
        if init is None and callable(forward):
            raise InputError("a callable does not tell the shape of x; give a first x as `init`")
        self.start = self._tensor("init", np.zeros(forward.shape[1]) if init is None else init)[
            None
        ]
        self.matched = self._passes_dot_test()
        if exact and not self.matched:
            raise InputError(
                "method='pddr' needs the exact adjoint, and `backward` fails a dot test; "
                "use 'pddr-mismatched' or 'pddr-adapted'"
            )

    def forward(self, x: Tensor) -> Tensor:
        return self._apply("forward", self.maps[0], x)

    def backward(self, y: Tensor) -> Tensor:
        return self._apply("backward", self.maps[1], y)

    def norm(self) -> float:
        """|A|, or a close lower bound where the adjoint is unknown."""
        forward, backward = self._unbatched(*self.maps)
        if self.matrices:
            backward = self._unbatched(self.maps[0].T)[0]
        elif not self.matched:
            return theory.norm_lower_bound(forward, backward, like=self.start[0])
        return theory.operator_norm(forward, backward, like=self.start[0])

    def mismatch_norm(self) -> float | None:
        """|A - V|, if it can be known."""
        if not self.matrices:
            return 0.0 if self.matched else None
        a, v_star, a_star, v = self._unbatched(*self.maps, *(matrix.T for matrix in self.maps))
        return theory.mismatch_norm(
            a, v_star, adjoint=a_star, backward_transpose=v, like=self.start[0]
        )

    def present(self, batch: Tensor) -> Any:
        """The one problem of `batch`, as the kind of array that the user works with."""
        return batch[0].numpy().copy() if self.numpy else batch[0].clone()

    def dual_like(self, value: Any) -> Tensor:
        y = self._tensor("dual_init", value)[None]
        if y.shape[1:] != self.dual_shape:
            raise InputError(f"dual_init has shape {tuple(y.shape[1:])}; give {self.dual_shape}")
        return y

    def on_tensors(self, name: str, prox: Any) -> Callable[[Tensor, float], Tensor]:
        """Wrap a proximal map, so that it sees the user's kind of array and keeps its shape."""
        if not callable(prox):
            raise InputError(f"{name} is not callable; give a function of (point, step)")

        def wrapped(point: Tensor, step: float) -> Tensor:
            value = self._copy(prox(point.numpy() if self.numpy else point, step))
            if value.shape != point.shape:
                raise InputError(
                    f"{name} turned shape {tuple(point.shape)} into {tuple(value.shape)}; "
                    "it must keep the shape of its point"
                )
            return value

        return wrapped

    def _as_map(self, name: str, value: Any) -> Any:
        if callable(value) or hasattr(value, "tocsr"):
            return value
        matrix = self._tensor(name, value)
        if matrix.ndim not in (0, 2):
            raise InputError(f"{name} has shape {tuple(matrix.shape)}; give a matrix or a callable")
        return torch.atleast_2d(matrix)

    def _apply(self, name: str, function: Any, batch: Tensor) -> Tensor:
        self.counter.pairs += len(batch) / 2
        if callable(function):
            return torch.stack([self._copy(function(self.present(item[None]))) for item in batch])
        if batch.shape[1:] != function.shape[1:]:
            raise InputError(
                f"{name} has shape {tuple(function.shape)} but gets {tuple(batch.shape[1:])}; "
                "A must be m x n, V* n x m and x a vector of n"
            )
        if isinstance(function, Tensor):
            return batch @ function.T
        return self._copy((function @ batch.cpu().numpy().T).T)

    def _unbatched(self, *functions: Any) -> list[Callable[[Tensor], Tensor]]:
        return [lambda x, f=f: self._apply("a map", f, x[None])[0] for f in functions]  # type: ignore[misc]

    def _passes_dot_test(self) -> bool:
        random = torch.Generator().manual_seed(0)
        x = torch.randn(3, *self.start.shape[1:], generator=random).to(self.start)
        product = self.forward(x)
        self.dual_shape = tuple(product.shape[1:])
        y = torch.randn(product.shape, generator=random).to(product)
        back = self.backward(y)
        if back.shape != x.shape:
            raise InputError(
                f"backward returns shape {tuple(back.shape[1:])} but x has {tuple(x.shape[1:])}; "
                "V* must map back to the shape of x"
            )
        ax, y, x, back = (vectors.reshape(3, -1) for vectors in (product, y, x, back))
        defect = ax @ y.T - x @ back.T
        return bool(defect.norm() <= 1e3 * torch.finfo(self.dtype).eps * product.norm())

    def _copy(self, value: Any) -> Tensor:
        tensor = value.detach() if isinstance(value, Tensor) else torch.tensor(np.array(value))
        return tensor.to(self.device, self.dtype, copy=True).contiguous()

    def _tensor(self, name: str, value: Any) -> Tensor:
        tensor = self._copy(value)
        if tensor.numel() == 0 or not tensor.isfinite().all():
            raise InputError(f"{name} is empty or holds NaN or infinity; give finite numbers")
        return tensor
