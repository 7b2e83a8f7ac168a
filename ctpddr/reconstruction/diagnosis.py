"""What an unmatched back-projector costs, and what can be proved about it."""

import textwrap
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ctpddr import theory
from ctpddr.errors import DivergenceError, InputError
from ctpddr.reconstruction.ct_problem import CTProblem
from ctpddr.solvers.batching import norm, ratio

_EIGENVALUE_MARGIN = 1.02  # The estimate stops at a residual of 2%, on the hopeful side.


@dataclass(frozen=True)
class Diagnosis:
    """The answer of `Reconstructor.diagnose`. None stands for what cannot be known.

    As in the paper, l0 is the data weight.

    Attributes:
        projector: The pair.
        exact: Whether its true transposes exist. If not, `mismatch_norm` is only a lower bound
            (and `operator_norm` too, without R*), so a condition can be refuted but not proved.
        operator_norm: |R|.
        mismatch_norm: d = |R - V|.
        least_eigenvalue: lambda_min of the symmetric part of V* R.
        existence_condition: The paper's: l2 min(epsilon, 1/l0) > d^2 / 4.
        block_condition: l2 / l0 > d^2 / 4, which is enough since D has an exact adjoint.
        spectral_condition: l2 / l0 > -lambda_min, which is weaker still.
        certified: Whether the pair is matched, or a condition proves a unique fixed point.
        l2: The weight in use.
        certified_l2: The least l2 that would be certified.
        converged: Whether the runs behind the next two converged.
        bias_bound: The proved bound |(V - R)* y| / l2 on the bias, over the minimiser's norm.
        bias: The measured distance from the fixed point to the minimiser, likewise.
    """

    projector: str
    exact: bool
    operator_norm: float
    mismatch_norm: float
    least_eigenvalue: float | None
    existence_condition: bool | None
    block_condition: bool | None
    spectral_condition: bool | None
    certified: bool
    l2: float
    certified_l2: float | None
    converged: bool
    bias_bound: float | None
    bias: float | None

    def __str__(self) -> str:
        if self.exact and self.mismatch_norm == 0:
            return _wrapped(
                f"The pair {self.projector} is matched (|R| = {self.operator_norm:.5g}): its "
                "back-projector is the exact adjoint, so the result is certified and has no bias."
            )
        least = "" if self.exact else "at least "
        verdicts = {True: "holds", False: "fails", None: "unknown"}
        eigenvalue = "unknown" if self.least_eigenvalue is None else f"{self.least_eigenvalue:.4g}"
        rows = {
            "|R|": f"{least}{self.operator_norm:.5g}",
            "d = |R - V|": f"{least}{self.mismatch_norm:.5g}",
            "lambda_min of sym(V*R)": eigenvalue,
            "l2 min(epsilon, 1/l0) > d^2/4": verdicts[self.existence_condition],
            "l2/l0 > d^2/4": verdicts[self.block_condition],
            "l2/l0 > -lambda_min": verdicts[self.spectral_condition],
        }
        table = [f"  {name:<32}{value}" for name, value in rows.items()]
        return "\n".join([f"Pair {self.projector}", *table, self._verdict(), self._cost()])

    def _verdict(self) -> str:
        run = "converged" if self.converged else "did not converge"
        if self.certified:
            return _wrapped(f"Verdict: {run}, certified. There is exactly one fixed point.")
        if self.certified_l2 is None:
            why = "Without the exact transposes the norms are lower bounds, which certify nothing."
        else:
            why = f"An l2 above {self.certified_l2:.4g} would be certified; it is {self.l2:.4g}."
        return _wrapped(f"Verdict: {run}, not certified. {why}")

    def _cost(self) -> str:
        if self.bias is None or self.bias_bound is None:
            return "The bias is unknown without the exact adjoint and a run that converges."
        bound = f"is {self.bias_bound:.1%}"
        if self.bias_bound > 1:
            bound = f"is {self.bias_bound:.3g} times the image's norm, which says nothing"
        if self.l2 == 0:
            bound = "needs l2 > 0"
        return _wrapped(
            f"Cost: the image differs by {self.bias:.2%} from that of the exact adjoint. "
            f"The proved bound on this bias {bound}."
        )


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 88)


def diagnose(problem: CTProblem) -> Diagnosis:
    """Estimate the norms, test the conditions, and solve with both back-projectors."""
    if len(problem.data) == 0 or problem.options.method == "fbp":
        raise InputError("diagnose needs a fixed point; give an iterative method and some slices")
    if problem.prior.fixed_step(problem.mean_tv) is not None:
        raise InputError(
            f"no theorem covers a {problem.prior.name}; diagnose the pair with prior='tv'"
        )
    spectrum, matched = problem.spectrum, problem.projector.matched
    known = spectrum.mismatch_norm is not None
    d = spectrum.mismatch_lower_bound if spectrum.mismatch_norm is None else spectrum.mismatch_norm
    data_weight, eigenvalue = 1 / problem.gamma_f, spectrum.least_eigenvalue
    conditions = [
        theory.existence_condition(problem.l2, min(problem.epsilon, problem.gamma_f), d),
        theory.block_condition(problem.l2, data_weight, d),
    ]
    # Uneven ray weights can only shrink the mismatch, but they change the eigenvalue.
    if eigenvalue is not None and (problem.data.density == 1).all():
        conditions.append(
            theory.spectral_condition(problem.l2, data_weight, eigenvalue * _EIGENVALUE_MARGIN)
        )
    holds = [bool(test) if known or not test else None for test in conditions] + [None]
    converged, bias_bound, bias = _measure(problem)
    return Diagnosis(
        projector=problem.projector.description,
        exact=known,
        operator_norm=spectrum.operator_norm,
        mismatch_norm=d,
        least_eigenvalue=eigenvalue,
        existence_condition=holds[0],
        block_condition=holds[1],
        spectral_condition=holds[2],
        certified=matched or any(holds),
        l2=problem.l2,
        certified_l2=min(test.least_gamma_g for test in conditions) if known else None,
        converged=converged,
        bias_bound=bias_bound,
        bias=bias,
    )


def _measure(problem: CTProblem) -> tuple[bool, float | None, float | None]:
    projector, data = problem.projector, problem.data
    try:
        fixed, converged = _solve(problem, "pddr-mismatched", None)
    except DivergenceError:
        return False, None, None
    if projector.matched:
        return converged, 0.0, 0.0
    if "R*" not in projector.directions:
        return converged, None, None
    minimiser, also = _solve(problem, "pddr", fixed)
    y = problem.weighted(projector.compute(fixed, "R") - data.sinograms)
    pairs = zip(projector.compute(y, "V*"), projector.compute(y, "R*"), strict=True)
    bounds = fixed.new_tensor([theory.error_bound(problem.l2, *pair) for pair in pairs])
    size = norm(minimiser)
    bound, bias = (float(ratio(a, size).max()) for a in (bounds, norm(fixed - minimiser)))
    return converged and also, bound, bias


def _solve(problem: CTProblem, method: str, init: Tensor | None) -> tuple[Tensor, bool]:
    """The fixed point does not depend on the method, so take the quickest."""
    # A mismatched volume can settle to 1e-3, and then stall for thousands of costly iterations.
    tol = 3e-4 if problem.projector.geometry.ndim == 2 else 1e-3
    options = problem.options.quickest(method, min(problem.options.tol or 1, tol))
    runs = replace(problem, options=options).solve(init)
    return torch.cat([run.x for run in runs]), all(run.converged.all() for run in runs)
