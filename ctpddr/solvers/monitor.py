"""Judge a run from its iterates: how far it is from its limit, and whether it has one."""

import numpy as np
import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, norm

CHECK_EVERY = 5
_LAG = 2  # A window spans this many checks.


def next_check(iteration: int) -> int:
    """Checks thin out as a run goes on, so that a window is always about a fifth of the run."""
    return iteration + CHECK_EVERY * max(1, round(iteration / (10 * CHECK_EVERY)))


class Monitor(Batched):
    """Estimates |x - limit| / |x| for each problem, and needs no knowledge of the method.

    The iterate moves by some distance in the latest window, and moved by another in the one
    before. If such moves go on shrinking by the same factor, their sum is what remains. As the
    windows grow with the run, that is right for a power law and cautious for a linear rate.
    """

    per_problem = ("snapshots", "sizes", "residuals", "moves")

    def __init__(self, start: Tensor) -> None:
        self.snapshots = [start.clone()]
        self.iterations = [0]
        # One entry for each check. They are on the host, and lead with the batch like all tensors.
        self.sizes: list[Tensor] = []
        self.residuals: list[Tensor] = []
        self.moves: list[Tensor] = []
        self.rounding = torch.finfo(start.dtype).eps

    def observe(self, iteration: int, x: Tensor, fixed_point_residual: Tensor) -> np.ndarray:
        """Take in the iterate and the size of its fixed-point residual; return the distances."""
        norms = [norm(x), fixed_point_residual, norm(x - self.snapshots[0])]
        found = torch.stack(norms).cpu().double()
        for series, values in zip((self.sizes, self.residuals, self.moves), found, strict=True):
            series.append(values)
        self.snapshots = [*self.snapshots, x.clone()][-_LAG:]
        self.iterations.append(iteration)
        if len(self.moves) < 2 * _LAG:
            return np.full(len(x), np.inf)

        size, residual, move = found.numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            # Scale the earlier move to a window as long, relative to the run, as the latest.
            first, middle, last = (self.iterations[-1 - n * _LAG] + 1 for n in (2, 1, 0))
            stretch = np.log(last / middle) / np.log(middle / first)
            decay = move / (self.moves[-1 - _LAG].numpy() * stretch)
            remaining = np.where(decay < 1, move * np.maximum(decay / (1 - decay), 0.5), np.inf)
            # A run's last check may come early, and see only a part of the usual window.
            remaining *= (next_check(self.iterations[-2]) + 1 - middle) / (last - middle)
            remaining = np.where(move <= 30 * self.rounding * size, move, remaining)
            distance = np.maximum(remaining, residual) / size
            # A limit of zero has no relative distance; the run's own scale stands in.
            peak = torch.stack(self.sizes + self.residuals).amax(0).numpy()
            vanished = np.nan_to_num((move + residual) / peak)
        return np.where(size <= self.rounding * peak, vanished, distance)

    def exploded(self) -> bool:
        """Whether some iterate overflowed, or grew faster than any power of the iteration."""
        now = self.sizes[-1] + self.residuals[-1]
        if not now.isfinite().all():
            return True
        if len(self.sizes) < 2 * _LAG:
            return False
        earlier = slice(self._halfway() + 1)
        before = torch.stack(self.sizes[earlier] + self.residuals[earlier]).amax(0)
        return bool(((now > 1e3 * before) & (before > 0)).any())

    def drifting(self) -> bool:
        """Whether some iterate grew through the second half of a long run without slowing down."""
        half = self._halfway()
        if self.iterations[-1] < 100:
            return False
        growing = (torch.stack(self.sizes[half:]).diff(dim=0) > 0).all(0)
        grown = self.sizes[-1] > 1.25 * self.sizes[half]  # Less may be a slow start.
        return bool(
            (growing & grown & (self._speed(len(self.moves) - 1) > 0.995 * self._speed(half))).any()
        )

    def symptom(self) -> str:
        """How the worst iterate has grown."""
        growth = float((self.sizes[-1] / self.sizes[self._halfway()]).max())
        if not np.isfinite(growth):
            return f"it overflowed within {self.iterations[-1]} iterations"
        return f"it grew {growth:.3g}-fold in the last half of {self.iterations[-1]} iterations"

    def _halfway(self) -> int:
        return max(0, int(np.searchsorted(self.iterations, self.iterations[-1] / 2, "right")) - 2)

    def _speed(self, check: int) -> Tensor:
        span = self.iterations[check + 1] - self.iterations[max(0, check + 1 - _LAG)]
        return self.moves[check] / span
