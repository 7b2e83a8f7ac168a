"""Automatic steps for CT, from the operator and the data.

Three numbers describe a slice. Its *stiffness* is the data term's curvature: l0 times the symbol of
V* R at one radian a pixel. Its *contrast* is the typical value of the object. Its *strength* is
tv / (stiffness contrast), about the size in pixels of the detail that the weight removes. Steps are
products of their powers, so they do not depend on any unit. The constants were fitted to simulated
scans of several kinds of object, of 128 to 400 pixels, 20 to 360 views and 0.5 to 15% noise.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ctpddr.operators.gradient import gradient
from ctpddr.reconstruction.terms import GRADIENT_SQUARE_NORM
from ctpddr.solvers import step_rules
from ctpddr.solvers.batching import Batched, dot, ratio, wide
from ctpddr.solvers.monitor import CHECK_EVERY
from ctpddr.solvers.problem import StepRule, Steps
from ctpddr.solvers.variable import Variable

_LAST_CHANGE = 1000  # From here on the steps are constant, as the convergence theorems need.
_MOST_BOOST = 300.0


@dataclass
class Scales(Batched):
    """The numbers above, and l0, for each slice."""

    l0: Tensor
    stiffness: Tensor
    contrast: Tensor
    tv: Tensor

    def strength(self, least: float = 1e-2) -> Tensor:
        return (self.tv / (self.stiffness * self.contrast)).nan_to_num(1.0).clamp(least, 1e2)


class Schedule(StepRule):
    """Steps for PDDR that change before each stopping test, and in the end stay fixed.

    Long primal steps first move the coarse shapes, and long dual steps later flatten the regions.
    Where the data leaves much open, as with a limited angle or a truncated detector, the image
    keeps moving more than the dual variables, and then the primal step is lengthened again.

    Douglas-Rachford is quickest where a dual step equals the curvature of its term. For TV that is
    huge in a flat region and tv / |D x| at an edge, so this step varies by pixel, following the
    edges of `guide` or else of the iterate. Strong relaxation speeds up the slow modes and makes
    the fast ones alternate; one plain step before each test removes those.
    """

    def __init__(self, scales: Scales, guide: Tensor | None, theta: float | None) -> None:
        strength = scales.strength()
        self.tau = 0.7 / (scales.stiffness * strength**0.6)
        self.data = 0.14 * scales.l0 * strength**0.2
        self.flat = 5.75 * scales.stiffness * scales.strength(least=1e-6) ** 0.63
        self.edge = 0.18 * scales.stiffness * scales.contrast * strength**0.4
        self.guide, self.theta = guide, theta
        self.boost = torch.ones_like(self.tau)
        self.earlier: list[Tensor] = []
        self.steps = self._steps(0, None)

    def advance(self, iteration: int, primal: Variable, duals: list[Variable]) -> bool:
        phase = iteration % CHECK_EVERY
        changed = phase == 0 and 0 < iteration <= _LAST_CHANGE
        if changed:
            if iteration >= 2 * CHECK_EVERY:
                self._balance(primal, duals[1])
            self.steps = self._steps(iteration, primal.value if self.guide is None else self.guide)
        self.steps.theta = self.theta or (1.0 if phase == CHECK_EVERY - 1 else 1.98)
        return changed

    def _balance(self, primal: Variable, tv: Variable) -> None:
        """Compare the latest moves of x and of the dual variables, in the metric of the steps."""
        subgradient = (primal.point - primal.value).div_(wide(primal.step, primal.value))
        now = [primal.value, subgradient, tv.value]
        if self.earlier:
            x, slope, y = (old.sub_(new) for old, new in zip(self.earlier, now, strict=True))
            dual = dot(slope, slope) * primal.step + dot(y, y / wide(tv.step, y))
            excess = ratio(dot(x, x) / primal.step, dual)
            factor = torch.where(excess > 0.6, 1.5, torch.where(excess < 0.2, 1 / 1.5, 1.0))
            self.boost = (self.boost * factor).clamp(1, _MOST_BOOST)
        self.earlier = now

    def _steps(self, iteration: int, image: Tensor | None) -> Steps:
        age = (iteration + 14) / 50
        sigma = self.flat * age**1.25
        if image is not None:
            squares = gradient(image).square_()
            jump = squares[:, :1].add_(squares[:, 1:]).sqrt_()
            inverse = torch.addcmul(wide(1 / sigma, jump), jump, wide(age / self.edge, jump))
            sigma = inverse.reciprocal_()
        return Steps(self.tau * self.boost / age**1.7, (self.data, sigma), 1.0)


def baseline_steps(method: str, scales: Scales, largest: float, theta: float | None) -> Steps:
    """Constant steps that meet the matched method's condition. `largest` estimates |R|^2."""
    square_norms = 1.02 * largest, GRADIENT_SQUARE_NORM
    if method == "cp":
        tau = 0.037 / (scales.stiffness * scales.strength().sqrt())
        return step_rules.chambolle_pock_steps(tau, square_norms, (0.5, 0.5), theta or 1.9)
    lipschitz = square_norms[0] * scales.l0
    if method == "cv":
        steps = step_rules.condat_vu_steps(
            1.5 / lipschitz, lipschitz, square_norms[1], theta or 1.0
        )
    else:
        steps = step_rules.loris_verhoeven_steps(1.8 / lipschitz, square_norms[1], theta or 1.0)
    return Steps(steps.tau, steps.sigma * 2, steps.theta)  # The data block's sigma goes unused.
