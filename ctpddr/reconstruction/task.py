"""State the CT problem for the solvers, choose their steps, and run them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ctpddr.geometry import FanBeam
from ctpddr.kernels import threads
from ctpddr.operators.gradient import gradient
from ctpddr.operators.pair import Direction, ProjectorPair
from ctpddr.operators.projector import Projector
from ctpddr.reconstruction.features import Features
from ctpddr.reconstruction.fused import FusedPddr
from ctpddr.reconstruction.slices import Slices
from ctpddr.reconstruction.steps import Scales, Schedule, baseline_steps
from ctpddr.reconstruction.survey import Survey
from ctpddr.reconstruction.terms import (
    GRADIENT_SQUARE_NORM,
    CosinePreconditioner,
    Differences,
    HuberConjugate,
    Projection,
)
from ctpddr.solvers import step_rules
from ctpddr.solvers.batching import Scalar
from ctpddr.solvers.driver import drive
from ctpddr.solvers.loop import Run
from ctpddr.solvers.options import SolverOptions
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Block, Meter, Problem, StepRule
from ctpddr.solvers.proximal import Nonnegative, Proximal, Quadratic
from ctpddr.solvers.reports import Progress

_CACHED_PIXELS = 2**17  # A CPU solves about this many pixels at a time, which stay in its cache.
_MOST_PIXELS = 2**23  # The state of so many takes about 2 GB.
_MARGIN = 1.001  # Krylov estimates approach a norm from below.


@dataclass
class Task:
    """One call's problem, in the unit of the scaled `slices`."""

    projector: ProjectorPair
    survey: Survey
    options: SolverOptions
    slices: Slices
    tv: Tensor
    l2: float
    epsilon: float
    nonnegative: bool

    @property
    def matched(self) -> bool:
        return self.projector.matched or self.options.method == "pddr"

    @property
    def directions(self) -> tuple[Direction, Direction]:
        return "R", "R*" if self.options.method == "pddr" else "V*"

    @property
    def mismatch(self) -> float | None:
        """A safe value of |R - V| for this method, if there is one."""
        norm = 0.0 if self.matched else self.survey.mismatch_norm
        return None if norm is None else norm * _MARGIN

    @property
    def gamma_f(self) -> float:
        """The modulus of the data term's conjugate, valid for every slice."""
        return 1 / float(self.slices.l0.max())

    @property
    def certified(self) -> bool:
        return self.options.is_certified(self.matched, self._mu()[1])

    @property
    def abreast(self) -> int:
        """A thread for each slice beats sharing each pass. Foreign code may not be thread-safe."""
        ours = isinstance(self.projector, Projector) and self.tv.is_cpu
        return threads.whole_jobs() if ours and self.options.takes_batches else 1

    def detached(self) -> "Task":
        """The same problem, cut off from autograd."""
        return replace(self, slices=self.slices.detached(), tv=self.tv.detach())

    def weighted(self, rays: Tensor) -> Tensor:
        """Multiply each ray by its weight in the data term."""
        rays = rays * self.slices.l0[:, None, None]
        return rays if self.slices.weights is None else rays * self.slices.weights

    def objective(self, images: Tensor) -> Tensor:
        """The value of the problem in the unit of the original data, as float64 on the host."""
        misfit = self.projector(images) - self.slices.sinograms
        field, tv = gradient(images), self.tv[:, None, None]
        length = torch.hypot(field[:, 0], field[:, 1])
        dual = torch.minimum(length / self.epsilon, tv) if self.epsilon else tv
        huber = dual * (length - self.epsilon / 2 * dual)
        terms = self.weighted(misfit) * misfit / 2, huber + self.l2 / 2 * images**2
        total = sum(term.sum(2).cpu().double().sum(1) for term in terms)
        return total * self.slices.scale.cpu().double() ** 2

    def solve(
        self,
        init: Tensor | None = None,
        callback: Callable[[Progress], object] | None = None,
        present: Callable[[Tensor], Any] = Tensor.clone,
        keep_dual: bool = False,
    ) -> list[Run]:
        """Run to the end. With `keep_dual`, the runs keep the dual variable of the TV term."""
        primal = (Nonnegative if self.nonnegative else Quadratic)(self.l2)

        def runs() -> Iterator[Run]:
            for part in self.parts():
                data = Quadratic(1 / self.slices.l0[part], self.slices.sinograms[part])
                functions = primal, data, HuberConjugate(self.tv[part], self.epsilon)
                start = None if init is None else init[part]
                yield self.start(part, self.directions, functions, start, keep_dual)

        return drive(runs(), callback, present, self.abreast)

    def parts(self) -> list[slice]:
        """The slices that are solved together."""
        geometry, total = self.projector.geometry, len(self.slices)
        size = max(1, _CACHED_PIXELS // math.prod(geometry.size))
        if isinstance(geometry, FanBeam):  # Its kernels hold eight slices in their vector lanes.
            size = max(size, min(8, _MOST_PIXELS // math.prod(geometry.size)))
        if self.tv.device.type != "cpu":
            size = total
        if not self.options.takes_batches:
            size = 1
        return [slice(first, first + size) for first in range(0, total, size)]

    def start(
        self,
        part: slice,
        directions: tuple[Direction, Direction],
        functions: tuple[Proximal, Proximal, Proximal],
        init: Tensor | None = None,
        keep_dual: bool = False,
        guide: Tensor | None = None,
    ) -> Run:
        """Set up a run on some slices, for the functions G, F_1* and F_2*.

        The edges that automatic steps follow are those of `guide`, or else of the iterate.
        """
        slices, meter = self.slices[part], Meter()
        projection = Projection(self.projector, directions, slices.weights, meter)
        size = self.projector.geometry.size
        problem = Problem(
            primal=functions[0],
            blocks=[Block(projection, functions[1]), Block(Differences(), functions[2])],
            start=slices.sinograms.new_zeros(len(slices), *size) if init is None else init,
            matched=self.matched,
            doubt=self._doubt(),
            meter=meter,
            preconditioner=CosinePreconditioner(self.projector, self.survey, slices.density),
        )
        return self.options.start(
            problem,
            self._rule(slices, self.tv[part], guide),
            mu=self._mu()[0],
            reduction=1e-2 if self.options.steps == "certified" else 0.5,
            keep_dual=1 if keep_dual else None,
            pddr=FusedPddr if FusedPddr.suits(problem) else Pddr,
        )

    def _rule(self, slices: Slices, tv: Tensor, guide: Tensor | None) -> StepRule:
        options, geometry = self.options, self.projector.geometry
        if options.steps == "certified":
            norm = math.sqrt((self.survey.operator_norm * _MARGIN) ** 2 + GRADIENT_SQUARE_NORM)
            gamma_f = min(self.gamma_f, self.epsilon)
            return StepRule(
                step_rules.certified(self.l2, gamma_f, norm, self.mismatch, options.theta, 2)
            )
        if options.steps != "auto":
            return StepRule(options.explicit_steps(2))
        stiffness = slices.l0 * slices.density * self.survey.curvature
        contrast = Features(geometry, slices.filled(), slices.weights).disc[0]
        scales = Scales(slices.l0, stiffness, contrast, tv)
        if options.is_pddr:
            return Schedule(scales, guide, options.theta)
        return StepRule(baseline_steps(options.method, scales, self.survey.largest, options.theta))

    def _mu(self) -> tuple[list[Scalar] | None, bool]:
        """D has an exact adjoint, so only G and the data term need to make up for the mismatch."""
        if self.options.method != "pddr-adapted":
            return None, False
        (mu_g, mu_f), admissible = step_rules.adapted_mu(self.l2, self.gamma_f, self.mismatch)
        return [mu_g, mu_f, self.epsilon * mu_f / self.gamma_f], admissible

    def _doubt(self) -> str:
        cause = (
            f"the back-projector of {self.projector.description} is too far from the adjoint for "
            "these weights; raise l2 (diagnose gives a value), or use method='pddr'"
        )
        if self.matched:
            cause = "the projector is not the linear, matched pair that it claims to be"
        if self.options.steps == "auto":
            return cause
        return f"the steps may be too long (try steps='auto'), or {cause}"
