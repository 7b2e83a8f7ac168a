"""Take many jobs through their steps, so that one failure never stops the others."""

import errno
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from ctpddr.errors import BackendError, DivergenceError, InputError
from ctpddr.io.record import Record
from ctpddr.io.storage import identities
from ctpddr.pipeline import parts, tasks
from ctpddr.pipeline.plan import Job, Plan
from ctpddr.pipeline.planning import prepare
from ctpddr.pipeline.settings import Settings

Task = Callable[[], Any]
_PAUSE = 0.2


@dataclass(frozen=True)
class Outcome:
    """How a job ended: with a record or with an error.

    Attributes:
        skipped: Whether the image was finished before this run.
        resumed: The slices that an interrupted run had already solved.
    """

    job: Job
    record: Record | None = None
    error: str | None = None
    skipped: bool = False
    resumed: int = 0


class Listener(Protocol):
    """Hears how a run is going."""

    def advance(self, job: Job, share: float, *, earlier: bool = False) -> None:
        """A further `share` of `job` is done, by an earlier run if `earlier`."""

    def note(self, text: str) -> None:
        """The run waits for something, or has dealt with earlier work."""

    def end(self, outcome: Outcome) -> None:
        """A job is over."""


class Pool:
    """Runs each task at once, in this process. `cluster.ClusterPool` runs them on workers.

    Attributes:
        local: Whether tasks can call back.
        sharers: The most tasks that run on one machine at a time.
    """

    local = True
    sharers = 1

    def room(self) -> int:
        """How many tasks to have under way."""
        return 1

    def submit(self, task: Task) -> Future[Any]:
        """Start a task."""
        future: Future[Any] = Future()
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
        return future


@dataclass(eq=False)
class _Active:
    """A job whose output is locked."""

    job: Job
    lock: BinaryIO
    steps: Generator[list[tuple[Task, float]], Any, Outcome]
    ready: deque[tuple[Task, float]] = field(default_factory=deque)
    result: Any = None
    error: BaseException | None = None


def run_jobs(
    jobs: Sequence[Job], settings: Settings, pool: Pool, listener: Listener
) -> list[Outcome]:
    """Run every job and return the outcomes in the jobs' order.

    An output that another run is writing goes to the back of the queue, so two runs on one
    folder share the work. If it is that of another part of the scan, the job moves or fails.
    """
    queue, outcomes, announced = deque(parts.placed(job, settings) for job in jobs), {}, False
    inputs = identities(job.source for job in jobs if isinstance(job.source, Path))
    active: list[_Active] = []
    running: dict[Future[Any], tuple[_Active, float]] = {}

    def end(outcome: Outcome) -> None:
        outcomes[outcome.job] = outcome
        listener.end(outcome)

    def fail(job: Job, error: BaseException) -> None:
        if isinstance(error, parts.OtherPart) and job.may_move:
            queue.appendleft(job := parts.moved(job, settings))
            listener.note(f"{job.label}: {error.args[0]}, so this goes to {job.output.image.name}")
        else:
            end(Outcome(job, error=explain(error)))

    def start_next() -> bool:
        for _ in range(len(queue)):
            job = queue.popleft()
            try:
                job.output.spare(inputs)
                if lock := job.output.lock(parts.claim(settings)):
                    active.append(_Active(job, lock, _steps(job, settings, pool, listener)))
                    return True
                parts.check_running(job, settings)
                queue.append(job)
            except (OSError, InputError) as error:
                fail(job, error)
                return True
        return False

    try:
        while queue or active:
            busy = {owner for owner, _ in running.values()}
            for state in [s for s in active if not s.ready and s not in busy]:
                if (outcome := _next_step(state)) or state.error:
                    active.remove(state)
                    state.job.output.unlock(state.lock)
                    if outcome:
                        end(outcome)
                    elif state.error:
                        fail(state.job, state.error)
            room = pool.room()
            for state in active:
                while state.ready and len(running) < room:
                    task, share = state.ready.popleft()
                    running[pool.submit(task)] = state, share
            if len(running) < room and start_next():
                continue
            if queue and not running:
                if not announced:
                    listener.note(f"waiting for another run to finish {queue[0].output.image}")
                announced = True
                time.sleep(_PAUSE)
            for future in wait(running, _PAUSE, FIRST_COMPLETED).done:
                state, share = running.pop(future)
                try:
                    state.result = future.result()
                    listener.advance(state.job, share)
                except Exception as error:
                    state.error = state.error or error
                    state.ready.clear()
    finally:
        for state in active:
            state.job.output.unlock(state.lock)
    return [outcomes[job] for job in jobs]


