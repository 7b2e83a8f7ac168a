"""TV along given edges: the convex problem of one stage of the directional prior.

In each pixel it takes the length of the vector

    (W g,   checker w m,   bending w s)

g is the gradient at the pixel's far corner, from the 2 x 2 (x 2) pixels around it. m are the mixed
differences of those pixels, without which a checkerboard would be free, and s the second
differences along the axes. W is a triangular matrix and w a number, both 1 in a flat region and
small across an edge.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.kernels.gpu import choice
from ctpddr.kernels.runtime.threads import by_rows
from ctpddr.kernels.tv import stencils
from ctpddr.priors.tv import TotalVariation
from ctpddr.solvers.batching import Scalar, broadcast_like
from ctpddr.solvers.proximal import Proximal

Tap = tuple[int, tuple[int, ...], float]
"""A channel, an offset in the image, and the factor of that pixel."""


class StepFactors(NamedTuple):
    """Factors on TV's dual steps in flat regions and at edges, from scripts/fit_constants.py."""

    warm_flat: float = 6.0
    warm_edge: float = 3.0


FITTED = StepFactors()


class GuidedTV(TotalVariation):
    """Total variation with a fixed weight matrix in each pixel, for one batch of problems.

    Its map is K = M S. The stencils S give the channels g, m and s of the module's docstring, and M
    mixes them in each pixel. `mix`, (B, entries, *size), holds the entries of M.
    """

    name = "directional"
    image_work = 16.0
    fewest_views = 48
    per_problem = ("mix", "gain", "most", "checker", "bending")

    def __init__(
        self,
        across: Sequence[Tensor],
        w: Tensor,
        most: Tensor,
        gain: Tensor,
        checker: Tensor,
        bending: Tensor,
    ) -> None:
        """Store the weights. Those for each pixel are (B, *size), and the others (B,).

        Args:
            across: The lower triangle of W in each pixel, row by row.
            w: The weight of the mixed and second differences in each pixel.
            most: A bound on |W| and w in each pixel.
            gain: The factor on the prior's weight.
            checker: The factor on the mixed differences, above 1/2.
            bending: The factor on the second differences.
        """
        others = (w * broadcast_like(factor, w) for factor in (checker, bending))
        self.mix = torch.stack([*across, *others], dim=1)
        self.most, self.gain, self.checker, self.bending = most[:, None], gain, checker, bending
        self.axes = w.ndim - 1
        for axis, side in enumerate(w.shape[1:], 2):
            if side > 1:  # Half of a corner on the border lies outside, so `symbol` is a bound.
                self.mix.select(axis, -1).mul_(math.sqrt(0.5))

    def forward(self, x: Tensor) -> Tensor:
        """Return the weighted differences K x, as (B, channels, *size)."""
        if not (x.is_cpu or self._fuses_on_gpu(x)):
            return self.sliced_forward(x)
        fields = x.new_empty(len(x), _taps(self.axes)[-1][0] + 1, *x.shape[1:])
        return (self.run if x.is_cpu else self._launch)("forward", fields, x)

    def backward(self, y: Tensor) -> Tensor:
        """Return K* y, the exact adjoint of `forward`, as (B, *size)."""
        if not y.is_cpu:
            return self.sliced_backward(y)
        return self.run("backward", y.new_zeros(y[:, 0].shape), y)

    def sliced_forward(self, x: Tensor) -> Tensor:
        """Return K x from shifted slices of the image, in plain torch for any device."""
        padded = x
        for axis in range(1, x.ndim):
            ends = padded.narrow(axis, 0, 1), padded.narrow(axis, -1, 1)
            padded = torch.cat([ends[0], padded, ends[1]], dim=axis)
        parts = (factors * _window(padded, at)[:, None] for at, factors in self._by_offset(x))
        return self._mixed(reduce(Tensor.add_, parts), transposed=False)

    def sliced_backward(self, y: Tensor) -> Tensor:
        """Return K* y, the adjoint of `sliced_forward`, in plain torch for any device."""
        raw = self._mixed(y, transposed=True)
        padded = y.new_zeros(len(y), *(side + 2 for side in y.shape[2:]))
        for at, factors in self._by_offset(y):
            _window(padded, at).add_((factors * raw).sum(1))
        for axis, side in enumerate(y.shape[2:], 1):
            padded.select(axis, 1).add_(padded.select(axis, 0))
            padded.select(axis, -2).add_(padded.select(axis, -1))
            padded = padded.narrow(axis, 1, side)
        return padded.contiguous()

    def value(self, images: Tensor, weight: Tensor, epsilon: float) -> Tensor:
        """Return the Huber penalty of |K x| in each pixel, for the weight times `gain`."""
        return super().value(images, self._gained(weight), epsilon)

    def conjugate(self, weight: Tensor, epsilon: float) -> Proximal:
        """Return the proximal map of TV's conjugate, for the weight times `gain`."""
        return super().conjugate(self._gained(weight), epsilon)

    def linearised(
        self, images: Tensor, dual: Tensor, weight: Tensor, epsilon: float, step: Tensor
    ) -> tuple[Proximal, Tensor]:
        """Return TV's linearisation for the weight times `gain`, with the chain rule's factor."""
        conjugate, slope = super().linearised(images, dual, self._gained(weight), epsilon, step)
        return conjugate, self._gained(slope)

    def symbol(self, frequencies: Sequence[np.ndarray]) -> np.ndarray:
        """Return each problem's frequency response of K* K in a flat region, where W = I, w = 1."""
        gains = [(2 - 2 * np.cos(axis)).astype(np.float32) for axis in frequencies]
        first: Any = 0.0
        mixed: Any = 0.0
        for mode in _modes(self.axes):
            part = math.prod(
                g if differs else 1 - g / 4 for g, differs in zip(gains, mode, strict=True)
            )
            if sum(mode) == 1:
                first = first + part
            else:
                mixed = mixed + _factor(mode) ** 2 * part
        checker, bending = (x.square().cpu().numpy() for x in (self.checker, self.bending))
        second = sum(g**2 for g in gains)
        return first + np.multiply.outer(checker, mixed) + np.multiply.outer(bending, second)

    def square_norm(self, axes: int) -> float:
        """Return a bound on |K|^2: that of a flat region, times the largest weight squared."""
        return super().square_norm(axes) * float(self.most.max()) ** 2

    def dual_step(self, flat: Tensor, edge: Tensor, images: Tensor) -> Scalar:
        """Return PDDR's dual step in each pixel: TV's rule, adjusted to this prior's weights."""
        inverse = self._lengths(images).div_(broadcast_like(FITTED.warm_edge * edge, self.most))
        flat = broadcast_like(FITTED.warm_flat * flat, inverse)
        return inverse.addcmul_(self.most, self.most / flat).reciprocal_()

    def diagonal(self, field: Tensor) -> Tensor:
        """Approximate the diagonal of K* diag(field) K, as (B, *size).

        It omits the cross terms of W, and treats all taps as if they lay around the corner.
        """
        squares = np.zeros(_taps(self.axes)[-1][0] + 1)
        for channel, _, factor in _taps(self.axes):
            squares[channel] += factor**2 / 2**self.axes
        shares = np.zeros(self.mix.shape[1])
        for _, channel, entry in _links(self.axes):
            shares[entry] += squares[channel]
        diagonal = torch.zeros_like(self.mix[:, 0])
        for values, share in zip(self.mix.unbind(1), shares, strict=True):
            diagonal.addcmul_(values, values, value=share)
        diagonal = diagonal * field[:, 0]
        for axis, side in enumerate(diagonal.shape[1:], 1):
            before = diagonal.narrow(axis, 0, side - 1).clone()
            diagonal.narrow(axis, 1, side - 1).add_(before)
        return diagonal

    def diagonal_bound(self, field: Tensor) -> Tensor:
        """Return a multiple of `diagonal` that allows for the stencils and W's cross terms.

        The factors are the largest eigenvalues that power steps found on solved images, rounded up.
        """
        return self.diagonal(field).mul_(3.8 if self.axes == 2 else 2.8)

    def run(self, name: str, result: Tensor, *operands: Tensor) -> Tensor:
        """Call the CPU kernel `name` of `kernels.tv.stencils`, and return the updated `result`."""

        def layered(tensor: Tensor) -> Tensor:
            """View each line of a 2D problem as a layer, since the kernels take volumes."""
            return tensor.unsqueeze(-2) if self.axes == 2 and tensor.ndim > 2 else tensor

        tensors = map(layered, (result, *operands, self.mix))
        by_rows(getattr(stencils, name), 3, *tensors, *_tables(self.axes, result.dtype))
        return result

    def _fuses_on_gpu(self, images: Tensor) -> bool:
        return type(self) is GuidedTV and choice.fuses_tv(images, guided=True)

    def _launch(self, name: str, result: Tensor, *operands: Tensor | int) -> Tensor:
        from ctpddr.kernels.gpu.launch_tv import launch_guided

        return launch_guided(self.mix, name, result, *operands)

    def _gained(self, values: Tensor) -> Tensor:
        """Return `values` times each problem's `gain`."""
        return values * broadcast_like(self.gain, values)

    def _by_offset(self, like: Tensor) -> Iterator[tuple[tuple[int, ...], Tensor]]:
        """Yield each stencil offset with its factor in every channel, on the device of `like`."""
        return zip(*_dense(self.axes, like.dtype, like.device), strict=True)

    def _mixed(self, fields: Tensor, transposed: bool) -> Tensor:
        """Apply each pixel's matrix M, or its transpose, to the channels of `fields`."""
        result = torch.zeros_like(fields)
        for *ends, entry in _links(self.axes):
            target, source = reversed(ends) if transposed else ends
            result[:, target].addcmul_(self.mix[:, entry], fields[:, source])
        return result


