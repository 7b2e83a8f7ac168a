"""The primal-dual Douglas-Rachford method (PDDR): exact, mismatched or adapted.

The exact and the mismatched iteration are those in Section 1 of the paper (Naldi and Schneppe,
arXiv:2503.24141), and the adapted one is that in its Section 3. The paper has one step and one dual
term. Here each term has its own step, and the linear system is solved inexactly from a warm start.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ctpddr.kernels.runtime.heap import release_freed
from ctpddr.solvers.batching import Scalar, add_, broadcast_like, norm
from ctpddr.solvers.inner import InnerSolver
from ctpddr.solvers.loop import Method
from ctpddr.solvers.monitor import CHECK_EVERY
from ctpddr.solvers.problem import DualTerm, LinearMap, Problem, State, StepRule
from ctpddr.solvers.proximal import Quadratic
from ctpddr.solvers.recycling import RecycledSubspace
from ctpddr.solvers.system import System
from ctpddr.solvers.variable import Variable

_REFRESH_EVERY = 128  # Iterations until the products with v are recomputed, to shed rounding.
_REFRESH_RECYCLED_EVERY = 30  # Recycled products may pass their rounding errors on.


class Pddr(Method):
    """PDDR with a primal step t, a dual step s_i for each term and the relaxation theta.

        x = prox(t G~, p),   y_i = prox(s_i F_i*~, q_i)
        (1 + t mu_G) v + t sum_i V_i* w_i = 2 x - p,    (1 + s_i mu_i) w_i = 2 y_i - q_i + s_i A_i v
        p += theta (v - x),   q_i += theta (w_i - y_i)

    G~ is G - mu_G/2 |x|^2, and F_i*~ likewise. All mu are zero except in the adapted method, which
    has the same fixed point. With V = A it converges for any steps and 0 < theta < 2; for V != A
    see `ctpddr.theory.step_region`. Eliminating w leaves a system in v for the inner solver.
    Where F_i* is a sum over pixels, s_i may vary by pixel.

    Args:
        problem: The batch of problems.
        rule: The steps t, s_i and theta.
        inner: The solver of the system in v.
        mu: mu_G and then each mu_i, for the adapted method.

    Attributes:
        primal: p, with its value x.
        duals: Each q_i, with its value y_i.
        system: The linear system, which holds v.
    """

    finished = False

    def __init__(
        self,
        problem: Problem,
        rule: StepRule,
        inner: InnerSolver,
        mu: Sequence[Scalar] | None = None,
    ) -> None:
        self.problem, self.rule, self.inner = problem, rule, inner
        self.subspace = RecycledSubspace()
        mu = mu or [0.0] * (1 + len(problem.terms))
        carried = [_in_image_space(term) for term in problem.terms]
        operators = [term.operator for term in carried]
        start, steps = problem.start, rule.steps
        known = None
        if problem.from_zero and isinstance(operators[0], _NormalMap):
            known = operators[0].at_zero(start)
        self.system = self.system_type(problem)(
            operators, start.clone(), problem.preconditioner, inner.subsets, known
        )
        self.primal = Variable(problem.primal, mu[0], steps.tau, start.clone())
        self.duals = []
        for i, (term, sigma) in enumerate(zip(carried, steps.sigma, strict=True)):
            point = self.system.copy_of_product(i)
            point *= broadcast_like(sigma, point)
            if problem.dual_start is not None:
                y, original = problem.dual_start[i], problem.terms[i]
                point += y if term is original else original.operator.backward(y)
            self.duals.append(Variable(term.conjugate, mu[1 + i], sigma, point))
        if problem.resumed is not None:
            self._resume(problem.resumed)
        self._set_matrix()

    @staticmethod
    def system_type(problem: Problem) -> type[System]:
        """Return the class of the linear system with which to solve `problem`."""
        return System

    def _resume(self, state: State) -> None:
        """Set p and each q_i so that their proximal maps return the x and y_i of an earlier run.

        A point is its value plus the step times a subgradient, which for y_i is A_i x - mu_i y_i.
        """
        add_(self.primal.point, self.primal.step, state["subgradient"])
        for i, dual in enumerate(self.duals):
            if (y := state[f"y{i}"]).shape == dual.point.shape:
                add_(dual.point, 2 - dual.damping, y)

    def state(self) -> State:
        """Return each y_i, the subgradient (p - x) / t of G~ and the step rule's state."""
        primal = self.primal
        slope = (primal.point - primal.value).div_(broadcast_like(primal.step, primal.point))
        values = (dual.last_value() if self.finished else dual.value for dual in self.duals)
        duals = {f"y{i}": value for i, value in enumerate(values)}
        return duals | {"subgradient": slope} | self.rule.state()

    def finish(self) -> None:
        self.finished = True
        del self.system, self.subspace
        release_freed(self.primal.point)

    def rewind(self, pace: Tensor) -> None:
        self.rule.rewind(pace)

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        """The primal iterate, x = prox(t G~, p)."""
        return self.primal.value

    def step(self, iteration: int, check: bool) -> None:
        """Do one PDDR iteration: the proximal maps, the linear system, and the relaxation."""
        self._prepare(iteration)
        # x and y_i are the values of `primal` and `duals`, whose proximal maps run on first use.
        self._solve_for_v(may_wait=check or self.system.v.is_cpu)
        if check:
            self.fixed_point_residual = norm(self.problem.judged(self.system.v - self.x))
            self.subspace.select_for_recycling(iteration)
        self.relax(self.rule.steps.theta)

    def _prepare(self, iteration: int) -> None:
        """Bring the steps, the products with v and the recycled subspace up to date."""
        release_freed(self.system.v)
        move_ends = self.rule.follows_moves and iteration % CHECK_EVERY == 0
        if move_ends:
            self.subspace.end_move(self.system)
        if self.rule.advance(iteration, self.primal, self.duals, self.subspace.curvature):
            steps = self.rule.steps.tau, *self.rule.steps.sigma
            for variable, step in zip([self.primal, *self.duals], steps, strict=True):
                release_freed(self.system.v)
                variable.change_step(step)
            self._set_matrix()
        self._refresh(iteration)
        if move_ends and iteration >= 2 * CHECK_EVERY:
            self.subspace.prepare(self.system)
            self.subspace.begin_move(self.system)

    def _solve_for_v(self, may_wait: bool) -> None:
        """Move v towards the solution of the linear system: by recycling, then by the inner solver.

        `may_wait` says whether the inner solver may synchronise with the device.
        """
        residual = self.residual()
        before = self.subspace.recycle(self.system, residual)
        self.inner.solve(self.system, residual, may_wait, before)
        self.subspace.record_solve(self.inner.after_first, self.inner.goal)

    def _refresh(self, iteration: int) -> None:
        """Recompute each A_i v exactly, if that is due in this iteration.

        If the updated product had drifted too far, give up recycling.
        """
        system = self.system
        if not self.subspace.moves:
            if iteration % _REFRESH_EVERY == _REFRESH_EVERY - 1:
                system.refresh()
        elif iteration % _REFRESH_RECYCLED_EVERY == 0:
            tracked = system.products[0]
            system.refresh()
            self.subspace.check_drift(iteration, norm(tracked.sub_(system.products[0])))

    def residual(self) -> Tensor:
        """Return the linear system's residual,  2 x - p - (1 + t mu_G) v - t sum_i V_i* w_i."""
        system, primal = self.system, self.primal
        residual = add_(primal.reflection(), -system.shift, system.v)
        for i, operator in enumerate(system.operators):
            add_(residual, -primal.step, operator.backward(self._w(i)))
        return residual

    def relax(self, theta: float) -> None:
        """Do the last line of the iteration:  p += theta (v - x)  and  q_i += theta (w_i - y_i)."""
        self.primal.advance(theta, self.system.v - self.x)
        for i, dual in enumerate(self.duals):
            dual.advance(theta, self._w(i).sub_(dual.value))

    def _w(self, term: int) -> Tensor:
        """Return w_i = (2 y_i - q_i + s_i A_i v) / (1 + s_i mu_i) for a term, as a new tensor."""
        dual = self.duals[term]
        w = add_(dual.reflection(), dual.step, self.system.product(term))
        return w if dual.mu == 0 else w.div_(broadcast_like(dual.damping, w))

    def dual(self, term: int) -> Tensor:
        found = self.problem.terms[term]
        return found.dual_at(self.x) if found.least_squares else self.duals[term].value

    def inner_status(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.status()

    def _set_matrix(self) -> None:
        """Give the linear system the coefficients that belong to the present steps."""
        release_freed(self.system.v)
        factors = [dual.damped_step for dual in self.duals]
        self.system.set_matrix(self.primal.damping, self.primal.step, factors)


class _NormalMap(LinearMap):
    """The normal operator V* A of a map as the forward operator, with the identity as backward.

    Its `affine` form is V* (A x - z), for the linear part z of the least-squares `conjugate`.
    """

    def __init__(self, operator: LinearMap, conjugate: Quadratic) -> None:
        self.operator, self.conjugate = operator, conjugate

    def affine(self, x: Tensor) -> Tensor:
        return self.operator.normal(x, self.conjugate.linear)

    def at_zero(self, zeros: Tensor) -> Tensor:
        """Return `affine(zeros)`, which is -V* z, without applying A."""
        data = self.conjugate.linear
        return zeros.clone() if data is None else -self.operator.backward(data)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.normal(x)

    def backward(self, y: Tensor) -> Tensor:
        return y

    def sample_normal(self, x: Tensor, subset: int, subsets: int) -> Tensor:
        return self.operator.sample_normal(x, subset, subsets)


def _in_image_space(term: DualTerm) -> DualTerm:
    """Return a least-squares term rewritten to carry V* (q - s z) for q; any other term as it is.

    Its proximal map is affine, and so commutes with V*. The iterates x are the same, and the
    right-hand side of the linear system needs no back projection of its own. The data z moves into
    the operator, so that V* z takes no memory.
    """
    conjugate = term.conjugate
    if not (term.least_squares and isinstance(conjugate, Quadratic)):
        return term
    return DualTerm(_NormalMap(term.operator, conjugate), Quadratic(conjugate.strong_convexity))
