"""The options of the iteration, which all problems share. Imports nothing heavy."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ctpddr.choices import INNER_SOLVERS, METHODS, count, one_of, positive
from ctpddr.errors import InputError
from ctpddr.options import Options, option


def _check_steps(name: str, value: Any) -> str | tuple[float, ...]:
    """Return the option `steps` as "auto", "certified" or a tuple of 1 to 3 positive floats."""
    if isinstance(value, str):
        return one_of(name, value, ("auto", "certified"))
    several = isinstance(value, Iterable) and getattr(value, "ndim", None) != 0
    steps = tuple(positive(name, step) for step in (value if several else [value]))
    if not 1 <= len(steps) <= 3:
        raise InputError(
            f"{name} has {len(steps)} values; give the primal step and up to two dual steps"
        )
    return steps


def step_list(word: str) -> str | tuple[float, ...]:
    """Parse the text of `--steps`: a word is returned as it is, and numbers as a tuple."""
    return word if word.isalpha() else tuple(map(float, word.split(",")))


@dataclass(frozen=True)
class SolverOptions(Options):
    """The method, its steps and when it stops. Pickled models hold this class under this name."""

    method: str | None = option(
        "pddr, pddr-mismatched, pddr-adapted, cp (Chambolle-Pock), cv (Condat-Vu), lv "
        "(Loris-Verhoeven) or fbp (default: pddr, or pddr-mismatched for an unmatched pair)",
        choices=METHODS,
        metavar="NAME",
    )
    tol: float = option(
        "stop at this estimated distance from the limit, relative to the image's norm",
        1e-3,
        check=partial(positive, or_zero=True, below=1),
    )
    max_iter: int | None = option(
        "the most iterations (default: 3000 for PDDR with automatic steps, and otherwise 20000)"
    )
    steps: Any = option(
        "auto, certified (the paper's theorem), TAU, TAU,SIGMA or TAU,SIGMA_DATA,SIGMA_TV",
        "auto",
        type=step_list,
        check=_check_steps,
    )
    theta: float | None = option(
        "the relaxation, between 0 and 2 (default: automatic, or 1 for given steps)",
        check=partial(positive, below=2),
    )
    subsets: int | None = option(
        "into how many subsets PDDR with automatic steps splits the views, to update the image "
        "after each; 1 uses all views at once (default: as many as are quickest)"
    )
    inner: str = option(
        f"PDDR's linear solver: {', '.join(INNER_SOLVERS)}",
        "gmres",
        choices=INNER_SOLVERS,
        metavar="NAME",
    )
    inner_tol: float | None = option(
        "the factor by which gmres and sgd reduce the residual, or the residual over the image's "
        "norm at which sgdas and random-descent stop (default: by solver)",
        check=partial(positive, below=1),
    )
    inner_max_iter: int | None = option(
        "the most inner steps in an iteration (default: 200, or 10000 for sgdas and random-descent)"
    )
    seed: int = option(
        "the random seed of the stochastic solvers, and of a phantom and its noise",
        0,
        check=partial(count, least=0),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steps == "certified" and not self.is_pddr:
            raise InputError(
                f"steps 'certified' follow a theorem on PDDR, which does not cover {self.method}; "
                "use automatic steps or a pddr method"
            )

    @property
    def is_pddr(self) -> bool:
        """Whether the method is one of the three forms of PDDR, as the default is."""
        return (self.method or "pddr").startswith("pddr")

    @property
    def takes_batches(self) -> bool:
        """Whether one run can solve several problems at once.

        The inner solvers for small systems cannot: they fill the batch with their own directions.
        """
        return not self.is_pddr or self.inner in ("gmres", "sgd")

    @property
    def allows_subsets(self) -> bool:
        """Whether stochastic PDDR may serve: no option is given that only PDDR on all rows has."""
        given = self.theta, self.inner_tol, self.inner_max_iter
        plain = self.is_pddr and self.method != "pddr-adapted" and self.steps == "auto"
        return (
            plain
            and self.inner in ("gmres", "sgd")
            and given == (None, None, None)
            and self.subsets != 1
        )

    def is_certified(self, matched: bool, mu_admissible: bool) -> bool:
        """Tell whether a theorem guarantees convergence with these options.

        Args:
            matched: Whether the run uses the exact adjoint.
            mu_admissible: Whether the moduli of adapted PDDR make up for the mismatch.
        """
        if matched:
            return self.is_pddr or (self.steps == "auto" and self.theta is None)
        return self.steps == "certified" or (self.method == "pddr-adapted" and mu_admissible)

    def quickest(self, method: str, tol: float) -> "SolverOptions":
        """Return default options with this `method` and `tol`, for an auxiliary solve.

        They keep this seed and these `subsets`, and also `max_iter` if these options are for
        PDDR with the same `tol`.
        """
        max_iter = self.max_iter if self.is_pddr and tol == self.tol else None
        return SolverOptions(
            method=method, tol=tol, max_iter=max_iter, subsets=self.subsets, seed=self.seed
        )
