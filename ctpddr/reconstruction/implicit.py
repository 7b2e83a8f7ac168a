"""Gradients of a reconstruction, by differentiating the equation that its fixed point satisfies.

On the pixels that are free of the bound x >= 0,

    V* W (R x - z) + l2 x + D* p(D x) = 0,     p(g) = g / max(epsilon, |g| / tv).

For a gradient g_x of the loss, solve the transposed system  (R* W V + l2 + D* p' D) u = g_x  there.
Then  g_z = W V u,  g_W = -(V u)(R x - z),  and  g_tv = -<D u, p / tv>  where |p| = tv.
That system is again a saddle-point problem, which the same solver takes. So nothing is kept from
the iterations, and memory does not depend on their number.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ctpddr.errors import InputError
from ctpddr.operators.arrays import full_precision
from ctpddr.operators.gradient import gradient
from ctpddr.operators.pair import TRANSPOSE
from ctpddr.reconstruction.task import Task
from ctpddr.solvers.batching import Scalar, plus, wide
from ctpddr.solvers.driver import drive, warn_if_short
from ctpddr.solvers.loop import Run
from ctpddr.solvers.proximal import Proximal, Quadratic
from ctpddr.solvers.reports import Progress


def fixed_point(
    task: Task,
    init: Tensor | None,
    callback: Callable[[Progress], object] | None,
    present: Callable[[Tensor], Any],
) -> tuple[Tensor, list[Run]]:
    """Solve without a graph, and attach the images to whichever inputs require grad."""
    inputs = task.slices.sinograms, task.tv, task.slices.weights
    tracked = any(value is not None and value.requires_grad for value in inputs)
    if tracked and any(TRANSPOSE[way] not in task.projector.directions for way in task.directions):
        raise InputError(
            f"{task.projector.description} has no exact transposes, so a reconstruction with it "
            "has no true gradient; use ctpddr.Projector, or detach the inputs"
        )
    with torch.no_grad():
        task = task.detached()
        runs = task.solve(init, callback, present, keep_dual=tracked)
    warn_if_short(runs, task.options.method)
    images = torch.cat([run.x for run in runs])
    if tracked:
        dual = torch.cat([run.dual for run in runs if run.dual is not None])
        images = _FixedPoint.apply(*inputs, task, images, dual)
    return images, runs


class _FixedPoint(torch.autograd.Function):
    """Attaches solved images to the sinograms, the TV weights and the ray weights of a task."""

    @staticmethod
    def forward(
        ctx: Any, sinograms: Tensor, tv: Tensor, weights: Any, task: Task, x: Tensor, dual: Tensor
    ) -> Tensor:
        ctx.task = task
        ctx.save_for_backward(x, dual)
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        task, (x, dual) = ctx.task, ctx.saved_tensors
        with full_precision(x):
            return *_gradients(task, x, dual, pull.contiguous()), None, None, None


def _gradients(task: Task, x: Tensor, dual: Tensor, pull: Tensor) -> tuple[Tensor | None, ...]:
    slices = task.slices
    size = pull.abs().amax((1, 2), keepdim=True)
    if not size.isfinite().all():  # A loss scaler looks for NaN, to skip the step.
        nan = [slices.sinograms, task.tv, slices.weights]
        return tuple(None if value is None else torch.full_like(value, torch.nan) for value in nan)
    size = torch.where(size > 0, size, 1) / (slices.l0 * task.survey.curvature)[:, None, None]
    free = (x > 0 if task.nonnegative else torch.ones_like(x)).to(x.dtype)
    normal, bend = _curvature(task, x, dual)
    forward, backward = task.directions
    directions = TRANSPOSE[backward], TRANSPOSE[forward]

    # Whatever found the fixed point, PDDR with automatic steps is the quickest way to u.
    method = "pddr" if task.options.method == "pddr" else "pddr-mismatched"
    adjoint = replace(task, options=task.options.quickest(method, task.options.tol))
    waiting = (
        adjoint.start(
            part,
            directions,
            (
                _Free(task.l2, pull[part] / size[part], free[part]),
                Quadratic(1 / slices.l0[part]),
                _Tangential(task.epsilon, normal[part], bend[part]),
            ),
            guide=x[part],
        )
        for part in adjoint.parts()
    )
    runs = drive(waiting, abreast=adjoint.abreast)
    warn_if_short(runs, "the backward pass")
    u = torch.cat([run.x for run in runs]) * size

    seen = task.projector.compute(u, directions[0]) * slices.l0[:, None, None]
    for_tv = -(gradient(u) * normal).sum((1, 2, 3))
    if slices.weights is None:
        return seen, for_tv, None
    misfit = task.projector.compute(x, forward) - slices.sinograms
    return seen * slices.weights, for_tv, -seen * misfit


def _curvature(task: Task, x: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    """Where |p| = tv: its direction, and by how much |D x| / tv exceeds epsilon. Elsewhere zeros.

    p + s D x tells the two cases apart for any s > 0, and more surely than p or D x alone.
    """
    step = (task.slices.l0 * task.survey.curvature)[:, None, None, None]
    tv = task.tv[:, None, None, None].clamp(min=1e-20)
    point = torch.addcmul(dual, step, gradient(x))
    length = torch.hypot(point[:, :1], point[:, 1:])
    bend = ((length / tv - 1) / step - task.epsilon).clamp(min=0)
    return torch.where(bend > 0, point / length, 0), bend


class _Free(Proximal):
    """modulus/2 |u|^2 - <pull, u>, with u = 0 on the pixels that are not free."""

    def __init__(self, modulus: float, pull: Tensor, free: Tensor) -> None:
        self.modulus, self.pull, self.free = modulus, pull, free

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        moved = plus(point, step, self.pull).mul_(self.free)
        return moved.div_(wide(1 + step * self.modulus, point))


class _Tangential(Proximal):
    """(modulus + bend)/2 |p|^2, with p at right angles to `normal`."""

    def __init__(self, modulus: float, normal: Tensor, bend: Tensor) -> None:
        self.modulus, self.normal, self.bend = modulus, normal, bend

    def __call__(self, point: Tensor, step: Scalar) -> Tensor:
        along = (point * self.normal).sum(1, keepdim=True)
        tangent = torch.addcmul(point, along, self.normal, value=-1)
        return tangent.div_(1 + wide(step, point) * (self.modulus + self.bend))
