"""Filters that are diagonal in the two-dimensional cosine transform (DCT-II)."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels import threads


def frequencies(size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The frequency of each coefficient in radians a pixel, as a column and a row."""
    return np.arange(size[0])[:, None] * (np.pi / size[0]), np.arange(size[1]) * (np.pi / size[1])


def cosine_filter(images: Tensor, gains: Tensor) -> Tensor:
    """Multiply the cosine coefficients of (B, H, W) by `gains`, which broadcast against them."""
    if images.device.type == "cpu":
        return _by_fft(images, gains)
    return by_matrices(images, gains)


def by_matrices(images: Tensor, gains: Tensor) -> Tensor:
    """Torch has no cosine transform, and on a GPU four matrix products are as quick as one."""
    rows, columns = (_matrix(side, images.dtype, images.device) for side in images.shape[1:])
    return rows.T @ ((rows @ images @ columns.T) * gains) @ columns


@lru_cache(maxsize=4)
def _matrix(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * (np.pi / side))
    matrix[0] /= math.sqrt(2)
    return torch.tensor(matrix * math.sqrt(2 / side), dtype=dtype).to(device)


def _by_fft(images: Tensor, gains: Tensor) -> Tensor:
    from scipy.fft import dct, idct

    result = images.clone()
    work, factors = result.numpy(), gains.numpy()
    rows = work.reshape(-1, work.shape[2])
    parts = threads.usable_threads(work.size)

    def share(length: int, part: int) -> slice:
        return slice(length * part // parts, length * (part + 1) // parts)

    def along_rows(transform: Callable[..., np.ndarray], part: int) -> None:
        block = rows[share(len(rows), part)]
        block[...] = transform(block, overwrite_x=True)

    def along_columns(part: int) -> None:
        columns = share(work.shape[2], part)
        block = dct(work[..., columns], axis=1, overwrite_x=True)
        block *= factors[..., columns]
        work[..., columns] = idct(block, axis=1, overwrite_x=True)

    threads.run(partial(along_rows, dct), parts)
    threads.run(along_columns, parts)
    threads.run(partial(along_rows, idct), parts)
    return result
