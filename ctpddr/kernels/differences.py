"""One-pass CPU kernels for total variation: the gradient, its adjoint and the dual projection."""

import numpy as np
from torch import Tensor

from ctpddr.kernels.jit import kernel
from ctpddr.kernels.threads import by_rows


def gradient(images: Tensor) -> Tensor:
    """Forward differences, zero in the last row and column: (B, H, W) -> (B, 2, H, W)."""
    return by_rows(_gradient, images.new_empty(len(images), 2, *images.shape[1:]), images)


def gradient_adjoint(fields: Tensor) -> Tensor:
    """Minus the divergence: (B, 2, H, W) -> (B, H, W)."""
    return by_rows(_gradient_adjoint, fields.new_empty(len(fields), *fields.shape[2:]), fields)


def shrink_into_ball(fields: Tensor, shrink: Tensor, radius: Tensor) -> Tensor:
    """Scale each vector by `shrink`, then shorten it to `radius`. Both have one entry a slice."""
    return by_rows(_shrink_into_ball, fields.new_empty(fields.shape), fields, shrink, radius)


@kernel
def _gradient(first: int, last: int, fields: np.ndarray, images: np.ndarray) -> None:
    height, width = images.shape[1:]
    for row in range(first, last):
        b, i = divmod(row, height)
        here, below = images[b, i], images[b, min(i + 1, height - 1)]
        down, right = fields[b, 0, i], fields[b, 1, i]
        for j in range(width):
            down[j] = below[j] - here[j]
        for j in range(width - 1):
            right[j] = here[j + 1] - here[j]
        right[width - 1] = 0


@kernel
def _gradient_adjoint(first: int, last: int, images: np.ndarray, fields: np.ndarray) -> None:
    height, width = images.shape[1:]
    nothing = np.zeros(width, images.dtype)
    for row in range(first, last):
        b, i = divmod(row, height)
        above = fields[b, 0, i - 1] if i > 0 else nothing
        down = fields[b, 0, i] if i < height - 1 else nothing
        right, result = fields[b, 1, i], images[b, i]
        for j in range(width - 2):
            result[j + 1] = above[j + 1] - down[j + 1] + right[j] - right[j + 1]
        result[width - 1] = above[width - 1] - down[width - 1]
        if width > 1:
            result[0] = above[0] - down[0] - right[0]
            result[width - 1] += right[width - 2]


@kernel
def _shrink_into_ball(
    first: int,
    last: int,
    result: np.ndarray,
    fields: np.ndarray,
    shrink: np.ndarray,
    radius: np.ndarray,
) -> None:
    height, width = fields.shape[2:]
    for row in range(first, last):
        b, i = divmod(row, height)
        down, right, factor, limit = fields[b, 0, i], fields[b, 1, i], shrink[b], radius[b]
        new_down, new_right = result[b, 0, i], result[b, 1, i]
        for j in range(width):
            allowed = limit / np.sqrt(down[j] * down[j] + right[j] * right[j])
            scale = allowed if allowed < factor else factor
            new_down[j], new_right[j] = down[j] * scale, right[j] * scale
