"""The loop that all methods share: the stopping tests, and the verdict on each problem.

A `Method` only knows how to take a step. A `Run` asks its `Monitor` now and then how far each
problem is from its limit, stores those that have converged, and drops them from the batch.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctpddr.errors import DivergenceError
from ctpddr.kernels.runtime.jit import clock
from ctpddr.solvers.batching import Batched, select
from ctpddr.solvers.monitor import CHECK_EVERY, Monitor, next_check
from ctpddr.solvers.problem import Problem, State


class Method(Batched):
    """An iterative method on a batch. It keeps its iterates, and a `Run` decides when to stop."""

    per_problem: ClassVar[tuple[str, ...]] = ("x", "fixed_point_residual")
    problem: Problem
    x: Tensor
    fixed_point_residual: Tensor
    """The size of the fixed-point residual at the last check, in the unit of x."""
    check_every = CHECK_EVERY
    """The iterations between its first stopping tests."""
    caution = 1.0
    """By how much its distance from the limit tends to exceed what its moves let one expect."""

    def step(self, iteration: int, check: bool) -> None:
        """Do the iteration with this number, counted from 0.

        If a stopping `check` follows, also set `fixed_point_residual`. Only then may it synchronise
        with the device.
        """
        raise NotImplementedError

    def dual(self, term: int) -> Tensor:
        """Return the present dual variable y of the term with this index."""
        raise NotImplementedError

    def state(self) -> State:
        """Return what a later run needs as `Problem.resumed` to go on from here."""
        return {}

    def successor(self) -> "Method | None":
        """Return the method that takes over after this stopping test, or None to go on."""
        return None

    def finish(self) -> None:
        """Free the memory that only further steps would need."""

    def rewind(self, pace: Tensor) -> None:
        """Pass on to the step rule the speed of a resumed run, over the earlier run's last."""

    def inner_status(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Mask the problems whose last inner solve missed its goal, and those where it stalled.

        Returns None for a method that has no inner solver.
        """
        return None


class Check(NamedTuple):
    """The totals of a run at one stopping test, and each problem's distance from its limit."""

    iteration: int
    projections: int
    seconds: float
    distance: np.ndarray


class Run:
    """Drives a method on a batch. A problem that has converged leaves the batch.

    Args:
        method: The method, set up at its starting point.
        tol: The estimated distance from the limit, relative to |x|, at which a problem is done.
        max_iter: The most iterations.
        keep_dual: The index of the term whose dual variable to keep in `dual`, if any.

    Attributes:
        active: The indices of the problems that are still iterated.
        x: The result for each problem, once the run has finished.
        converged: Whether each problem reached `tol`.
        inner_missed: Whether each problem's last inner solve missed its tolerance.
        distance: Each problem's last estimated distance from its limit, relative to |x|.
        iterations: The iterations that each problem took.
        checks: The record of each stopping test.
        state: What a later run needs to resume. It is filled only if `keep_state` is set.
    """

    keep_state = False

    def __init__(self, method: Method, tol: float, max_iter: int, keep_dual: int | None) -> None:
        self.tol, self.max_iter, self.keep_dual = tol, max_iter, keep_dual
        self.iteration = 0
        self._take_up(method, method.problem.resumed)
        self.state: State = {}
        batch = len(method.x)
        self.active = np.arange(batch)
        self.x = method.x.new_empty(batch, 0)  # `current` makes room when it is needed.
        self.dual: Tensor | None = None
        self.converged = np.zeros(batch, bool)
        self.inner_missed = np.zeros(batch, bool)
        self.distance = np.full(batch, np.inf)
        self.iterations = np.zeros(batch, int)
        self.pairs = self.seconds = 0.0
        self.checks: list[Check] = []

    def _take_up(self, method: Method, resumed: State | None) -> None:
        """Go on with `method` and a new monitor, which knows of any run that is `resumed`."""
        problem = method.problem
        self.method: Method | None = method
        self.monitor: Monitor | None = Monitor(
            problem.judged(problem.start), resumed, method.check_every, method.caution
        )
        problem.resumed = None
        problem.start = problem.start.new_zeros(()).expand_as(problem.start)  # Frees its memory.
        self._origin = self.iteration  # The method and the monitor count from here.
        self._check_at = self.iteration + method.check_every

    @property
    def finished(self) -> bool:
        """Whether every problem has converged or been stopped."""
        return self.method is None

    @property
    def projections(self) -> int:
        """The pairs of one A and one V* spent so far on one problem, rounded up."""
        return math.ceil(self.pairs - 1e-6)

    def step(self, share: float) -> None:
        """Do one iteration, and a stopping test if one is due.

        `share` is the fraction of the threads that this run has, and so of the time charged to it.
        """
        assert self.method is not None
        started = clock()
        check = self.iteration + 1 in (self._check_at, self.max_iter)
        self.method.step(self.iteration - self._origin, check)
        self.iteration += 1
        counter = self.method.problem.counter
        self.pairs += counter.pairs / len(self.active)
        counter.pairs = 0.0
        if check:
            own = self.iteration - self._origin
            self._check_at = self._origin + next_check(own, self.method.check_every)
            if self.iteration < self.max_iter and (successor := self.method.successor()):
                self._take_up(successor, None)
            else:
                self._test_convergence(self.method)
        self.seconds += (clock() - started) * share
        if check:
            self.checks.append(
                Check(self.iteration, self.projections, self.seconds, self.distance.copy())
            )

    def current(self) -> Tensor:
        """Return the latest iterates of all problems, finished or not, in the run's own buffer."""
        if self.method is not None:
            if not self.x.numel():
                self.x = torch.empty_like(self.method.x)
            self.x[self._on_device(self.active)] = self.method.x
        return self.x

    def stop(self) -> None:
        """End the run where it stands, or raise a `DivergenceError` if its iterates overflowed."""
        if self.method is not None:
            if not self.method.x.isfinite().all():
                raise DivergenceError(
                    f"the iterates overflowed: {self.method.problem.divergence_hint}"
                )
            self._retire(self.method, np.ones(len(self.active), bool))

    def _test_convergence(self, method: Method) -> None:
        """Update each problem's distance, and retire those that converged or reached `max_iter`.

        Raises:
            DivergenceError: If an iterate explodes, or a mismatched one still drifts at `max_iter`.
        """
        assert self.monitor is not None
        judged, residual = method.problem.judged(method.x), method.fixed_point_residual
        distance = self.monitor.observe(self.iteration - self._origin, judged, residual, method.x)
        if self.monitor.pace is not None and not self.checks:
            method.rewind(self.monitor.pace.to(method.x))
        last = self.iteration == self.max_iter
        done = distance <= self.tol
        suspect = last and not done.all() and not method.problem.matched
        if self.monitor.exploded() or (suspect and self.monitor.drifting()):
            symptom = self.monitor.describe_growth()
            raise DivergenceError(
                f"the iteration diverges ({symptom}): {method.problem.divergence_hint}"
            )
        if (status := method.inner_status()) is not None:
            self.inner_missed[self.active], stalled = status
            distance = np.where(stalled, np.inf, distance)
            done &= ~stalled
        self.distance[self.active], self.converged[self.active] = distance, done
        if done.any() or last:
            self._retire(method, done | last)

    def _retire(self, method: Method, leaving: np.ndarray) -> None:
        """Store the results of the active problems in the mask `leaving`, and drop them.

        If all leave, the run is finished.
        """
        if leaving.all():
            method.finish()
        self.current()
        self.iterations[self.active] = self.iteration
        if self.keep_dual is not None:
            dual = method.dual(self.keep_dual)
            if self.dual is None:
                self.dual = dual.new_empty(len(self.x), *dual.shape[1:])
            self.dual[self._on_device(self.active)] = dual
        if self.keep_state:
            self._save_state(method)
        if leaving.all():
            self.method = self.monitor = None
            return
        keep = torch.from_numpy(np.flatnonzero(~leaving))
        select([method, self.monitor], keep, len(self.active))
        self.active = self.active[~leaving]

    def _save_state(self, method: Method) -> None:
        """Write what the active problems need for a warm start into their rows of `state`."""
        assert self.monitor is not None
        own = self.monitor.state(self.distance[self.active])
        found = method.state() | {name: values.to(self.x) for name, values in own.items()}
        if not self.state:  # The first problems to leave find the batch whole.
            self.state = found
            return
        for name in found.keys() & self.state.keys():  # A successor has other entries.
            rows = (self._on_device(self.active),)
            self.state[name] = self.state[name].index_put(rows, found[name])

    def _on_device(self, indices: np.ndarray) -> Tensor:
        """Return NumPy indices as a tensor on the device of the iterates."""
        return torch.from_numpy(indices).to(self.x.device)
