"""Run kernels that release the GIL on `torch.get_num_threads()` threads.

Torch's OpenMP threads spin for milliseconds after each operation, and would take the cores from a
second pool. So tasks run on those very threads where they can be reached, which also spares the
time to wake them. Elsewhere, and after a fork, which OpenMP does not survive, a plain pool serves.

On a crowded machine fewer threads work, but the work is divided as ever, so results stay the same.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import torch
from torch import Tensor

from ctpddr.internals.openmp import find_openmp
from ctpddr.kernels.runtime.crowding import Crowding

SMALL_TASK = 30_000
"""Below this many pixel visits, handing a task to another thread costs more than it saves."""
_MOST_VALUES_ALONE = 2**19


class _Local(threading.local):
    """The state that each thread keeps of itself and of the team that works for it.

    Attributes:
        busy: Whether it is running a task, within which no further threads are used.
        has_team: Whether it has started OpenMP threads.
        wanted: Torch's usual number of threads while `_torch_on` lowers it, and otherwise 0.
        threads: The size of the team that `pool` was made for.
    """

    busy = has_team = False
    wanted = threads = 0
    pool: ThreadPoolExecutor

    def __init__(self) -> None:
        self.crowding = Crowding()


_openmp = find_openmp()
_local = _Local()


def _after_fork() -> None:
    """Stop using OpenMP in a forked child, which lacks its parent's threads."""
    global _openmp, _local
    if _local.has_team:  # Torch itself would wait forever for the lost threads.
        torch.set_num_threads(1)
    _openmp, _local = None, _Local()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class _Job:
    """Numbered tasks, which each thread takes in turn until none is left."""

    def __init__(self, task: Callable[[int], object], count: int) -> None:
        self.task, self.waiting = task, deque(range(count))
        self.members = _local.crowding.members
        self.errors: list[BaseException] = []

    def work(self) -> None:
        """Run waiting tasks until none is left or one has failed. Exceptions go into `errors`."""
        try:
            _local.busy = True
            self.members.add(threading.get_native_id())
            while not self.errors:
                try:
                    number = self.waiting.popleft()
                except IndexError:
                    break
                self.task(number)
        except BaseException as error:  # It cannot travel through C, so the caller raises it.
            self.errors.append(error)
        finally:
            _local.busy = False


def _free_threads() -> int:
    """Return how many threads this thread may use: 1 within a task, and else torch's number."""
    return 1 if _local.busy else _local.wanted or torch.get_num_threads()


@contextmanager
def on_free_cores() -> Iterator[None]:
    """Limit this thread's torch operations to the cores that are free, within a `with` block."""
    with _torch_on(_local.crowding.cores(_free_threads())):
        yield


@contextmanager
def alone_if_small(values: int) -> Iterator[None]:
    """Keep torch on one thread within a `with` block, if the data has few `values`.

    Torch's sums change with the number of threads, and small problems gain little from more.
    """
    with _torch_on(1 if values <= _MOST_VALUES_ALONE else _free_threads()):
        yield


@contextmanager
def _torch_on(cores: int) -> Iterator[None]:
    """Run this thread's torch operations on so many `cores`, within a `with` block.

    It does nothing without OpenMP, or within another such block.
    """
    wanted = _free_threads()
    if _openmp is None or cores == wanted or _local.wanted:
        yield
        return
    openmp = _openmp
    mkl_threads = openmp.resize(cores, cores)
    try:
        _local.wanted = wanted
        yield
    finally:
        openmp.resize(wanted, mkl_threads)
        _local.wanted = 0


def whole_jobs() -> int:
    """Return how many tasks that call torch may run at once.

    Torch keeps to one thread inside an OpenMP task. Without OpenMP the answer is 1.
    """
    return 1 if _openmp is None else _free_threads()


def usable_threads(work: float) -> int:
    """Return how many threads are worth using for `work`, counted in visits to a pixel."""
    return 1 if work < 2 * SMALL_TASK else min(_free_threads(), int(work / SMALL_TASK))


def run(task: Callable[[int], object], count: int, lengthy: bool = False) -> None:
    """Call `task(0)` to `task(count - 1)` in parallel, wait for all, and raise the first error.

    A `lengthy` job of many tasks takes all threads even on a crowded machine. A thread that is held
    up then just takes fewer tasks, and the crowd is often the caller's own readers.
    """
    if count <= 1 or (threads := _free_threads()) <= 1:
        for number in range(count):
            task(number)
        return
    job = _Job(task, count)
    threads = threads if lengthy else _local.crowding.cores(threads)
    if _openmp is not None:
        _local.has_team = True
        _openmp.run(job.work, threads)
    else:
        if _local.threads != threads:
            _local.threads = threads
            _local.pool = ThreadPoolExecutor(max(1, threads - 1))
        futures = [_local.pool.submit(job.work) for _ in range(min(count, threads) - 1)]
        job.work()
        wait(futures)
    if job.errors:
        raise job.errors[0]


def in_parts(task: Callable[[slice], object], length: int, work: float) -> None:
    """Cut `range(length)` into one slice for each usable thread, and call `task` on each.

    `work` is the size of the whole job in visits to a pixel, which limits the number of threads.
    """
    if (parts := min(usable_threads(work), length)) == 1:
        task(slice(0, length))
    else:
        run(lambda n: task(slice(length * n // parts, length * (n + 1) // parts)), parts)


def by_rows(function: Callable[..., None], ndim: int, result: Tensor, *operands: Tensor) -> Tensor:
    """Run a kernel over a batch in parallel, each thread on a range of rows, and return `result`.

    Args:
        function: Called as `function(first, last, result, *operands)`, with NumPy views. `first`
            and `last` count rows through the batch or, for volumes, slices.
        ndim: The number of axes of one image: 2, or 3 for a volume.
        result: The contiguous tensor that the kernel fills or updates.
        operands: Further tensors. The kernel may write only to those that are contiguous.
    """
    arrays = [tensor.contiguous().numpy() for tensor in (result, *operands)]
    rows = len(arrays[0]) * arrays[0].shape[-ndim]
    in_parts(lambda part: function(part.start, part.stop, *arrays), rows, arrays[0].size)
    return result
