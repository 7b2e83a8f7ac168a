"""Projection in plain torch operations, for any device.

Weights are computed a block at a time and applied to all slices, so memory does not grow with the
problem. No shape depends on data and nothing waits for the device. There is no matrix product,
which a GPU may run in reduced precision, and no scatter, whose order of summation may vary.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ctpddr.kernels.gpu_tables import DeviceRays, Window
from ctpddr.kernels.rays import FLAT, Rays

BLOCK = 1 << 22
"""Weights held at once."""
SLICES = 8
"""Slices gathered at once."""


class PortableKernel:
    """The projector of `rays` and its transpose, for contiguous 3D tensors on `device`."""

    def __init__(self, rays: Rays, device: torch.device) -> None:
        self._rays = DeviceRays(rays, device)

    def forward(self, images: Tensor) -> Tensor:
        """(slices, H, W) -> (slices, views, bins)."""
        rays, (rows, columns) = self._rays, self._rays.size
        table = rays.tables[images.dtype]
        traits = table.traits.expand(-1, -1, rays.bins)
        steps = torch.arange(max(rows, columns), device=images.device)
        m = steps.to(images.dtype)
        sinograms = images.new_empty(len(images), rays.views, rays.bins)

        # Blocks have the axes (view, bin, tap, m).
        for views, bins in _blocks(rays.views, rays.bins, rays.pixel_window.taps * len(m)):
            offsets = table.offsets[views, :, bins, None, None].unbind(1)
            ray = traits[views, :, bins, None, None].unbind(1)
            crossing = _crossing(offsets, ray, m)
            taps = _taps(crossing[0] + crossing[1], rays.pixel_window, len(m))
            by_columns = ray[0] > 0
            i, j = torch.where(by_columns, taps, steps), torch.where(by_columns, steps, taps)
            inside = (i < rows) & (j < columns)
            weights = _weights(rays.model, crossing, ray, m, taps.to(m.dtype)) * inside
            pixels = ((i * columns + j) * inside).flatten()
            for group in _spans(len(images), SLICES):
                values = images[group].flatten(1).index_select(1, pixels)
                values = values.view(-1, *weights.shape).mul_(weights)
                sinograms[group, views, bins] = values.sum((3, 4))
        return sinograms

    def transpose(self, sinograms: Tensor) -> Tensor:
        """(slices, views, bins) -> (slices, H, W)."""
        rays, (rows, columns) = self._rays, self._rays.size
        table = rays.tables[sinograms.dtype]
        images = sinograms.new_zeros(len(sinograms), rows * columns)

        # Blocks have the axes (view, tap, pixel).
        for views, span in _blocks(rays.views, rows * columns, rays.bin_window.taps):
            pixels = torch.arange(span.start, span.stop, device=images.device)
            i, j = (pixels // columns).to(images.dtype), (pixels % columns).to(images.dtype)
            a, a_i, a_j, b, b_i, b_j = table.detector[views, :, None, None].unbind(1)
            centre = (a + a_i * i + a_j * j) / (b + b_i * i + b_j * j)
            taps = _taps(centre, rays.bin_window, rays.bins)
            bins = taps.clamp(max=rays.bins - 1)
            offsets = _at_bins(table.offsets[views], bins).unbind(1)
            ray = _at_bins(table.traits[views], bins).unbind(1)
            m, n = torch.where(ray[0] > 0, j, i), torch.where(ray[0] > 0, i, j)
            weights = _weights(rays.model, _crossing(offsets, ray, m), ray, m, n) * (taps == bins)
            for group in _spans(len(images), SLICES):
                values = _at_bins(sinograms[group, views].transpose(0, 1), bins)
                images[group, span].add_((values * weights[:, None]).sum((0, 2)))
        return images.view(-1, rows, columns)


def _spans(count: int, step: int) -> Iterator[slice]:
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _blocks(views: int, items: int, weights_each: int) -> Iterator[tuple[slice, slice]]:
    """Cut (views, items) into blocks of at most BLOCK weights, or else into single items."""
    room = max(1, BLOCK // weights_each)
    for some_views in _spans(views, max(1, room // items)):
        for some_items in _spans(items, room):
            yield some_views, some_items


def _taps(centre: Tensor, window: Window, count: int) -> Tensor:
    """The indices around `centre`, along the last axis but one. They may exceed `count`."""
    first = (centre - window.lead).clamp(0, count).long()
    return first + torch.arange(window.taps, device=centre.device)[:, None]


def _at_bins(table: Tensor, bins: Tensor) -> Tensor:
    """Look up (view, tap, pixel) in (view, field, bin), giving (view, field, tap, pixel)."""
    if table.shape[2] == 1:
        return table[..., None]
    index = bins.flatten(1)[:, None].expand(-1, table.shape[1], -1)
    return table.gather(2, index).unflatten(2, bins.shape[1:])


def _crossing(offsets: Sequence[Tensor], ray: Sequence[Tensor], m: Tensor) -> tuple[Tensor, Tensor]:
    """The position u, as an exact coarse part and a remainder."""
    return offsets[0] + ray[1] * m, offsets[1] + ray[2] * m


def _weights(
    model: str, crossing: tuple[Tensor, Tensor], ray: Sequence[Tensor], m: Tensor, n: Tensor
) -> Tensor:
    ramp, length, width, width_step, width_skew = ray[3:]
    gap, remainder = n - crossing[0], crossing[1]
    if model == "line":  # 1/2 - |e|, in the order that keeps small values accurate
        depth = torch.minimum((0.5 - gap) + remainder, (0.5 + gap) - remainder)
        return length * (0.5 + depth / ramp).clamp(0, 1)
    e = gap - remainder
    if model == "joseph":
        return length * (1 - e.abs()).clamp(min=0)
    width = width + width_step * m
    if model == "pixel":
        width = (width + width_skew * e).clamp(min=FLAT)
        return length * (1 - e.abs() / width).clamp(min=0) / width
    width = width.clamp(min=FLAT)
    return (length / width) * (_area(e + width / 2, ramp) - _area(e - width / 2, ramp))


def _area(e: Tensor, ramp: Tensor) -> Tensor:
    """The integral of the trapezoid from 0 to e: that of a box, less the corner that is cut off."""
    corner = (ramp / 2 - (e.abs() - 0.5).abs()).clamp(min=0)
    return e.clamp(-0.5, 0.5) - e.sign() * corner.square() / (2 * ramp)
