"""From options to a run of the method that they name."""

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


def start_run(
    options: SolverOptions,
    problem: Problem,
    rule: StepRule,
    *,
    mu: Sequence[Scalar] | None,
    reduction: float,
    keep_dual: int | None = None,
    pddr: type[Pddr] = Pddr,
    restart: int = 20,
) -> Run:
    """Set up a run. `reduction` is the default `inner_tol` of `gmres` and `sgd`, and
    `restart` the most directions that they keep."""
    method: Method
    if options.is_pddr:
        method = pddr(problem, rule, _inner_solver(options, problem, reduction, restart), mu)
    else:
        method = BASELINES[str(options.method)](problem, rule.steps)
    quick = options.is_pddr and options.steps == "auto"
    return Run(method, options.tol, options.max_iter or (3000 if quick else 20000), keep_dual)


def _inner_solver(
    options: SolverOptions, problem: Problem, reduction: float, restart: int
) -> InnerSolver:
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