def explain(error: BaseException) -> str:
    """One line on what went wrong. Under `python -X dev` an unforeseen error is raised instead."""
    if isinstance(error, InputError | BackendError | DivergenceError):
        text = str(error)
    elif isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        text = f"cannot write ({error.strerror}); make room and run again, finished work is kept"
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename or 'a file'}: {error.strerror}; check the path and its permissions"
    elif isinstance(error, MemoryError) or "memory" in str(error).lower():
        text = "out of memory; use a smaller --memory or --size, --binning, or fewer --workers"
    elif type(error).__name__ == "KilledWorker":
        text = "it killed several workers in turn, probably for lack of memory; use fewer workers, "
        text += "each with a larger --memory-limit"
    elif isinstance(error, CancelledError):
        text = "the cluster dropped the work; check the scheduler and run again to resume"
    elif "deserialization" in str(error).lower():
        text = "the cluster cannot load the work; install this ctpddr on its scheduler and workers"
    elif sys.flags.dev_mode:
        raise error
    else:
        text = f"unexpected {type(error).__name__}: {error} (python -X dev -m ctpddr shows where)"
    return " ".join(text.split())


def _next_step(state: _Active) -> Outcome | None:
    """Queue the job's next tasks, return its outcome, or set its error."""
    try:
        if not state.error:
            state.ready.extend(state.steps.send(state.result))
    except StopIteration as stop:
        return stop.value
    except Exception as error:
        state.error = error
    return None


def _steps(
    job: Job, settings: Settings, pool: Pool, listener: Listener
) -> Generator[list[tuple[Task, float]], Any, Outcome]:
    """Yield tasks that may run side by side, each with its share of the job; get one's result."""
    plan = yield [(partial(prepare, job, settings, pool.sharers), 0.0)]
    if not isinstance(plan, Plan):
        return Outcome(job, plan, skipped=True)
    if plan.notice:
        listener.note(f"{job.label}: {plan.notice}")
    resumed = sum(map(len, plan.done))
    listener.advance(job, 1.0 if plan.finished else resumed / len(plan.slices), earlier=True)
    if plan.missing and not plan.in_one_piece:
        steps = ((partial(tasks.store_chunk, plan, chunk), len(chunk)) for chunk in plan.missing)
        yield [_watched(step, slices, plan, pool, listener) for step, slices in steps]
    left = len(plan.slices) * plan.in_one_piece
    record, staged = yield [_watched(partial(tasks.assemble, plan), left, plan, pool, listener)]
    if not plan.finished:  # hours may have passed since the first check
        parts.check_stored(job, settings, plan.slices)
        job.output.check(record["input"], plan.scan.sources, settings.overwrite)
    return Outcome(job, job.output.publish(record, staged), None, plan.finished, resumed)


def _watched(
    step: Callable[..., Any], slices: int, plan: Plan, pool: Pool, listener: Listener
) -> tuple[Task, float]:
    """A step that solves so many slices. Where it can, it reports its share as it goes."""
    share, told = slices / len(plan.slices), 0.0
    if not pool.local:
        return step, share

    def watch(done: float) -> None:
        nonlocal told
        listener.advance(plan.job, share * max(0.0, done - told))
        told = max(told, done)

    def task() -> Any:
        result = step(watch)
        watch(1.0)
        return result

    return task, 0.0
