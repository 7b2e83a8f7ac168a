"""`solve_saddle`: the solvers of this package, for a problem that has nothing to do with CT.

It turns the user's operators and proximal maps into a `Problem` with one dual term, chooses steps
from the norms and the moduli of strong convexity, and runs the same loop as a reconstruction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from ctpddr.choices import METHODS, boolean, one_of, positive
from ctpddr.errors import DivergenceError, InputError
from ctpddr.options import keywords_of, require_known
from ctpddr.solvers import step_rules
from ctpddr.solvers.driver import drive, history_of, warn_if_short
from ctpddr.solvers.loop import Run
from ctpddr.solvers.methods import build_method, run_of
from ctpddr.solvers.options import SolverOptions
from ctpddr.solvers.problem import DualTerm, Problem, StepRule, Steps
from ctpddr.solvers.proximal import UserProximal
from ctpddr.solvers.reports import History, Progress
from ctpddr.solvers.saddle_diagnosis import SaddleDiagnosis, diagnose_saddle
from ctpddr.solvers.user_operators import UserProblem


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
        projections: Pairs of one A and one V* spent on the steps and the iterations.
        history: The run at each stopping test.
        diagnosis: What the mismatch costs, if `diagnose=True` was given.
    """

    x: Any
    y: Any
    converged: bool
    certified: bool
    distance: float
    iterations: int
    projections: int
    history: History
    diagnosis: SaddleDiagnosis | None = None


@keywords_of(SolverOptions, skip=["subsets"])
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
    adjoint: Any = None,
    backward_transpose: Any = None,
    diagnose: bool = False,
    tol: float = 1e-6,
    steps: Any = "auto",
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    **keywords: Any,
) -> SaddleResult:
    """Find x and y with  0 in dG(x) + V* y  and  0 in dF*(y) - A x.

    For V = A, that is the saddle point of  G(x) + <A x, y> - F*(y).  Functions get, and the result
    holds, NumPy arrays, unless `init` or a matrix is a tensor.

    x is complex if `init` is, or if V* or `prox_g` returns complex values. Likewise y, with
    `dual_init`, A and `prox_f`. The inner product is then Re <a, b>, so the adjoint of a matrix is
    its conjugate transpose. For a real x with complex data, let V* return only its real part.

    Args:
        forward: A, as an m x n matrix (dense or sparse), a SciPy `LinearOperator` or a function.
        backward: V*, likewise, and n x m. None means the adjoint of A: `adjoint`, the conjugate
            transpose of a matrix, or the `rmatvec` of a `LinearOperator`.
        prox_g: `prox_g(point, step)` minimises  step G(x) + |x - point|^2 / 2.
        prox_f: The same for the conjugate F*.
        init: The first x; by default zero. It is needed if A is a function, to tell the shape.
        dual_init: The first y; by default zero.
        method: `pddr-mismatched`, `pddr-adapted`, `cp`, `cv`, `lv`, or `pddr`, which takes the
            exact adjoint in place of V*.
        gamma_g: A modulus of strong convexity of G. Certificates, automatic steps and the adapted
            method use it.
        gamma_f: The same for F*.
        mismatch_norm: |A - V|, or an upper bound. By default it is computed from the transposes.
        adjoint: The exact adjoint A* of a function A. Where certified steps or the diagnosis need
            it, it is otherwise derived, by autograd or for up to 4096 unknowns as a matrix.
        backward_transpose: The exact adjoint V of a function V*, likewise.
        diagnose: Whether to fill `result.diagnosis` with what the mismatch costs: the norms, the
            existence condition, and the bias with its bound. That takes a second solve.
        tol: The estimated distance to the limit, relative to |x|, at which to stop.
        steps: "auto", "certified" (the paper's theorem), one step for both variables, or the
            primal and the dual step.
        seed: Fixes the random choices of the stochastic inner solvers.
        callback: Gets a `Progress` after each iteration, and returns True to stop.
        {options}

    Raises:
        DivergenceError: If the iterates grow without bound. With `diagnose`, the report is
            attached as a note.

    Example:
        >>> from ctpddr import solve_saddle
        >>> result = solve_saddle(
        ...     [[1.0]], [[-0.5]], lambda p, t: p / (1 + t), lambda q, t: (q - 3 * t) / (1 + t),
        ...     gamma_g=1, gamma_f=1, steps="certified", diagnose=True,
        ... )
        >>> result.x.round(3), result.y.round(3), result.certified
        (array([-3.]), array([-6.]), True)
        >>> round(result.diagnosis.bias, 3), round(result.diagnosis.bias_bound, 3)
        (3.0, 6.0)
    """
    method = one_of("method", method, [name for name in METHODS if name != "fbp"])
    require_known(solve_saddle, keywords)
    options = SolverOptions(method=method, tol=tol, steps=steps, seed=seed, **keywords)
    gamma_g = positive("gamma_g", gamma_g, or_zero=True)
    gamma_f = positive("gamma_f", gamma_f, or_zero=True)
    if mismatch_norm is not None:
        mismatch_norm = positive("mismatch_norm", mismatch_norm, or_zero=True)
    diagnose = boolean("diagnose", diagnose)
    with torch.no_grad():
        user = UserProblem(
            forward,
            backward,
            prox_g,
            prox_f,
            init=init,
            dual_init=dual_init,
            adjoint=adjoint,
            backward_transpose=backward_transpose,
        )
        solver = _Solver(user, options, gamma_g, gamma_f, mismatch_norm)
        try:
            run = solver.solve(callback)
        except DivergenceError as error:
            if diagnose:
                error.add_note(str(solver.diagnose(error)))
            raise
        diagnosis = solver.diagnose(run) if diagnose else None
    warn_if_short([run], method)
    assert run.dual is not None
    return SaddleResult(
        x=user.domain.present(run.x),
        y=user.range.present(run.dual),
        converged=bool(run.converged[0]),
        certified=options.is_certified(solver.matched, solver.mu_admissible),
        distance=float(run.distance[0]),
        iterations=run.iteration,
        projections=run.projections,
        history=history_of([run], ()),
        diagnosis=diagnosis,
    )


