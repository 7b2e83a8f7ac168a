"""Stochastic PDDR: each step solves the linear system for one subset of the costly operator's rows.

The problem is G(x) + F(K x) + weight/2 |A x - z|^2. The rows of A are split into S subsets A_s,
each with its part y_s of the dual variable, and g = sum_s V_s* y_s is kept up to date. One step,
with a primal step T and a dual step sigma for each pixel, is

    (1 / weight + kappa A_s T V_s*) e = A_s x - z_s - y_s / weight,     d = V_s* e
    y_s += e,   g += d
    x' = prox(T G,  x - T (g + theta S d + K* q))
    q  = prox(sigma F*,  q + sigma K (2 x' - x))

The first line is PDDR's system for the subset, written for the dual unknown. It gets one
preconditioned step of steepest descent, so no norm of A is needed. K enters linearised, as in
Chambolle and Pock's method. At a fixed point every e is zero, so the limit is that of PDDR.

With an exact first line and without K this is Point-SAGA (Defazio, NIPS 2016), and with a fixed
step in its place it is SPDHG (Chambolle, Ehrhardt, Richtarik and Schoenlieb, SIAM J. Optim. 28,
2018). Their theorems do not cover the line search or changing steps. So a run that grows, stalls or
lasts long hands over to PDDR on all rows.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, add_, broadcast_like, dot, norm, ratio
from ctpddr.solvers.loop import Method
from ctpddr.solvers.problem import Problem, State
from ctpddr.solvers.sampling import sketch

_MOST_GROWTH = 20.0  # A pass may move this many times as far as the stillest one before it.
_FIRST_STALL = 80  # From this pass on, the moves must halve whenever the run doubles in length.
_MOST_PASSES = 600
_DUAL_WEIGHT = 0.5  # In a sound run, y then seldom counts for more than x.
_MEMORY = 0.6  # A move fades from the drift by this factor in each pass.


class Proposal(NamedTuple):
    """A direction e in which to change a subset's y_s, with what a line search needs.

    Attributes:
        direction: e, the preconditioned residual of the subset's system.
        change: V_s* e.
        along: The inner product of e and that residual, (B,).
        square: |e|^2, (B,).
    """

    direction: Tensor
    change: Tensor
    along: Tensor
    square: Tensor


class RowSubsets(Batched):
    """The rows of the costly operator A, with their data z, split into `count` subsets.

    Attributes:
        weight: The weight of the data term, (B,).
    """

    per_problem: ClassVar[tuple[str, ...]] = ("weight",)
    count: int
    weight: Tensor

    def zeros(self) -> Tensor:
        """Return zeros in the shape of all the data."""
        raise NotImplementedError

    def part(self, subset: int, rays: Any) -> Any:
        """Return a view of a subset's part of `rays`, an array or tensor shaped like the data."""
        raise NotImplementedError

    def backward(self, subset: int, y: Tensor) -> Tensor:
        """Return V_s* y for a subset, as a new tensor."""
        raise NotImplementedError

    def propose(self, subset: int, x: Tensor, y: Tensor, step: Tensor) -> Proposal:
        """Return a direction for the subset's system at `x`, given the dual `y` of all rows.

        `step`, (B,), is kappa times the usual T, for the preconditioner.
        """
        raise NotImplementedError


class PassSteps(NamedTuple):
    """The steps of one pass, in the notation of the module's docstring.

    Attributes:
        tau: T, shaped like x.
        usual: kappa times its value in a typical pixel, (B,).
        sigma: The step of K's dual variable, (B, 1, *size).
    """

    tau: Tensor
    usual: Tensor
    sigma: Tensor


