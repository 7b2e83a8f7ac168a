"""What the latest moves of the inner solution v tell of the problem.

Where the data leaves much open, as with a limited angle or a truncated detector, v keeps drifting
along shapes that the projector hardly sees. The preconditioner takes them for stiff, and a residual
barely shows them. But the moves do, and their products with the operator are known already.
"""

import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, add_, dot, ratio, thinned
from ctpddr.solvers.system import SearchDirection, System

_KEPT = 3


class Trail(Batched):
    """Follows v and N v, where N is the first operator, which must map images to images.

    Attributes:
        curvature: <u, N u> / <u, u> for the latest move u.
        moves: The latest ones, newest first, once some problem has asked to recycle them.
        gains: For each, 1 / <u, M u>, or 0 for a problem that has not asked.
    """

    per_problem = ("start", "curvature", "gains")

    def __init__(self) -> None:
        self.start: list[Tensor] = []
        self.curvature: Tensor | None = None
        self.moves: list[SearchDirection] = []
        self.gains: list[Tensor] = []

    def begin_move(self, system: System) -> None:
        self.start = [thinned(each, system.v).clone() for each in (system.v, system.products[0])]

    def end_move(self, system: System, keep: bool) -> None:
        if not self.start:
            return
        now = (thinned(each, system.v) for each in (system.v, system.products[0]))
        move, normal = (
            torch.sub(new, old, out=old) for new, old in zip(now, self.start, strict=True)
        )
        self.curvature, self.start = ratio(dot(move, normal), dot(move, move)), []
        if keep and move.shape == system.v.shape:
            if len(self.moves) == _KEPT:  # The oldest fades into the next.
                oldest = self.moves.pop()
                self.moves[-1].add(0.5, oldest)
            self.moves.insert(0, SearchDirection(move, move, [normal]))

    def prepare(self, system: System, wanted: Tensor) -> None:
        """Make the moves conjugate for the system's present matrix."""
        self.gains = []
        for n, move in enumerate(self.moves):
            move = self.moves[n] = system.direction(move.change, move.products[0])
            whole = dot(move.change, move.matvec)
            for earlier, gain in zip(self.moves, self.gains, strict=False):
                move.add(-gain * dot(earlier.change, move.matvec), earlier)
            energy = dot(move.change, move.matvec)
            usable = wanted & (energy > 1e-3 * whole.abs() + torch.finfo(energy.dtype).tiny)
            self.gains.append(torch.where(usable, 1 / energy, 0))

    def recycle(self, system: System, residual: Tensor) -> None:
        """Move v to the least energy along the moves, and update the residual. It takes no pair."""
        for move, gain in zip(self.moves, self.gains, strict=True):
            length = gain * dot(move.change, residual)
            system.move(length, move)
            add_(residual, -length, move.matvec)
