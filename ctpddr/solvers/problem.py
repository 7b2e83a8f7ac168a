"""The saddle-point problem that every solver takes, and the steps that it takes on it.

    0 in dG(x) + sum_i V_i* y_i,     0 in dF_i*(y_i) - A_i x

With V_i = A_i these are the optimality conditions of  min_x G(x) + sum_i F_i(A_i x).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ctpddr.solvers.batching import Batched, Scalar, broadcast_like
from ctpddr.solvers.proximal import Proximal, Quadratic
from ctpddr.solvers.variable import Variable

State = dict[str, Tensor]
"""What a later run needs, beside x, to go on where one ended. Entries lead with the batch. Those
with one number for each problem have no unit, and the others grow in proportion to the data."""


class LinearMap(Batched):
    """An operator A, and the V* that stands in for its adjoint, on batches."""

    def forward(self, x: Tensor) -> Tensor:
        """Return A x as a new tensor."""
        raise NotImplementedError

    def backward(self, y: Tensor) -> Tensor:
        """Return V* y, where V* is the adjoint of A or what stands in for it."""
        raise NotImplementedError

    def affine(self, x: Tensor) -> Tensor:
        """Return A x as a new tensor, less any constant that the map carries for its term."""
        return self.forward(x)

    def normal(self, x: Tensor, data: Tensor | None = None) -> Tensor:
        """Return V* (A x - data), or V* A x without `data`."""
        return self.backward(self.forward(x) if data is None else self.forward(x) - data)

    def sample_normal(self, x: Tensor, subset: int, subsets: int) -> Tensor:
        """Estimate V* A x from one of `subsets` interleaved subsets of the rows of A.

        The subset starts at row `subset`. Its part is scaled so that the mean over all is V* A x.
        """
        rows = self.forward(x)
        kept = rows.new_zeros(rows.shape)
        kept[:, subset::subsets] = rows[:, subset::subsets] * subsets
        return self.backward(kept)


@dataclass
class DualTerm(Batched):
    """One term F(A x): the operator, and the convex conjugate F*."""

    operator: LinearMap
    conjugate: Proximal

    @property
    def least_squares(self) -> bool:
        """Whether F(u) = |u - linear|^2 / (2 gamma), so that y = (A x - linear) / gamma."""
        if not isinstance(self.conjugate, Quadratic):
            return False
        gamma = self.conjugate.strong_convexity
        return isinstance(gamma, Tensor) or gamma > 0

    def dual_at(self, x: Tensor) -> Tensor:
        """Return the dual variable y = (A x - linear) / gamma of a least-squares term at x."""
        assert isinstance(self.conjugate, Quadratic)
        residual = self.operator.forward(x)
        if self.conjugate.linear is not None:
            residual -= self.conjugate.linear
        return residual.div_(broadcast_like(self.conjugate.strong_convexity, residual))


class Preconditioner(Batched):
    """An approximate inverse of  shift I + tau sum_i V_i* factors[i] A_i;  here the identity."""

    def prepare(self, shift: Scalar, tau: Scalar, factors: Sequence[Scalar], subsets: int) -> None:
        """Set up for the matrix with this `shift`, this `tau` and these `factors`.

        With `subsets` above 1, the matrix that it inverts must also be at least as large as the
        estimates that `LinearMap.sample_normal` gives, so that stochastic steps are stable.
        """

    def __call__(self, residual: Tensor) -> Tensor:
        """Apply the approximate inverse to `residual`, and return a new tensor."""
        return residual.clone()


@dataclass
class PairCounter:
    """Counts the costly operator's work in pairs of one A and one V*, summed over a batch."""

    pairs: float = 0.0


@dataclass
class Problem(Batched):
    """A batch of saddle-point problems, with the point to start from.

    Attributes:
        primal: G.
        terms: Each F_i*, with its operator. The first operator is the costly one.
        start: The first x.
        matched: Whether each V_i* is the exact adjoint.
        divergence_hint: Why the iteration may diverge, and what would help, for the error message.
        counter: The work of the costly operator.
        preconditioner: For PDDR's linear system.
        dual_start: The first y_i of each term; by default zero.
        resumed: The state that belongs to `start`, from a run of the same method.
        from_zero: Whether `start` is zero, which spares a product.
        judged: Picks and weights the entries of x that the stopping test looks at.
    """

    per_problem = ("start", "dual_start")
    primal: Proximal
    terms: list[DualTerm]
    start: Tensor
    matched: bool
    divergence_hint: str
    counter: PairCounter = field(default_factory=PairCounter)
    preconditioner: Preconditioner = field(default_factory=Preconditioner)
    dual_start: list[Tensor] | None = None
    resumed: State | None = None
    from_zero: bool = False
    judged: Callable[[Tensor], Tensor] = lambda x: x


@dataclass
class Steps(Batched):
    """The primal step, a dual step for each term, and the relaxation."""

    per_problem = ("tau", "sigma")
    tau: Scalar
    sigma: tuple[Scalar, ...]
    theta: float


class StepRule(Batched):
    """The steps for each iteration. This rule keeps them constant."""

    follows_moves = False
    """Whether it changes them before each stopping test, from the curvature along recent moves."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps

    def advance(
        self, iteration: int, primal: Variable, duals: list[Variable], curvature: Tensor | None
    ) -> bool:
        """Set `steps` for an iteration, and tell whether tau or any sigma changed.

        Args:
            iteration: Its number, counted from 0.
            primal: PDDR's primal variable.
            duals: PDDR's dual variables.
            curvature: <u, V* A u> / <u, u> along each problem's latest move u, if it is known.
        """
        return False

    def state(self) -> State:
        """Return what a rule that changes its steps needs in order to resume."""
        return {}

    def rewind(self, pace: Tensor) -> None:
        """Set the schedule back by `pace`: a resumed run's speed, over the earlier run's last."""