class PassRule(Batched):
    """Chooses the steps of each pass.

    Attributes:
        kappa: About S, for the subset's system.
        extrapolation: theta S.
        longest: The greatest length of the line search, where 1 is the preconditioner's own.
    """

    kappa: float
    extrapolation: float
    longest: float

    def steps(self, x: Tensor) -> PassSteps:
        """Return the steps for the passes that start at `x`, up to the next stopping test."""
        raise NotImplementedError

    def advance(self, persistence: Tensor | None) -> None:
        """Take note that a pass is done.

        `persistence`, (B,), is the cosine of the angle between the last pass's move and the drift
        of those before.
        """
        raise NotImplementedError

    def state(self) -> State:
        """Return what a later run needs to go on with these steps."""
        raise NotImplementedError

    def rewind(self, pace: Tensor) -> None:
        """Set the schedule back by `pace`: a resumed run's speed, over the earlier run's last."""


class StochasticPddr(Method):
    """PDDR on subsets of the rows. One iteration is a *pass*: every subset once, in shuffled order.

    Args:
        problem: G, and two terms: least squares, and F* with K.
        subsets: The first term's operator and data.
        rule: The steps.
        seed: Fixes the order of the subsets.
        fallback: Returns PDDR on all rows for a problem, if this method does not get on with it.
        rays: The first y, which is overwritten. By default that of a resumed run, or zero.

    Attributes:
        rays: y, which holds each y_s.
        gradient: g.
        q: The dual variable of K.
        snapshot: A `sketch` of x at the end of the last pass.
        drift: The sum of its moves, in which older ones fade.
        steps: The fields of the `PassSteps`, while they stay in use.
        first_size: The norm of the start.
        moves: The `fixed_point_residual` of each pass, (B,) each.
    """

    per_problem: ClassVar[tuple[str, ...]] = (
        "rays",
        "gradient",
        "q",
        "snapshot",
        "drift",
        "first_size",
        "moves",
        "steps",
    )
    check_every = 1
    caution = 1.25  # The noise of the subsets fades first, and hides a slower tail.
    relative_work = 5.0
    """The time of its work on the image, over that of a class with fused kernels."""

    def __init__(
        self,
        problem: Problem,
        subsets: RowSubsets,
        rule: PassRule,
        seed: int,
        fallback: Callable[[Problem], Method],
        rays: Tensor | None = None,
    ) -> None:
        self.problem, self.subsets, self.rule, self.fallback = problem, subsets, rule, fallback
        self.random = np.random.default_rng(seed)
        self.x = problem.start.clone(memory_format=torch.contiguous_format)
        self.gradient = torch.zeros_like(self.x)
        if (state := problem.resumed) is None:
            self.q = problem.terms[1].operator.forward(self.gradient)
        else:
            self.q, rays = state["y1"].contiguous(), state["rays"]
        self.rays = subsets.zeros() if rays is None else rays
        if rays is not None:  # g is not stored, since the operator's weights may have changed.
            for subset in range(subsets.count):
                self.gradient += subsets.backward(subset, subsets.part(subset, rays))
        self.snapshot = sketch(problem.judged(self.x))
        self.first_size = norm(self.snapshot)
        self.drift: Tensor | None = None
        self.moves: list[Tensor] = []
        self.steps: list[Tensor] = []

    def step(self, iteration: int, check: bool) -> None:
        """Do one pass over the subsets."""
        steps = PassSteps(*self.steps) if self.steps else self.rule.steps(self.x)
        residuals = torch.zeros_like(steps.usual)
        with np.errstate(all="ignore"):  # An overflow hands the run over.
            for subset in self.random.permutation(self.subsets.count).tolist():
                self.descend(*self.solve_subset(subset, steps, residuals), steps)
        residuals *= steps.usual
        self.steps = [] if check else list(steps)
        del steps
        self.rule.advance(self._measure_move(residuals))

    def solve_subset(
        self, subset: int, steps: PassSteps, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update a subset's y_s by one step on its system. Return V_s* of the direction taken.

        The second result, (B,), is the length of the step, so that their product is d. The
        system's squared residual, in the preconditioner's metric, is added to `residuals`.
        """
        subsets = self.subsets
        direction, change, along, square = subsets.propose(subset, self.x, self.rays, steps.usual)
        residuals += along
        stiffness = dot(change * steps.tau, change)
        energy = stiffness.mul_(self.rule.kappa).addcdiv_(square, subsets.weight)
        length = along.div_(energy).nan_to_num_(0.0).clamp_(max=self.rule.longest)
        add_(subsets.part(subset, self.rays), length, direction)
        return change, length

    def descend(self, change: Tensor, length: Tensor, steps: PassSteps) -> None:
        """Update g, x and q, for d = `length` times `change`. It may overwrite `change`."""
        prior, conjugate = self.problem.terms[1].operator, self.problem.terms[1].conjugate
        change *= broadcast_like(length, change)
        self.gradient += change
        slope = change.mul_(self.rule.extrapolation).add_(self.gradient)
        slope += prior.backward(self.q)
        x = self.problem.primal(self.x.addcmul(steps.tau, slope, value=-1), steps.tau)
        self.q.addcmul_(steps.sigma, prior.forward(self.x.lerp_(x, 2.0)))
        self.x, self.q = x, conjugate(self.q, steps.sigma)

    def _measure_move(self, residuals: Tensor) -> Tensor | None:
        """Record how far the last pass moved, and return the `persistence` for the step rule.

        `residuals` is what is left of the subsets' systems, as a squared move of x. It counts too,
        since x may rest on a bound while y is far from its limit.
        """
        judged = self.problem.judged(self.x)
        residuals *= _DUAL_WEIGHT**2 * judged.numel() / self.x.numel()
        before, self.snapshot = self.snapshot, sketch(judged)
        move = torch.sub(self.snapshot, before, out=before)
        length = norm(move)
        # A pass ends at a random point near its mean, so its move overstates the distance.
        self.fixed_point_residual = torch.maximum(length, residuals.abs_().sqrt_()).div_(2)
        persistence = None
        if self.drift is not None:
            persistence = ratio(dot(move, self.drift), length * norm(self.drift))
            move.add_(self.drift, alpha=_MEMORY)
        self.drift = move
        self.moves.append(self.fixed_point_residual)
        return persistence

    def successor(self) -> Method | None:
        """Return PDDR on all rows if some problem's moves have grown or stalled, and else None.

        It goes on from this method's state, unless that is moving faster than in the first pass.
        """
        moves, passes = torch.stack(self.moves).cpu().numpy(), len(self.moves)
        rounding = 100 * np.finfo(moves.dtype).eps * (self.first_size.cpu().numpy() + moves[0])
        least = moves[min(1, passes - 1) :].min(0)  # A resumed run may hardly move at first.
        grown = ~np.isfinite(moves[-1]) | (moves[-1] / _MOST_GROWTH > least + rounding)
        stalled = passes >= _FIRST_STALL and (moves.min(0) > moves[: passes // 2].min(0) / 2).any()
        if not (grown.any() or stalled or passes >= _MOST_PASSES):
            return None
        if passes > 1 and (moves[-1] <= moves[0]).all():
            self.problem.start, self.problem.resumed = self.x, self._state_on_all_rows()
        else:
            self.problem.start, self.problem.from_zero = self.x.zero_(), True
        del self.rays, self.gradient, self.q, self.subsets, self.rule
        return self.fallback(self.problem)

    def _state_on_all_rows(self) -> State:
        """Return the dual variables and the subgradient of G, as `Pddr` resumes from them."""
        slope = self.problem.terms[1].operator.backward(self.q).add_(self.gradient).neg_()
        return {"y0": self.gradient, "y1": self.q, "subgradient": slope}

    def state(self) -> State:
        """Return y, q and the step rule's state."""
        return {"rays": self.rays, "y1": self.q} | self.rule.state()

    def finish(self) -> None:
        del self.gradient, self.snapshot, self.drift

    def rewind(self, pace: Tensor) -> None:
        self.rule.rewind(pace)