_MATCHED_HINT = "the steps are too long, or there is no saddle point; try steps='auto'"
_MISMATCHED_HINT = (
    "backward is not the adjoint of forward, and the two functions are not convex enough to make "
    "up for it; use the exact adjoint, or make gamma_g gamma_f exceed mismatch_norm^2 / 4"
)


class _Solver:
    """One method with its steps, set up for a user's problem. See `solve_saddle` for the arguments.

    Attributes:
        exact: Whether the method takes A* in place of V*.
        matched: Whether the operator that it takes for the adjoint is exact.
        mu: The moduli (mu_G, mu_F) of the adapted method.
        mu_admissible: Whether the convergence of the adapted method is proved for those moduli.
    """

    def __init__(
        self,
        user: UserProblem,
        options: SolverOptions,
        gamma_g: float,
        gamma_f: float,
        mismatch_norm: float | None,
    ) -> None:
        self.user, self.options, self.given_mismatch = user, options, mismatch_norm
        self.gamma_g, self.gamma_f = gamma_g, gamma_f
        self.exact = options.method == "pddr"
        self.matched = self.exact or user.matched
        self.operator = user.linear_map(self.exact)
        mismatch = self._mismatch()
        self.steps = self._steps(mismatch)
        self.mu, self.mu_admissible = step_rules.adapted_mu(gamma_g, gamma_f, mismatch)

    def solve(
        self, callback: Callable[[Progress], object] | None = None, after: Run | None = None
    ) -> Run:
        """Run the method to its end, from the user's start or from where the run `after` ended."""
        user = self.user
        x, y = (user.start, user.dual_start) if after is None else (after.x, after.dual)
        problem = Problem(
            primal=UserProximal(user.prox_g, self.gamma_g),
            terms=[DualTerm(self.operator, UserProximal(user.prox_f, self.gamma_f))],
            start=x,
            matched=self.matched,
            divergence_hint=_MATCHED_HINT if self.matched else _MISMATCHED_HINT,
            counter=user.counter,
            dual_start=None if y is None else [y.clone()],
        )
        mu = self.mu if self.options.method == "pddr-adapted" else None
        rule = StepRule(self.steps)
        method = build_method(self.options, problem, rule, mu=mu, reduction=1e-3)
        run = run_of(self.options, method, keep_dual=0)
        drive([run], callback, user.domain.present)
        return run

    def diagnose(self, outcome: Run | DivergenceError) -> SaddleDiagnosis:
        """Diagnose the pair, given how `solve` ended. PDDR solves with the other adjoint."""
        moduli = self.gamma_g, self.gamma_f

        def run_with(exact: bool) -> Run:
            """Return the user's run or a new one, with A* if `exact` and otherwise with V*."""
            if isinstance(outcome, DivergenceError):
                raise outcome
            if exact == self.matched:
                return outcome
            method = "pddr" if exact else "pddr-mismatched"
            options = SolverOptions(method=method, tol=self.options.tol)
            return _Solver(self.user, options, *moduli, None).solve(after=outcome)

        return diagnose_saddle(self.user, *moduli, self.given_mismatch, run_with)

    def _mismatch(self) -> float | None:
        """Return |A - V| for this method, or None if it is unknown or nothing needs it."""
        certified = self.options.steps == "certified"
        if self.given_mismatch is not None:
            return self.given_mismatch
        if self.exact:
            return 0.0
        if certified:
            self.user.derive_transposes()
        elif self.options.method != "pddr-adapted":
            return None
        if (mismatch := self.user.mismatch_norm()) is None and certified:
            raise InputError(
                "steps='certified' needs the norm of the mismatch, which cannot be bounded from "
                "above without exact transposes; give adjoint= and backward_transpose=, or "
                "mismatch_norm=, or use steps='auto'"
            )
        return mismatch

    def _steps(self, mismatch: float | None) -> Steps:
        """Return the given, the certified or the automatic steps, where |A - V| is `mismatch`."""
        options, gamma_g, gamma_f = self.options, self.gamma_g, self.gamma_f
        if not isinstance(options.steps, str):
            return step_rules.explicit(options.steps, options.theta, 1)
        norm = self.user.operator_norm() or 1.0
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
            step = (0.9 if self.matched else 0.5) / math.sqrt(least * largest)
            return Steps(step * balance, (step / balance,), theta)
        square_norm = (1.05 * norm) ** 2  # The estimate of the norm approaches from below.
        if options.method == "lv":
            return step_rules.loris_verhoeven_steps(balance / norm, square_norm, theta)
        return step_rules.chambolle_pock_steps(balance / norm, [square_norm], [1.0], theta)
