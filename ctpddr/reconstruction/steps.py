"""Automatic steps for CT, from the operator and the data.

Three numbers describe a problem. Its *curvature* is the data weight times the symbol of V* R at one
radian a pixel. Its *contrast* is the typical value of the object. Its *strength* is
tv / (curvature contrast), about the size in pixels of the detail that the weight removes. Steps are
products of their powers, so they do not depend on any unit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctpddr.priors import Prior
from ctpddr.solvers import step_rules
from ctpddr.solvers.batching import Scalar, broadcast_like, dot, ratio
from ctpddr.solvers.monitor import CHECK_EVERY
from ctpddr.solvers.problem import State, StepRule, Steps
from ctpddr.solvers.sampling import thinned
from ctpddr.solvers.variable import Variable

_LAST_CHANGE = 1000  # From here on the steps are constant, as the convergence theorems need.
_MOST_BOOST = 300.0  # The largest factor by which balancing may lengthen the primal step.
_TAKEOVER_AGE = 50.0  # The iterations that a schedule skips when it follows a run on subsets.
_FIRST_BALANCE = 30  # The iteration from which the primal and dual moves are balanced.


class StepConstants(NamedTuple):
    """The constants of the automatic steps and the preconditioner, from scripts/fit_constants.py.

    Most are factors, or powers of the strength, the age or the stiffness in `StepSchedule`.
    """

    tau_factor: float = 0.7
    tau_power: float = 0.6
    tau_decay: float = 1.7
    data_factor: float = 0.14
    data_power: float = 0.2
    flat_factor: float = 5.75
    flat_power: float = 0.63
    flat_growth: float = 1.25
    edge_factor: float = 0.18
    edge_power: float = 0.4
    first_age: float = 14.0
    boost_above: float = 0.6
    boost_below: float = 0.2
    stiff_tau_power: float = 0.8
    stiff_data_power: float = 0.25
    stiff_flat_power: float = 0.1
    usual_stiffness: float = 1.0
    under_two: float = 0.02  # The relaxation is 2 less this.
    diagonal_share: float = 0.7  # Of the preconditioner's correction.
    high_frequency: float = 1.95  # Its fine grid has the gain of this one along both axes.
    undamping: float = 4.5
    warm_tau: float = 0.4
    warm_data: float = 2.0
    warm_age: float = 15.0
    cp_factor: float = 0.037
    cp_power: float = 0.5


FITTED = StepConstants()


class Scales(NamedTuple):
    """The sizes from which automatic steps follow, each (B,), in the unit of the scaled data.

    Attributes:
        data_weight: The weight of the data term.
        curvature: That weight times the gain of V* W R at one radian a pixel.
        contrast: The typical value of the object.
        tv: The prior's weight.
    """

    data_weight: Tensor
    curvature: Tensor
    contrast: Tensor
    tv: Tensor

    def strength(self, least: float = 1e-2) -> Tensor:
        """Return tv / (curvature contrast), (B,), clamped between `least` and 100.

        It is about the size in pixels of the detail that the prior removes.
        """
        return (self.tv / (self.curvature * self.contrast)).nan_to_num(1.0).clamp(least, 1e2)


class StepSchedule(StepRule):
    """Steps for PDDR that change before each stopping test, and in the end stay fixed.

    Long primal steps first move the coarse shapes, and long dual steps later flatten the regions.
    Where the data leaves much open, as with a limited angle or a truncated detector, the image
    keeps moving more than the dual variables, and then the primal step is lengthened again.
    The *stiffness* is the data term's curvature along the latest moves, over the usual one. The
    primal step shrinks with it, as it must around metal, and grows where the data sees little.

    Douglas-Rachford is quickest where a dual step equals the curvature of its term. For TV that is
    huge in a flat region and tv / |D x| at an edge, so the prior may vary it by pixel, along
    the edges of `guide` or else of the iterate. Strong relaxation speeds up the slow modes and
    makes the fast ones alternate; one plain step before each test removes those.
    """

    per_problem = (
        "tau",
        "data",
        "flat",
        "edge",
        "guide",
        "boost",
        "earlier",
        "fixed",
        "skipped",
        "unit",
        "stiffness",
    )
    follows_moves = True

    def __init__(
        self,
        scales: Scales,
        prior: Prior,
        guide: Tensor | None,
        theta: float | None,
        warm: Tensor | None,
        resumed: tuple[Tensor, State] | None = None,
    ) -> None:
        """Set the steps of the first iteration.

        Args:
            scales: The sizes of each problem.
            prior: Gives the dual step of its own term.
            guide: The images whose edges that step follows, or None for the iterate.
            theta: A fixed relaxation, or None for the automatic one.
            warm: The images of a preliminary solve. The schedule then skips its first iterations.
            resumed: An earlier run's last images and state. The schedule then goes on from there.
        """
        fit, strength, curvature = FITTED, scales.strength(), scales.curvature
        self.tau = fit.tau_factor / (curvature * strength**fit.tau_power)
        self.data = fit.data_factor * scales.data_weight * strength**fit.data_power
        self.flat = fit.flat_factor * curvature * scales.strength(least=1e-6) ** fit.flat_power
        self.edge = fit.edge_factor * curvature * scales.contrast * strength**fit.edge_power
        self.prior, self.guide, self.iteration = prior, guide, 0
        self.skipped: Scalar = 0.0
        if warm is not None:
            self.tau, self.data = fit.warm_tau * self.tau, fit.warm_data * self.data
            self.skipped = fit.warm_age
        self.fixed = prior.fixed_step(scales.tv)
        self.theta = theta if self.fixed is None else theta or 1.0
        self.boost = self.stiffness = torch.ones_like(self.tau)
        self.unit = fit.usual_stiffness * curvature / scales.data_weight
        self.earlier: list[Tensor] = []
        if resumed is not None:
            warm, state = resumed
            self.skipped, self.boost = (
                state.get("age", _TAKEOVER_AGE),
                state.get("boost", self.boost),
            )
            self.stiffness = state.get("stiffness", self.stiffness)
        self.steps = self._steps(0, self._prior_step(0, warm))

    def state(self) -> State:
        """Return what a later run needs to resume the schedule: its age, boost and stiffness."""
        age = torch.zeros_like(self.boost) + (self.iteration + self.skipped)
        return {
            "age": age.clamp(max=_LAST_CHANGE),
            "boost": self.boost,
            "stiffness": self.stiffness,
        }

    def rewind(self, pace: Tensor) -> None:
        """Set a resumed schedule back, where the iterate moves `pace` times as fast as at its end.

        The problem has then changed, and its coarse shapes need long primal steps again.
        """
        self.skipped = self.skipped * pace.clamp(min=1).rsqrt()

    def advance(
        self, iteration: int, primal: Variable, duals: list[Variable], curvature: Tensor | None
    ) -> bool:
        """Set the relaxation for `iteration` and, once for each stopping test, new step sizes.

        `curvature` is the data term's along the latest moves. Returns whether the sizes changed.
        """
        phase = iteration % CHECK_EVERY
        changed = phase == 0 and 0 < iteration <= _LAST_CHANGE
        if changed:
            self.iteration = iteration
            if curvature is not None:
                mean = (self.stiffness * (curvature / self.unit).clamp(0.01, 30)).sqrt()
                self.stiffness = torch.where(mean.isnan(), self.stiffness, mean)
            sigma = self._prior_step(iteration, primal.value if self.guide is None else self.guide)
            if iteration >= _FIRST_BALANCE:
                self._balance(primal, duals[1])
            self.steps = self._steps(iteration, sigma)
        self.steps.theta = self.theta or (1.0 if phase == CHECK_EVERY - 1 else 2 - FITTED.under_two)
        return changed

    def _balance(self, primal: Variable, prior: Variable) -> None:
        """Adjust `boost`, the factor on the primal step, so that x and the duals move alike.

        It compares their moves since the last call, in the metric of the steps.
        """
        y, parts = prior.thinned_value(primal.point), (primal.point, primal.value, prior.step)
        point, value, step = (thinned(part, primal.point) for part in parts)
        now = [value, (point - value).div_(broadcast_like(primal.step, value)), y]
        if self.earlier:
            x, slope, y = (old.sub_(new) for old, new in zip(self.earlier, now, strict=True))
            dual = dot(slope, slope) * primal.step + dot(y, y / broadcast_like(step, y))
            excess = ratio(dot(x, x) / primal.step, dual)
            shorter = torch.where(excess < FITTED.boost_below, 1 / 1.5, 1.0)
            factor = torch.where(excess > FITTED.boost_above, 1.5, shorter)
            self.boost = (self.boost * factor).clamp(1, _MOST_BOOST)
        self.earlier = now

    def _prior_step(self, iteration: int, image: Tensor | None) -> Scalar:
        """Return the prior's dual step at `iteration`, shortened at the edges of any `image`."""
        if self.fixed is not None:
            return self.fixed
        age = self._age(iteration)
        flat = self.flat * age**FITTED.flat_growth * self.stiffness**FITTED.stiff_flat_power
        edge = self.edge / age
        return flat if image is None else self.prior.dual_step(flat, edge, image)

    def _steps(self, iteration: int, sigma: Scalar) -> Steps:
        """Return the primal step and both dual steps at `iteration`; `sigma` is the prior's."""
        tau = self.tau * self.boost / self._age(iteration) ** FITTED.tau_decay
        data = self.data * self.stiffness.clamp(max=1) ** FITTED.stiff_data_power
        return Steps(tau / self.stiffness**FITTED.stiff_tau_power, (data, sigma), 1.0)

    def _age(self, iteration: int) -> Scalar:
        """Return the schedule's clock: the iterations run and skipped, plus an offset, over 50."""
        return (iteration + self.skipped + FITTED.first_age) / 50


def baseline_steps(
    method: str | None, scales: Scales, square_norms: tuple[float, float], theta: float | None
) -> Steps:
    """Return constant steps for "cp", "cv" or "lv" that meet its condition with a matched pair.

    These are the methods of Chambolle and Pock, Condat and Vu, and Loris and Verhoeven.
    `square_norms` holds the projector's |R|^2 and the prior's |K|^2, and `theta` is the relaxation,
    or None for the method's default.
    """
    if method == "cp":
        tau = FITTED.cp_factor / (scales.curvature * scales.strength() ** FITTED.cp_power)
        return step_rules.chambolle_pock_steps(tau, square_norms, (0.5, 0.5), theta or 1.9)
    lipschitz = square_norms[0] * scales.data_weight
    if method == "cv":
        steps = step_rules.condat_vu_steps(
            1.5 / lipschitz, lipschitz, square_norms[1], theta or 1.0
        )
    else:
        steps = step_rules.loris_verhoeven_steps(1.8 / lipschitz, square_norms[1], theta or 1.0)
    return Steps(steps.tau, steps.sigma * 2, steps.theta)  # The data term's sigma goes unused.
