"""Judge a run from its iterates: how far it is from its limit, and whether it has one.

A residual alone says little of the distance when convergence is slow. So the distance is
extrapolated from how quickly the moves of the iterate shrink, which means the same for any method.
"""

import numpy as np
import torch
from torch import Tensor

from ctpddr.solvers.batching import Batched, norm
from ctpddr.solvers.problem import State
from ctpddr.solvers.sampling import sketch

CHECK_EVERY = 5
_LAG = 2  # A window spans this many checks.
_JITTER = 1.5  # A run's speed varies by this factor from check to check.


def next_check(iteration: int, every: int = CHECK_EVERY) -> int:
    """Return the iteration of the stopping test that follows the one at `iteration`.

    At first tests are `every` so many iterations apart. They thin out as a run goes on, so that a
    window of two is always about a fifth of the run.
    """
    return iteration + every * max(1, round(iteration / (10 * every)))


class Monitor(Batched):
    """Estimates |x - limit| / |x| for each problem, and needs no knowledge of the method.

    The iterate moves by some distance in the latest window, and moved by another in the one
    before. If such moves go on shrinking by the same factor, their sum is what remains. As the
    windows grow with the run, that is right for a power law and cautious for a linear rate.

    That takes four checks. A resumed run knows sooner: while it moves no faster than the earlier
    run did at its end, it is no farther away, and any more speed adds to that distance.

    Attributes:
        pace: The speed of a resumed run, over that of the earlier one at its end.
        offset: The iterations that a fresh run would have taken to come to its start.
        earlier: The distance, relative speed and iterations at the end of the run that is resumed.
        snapshots: A `sketch` of the iterates at each of the latest checks.
        sizes: |x| at each check.
        residuals: The norm of the fixed-point residual at each check.
        moves: How far x moved in the window that ends at each check.
    """

    per_problem = ("snapshots", "sizes", "residuals", "moves", "earlier", "pace", "offset")

    def __init__(
        self,
        start: Tensor,
        resumed: State | None = None,
        every: int = CHECK_EVERY,
        caution: float = 1.0,
    ) -> None:
        """Watch a run from `start`, whose first tests are `every` so many iterations apart.

        Extrapolated distances are multiplied by `caution`.
        """
        self.every, self.caution = every, caution
        names = () if resumed is None else ("distance", "speed", "elapsed")
        self.earlier = [(resumed or {})[name].cpu().double() for name in names]
        self.pace: Tensor | None = None
        self.offset = torch.zeros(len(start), dtype=torch.float64, device="cpu")
        self.snapshots = [sketch(start)]
        self.iterations = [0]
        # One entry for each check. They are on the host, and lead with the batch like all tensors.
        self.sizes: list[Tensor] = []
        self.residuals: list[Tensor] = []
        self.moves: list[Tensor] = []
        self.rounding = torch.finfo(start.dtype).eps

    def observe(
        self, iteration: int, x: Tensor, fixed_point_residual: Tensor, whole: Tensor | None = None
    ) -> np.ndarray:
        """Record a stopping test, and return each problem's estimated |x - limit| / |x|.

        `fixed_point_residual` holds one norm for each problem. An unknown distance is infinite. If
        x is a part of the iterate `whole` and holds mere air, the whole gives the scale instead.
        """
        now, size = sketch(x), norm(x)
        if whole is not None and whole is not x:
            size = torch.maximum(size, norm(whole) * (x.numel() / whole.numel()) ** 0.5 / 2)
        norms = [size, fixed_point_residual, norm(now - self.snapshots[0])]
        found = torch.stack(norms).cpu().double()
        for series, values in zip((self.sizes, self.residuals, self.moves), found, strict=True):
            series.append(values)
        self.snapshots = [*self.snapshots, now][-_LAG:]
        self.iterations.append(iteration)
        if self.earlier:
            return self._resumed_distance(*found.numpy())
        return self._extrapolated_distance(*found.numpy())

    def state(self, distance: np.ndarray) -> State:
        """Return the `distance`, relative speed and age, for the monitor of a resumed run."""
        found = torch.from_numpy(distance)
        if len(self.moves) >= 2 * _LAG:
            speed = self._relative_speed().clamp(min=self.rounding)
        elif self.earlier and self.pace is not None:
            speed = self.earlier[1] * self.pace.div(_JITTER).clamp(min=1)
        else:
            speed = torch.full_like(found, torch.inf)
        return {"distance": found, "speed": speed, "elapsed": self.offset + self.iterations[-1]}

    def _resumed_distance(self, *norms: np.ndarray) -> np.ndarray:
        """Estimate a resumed run's relative distances from the earlier run's distance and speed.

        `norms` are the arguments of `_extrapolated_distance`. It also sets `pace` and `offset`.
        """
        before, speed, elapsed = self.earlier
        self.pace = self._relative_speed() / speed
        if len(self.moves) == 1:
            self.offset = elapsed * self.pace.clamp(min=1).rsqrt().nan_to_num(0.0)
        # A run that has come to rest shows nothing of how slowly it would follow a change.
        reach = torch.maximum(before, speed * elapsed / 5)
        excess = reach * (self.pace - _JITTER).clamp(min=0)
        found = self._extrapolated_distance(*norms)
        residual = (self.residuals[-1] / self.sizes[-1]).nan_to_num(0.0).numpy()
        if len(self.moves) < 2 * _LAG:
            by_pace = np.maximum((before + excess).numpy(), residual / _JITTER)
        else:  # A quick transient can hide a slow tail from the extrapolation.
            by_pace = np.maximum((before * self.pace / _JITTER).numpy(), found)
        return np.where(np.isfinite(by_pace) & (self.iterations[-1] >= self.every), by_pace, found)

    def _relative_speed(self) -> Tensor:
        """Return each problem's move per iteration in the latest window, relative to |x|."""
        return (self._speed(len(self.moves) - 1) / self.sizes[-1]).nan_to_num(0.0)

    def _extrapolated_distance(
        self, size: np.ndarray, residual: np.ndarray, move: np.ndarray
    ) -> np.ndarray:
        """Estimate |x - limit| / |x| for each problem, by summing the moves as a geometric series.

        The estimate is infinite before the fourth check, and where the moves do not shrink.

        Args:
            size: |x|.
            residual: The norm of the fixed-point residual, which the distance is never taken below.
            move: How far x moved in the latest window.
        """
        if len(self.moves) < 2 * _LAG:
            return np.full(len(size), np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            # Scale the earlier move to a window as long, relative to the run, as the latest.
            first, middle, last = (self.iterations[-1 - n * _LAG] + 1 for n in (2, 1, 0))
            offset = self.offset.numpy()
            stretch = np.log((offset + last) / (offset + middle))
            stretch /= np.log((offset + middle) / (offset + first))
            decay = move / (self.moves[-1 - _LAG].numpy() * stretch)
            remaining = np.where(decay < 1, move * np.maximum(decay / (1 - decay), 0.5), np.inf)
            remaining *= self.caution
            # A run's last check may come early, and see only a part of the usual window.
            remaining *= (next_check(self.iterations[-2], self.every) + 1 - middle) / (
                last - middle
            )
            remaining = np.where(move <= 30 * self.rounding * size, move, remaining)
            distance = np.maximum(remaining, residual) / size
            # A limit of zero has no relative distance; the run's own scale stands in.
            peak = torch.stack(self.sizes + self.residuals).amax(0).numpy()
            vanished = np.nan_to_num((move + residual) / peak)
        return np.where(size <= self.rounding * peak, vanished, distance)

    def exploded(self) -> bool:
        """Tell whether some iterate overflowed, or grew 1000-fold in the second half of the run."""
        now = self.sizes[-1] + self.residuals[-1]
        if not now.isfinite().all():
            return True
        if len(self.sizes) < 2 * _LAG:
            return False
        earlier = slice(self._halfway_check() + 1)
        before = torch.stack(self.sizes[earlier] + self.residuals[earlier]).amax(0)
        return bool(((now > 1e3 * before) & (before > 0)).any())

    def drifting(self) -> bool:
        """Tell whether some iterate grew through the second half of a long run without slowing."""
        half = self._halfway_check()
        if self.iterations[-1] < 100:
            return False
        growing = (torch.stack(self.sizes[half:]).diff(dim=0) > 0).all(0)
        grown = self.sizes[-1] > 1.25 * self.sizes[half]  # Less may be a slow start.
        return bool(
            (growing & grown & (self._speed(len(self.moves) - 1) > 0.995 * self._speed(half))).any()
        )

    def describe_growth(self) -> str:
        """Say in words how much the worst iterate has grown, for the message on divergence."""
        growth = float((self.sizes[-1] / self.sizes[self._halfway_check()]).max())
        if not np.isfinite(growth):
            return f"it overflowed within {self.iterations[-1]} iterations"
        return f"it grew {growth:.3g}-fold in the last half of {self.iterations[-1]} iterations"

    def _halfway_check(self) -> int:
        """Return the index of the last check in the first half of the run so far."""
        return max(0, int(np.searchsorted(self.iterations, self.iterations[-1] / 2, "right")) - 2)

    def _speed(self, check: int) -> Tensor:
        """Return each problem's move per iteration, in the window that ends at check `check`."""
        span = self.iterations[check + 1] - self.iterations[max(0, check + 1 - _LAG)]
        return self.moves[check] / span
