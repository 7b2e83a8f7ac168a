"""Filters that are diagonal in the cosine transform (DCT-II).

That transform diagonalises convolutions with a mirrored border, such as the Laplacian of the image
gradient, so preconditioners are built from it. A CPU uses SciPy's FFT, and other devices multiply
by the transform's matrices.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.runtime import threads

Scaling = Callable[[np.ndarray, slice], object]
"""Changes a block of cosine coefficients in place. The slice says which columns the block holds."""


def quick_size(size: tuple[int, ...]) -> tuple[int, ...]:
    """Return `size` with each side over 64 rounded up to a length that an FFT does quickly."""
    from scipy.fft import next_fast_len

    return tuple(next_fast_len(side, real=True) if side > 64 else side for side in size)


def frequencies(size: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return each axis's DCT frequencies in radians a pixel, shaped to broadcast to `size`."""
    return np.ix_(*(np.arange(side) * (np.pi / side) for side in size))


def cosine_filter(images: Tensor, gains: Tensor) -> Tensor:
    """Return `images`, (B, ...), with their cosine coefficients multiplied by `gains`.

    The gains broadcast against the images. If they are somewhat larger, the images are mirrored to
    their size and cut back afterwards.
    """
    if images.is_cpu:
        return filter_on_cpu(images, gains.shape[1:], multiplier(gains.numpy()))
    work, kept = images, tuple(map(slice, images.shape))
    for axis in range(1, images.ndim):
        if extra := gains.shape[axis] - work.shape[axis]:
            work = torch.cat([work, work.narrow(axis, -extra, extra).flip(axis)], dim=axis)
    return by_matrices(work, gains)[kept].contiguous()


def gaussian_smoother(images: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that blurs tensors shaped like `images` with a discrete Gaussian.

    `scale`, (B,), is each problem's standard deviation in pixels.
    """
    variance = scale.square().view(-1, *[1] * (images.ndim - 1))
    axes = (
        images.new_tensor(np.cos(axis) - 1) for axis in frequencies(quick_size(images.shape[1:]))
    )
    gains = math.prod((variance * axis).clamp(min=-20).exp() for axis in axes)
    return lambda values: cosine_filter(values, torch.as_tensor(gains))


def multiplier(gains: np.ndarray) -> Scaling:
    """Return the `Scaling` that multiplies the cosine coefficients by the table `gains`."""
    return lambda block, columns: np.multiply(block, gains[..., columns], out=block)


def filter_on_cpu(images: Tensor, cells: Sequence[int], scale: Scaling) -> Tensor:
    """Return `images` with their cosine coefficients changed by `scale`, in one new buffer.

    The images are mirrored to the size `cells` for the transform, and cut back afterwards.
    """
    work, kept = images.new_empty(len(images), *cells), tuple(map(slice, images.shape))
    work[kept] = images
    padded = work.numpy()
    for axis, side in enumerate(images.shape[1:], 1):
        if extra := padded.shape[axis] - side:
            lines = padded[(slice(None),) * (axis + 1) + kept[axis + 1 :]].swapaxes(0, axis)
            lines[side:] = lines[side - extra : side][::-1]
    filter_in_place(padded, scale)
    if work.shape == images.shape:
        return work
    result = work.view(-1)[: images.numel()].view(images.shape)
    target, source = result.numpy(), padded[kept]
    for plane in np.ndindex(images.shape[:-2]):  # Each moves towards the start of the buffer.
        target[plane] = source[plane]
    return result


def by_matrices(images: Tensor, gains: Tensor) -> Tensor:
    """Return `images` with their cosine coefficients multiplied by `gains`, by matrix products.

    Torch has no cosine transform, and on a GPU a few matrix products are as quick as one.
    """
    matrices = [_matrix(side, images.dtype, images.device) for side in images.shape[1:]]
    for matrix in matrices:  # Each takes the first axis of the image, and leaves it last.
        images = images.movedim(1, -1) @ matrix.T
    images = images * gains
    for matrix in matrices:
        images = images.movedim(1, -1) @ matrix
    return images


@lru_cache(maxsize=4)
def _matrix(side: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the orthonormal DCT-II matrix, (side, side), with one frequency in each row."""
    matrix = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * (np.pi / side))
    matrix[0] /= math.sqrt(2)
    return torch.tensor(matrix * math.sqrt(2 / side), dtype=dtype).to(device)


def filter_in_place(images: np.ndarray, scale: Scaling) -> None:
    """Change the cosine coefficients of contiguous `images`, (B, ...), by `scale`, in place."""
    from scipy.fft import dctn, idctn

    def transform(
        function: Callable[..., np.ndarray], block: np.ndarray, axes: Sequence[int]
    ) -> None:
        """Overwrite `block` with its transform by SciPy's `function` along these `axes`."""
        done = function(block, axes=axes, overwrite_x=True)
        if not np.may_share_memory(done, block):  # SciPy may overwrite, but does not promise to.
            block[...] = done

    def apply_gains(columns: slice, axes: range) -> None:
        """Transform some image `columns` along `axes`, apply the gains, and transform back."""
        block = images[..., columns]
        transform(dctn, block, axes)
        scale(block, columns)
        transform(idctn, block, axes)

    if threads.usable_threads(images.size) == 1:  # The same operations, in fewer calls.
        axes = images.ndim - 1, *range(1, images.ndim - 1)
        transform(dctn, images, axes)
        scale(images, slice(None))
        transform(idctn, images, range(1, images.ndim))
        return
    rows, last, size = images.reshape(-1, images.shape[-1]), range(1, 2), images.size
    threads.in_parts(lambda part: transform(dctn, rows[part], last), len(rows), size)
    threads.in_parts(partial(apply_gains, axes=range(1, images.ndim - 1)), rows.shape[1], size)
    threads.in_parts(lambda part: transform(idctn, rows[part], last), len(rows), size)
