"""The explicit primal-dual methods that PDDR is compared with, as in Section 5.2 of the paper.

They solve no linear system, so their steps are limited by the operators' norms. Each takes V*
wherever the published method takes the adjoint A*.
"""

import torch
from torch import Tensor

from ctpddr.solvers.batching import add_, broadcast_like, norm, plus
from ctpddr.solvers.loop import Method
from ctpddr.solvers.problem import Problem, State, Steps


class _ExplicitMethod(Method):
    """The state that the three baselines share: x, a dual variable for each term, and fixed steps.

    Attributes:
        y: The dual variable of each term.
        base: The relaxed primal iterate, from which the next step starts. Unlike x it may leave
            the domain of G.
    """

    per_problem = ("y", "base")

    def __init__(self, problem: Problem, steps: Steps) -> None:
        self.problem, self.steps = problem, steps
        self.x = self.base = problem.start.clone()
        self.y = problem.dual_start or [
            torch.zeros_like(term.operator.forward(self.x)) for term in problem.terms
        ]
        if (state := problem.resumed) is not None:
            self.base = state["base"]
            for i, y in enumerate(self.y):
                self.y[i] = state[f"y{i}"] if state[f"y{i}"].shape == y.shape else y

    def state(self) -> State:
        return {f"y{i}": y for i, y in enumerate(self.y)} | {"base": self.base}

    def step(self, iteration: int, check: bool) -> None:
        previous = self.x
        self._iterate()
        if check:
            self.fixed_point_residual = norm(self.x - previous)

    def _iterate(self) -> None:
        """Replace `x`, `y` and `base` by their values after one iteration."""
        raise NotImplementedError

    def dual(self, term: int) -> Tensor:
        return self.y[term]

    def _add_transposed(self, total: Tensor, factor: float | Tensor, terms: list[int]) -> Tensor:
        """Return total + factor sum_i V_i* y_i, summed over the indices i in `terms`."""
        for i in terms:
            total = plus(total, factor, self.problem.terms[i].operator.backward(self.y[i]))
        return total

    def _ascend(self, at: Tensor, terms: list[int]) -> list[Tensor]:
        """Return all dual variables, after a step at the primal point `at` for those in `terms`.

        The step is  y_i' = prox(sigma_i F_i*, y_i + sigma_i A_i at).  `self.y` is left as it is.
        """
        y = list(self.y)
        for i in terms:
            term, sigma = self.problem.terms[i], self.steps.sigma[i]
            y[i] = term.conjugate(plus(y[i], sigma, term.operator.forward(at)), sigma)
        return y

    def _relax(self, old: Tensor, new: Tensor) -> Tensor:
        """Return the relaxed update  old + theta (new - old)."""
        theta = self.steps.theta
        return new if theta == 1 or new is old else torch.lerp(old, new, theta)


class ChambollePock(_ExplicitMethod):
    """The primal-dual hybrid gradient method, relaxed by theta.

        x' = prox(tau G, x - tau sum_i V_i* y_i)
        y_i' = prox(sigma_i F_i*, y_i + sigma_i A_i (2 x' - x))

    For V = A it converges if  tau |sum_i sigma_i A_i* A_i| < 1  and  0 < theta < 2.  See Chambolle
    and Pock, J. Math. Imaging Vis. 40 (2011).
    """

    def __init__(self, problem: Problem, steps: Steps) -> None:
        super().__init__(problem, steps)
        self.proximal = list(range(len(problem.terms)))

    def _iterate(self) -> None:
        self.x = self._descend()
        y = self._ascend(torch.lerp(self.base, self.x, 2.0), self.proximal)
        self.y = [self._relax(old, new) for old, new in zip(self.y, y, strict=True)]
        self.base = self._relax(self.base, self.x)

    def _descend(self) -> Tensor:
        """Return the next primal iterate,  prox(tau G, base - tau sum_i V_i* y_i)."""
        tau = self.steps.tau
        return self.problem.primal(self._add_transposed(self.base, -tau, self.proximal), tau)


class CondatVu(ChambollePock):
    """Chambolle-Pock with a gradient step on the least-squares terms, whose gradient is g.

        x' = prox(tau G, x - tau (g(x) + sum_i V_i* y_i)),   y_i' as in Chambolle-Pock

    For V = A and an L-Lipschitz g it converges if  1/tau - |sum_i sigma_i A_i* A_i| > L/2.  See
    Condat, J. Optim. Theory Appl. 158 (2013), and Vu, Adv. Comput. Math. 38 (2013).
    """

    def __init__(self, problem: Problem, steps: Steps) -> None:
        super().__init__(problem, steps)
        self.smooth, self.proximal = _split_terms(problem)

    def _descend(self) -> Tensor:
        """Return the next primal iterate, after setting each least-squares y_i from `base`."""
        for i in self.smooth:
            self.y[i] = self.problem.terms[i].dual_at(self.base)
        tau = self.steps.tau
        return self.problem.primal(
            self._add_transposed(self.base, -tau, self.smooth + self.proximal), tau
        )


class LorisVerhoeven(_ExplicitMethod):
    """A predictor and a corrector. G is one more dual term, with the variable u and the step rho.

        m = x - tau (g(x) + sum_i V_i* y_i + u)
        y_i' = prox(sigma_i F_i*, y_i + sigma_i A_i m),   u' = prox(rho G*, u + rho m)
        x' = x - tau (g(x) + sum_i V_i* y_i' + u')

    g is the gradient of the least-squares terms. For V = A it converges if  tau < 2/L  and
    tau |sum_i sigma_i A_i* A_i + rho I| < 1. Here rho = `PRIMAL_SHARE` / tau. See Loris and
    Verhoeven, Inverse Problems 27 (2011), 125007.
    """

    per_problem = ("u", "transposed_duals")
    PRIMAL_SHARE = 0.1

    def __init__(self, problem: Problem, steps: Steps) -> None:
        super().__init__(problem, steps)
        self.smooth, self.proximal = _split_terms(problem)
        self.u = torch.zeros_like(self.x) if problem.resumed is None else problem.resumed["u"]
        # sum_i V_i* y_i + u
        self.transposed_duals = self._add_transposed(self.u, 1.0, self.proximal)

    def state(self) -> State:
        return super().state() | {"u": self.u}

    def _iterate(self) -> None:
        tau, old = self.steps.tau, self.y
        rho = self.PRIMAL_SHARE / tau
        for i in self.smooth:
            old[i] = self.problem.terms[i].dual_at(self.base)
        descended = self._add_transposed(self.base, -tau, self.smooth)
        predicted = plus(descended, -tau, self.transposed_duals)

        self.y = self._ascend(predicted, self.proximal)
        shifted = plus(predicted, 1 / rho, self.u)
        # Moreau's identity gives u', and on the way an iterate that lies in the domain of G.
        self.x = self.problem.primal(shifted, 1 / rho)
        u = add_(shifted, -1.0, self.x).mul_(broadcast_like(rho, shifted))
        transposed_duals = self._add_transposed(u, 1.0, self.proximal)

        self.base = self._relax(self.base, plus(descended, -tau, transposed_duals))
        self.u = self._relax(self.u, u)
        self.transposed_duals = self._relax(self.transposed_duals, transposed_duals)
        self.y = [self._relax(*pair) for pair in zip(old, self.y, strict=True)]


def _split_terms(problem: Problem) -> tuple[list[int], list[int]]:
    """Return the indices of the least-squares terms, and the indices of all other terms."""
    smooth = [i for i, term in enumerate(problem.terms) if term.least_squares]
    return smooth, [i for i in range(len(problem.terms)) if i not in smooth]
