"""Build the method and the inner solver that the options name, and start a run with them."""

from collections.abc import Sequence

from ctpddr.solvers.baselines import ChambollePock, CondatVu, LorisVerhoeven
from ctpddr.solvers.batching import Scalar
from ctpddr.solvers.inner import Gmres, InnerSolver, Sgd
from ctpddr.solvers.inner_small import Direct, RandomDirections
from ctpddr.solvers.loop import Method, Run
from ctpddr.solvers.options import SolverOptions
from ctpddr.solvers.pddr import Pddr
from ctpddr.solvers.problem import Problem, StepRule

BASELINES = {"cp": ChambollePock, "cv": CondatVu, "lv": LorisVerhoeven}


def build_method(
    options: SolverOptions,
    problem: Problem,
    rule: StepRule,
    *,
    mu: Sequence[Scalar] | None,
    reduction: float,
    pddr: type[Pddr] = Pddr,
    restart: int = 20,
) -> Method:
    """Return the method that `options` name on all rows of `problem`, before its first iteration.

    Args:
        options: The method, its inner solver and its limits.
        problem: The batch of problems.
        rule: The steps. Only PDDR lets a rule change them.
        mu: The moduli of adapted PDDR, for G and then for each dual term; None for other methods.
        reduction: The default `inner_tol` of `gmres` and `sgd`.
        pddr: The class to use for PDDR, such as one with fused kernels.
        restart: The most search directions that `gmres` and `sgd` keep.
    """
    if options.is_pddr:
        return pddr(problem, rule, _inner_solver(options, problem, reduction, restart), mu)
    return BASELINES[str(options.method)](problem, rule.steps)


def run_of(options: SolverOptions, method: Method, keep_dual: int | None = None) -> Run:
    """Return a run of `method` within the limits of `options`. See `Run` for `keep_dual`."""
    quick = options.is_pddr and options.steps == "auto"
    return Run(method, options.tol, options.max_iter or (3000 if quick else 20000), keep_dual)


def _inner_solver(
    options: SolverOptions, problem: Problem, reduction: float, restart: int
) -> InnerSolver:
    """Build PDDR's linear solver. See `build_method` for `reduction` and `restart`."""
    krylov = options.inner_tol or reduction, options.inner_max_iter or 200, restart
    if options.inner == "gmres":
        return Gmres(*krylov)
    if options.inner == "sgd":
        return Sgd(*krylov, options.seed)
    if options.inner == "direct":
        return Direct(problem.start[0].numel())
    tol = options.inner_tol or min(1e-6, options.tol / 100)
    line_search = options.inner == "random-descent"
    return RandomDirections(line_search, tol, options.inner_max_iter or 10000, options.seed)
