"""The options that all problems share, checked once, and the method that they describe."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctpddr.choices import INNER_SOLVERS, count, one_of, positive
from ctpddr.errors import InputError
from ctpddr.solvers.baselines import ChambollePock, CondatVu, LorisVerhoeven
from ctpddr.solvers.batching import Scalar
from ctpddr.solvers.inner import Gmres, InnerSolver, Sgd
from ctpddr.solvers.inner_small import Direct, RandomDirections
from ctpddr.solvers.loop import Method, Run
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem, StepRule, Steps

BASELINES = {"cp": ChambollePock, "cv": CondatVu, "lv": LorisVerhoeven}


@dataclass
class SolverOptions:
    """See `Reconstructor` for their meaning. `steps` ends up as a name or a tuple of numbers."""

    method: str
    steps: Any
    theta: float | None
    tol: float
    max_iter: int | None
    inner: str
    inner_tol: float | None
    inner_max_iter: int | None
    seed: int

    def __post_init__(self) -> None:
        self.tol = positive("tol", self.tol, or_zero=True)
        self.seed = count("seed", self.seed, least=0)
        one_of("inner", self.inner, INNER_SOLVERS)
        for name, check in ("max_iter", count), ("inner_max_iter", count), ("inner_tol", positive):
            if getattr(self, name) is not None:
                setattr(self, name, check(name, getattr(self, name)))
        if self.theta is not None:
            self.theta = positive("theta", self.theta)
        for name, limit in ("tol", 1), ("inner_tol", 1), ("theta", 2):
            if (getattr(self, name) or 0) >= limit:
                raise InputError(f"{name} is {getattr(self, name):g}; give a number below {limit}")
        if isinstance(self.steps, str):
            one_of("steps", self.steps, ("auto", "certified"))
        else:
            values = self.steps if np.ndim(self.steps) else [self.steps]
            self.steps = tuple(positive("a step", value) for value in values)
        if self.steps == "certified" and not self.is_pddr:
            raise InputError(
                f"steps='certified' follows a theorem on PDDR, which does not cover {self.method}; "
                "use steps='auto' or a pddr method"
            )

    @property
    def is_pddr(self) -> bool:
        return self.method.startswith("pddr")

    @property
    def takes_batches(self) -> bool:
        """The solvers for small systems use the batch dimension for their own directions."""
        return not self.is_pddr or self.inner in ("gmres", "sgd")

    @property
    def needs_mismatch(self) -> bool:
        """Whether the method or its steps depend on |A - V|."""
        return self.steps == "certified" or self.method == "pddr-adapted"

    def is_certified(self, matched: bool, mu_admissible: bool) -> bool:
        """Whether a theorem guarantees convergence with these options."""
        if matched:
            return self.is_pddr or (self.steps == "auto" and self.theta is None)
        return self.steps == "certified" or (self.method == "pddr-adapted" and mu_admissible)

    def quickest(self, method: str, tol: float) -> "SolverOptions":
        """Defaults for another solve on behalf of this one. A PDDR run lends it its `max_iter`."""
        max_iter = self.max_iter if self.is_pddr and tol == self.tol else None
        return SolverOptions(method, "auto", None, tol, max_iter, "gmres", None, None, self.seed)

    def explicit_steps(self, blocks: int) -> Steps:
        """Read (tau,), (tau, sigma) or (tau, sigma_1, ..., sigma_blocks)."""
        if len(self.steps) not in (1, 2, 1 + blocks):
            raise InputError(
                f"steps has {len(self.steps)} values; give tau, (tau, sigma), or tau and one sigma "
                f"for each of the {blocks} dual blocks"
            )
        tau, *sigma = self.steps
        sigma = sigma if len(sigma) == blocks else [self.steps[-1]] * blocks
        return Steps(tau, tuple(sigma), self.theta or 1.0)

    def start(
        self,
        problem: Problem,
        rule: StepRule,
        *,
        mu: Sequence[Scalar] | None,
        reduction: float,
        keep_dual: int | None,
        pddr: type[Pddr] = Pddr,
    ) -> Run:
        """Set up a run. `reduction` is the default `inner_tol` of `gmres` and `sgd`."""
        method: Method
        if self.is_pddr:
            method = pddr(problem, rule, self._inner_solver(problem, reduction), mu)
        else:
            method = BASELINES[self.method](problem, rule.steps)
        quick = self.is_pddr and self.steps == "auto"
        return Run(method, self.tol, self.max_iter or (3000 if quick else 20000), keep_dual)

    def _inner_solver(self, problem: Problem, reduction: float) -> InnerSolver:
        if self.inner == "gmres":
            return Gmres(self.inner_tol or reduction, self.inner_max_iter or 200)
        if self.inner == "sgd":
            return Sgd(self.inner_tol or reduction, self.inner_max_iter or 200, self.seed)
        if self.inner == "direct":
            return Direct(problem.start[0].numel())
        tol = self.inner_tol or min(1e-6, self.tol / 100)
        line_search = self.inner == "random-descent"
        return RandomDirections(line_search, tol, self.inner_max_iter or 10000, self.seed)
