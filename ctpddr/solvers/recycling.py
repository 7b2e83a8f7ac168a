"""Reuse the latest moves of PDDR's inner solution v as search directions for the next solves.

Where the data leaves much open, as with a limited angle or a truncated detector, v keeps drifting
along shapes that the projector hardly sees. The preconditioner overrates their curvature, and a
residual barely shows them. But the moves do, and their products with the operator are known
already. This is a simple form of subspace recycling for a sequence of linear systems (Parks, de
Sturler, Mackey, Johnson and Maiti, SIAM J. Sci. Comput. 28, 2006).
"""

import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, add_, broadcast_like, dot
from ctpddr.solvers.sampling import thinned
from ctpddr.solvers.system import SearchDirection, System

_MOVES_KEPT = 3
_LEAST_SLOW_SOLVES = 2  # So many inner solves of more than one step select a problem.
_LAST_SELECTION = 100  # After this iteration, slow solves are a sign of rounding.
_LAST_RECYCLING = 400
_MOST_GROWTH = 30.0  # The products may drift this many times as far as they did at least.


class RecycledSubspace(Batched):
    """The latest moves of v, each over several iterations, and their products with N.

    N is the system's first operator, which must map images to images.

    Attributes:
        start: v and N v at the start of the move that is under way.
        curvature: <u, N u> / <u, u> for the latest move u, or NaN if that is mere rounding.
        slow_solves: For each problem, how many inner solves needed more than one step.
        uncounted: What `record_solve` has kept since the last stopping test.
        selected: A mask of the problems for which recycling pays, or None if there is none.
        moves: The latest moves, newest first. They are zero for problems that are not selected.
        least_drift: The least that `check_drift` has been told.
        gains: For each move u, 1 / <u, M u>, or 0 where it brings nothing new.
    """

    per_problem = ("start", "curvature", "gains", "slow_solves", "selected", "least_drift")

    def __init__(self) -> None:
        self.start: list[Tensor] = []
        self.curvature: Tensor | None = None
        self.moves: list[SearchDirection] = []
        self.gains: list[Tensor] = []
        self.slow_solves: Tensor | None = None
        self.uncounted: list[tuple[Tensor, Tensor]] = []
        self.selected: Tensor | None = None
        self.least_drift: Tensor | None = None
        self.given_up = False

    def record_solve(self, after_first: Tensor | None, goal: Tensor) -> None:
        """Keep an inner solve's squared residual after its first step, if given, with its `goal`.

        They are compared at the next stopping test, which spares a device work in between.
        """
        if after_first is not None:
            self.uncounted.append((after_first, goal))

    def select_for_recycling(self, iteration: int) -> None:
        """Mark the problems whose inner solves keep needing several steps.

        It synchronises with the device. Late in a run, the selection stays as it is.
        """
        if self.uncounted:
            left, goals = (torch.stack(series) for series in zip(*self.uncounted, strict=True))
            earlier = 0 if self.slow_solves is None else self.slow_solves
            self.slow_solves = (left > goals).sum(0) + earlier
            self.uncounted = []
        if self.slow_solves is not None and iteration < _LAST_SELECTION and not self.given_up:
            selected = self.slow_solves >= _LEAST_SLOW_SOLVES
            self.selected = selected if selected.any() else None

    def check_drift(self, iteration: int, drift: Tensor) -> None:
        """Stop recycling for good if the products drift ever more, or late in the run.

        `drift`, (B,), is how far the updated N v had come from the exact one.
        """
        least = drift if self.least_drift is None else torch.minimum(self.least_drift, drift)
        self.least_drift = least
        if iteration >= _LAST_RECYCLING or not (drift <= _MOST_GROWTH * least).all():
            self.selected, self.moves, self.gains, self.given_up = None, [], [], True

    def begin_move(self, system: System) -> None:
        """Copy the system's v and N v, so that `end_move` can tell how they have changed."""
        self.start = [thinned(each, system.v).clone() for each in (system.v, system.products[0])]

    def end_move(self, system: System) -> None:
        """Set `curvature` from v's move since `begin_move`, and keep the move for recycling."""
        if not self.start:
            return
        now = [thinned(each, system.v) for each in (system.v, system.products[0])]
        move, normal = (old.sub_(new) for new, old in zip(now, self.start, strict=True))
        self.start = []
        square = dot(move, move)
        significant = square > (100 * torch.finfo(move.dtype).eps) ** 2 * dot(now[0], now[0])
        self.curvature = torch.where(significant, dot(move, normal) / square, torch.nan)
        if self.selected is None or move.ndim > 3:  # Of a volume's move there is only a sample.
            self.moves, self.gains = [], []
            return
        if len(self.moves) == _MOVES_KEPT:  # The oldest fades into the next.
            oldest = self.moves.pop()
            self.moves[-1].add(0.5, oldest)
        kept = broadcast_like(self.selected & significant, move)
        # M u is not known until the steps have changed, and `prepare` puts it in.
        self.moves.insert(0, SearchDirection(move.mul_(kept), move, [normal.mul_(kept)]))

    def prepare(self, system: System) -> None:
        """Make the kept moves conjugate for the system's present matrix M, and set `gains`."""
        self.gains = []
        for n, move in enumerate(self.moves):
            move = self.moves[n] = system.direction(move.change, move.products[0])
            whole = dot(move.change, move.matvec)
            for earlier, gain in zip(self.moves, self.gains, strict=False):
                move.add(-gain * dot(earlier.change, move.matvec), earlier)
            energy = dot(move.change, move.matvec)
            usable = energy > 1e-3 * whole.abs() + torch.finfo(energy.dtype).tiny
            self.gains.append(torch.where(usable, 1 / energy, 0))

    def recycle(self, system: System, residual: Tensor) -> Tensor | None:
        """Move v to the least energy along the kept moves, and update `residual` in place.

        That takes no product with the costly operator. Returns the residual's squared norm from
        before, or None if there are no moves.
        """
        before = dot(residual, residual) if self.moves else None
        for move, gain in zip(self.moves, self.gains, strict=True):
            length = gain * dot(move.change, residual)
            system.move(length, move)
            add_(residual, -length, move.matvec)
        return before
