"""The torch module that turns sinograms into images."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ctpddr.choices import METHODS, one_of, positive
from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.operators.arrays import Array, as_real_tensor, as_slices, full_precision, like
from ctpddr.operators.fbp import filtered_back_projection
from ctpddr.operators.pair import ProjectorPair
from ctpddr.operators.projector import Projector
from ctpddr.reconstruction.diagnosis import Diagnosis, diagnose
from ctpddr.reconstruction.features import Features
from ctpddr.reconstruction.implicit import fixed_point
from ctpddr.reconstruction.result import Result, per_slice, summarise
from ctpddr.reconstruction.slices import broadcast, gather
from ctpddr.reconstruction.survey import survey
from ctpddr.reconstruction.task import Task
from ctpddr.reconstruction.weight import automatic_weight
from ctpddr.solvers.loop import Run
from ctpddr.solvers.options import SolverOptions
from ctpddr.solvers.reports import Progress


class Reconstructor(nn.Module):
    """Sinograms (..., views, bins) to images (..., H, W), by total-variation regularisation.

        minimise  data_weight/2 |R x - z|^2 + tv TV(x) + l2/2 |x|^2   subject to x >= 0

    TV is isotropic, and quadratic for differences below tv * epsilon. A mismatched method finds
    the point at which the optimality condition holds with the back-projector V* in place of R*.
    Autograd gives that point's gradients in the sinogram, `tv` and the ray weights.

    Args:
        projector: A geometry, a `Projector` or an adapter. With a geometry, `pddr` and `fbp` use
            the strip model, and the other methods the paper's strip and line pair.
        method: `pddr`, `pddr-mismatched`, `pddr-adapted`, `cp` (Chambolle-Pock), `cv` (Condat-Vu),
            `lv` (Loris-Verhoeven) or `fbp`. By default `pddr` for a matched pair, and otherwise
            `pddr-mismatched`.
        tv: A number, an array that broadcasts to the batch, a `Parameter` to learn, or "auto",
            which takes it from each slice's noise.
        l2: A number, or "auto": too small to show in the image, but it makes the solution unique.
        epsilon: A number, or "auto": as small, and it makes TV differentiable.
        data_weight: A number, or an array of weights that broadcasts to the sinogram.
        nonnegative: Whether to require x >= 0.
        tol: The estimated distance to the limit, relative to the image's norm, at which to stop.
        max_iter: By default 3000 for PDDR with automatic steps, and otherwise 20000.
        steps: "auto", "certified" (the paper's theorem), tau, (tau, sigma) or
            (tau, sigma_data, sigma_tv).
        theta: The relaxation, in (0, 2). By default automatic, or 1 for given steps.
        inner: PDDR's linear solver: `gmres`, `sgd`, `sgdas`, `random-descent` or `direct`.
        inner_tol: For `gmres` and `sgd`, the factor by which to reduce the residual. For `sgdas`
            and `random-descent`, the residual to reach, relative to the image (1e-6).
        inner_max_iter: The most inner steps in an iteration: 200, or 10000 for those two.
        seed: For the stochastic inner solvers.

    Example:
        >>> import ctpddr
        >>> geometry = ctpddr.ParallelBeam(size=64, angles=20)
        >>> sinogram = ctpddr.phantoms.shepp_logan().sinogram(geometry)
        >>> ctpddr.Reconstructor(geometry)(sinogram).shape
        (64, 64)
    """

    tv: Any
    data_weight: Any

    def __init__(
        self,
        projector: Geometry | ProjectorPair,
        *,
        method: str | None = None,
        tv: Any = "auto",
        l2: float | str = "auto",
        epsilon: float | str = "auto",
        data_weight: Any = 1.0,
        nonnegative: bool = True,
        tol: float = 1e-3,
        max_iter: int | None = None,
        steps: Any = "auto",
        theta: float | None = None,
        inner: str = "gmres",
        inner_tol: float | None = None,
        inner_max_iter: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(projector, ProjectorPair):
            projector = Projector(
                projector, back_model=None if method in (None, "pddr", "fbp") else "line"
            )
        if method is None:
            method = "pddr" if projector.matched else "pddr-mismatched"
        if one_of("method", method, METHODS) == "pddr" and "R*" not in projector.directions:
            raise InputError(
                f"method='pddr' needs the exact adjoint, which {projector.description} lacks; "
                "use 'pddr-mismatched' or 'pddr-adapted', or the native ctpddr.Projector"
            )
        self.projector, self.nonnegative = projector, bool(nonnegative)
        self.l2, self.epsilon = _auto_or_number("l2", l2), _auto_or_number("epsilon", epsilon)
        self._options = SolverOptions(
            method, steps, theta, tol, max_iter, inner, inner_tol, inner_max_iter, seed
        )
        if not isinstance(self._options.steps, str):
            self._options.explicit_steps(2)
        self._keep("tv", tv, lambda: _auto_or_number("tv", tv))
        self._keep("data_weight", data_weight, lambda: positive("data_weight", data_weight))

    @property
    def method(self) -> str:
        """The method in use."""
        return self._options.method

    @property
    def geometry(self) -> Geometry:
        """The projector's geometry."""
        return self.projector.geometry

    def forward(self, sinogram: Array, weights: Any = None) -> Array:
        """The image of `solve`."""
        return self.solve(sinogram, weights=weights).image

    def solve(
        self,
        sinogram: Array,
        *,
        weights: Any = None,
        init: Any = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Reconstruct, and report how it went.

        Args:
            sinogram: (..., views, bins). NumPy in gives NumPy out; a tensor keeps its device and
                its float dtype. The work is in float64 for float64, and otherwise in float32.
            weights: A weight for each ray, broadcast to the sinogram. A ray of weight 0 may be NaN.
            init: The first image, broadcast to (..., H, W).
            callback: Gets a `Progress` after each iteration, and returns True to stop.

        Raises:
            DivergenceError: If the iterates grow without bound. Reaching `max_iter` only warns.
        """
        if "torch._dynamo" in sys.modules:  # A loop that decides when to stop cannot be traced.
            return torch.compiler.disable(self._solve)(sinogram, weights, init, callback)
        return self._solve(sinogram, weights, init, callback)

    def objective(self, image: Array, sinogram: Array, *, weights: Any = None) -> Any:
        """The value of the problem at `image`, without the bound x >= 0, for each slice."""
        with torch.no_grad(), full_precision(sinogram):
            task, leading = self._task(sinogram, weights)
            return per_slice(task.objective(self._images("image", image, task, leading)), leading)

    def diagnose(self, sinogram: Array, *, weights: Any = None) -> Diagnosis:
        """What the mismatch between the projectors costs on this data, and what can be proved.

        It solves the problem with the back-projector and, if it exists, with the exact adjoint.
        For a batch it reports the worst slice. Print the result for a report in plain words.
        """
        with torch.no_grad(), full_precision(sinogram):
            return diagnose(self._task(sinogram, weights)[0])

    def extra_repr(self) -> str:
        return f"method={self.method!r}, tv={self.tv!r}, tol={self._options.tol:g}"

    def _solve(self, sinogram: Any, weights: Any, init: Any, callback: Any) -> Result:
        started = time.perf_counter()
        with full_precision(sinogram):
            task, leading = self._task(sinogram, weights)

            def present(images: Tensor) -> Any:
                return like(sinogram, task.slices.rescaled(images), leading)

            runs: list[Run] = []
            if len(task.slices) == 0:
                nothing = task.slices.sinograms.sum((1, 2)) * task.tv  # It keeps autograd's link.
                images = nothing[:, None, None].expand(0, *self.geometry.size)
            elif self.method == "fbp":
                images = filtered_back_projection(self.projector, task.slices.filled())
            else:
                first = None if init is None else self._images("init", init, task, leading).detach()
                images, runs = fixed_point(task, first, callback, present)
            image = present(images)
        return summarise(image, task, runs, leading, time.perf_counter() - started)

    def _task(self, sinogram: Any, weights: Any) -> tuple[Task, tuple[int, ...]]:
        slices, leading = gather(self.geometry, sinogram, weights, self.data_weight)
        found = survey(self.projector, slices.l0.device)
        if self.method == "fbp":
            tv = torch.zeros_like(slices.l0)
        elif isinstance(self.tv, str):
            features = Features(self.geometry, slices.filled(), slices.weights)
            curvature = found.curvature * slices.density
            tv = slices.l0 * automatic_weight(self.geometry, features, curvature)
        else:
            tv = broadcast("tv", self.tv, slices.l0, leading) / slices.scale
        least, most = (found.curvature * level for level in slices.levels)
        l2 = 1e-4 * least if isinstance(self.l2, str) else self.l2
        epsilon = 2e-3 / most if isinstance(self.epsilon, str) else self.epsilon
        task = Task(self.projector, found, self._options, slices, tv, l2, epsilon, self.nonnegative)
        return task, leading

    def _images(self, name: str, value: Any, task: Task, leading: tuple[int, ...]) -> Tensor:
        """One image for each slice, in the unit of the scaled data."""
        size = self.geometry.size
        images, own = as_slices(name, value, size)
        try:
            images = images.view(*own, *size).expand(*leading, *size)
        except RuntimeError:
            raise InputError(f"{name} has the batch shape {own}; give {leading} or none") from None
        if not images.isfinite().all():
            raise InputError(f"{name} holds NaN or infinity; give a finite image")
        return images.reshape(-1, *size).to(task.tv) / task.slices.scale[:, None, None]

    def _keep(self, name: str, value: Any, as_plain: Callable[[], Any]) -> None:
        """Store a setting so that `state_dict`, `to` and autograd treat an array as they should."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif isinstance(value, Tensor) or np.ndim(value):
            self.register_buffer(name, as_real_tensor(name, value))
        else:
            setattr(self, name, as_plain())


def _auto_or_number(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, Tensor) and value.requires_grad:
        raise InputError(f"there is no gradient with respect to {name}; give a plain number")
    return positive(name, value, or_zero=True)
