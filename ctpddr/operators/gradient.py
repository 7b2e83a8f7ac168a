"""The image gradient D and the divergence -D*, as convolution modules and as fast functions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctpddr.operators.arrays import full_precision


class _Stencil(nn.Module):
    """Holds the two 2 x 2 difference filters."""

    filters: Tensor

    def __init__(self) -> None:
        super().__init__()
        filters = torch.tensor([[[[-1.0, 0], [1, 0]]], [[[-1, 1], [0, 0]]]])
        self.register_buffer("filters", filters, persistent=False)

    def _operands(self, values: Tensor) -> tuple[Tensor, Tensor]:
        # cuDNN would round float32 to TF32, which spoils small differences and adjointness.
        values = values.double() if values.is_cuda else values
        return values, self.filters.to(values)


class Gradient(_Stencil):
    """Forward differences down and to the right, zero in the last row and column.

    (..., H, W) -> (..., 2, H, W).
    """

    def forward(self, image: Tensor) -> Tensor:
        values, filters = self._operands(image.reshape(-1, 1, *image.shape[-2:]))
        with full_precision(image):
            field = functional.conv2d(functional.pad(values, (0, 1, 0, 1), "replicate"), filters)
        return field.reshape(*image.shape[:-2], *field.shape[1:]).to(image.dtype)


class Divergence(_Stencil):
    """The exact negative adjoint of `Gradient`: (..., 2, H, W) -> (..., H, W)."""

    def forward(self, field: Tensor) -> Tensor:
        values, filters = self._operands(_without_last(field).reshape(-1, *field.shape[-3:]))
        with full_precision(field):
            image = -functional.conv_transpose2d(values, filters)[:, 0, :-1, :-1]
        return image.reshape(*field.shape[:-3], *field.shape[-2:]).to(field.dtype)


def _without_last(field: Tensor) -> Tensor:
    """Zero the entries that no gradient can fill."""
    field = field.clone()
    field[..., 0, -1, :].zero_()
    field[..., 1, :, -1].zero_()
    return field


def gradient(images: Tensor) -> Tensor:
    """`Gradient` in one pass and without autograd: (B, H, W) -> (B, 2, H, W)."""
    if images.device.type == "cpu":
        from ctpddr.kernels import differences

        return differences.gradient(images)
    return sliced_gradient(images)


def gradient_adjoint(fields: Tensor) -> Tensor:
    """Minus `Divergence` in one pass and without autograd: (B, 2, H, W) -> (B, H, W)."""
    if fields.device.type == "cpu":
        from ctpddr.kernels import differences

        return differences.gradient_adjoint(fields)
    return sliced_gradient_adjoint(fields)


def shrink_into_ball(fields: Tensor, divisor: Tensor, radius: Tensor) -> Tensor:
    """Divide each vector of (B, 2, H, W) by `divisor`, then shorten it to `radius` (B,).

    `divisor` broadcasts to (B, 1, H, W).
    """
    if fields.device.type == "cpu":
        from ctpddr.kernels import differences

        return differences.shrink_into_ball(fields, divisor, radius)
    return sliced_shrink_into_ball(fields, divisor, radius)


def sliced_gradient(images: Tensor) -> Tensor:
    down = functional.pad(images.diff(dim=1), (0, 0, 0, 1))
    return torch.stack([down, functional.pad(images.diff(dim=2), (0, 1))], dim=1)


def sliced_gradient_adjoint(fields: Tensor) -> Tensor:
    down = functional.pad(fields[:, 0, :-1], (0, 0, 1, 1)).diff(dim=1)
    return down.add_(functional.pad(fields[:, 1, :, :-1], (1, 1)).diff(dim=2)).neg_()


def sliced_shrink_into_ball(fields: Tensor, divisor: Tensor, radius: Tensor) -> Tensor:
    length = torch.hypot(fields[:, :1], fields[:, 1:]).clamp_(min=torch.finfo(fields.dtype).tiny)
    return fields * torch.minimum(radius.view(-1, 1, 1, 1) / length, 1 / divisor)
