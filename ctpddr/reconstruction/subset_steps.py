"""Automatic steps for stochastic PDDR in CT, with one primal and one dual step for each pixel.

They follow the curvature and the strength that `steps.py` defines. A flat region needs a long dual
step, and so a short primal one. An edge needs the opposite, since its finest detail has little
curvature. A pixel that few or weak rays see takes a longer primal step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctpddr.priors import Prior
from ctpddr.reconstruction.steps import Scales
from ctpddr.solvers.batching import broadcast_like
from ctpddr.solvers.problem import State
from ctpddr.solvers.stochastic import PassRule, PassSteps

_STAGED_PASSES = 4  # A preliminary solve takes at least so many.


class PassConstants(NamedTuple):
    """The constants of the steps of stochastic PDDR and its start, from scripts/fit_constants.py.

    Most are factors, or powers of the strength, the age or the number of subsets in `PassSchedule`.
    """

    flat_factor: float = 0.68
    flat_power: float = 0.32
    flat_decay: float = 0.97
    flat_subsets_power: float = 0.77
    top_factor: float = 7.0
    top_power: float = 0.35
    top_decay: float = 0.42
    edge_factor: float = 0.2
    edge_power: float = -0.45
    first_age: float = 1.5
    prior_share: float = 1.2
    least_coverage: float = 0.03
    kappa: float = 0.9
    extrapolation: float = 0.5
    longest: float = 1.1
    overlap: float = 0.94
    coarsest_gain: float = 5.6
    usual_persistence: float = 0.5
    boost_gain: float = 10.0
    most_boost: float = 30.0
    top_boost_power: float = 0.7
    start_blur: float = 1.9
    start_blur_power: float = 0.58


FITTED = PassConstants()


class PassSchedule(PassRule):
    """Steps that change after each stopping test.

    The primal step in flat regions shrinks with the age of the run. Where successive passes move
    the image the same way, as with a limited angle or a truncated detector, a *boost* lengthens it.

    Args:
        scales: The sizes of each problem.
        prior: Gives its dual step, and the primal step that this allows.
        subsets: Their number.
        coverage: The back projection of the ray weights, over its value in a typical pixel. It is
            overwritten.
        guide: The images whose edges the steps follow, or None for the iterate.
        resumed: The state of an earlier run, from which the schedule goes on.
        staged: Whether the run starts from a preliminary solve, and so skips the longest steps.
    """

    per_problem = ("flat", "top", "edge", "coverage", "guide", "passes", "boost")

    def __init__(
        self,
        scales: Scales,
        prior: Prior,
        subsets: int,
        coverage: Tensor,
        guide: Tensor | None,
        resumed: State | None,
        staged: bool,
    ) -> None:
        fit, strength = FITTED, scales.strength()
        self.prior, self.guide, self.longest = prior, guide, fit.longest
        self.kappa, self.extrapolation = fit.kappa * subsets, fit.extrapolation * (subsets + 1)
        weak = scales.strength(least=1e-4) ** fit.flat_power
        self.flat = fit.flat_factor / (scales.curvature * weak * subsets**fit.flat_subsets_power)
        self.top = fit.top_factor / (scales.curvature * strength**fit.top_power * subsets)
        self.edge = fit.edge_factor * scales.tv.clamp(min=1e-20) * strength**fit.edge_power
        # Its power 3/4 is taken by roots, since the bits of `pow` depend on the threads.
        self.coverage = coverage.clamp_(min=fit.least_coverage).mul_(coverage.sqrt()).sqrt_()
        self.boost = torch.ones_like(self.flat)
        self.passes = self.boost * (_STAGED_PASSES if staged else 0)
        if resumed is not None:
            self.passes, self.boost = resumed["passes"], resumed["pass_boost"]

    def advance(self, persistence: Tensor | None) -> None:
        fit, self.passes = FITTED, self.passes + 1
        if persistence is not None:
            # The gain fades, since a boost that kept swinging would drive the image to swing.
            change = (persistence - fit.usual_persistence) * fit.boost_gain / self._age()
            self.boost = change.exp_().mul_(self.boost).clamp_(1, fit.most_boost)

    def _age(self) -> Tensor:
        """Return the schedule's clock, (B,), which is 1 at the start."""
        return self.passes / FITTED.first_age + 1

    def steps(self, x: Tensor) -> PassSteps:
        fit, age = FITTED, self._age()
        flat = self.flat * self.boost / age**fit.flat_decay
        top = self.top * self.boost**fit.top_boost_power / age**fit.top_decay
        flat_sigma = fit.prior_share / (4 * (x.ndim - 1) * flat)
        sigma = self.prior.dual_step(flat_sigma, self.edge, x if self.guide is None else self.guide)
        assert isinstance(sigma, Tensor)
        tau = self.prior.diagonal_bound(sigma.mul_(self.coverage[:, None])).div_(fit.prior_share)
        tau.addcmul_(self.coverage, broadcast_like(1 / top, tau)).reciprocal_()
        return PassSteps(tau, self.kappa / (1 / top + 1 / flat), sigma)

    def state(self) -> State:
        return {"passes": self.passes, "pass_boost": self.boost}

    def rewind(self, pace: Tensor) -> None:
        self.passes = self.passes * pace.clamp(min=1).rsqrt()
