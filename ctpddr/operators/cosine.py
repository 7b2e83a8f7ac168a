"""Filters that are diagonal in the cosine transform (DCT-II)."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels import threads


def quick_size(size: tuple[int, ...]) -> tuple[int, ...]:
    """The next size with only small prime factors, whose transform is several times quicker."""
    from scipy.fft import next_fast_len

    return tuple(next_fast_len(side, real=True) if side > 64 else side for side in size)


def frequencies(size: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """For each axis, the frequencies in radians a pixel, shaped to broadcast to `size`."""
    return np.ix_(*(np.arange(side) * (np.pi / side) for side in size))


def cosine_filter(images: Tensor, gains: Tensor) -> Tensor:
    """Multiply the cosine coefficients of (B, ...) by `gains`, which broadcast against them.

    If `gains` is somewhat larger, the images are mirrored to its size and cut back afterwards.
    """
    work, kept = images, tuple(map(slice, images.shape))
    for axis in range(1, images.ndim):
        if extra := gains.shape[axis] - work.shape[axis]:
            work = torch.cat([work, work.narrow(axis, -extra, extra).flip(axis)], dim=axis)
    if images.device.type != "cpu":
        return by_matrices(work, gains)[kept].contiguous()
    result = torch.empty_like(work) if work is images else work
    _by_fft(work.numpy(), gains.numpy(), result.numpy())
    return result[kept].contiguous()


def by_matrices(images: Tensor, gains: Tensor) -> Tensor:
    """Torch has no cosine transform, and on a GPU a few matrix products are as quick as one."""
    matrices = [_matrix(side, images.dtype, images.device) for side in images.shape[1:]]
    for matrix in matrices:  # Each takes the first axis of the image, and leaves it last.
        images = images.movedim(1, -1) @ matrix.T
    images = images * gains
    for matrix in matrices:
        images = images.movedim(1, -1) @ matrix
    return images


@lru_cache(maxsize=4)
def _matrix(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    matrix = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * (np.pi / side))
    matrix[0] /= math.sqrt(2)
    return torch.tensor(matrix * math.sqrt(2 / side), dtype=dtype).to(device)


def _by_fft(images: np.ndarray, gains: np.ndarray, result: np.ndarray) -> None:
    from scipy.fft import dct, idct

    source, rows = (array.reshape(-1, array.shape[-1]) for array in (images, result))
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
        mine = share(result.shape[-1], part)
        block = result[..., mine]
        for axis in range(1, block.ndim - 1):
            in_place(dct, block, axis)
        block *= gains[..., mine]
        for axis in range(1, block.ndim - 1):
            in_place(idct, block, axis)

    threads.run(start_rows, parts)
    threads.run(filter_columns, parts)
    threads.run(lambda part: in_place(idct, rows[share(len(rows), part)], 1), parts)