def _window(padded: Tensor, offset: tuple[int, ...]) -> Tensor:
    """Return a view of images that were padded by one pixel, at their own size and an `offset`."""
    sides = zip(offset, padded.shape[1:], strict=True)
    return padded[(slice(None), *(slice(1 + at, side - 1 + at) for at, side in sides))]


def _modes(ndim: int) -> list[tuple[bool, ...]]:
    """List the channels of the corner stencil: the gradient's first, then the mixed differences.

    Each has a flag for every axis: True where it takes a difference, and False where it averages.
    """
    return sorted(itertools.product((True, False), repeat=ndim), key=sum)[1:]


def _factor(mode: tuple[bool, ...]) -> float:
    """Return the scale of a corner channel: 1/2 for a difference along three axes, and else 1."""
    return 0.5 if sum(mode) == 3 else 1.0


@cache
def _taps(ndim: int) -> list[Tap]:
    """List (channel, offset, factor) for all stencils S: the corner's, then second differences."""
    taps, modes = [], _modes(ndim)
    for (channel, mode), at in itertools.product(enumerate(modes), np.ndindex((2,) * ndim)):
        parts = (2 * side - 1 if differs else 0.5 for side, differs in zip(at, mode, strict=True))
        taps.append((channel, at, _factor(mode) * math.prod(parts)))
    for axis, (step, factor) in itertools.product(range(ndim), ((-1, 1.0), (0, -2.0), (1, 1.0))):
        taps.append((len(modes) + axis, tuple(step * (n == axis) for n in range(ndim)), factor))
    return taps


