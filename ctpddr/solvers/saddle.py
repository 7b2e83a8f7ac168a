"""Solve a saddle-point problem that has nothing to do with CT."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ctpddr.choices import METHODS, one_of, positive
from ctpddr.options import keywords_of, require_known
from ctpddr.solvers import step_rules
from ctpddr.solvers.driver import drive, history_of, warn_if_short
from ctpddr.solvers.methods import start_run
from ctpddr.solvers.options import SolverOptions
from ctpddr.solvers.problem import DualTerm, Problem, StepRule, Steps
from ctpddr.solvers.proximal import UserProximal
from ctpddr.solvers.reports import History, Progress
from ctpddr.solvers.user_operators import UserOperator


@dataclass(frozen=True)
class SaddleResult:
    """The answer of `solve_saddle`.

    Attributes:
        x: The primal solution.
        y: The dual solution.
        converged: Whether the estimated distance to the limit fell below `tol`.
        certified: Whether a theorem guarantees that this run converges.
        distance: That estimate, relative to |x|.
        iterations: Iterations done.
        projections: Pairs of one A and one V* spent.
        history: The run at each stopping test.
    """

    x: Any
    y: Any
    converged: bool
    certified: bool
    distance: float
    iterations: int
    projections: int
    history: History


@keywords_of(SolverOptions)
def solve_saddle(
    forward: Any,
    backward: Any,
    prox_g: Callable[[Any, float], Any],
    prox_f: Callable[[Any, float], Any],
    *,
    init: Any = None,
    dual_init: Any = None,
    method: str = "pddr-mismatched",
    gamma_g: float = 0.0,
    gamma_f: float = 0.0,
    mismatch_norm: float | None = None,
    tol: float = 1e-6,
    callback: Callable[[Progress], object] | None = None,
    **keywords: Any,
) -> SaddleResult:
    """Find x and y with  0 in dG(x) + V* y  and  0 in dF*(y) - A x.

    For V = A, that is the saddle point of  G(x) + <A x, y> - F*(y).  The callables get, and the
    result holds, NumPy arrays, unless `init` or a matrix is a tensor.

    Args:
        forward: A, as an m x n matrix (dense or SciPy sparse) or a callable.
        backward: V*, as an n x m matrix or a callable. None means the transpose of a matrix A.
        prox_g: `prox_g(point, step)` minimises  step G(x) + |x - point|^2 / 2.
        prox_f: The same for the conjugate F*.
        init: The first x. Callables need it to know the shape; by default zero.
        dual_init: The first y; by default zero.
        method: `pddr` (which takes the transpose of a matrix A, and trusts a callable V* only if it
            passes a dot test), `pddr-mismatched`, `pddr-adapted`, `cp`, `cv` or `lv`.
        gamma_g: A modulus of strong convexity of G. Certificates, automatic steps and the adapted
            method use it.
        gamma_f: The same for F*.
        mismatch_norm: |A - V|. It is computed for matrices, and cannot be for callables.
        tol: The estimated distance to the limit, relative to |x|, at which to stop.
        callback: Gets a `Progress` after each iteration, and returns True to stop.
        {options}

    Raises:
        DivergenceError: If the iterates grow without bound.

    Example:
        >>> from ctpddr import solve_saddle
        >>> result = solve_saddle(
        ...     [[1.0]], [[-0.5]], lambda p, t: p / (1 + t), lambda q, t: (q - 3 * t) / (1 + t),
        ...     gamma_g=1, gamma_f=1, steps="certified",
        ... )
        >>> result.x.round(3), result.y.round(3), result.certified
        (array([-3.]), array([-6.]), True)
    """
    method = one_of("method", method, [name for name in METHODS if name != "fbp"])
    require_known(solve_saddle, keywords)
    options = SolverOptions(method=method, tol=tol, **keywords)
    gamma_g = positive("gamma_g", gamma_g, or_zero=True)
    gamma_f = positive("gamma_f", gamma_f, or_zero=True)
    with torch.no_grad():
        operator = UserOperator(forward, backward, init, exact=method == "pddr")
        if mismatch_norm is not None:
            mismatch_norm = positive("mismatch_norm", mismatch_norm, or_zero=True)
        elif options.steps == "certified" or method == "pddr-adapted":
            mismatch_norm = operator.mismatch_norm()
        chosen = _steps(options, operator, gamma_g, gamma_f, mismatch_norm)
        mu, admissible = step_rules.adapted_mu(gamma_g, gamma_f, mismatch_norm)
        adapted = method == "pddr-adapted"
        problem = Problem(
            primal=UserProximal(operator.on_tensors("prox_g", prox_g), gamma_g),
            terms=[
                DualTerm(operator, UserProximal(operator.on_tensors("prox_f", prox_f), gamma_f))
            ],
            start=operator.start,
            matched=operator.matched,
            divergence_hint=_DIVERGENCE_HINTS[operator.matched],
            counter=operator.counter,
            dual_start=None if dual_init is None else [operator.dual_like(dual_init)],
        )
        run = start_run(
            options,
            problem,
            StepRule(chosen),
            mu=mu if adapted else None,
            reduction=1e-3,
            keep_dual=0,
        )
        drive([run], callback, operator.present)
    warn_if_short([run], method)
    assert run.dual is not None
    return SaddleResult(
        x=operator.present(run.x),
        y=operator.present(run.dual),
        converged=bool(run.converged[0]),
        certified=options.is_certified(operator.matched, admissible),
        distance=float(run.distance[0]),
        iterations=run.iteration,
        projections=run.projections,
        history=history_of([run], ()),
    )


_DIVERGENCE_HINTS = {
    True: "the steps are too long, or there is no saddle point; try steps='auto'",
    False: "V* is not the adjoint of A, and G and F* are not convex enough to make up for it; "
    "use the exact adjoint, or make gamma_g gamma_f exceed |A - V|^2 / 4",
}


def _steps(
    options: SolverOptions,
    operator: UserOperator,
    gamma_g: float,
    gamma_f: float,
    mismatch: float | None,
) -> Steps:
    if not isinstance(options.steps, str):
        return step_rules.explicit(options.steps, options.theta, 1)
    norm = operator.norm() or 1.0
    if options.steps == "certified":
        return step_rules.certified(gamma_g, gamma_f, norm, mismatch, options.theta, terms=1)
    # Weigh the two spaces so that both functions are equally convex.
    balance = math.sqrt(gamma_f / gamma_g) if gamma_g and gamma_f else 1.0
    theta = options.theta or 1.0
    if options.is_pddr:
        # Douglas-Rachford does best at the geometric mean of the extreme curvatures, and the
        # adapted method needs steps below 1/mu.
        convexity = math.sqrt(gamma_g * gamma_f) or max(gamma_g, gamma_f)
        largest = max(norm, convexity)
        least = convexity if gamma_g and gamma_f else largest
        step = (0.9 if operator.matched else 0.5) / math.sqrt(least * largest)
        return Steps(step * balance, (step / balance,), theta)
    square_norm = (1.05 * norm) ** 2
    if options.method == "lv":
        return step_rules.loris_verhoeven_steps(balance / norm, square_norm, theta)
    return step_rules.chambolle_pock_steps(balance / norm, [square_norm], [1.0], theta)
