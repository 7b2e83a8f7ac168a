"""Filters that are diagonal in the two-dimensional cosine transform (DCT-II)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels import threads


def quick_size(size: tuple[int, int]) -> tuple[int, int]:
    """The next size with only small prime factors, whose transform is several times quicker."""
    from scipy.fft import next_fast_len

    height, width = (next_fast_len(side, real=True) if side > 64 else side for side in size)
    return height, width


def frequencies(size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The frequency of each coefficient in radians a pixel, as a column and a row."""
    return np.arange(size[0])[:, None] * (np.pi / size[0]), np.arange(size[1]) * (np.pi / size[1])


def cosine_filter(images: Tensor, gains: Tensor) -> Tensor:
    """Multiply the cosine coefficients of (B, H, W) by `gains`, which broadcast against them.

    If `gains` is somewhat larger, the images are mirrored to its size and cut back afterwards.
    """
    height, width = images.shape[1:]
    work = images
    for axis in 1, 2:
        if extra := gains.shape[axis] - work.shape[axis]:
            work = torch.cat([work, work.narrow(axis, -extra, extra).flip(axis)], dim=axis)
    if images.device.type != "cpu":
        return by_matrices(work, gains)[:, :height, :width].contiguous()
    result = torch.empty_like(work) if work is images else work
    _by_fft(work.numpy(), gains.numpy(), result.numpy())
    return result[:, :height, :width].contiguous()


def by_matrices(images: Tensor, gains: Tensor) -> Tensor:
    """Torch has no cosine transform, and on a GPU four matrix products are as quick as one."""
    rows, columns = (_matrix(side, images.dtype, images.device) for side in images.shape[1:])
    return rows.T @ ((rows @ images @ columns.T) * gains) @ columns


@lru_cache(maxsize=4)
def _matrix(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * (np.pi / side))
    matrix[0] /= math.sqrt(2)
    return torch.tensor(matrix * math.sqrt(2 / side), dtype=dtype).to(device)


def _by_fft(images: np.ndarray, gains: np.ndarray, result: np.ndarray) -> None:
    from scipy.fft import dct, idct

    source, rows = (array.reshape(-1, array.shape[2]) for array in (images, result))
    parts = threads.usable_threads(images.size)

    def share(length: int, part: int) -> slice:
        return slice(length * part // parts, length * (part + 1) // parts)

    def in_place(transform: Callable[..., np.ndarray], block: np.ndarray, axis: int) -> None:
        done = transform(block, axis=axis, overwrite_x=True)
        if not np.may_share_memory(done, block):  # SciPy may overwrite, but does not promise to.
            block[...] = done

    def start_rows(part: int) -> None:
        mine = share(len(rows), part)
        rows[mine] = source[mine]
        in_place(dct, rows[mine], 1)

    def filter_columns(part: int) -> None:
        mine = share(result.shape[2], part)
        block = result[..., mine]
        in_place(dct, block, 1)
        block *= gains[..., mine]
        in_place(idct, block, 1)

    threads.run(start_rows, parts)
    threads.run(filter_columns, parts)
    threads.run(lambda part: in_place(idct, rows[share(len(rows), part)], 1), parts)
