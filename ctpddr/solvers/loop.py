"""The loop that all methods share: history, callbacks, stopping, and the verdict on each problem."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctpddr.errors import ConvergenceWarning, DivergenceError
from ctpddr.solvers.batching import Batched, select
from ctpddr.solvers.monitor import Monitor, next_check
from ctpddr.solvers.problem import Problem
from ctpddr.solvers.reports import History, Progress


class Method(Batched):
    """An iteration. It keeps its state, and the loop does all else."""

    problem: Problem
    x: Tensor
    gap: Tensor
    """The size of the fixed-point residual at the last check, in the unit of x."""

    def step(self, iteration: int, check: bool) -> None:
        """Advance once. Only a step before a `check` sets `gap`, or waits for the device."""
        raise NotImplementedError

    def dual(self, block: int) -> Tensor:
        """The dual variable of a block."""
        raise NotImplementedError

    def inner_status(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Where the last inner solve missed its tolerance, and where it made no headway at all."""
        return None


class Run:
    """Drives a method on a batch. A problem that has converged leaves the batch."""

    def __init__(self, method: Method, tol: float, max_iter: int, keep_dual: int | None) -> None:
        self.method: Method | None = method
        self.tol, self.max_iter, self.keep_dual = tol, max_iter, keep_dual
        self.monitor: Monitor | None = Monitor(method.problem.start)
        batch = len(method.x)
        self.active = np.arange(batch)
        self.x = torch.empty_like(method.x)
        self.dual: Tensor | None = None
        self.converged = np.zeros(batch, bool)
        self.inner_missed = np.zeros(batch, bool)
        self.distance = np.full(batch, np.inf)
        self.iterations = np.zeros(batch, int)
        self.iteration, self.pairs, self.seconds, self._check_at = 0, 0.0, 0.0, next_check(0)
        self.checks: list[tuple[int, int, float, np.ndarray]] = []

    @property
    def finished(self) -> bool:
        return self.method is None

    @property
    def projections(self) -> int:
        return math.ceil(self.pairs - 1e-6)

    def step(self) -> None:
        """Do one iteration and, now and then, a stopping test."""
        assert self.method is not None
        started = time.perf_counter()
        check = self.iteration + 1 in (self._check_at, self.max_iter)
        self.method.step(self.iteration, check)
        self.iteration += 1
        meter = self.method.problem.meter
        self.pairs, meter.pairs = self.pairs + meter.pairs / len(self.active), 0.0
        if check:
            self._check_at = next_check(self.iteration)
            self._test(self.method)
        self.seconds += time.perf_counter() - started
        if check:
            self.checks.append(
                (self.iteration, self.projections, self.seconds, self.distance.copy())
            )

    def current(self) -> Tensor:
        """The iterates of all problems, finished or not."""
        if self.method is not None:
            self.x[self._on_device(self.active)] = self.method.x
        return self.x

    def stop(self) -> None:
        """End the run where it stands."""
        if self.method is not None:
            if not self.method.x.isfinite().all():
                raise DivergenceError(f"the iterates overflowed: {self.method.problem.doubt}")
            self._retire(self.method, np.ones(len(self.active), bool))

    def _test(self, method: Method) -> None:
        assert self.monitor is not None
        distance = self.monitor.observe(self.iteration, method.x, method.gap)
        last = self.iteration == self.max_iter
        done = distance <= self.tol
        suspect = last and not done.all() and not method.problem.matched
        if self.monitor.exploded() or (suspect and self.monitor.drifting()):
            raise DivergenceError(
                f"the iteration diverges (it grew {self.monitor.growth():.3g}-fold in the second "
                f"half of {self.iteration} iterations): {method.problem.doubt}"
            )
        if (status := method.inner_status()) is not None:
            self.inner_missed[self.active], stalled = status
            distance = np.where(stalled, np.inf, distance)
            done &= ~stalled
        self.distance[self.active], self.converged[self.active] = distance, done
        if done.any() or last:
            self._retire(method, done | last)

    def _retire(self, method: Method, leaving: np.ndarray) -> None:
        self.current()
        self.iterations[self.active] = self.iteration
        if self.keep_dual is not None:
            dual = method.dual(self.keep_dual)
            if self.dual is None:
                self.dual = dual.new_empty(len(self.x), *dual.shape[1:])
            self.dual[self._on_device(self.active)] = dual
        if leaving.all():
            self.method = self.monitor = None
            return
        keep = torch.from_numpy(np.flatnonzero(~leaving))
        select([method, self.monitor], keep, len(self.active))
        self.active = self.active[~leaving]

    def _on_device(self, indices: np.ndarray) -> Tensor:
        return torch.from_numpy(indices).to(self.x.device)


def drive(
    waiting: Iterable[Run],
    callback: Callable[[Progress], object] | None,
    present: Callable[[Tensor], Any],
) -> list[Run]:
    """Finish the runs, which are parts of one batch. `present` shows the iterates to a callback.

    They go one after another, so that only one holds memory, unless a callback must see them all.
    """
    runs = []
    for run in waiting:
        runs.append(run)
        while callback is None and not run.finished:
            run.step()
    while callback is not None and (unfinished := [run for run in runs if not run.finished]):
        for run in unfinished:
            run.step()
        answer = callback(
            Progress(
                iteration=unfinished[0].iteration,
                projections=max(run.projections for run in runs),
                seconds=sum(run.seconds for run in runs),
                distance=float(max(run.distance.max() for run in runs)),
                _image=lambda: present(torch.cat([run.current() for run in runs])),
            )
        )
        if isinstance(answer, bool | np.bool_ | Tensor) and answer:
            for run in unfinished:
                run.stop()
    return runs


def history_of(runs: list[Run], batch_shape: tuple[int, ...]) -> History:
    """Merge the tests of the runs. One that ended early keeps its last values."""
    tests = max((len(run.checks) for run in runs), default=0)
    rows = [[run.checks[min(n, len(run.checks) - 1)] for run in runs] for n in range(tests)]
    distance = np.array([np.concatenate([check[3] for check in row]) for row in rows])
    return History(
        iteration=np.array([max(check[0] for check in row) for row in rows], int),
        projections=np.array([max(check[1] for check in row) for row in rows], int),
        seconds=np.array([sum(check[2] for check in row) for row in rows], float),
        distance=distance.reshape(tests, *batch_shape),
    )


def warn_if_short(runs: list[Run], what: str) -> None:
    """Warn of problems that ran out of iterations, and of an inner solver that fell short."""
    short = np.concatenate([~run.converged & (run.iterations == run.max_iter) for run in runs])
    messages = []
    if short.any():
        worst = np.concatenate([run.distance for run in runs])[short].max()
        where = f" on {short.sum()} of {len(short)} slices" if len(short) > 1 else ""
        left = f"about {worst:.1e}" if np.isfinite(worst) else "an unknown distance"
        messages.append(
            f"{what} reached max_iter={runs[0].max_iter}{where}, {left} from its limit "
            f"(tol={runs[0].tol:g}); raise max_iter or tol"
        )
    if any(run.inner_missed.any() for run in runs):
        messages.append(
            f"the inner solver of {what} missed its tolerance in the last iteration; "
            "raise inner_max_iter, or use inner='gmres' with steps='auto'"
        )
    for message in messages:
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