@cache
def _links(ndim: int) -> list[tuple[int, int, int]]:
    """List the non-zero entries of M as (output channel, input channel, index into `mix`)."""
    pairs = [(row, column) for row in range(ndim) for column in range(row + 1)]
    others = range(ndim, 2**ndim - 1 + ndim)
    return [(*pair, entry) for entry, pair in enumerate(pairs)] + [
        (channel, channel, len(pairs) + (channel >= 2**ndim - 1)) for channel in others
    ]


@cache
def _tables(ndim: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Return the links, the taps and their factors, as the tensors that the CPU kernels take."""
    taps = [(c, *at) if ndim == 3 else (c, at[0], 0, at[1]) for c, at, _ in _taps(ndim)]
    factors = torch.tensor([factor for *_, factor in _taps(ndim)], dtype=dtype, device="cpu")
    return torch.tensor(_links(ndim), device="cpu"), torch.tensor(taps, device="cpu"), factors


@cache
def _dense(ndim: int, dtype: torch.dtype, device: torch.device) -> tuple[list[Any], Tensor]:
    """Return the stencils' distinct offsets, and their factors as (offsets, channels, 1, ...)."""
    offsets = sorted({at for _, at, _ in _taps(ndim)})
    factors = np.zeros((len(offsets), _taps(ndim)[-1][0] + 1, *[1] * ndim))
    for channel, at, factor in _taps(ndim):
        factors[offsets.index(at), channel] = factor
    return offsets, torch.tensor(factors, dtype=dtype).to(device)
