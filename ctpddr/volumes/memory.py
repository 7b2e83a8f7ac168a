"""How much memory a solve takes, and the budget that it must keep to.

The host and a CUDA card have separate budgets. The host's is the least of --memory or half of what
`machine` finds free, and a Dask worker's limit. A card's is most of what is free on it. The needs
are estimates in bytes for each pixel and each ray.
"""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import NamedTuple

from ctpddr.errors import InputError
from ctpddr.geometry import Geometry
from ctpddr.reconstruction import devices
from ctpddr.settings import Settings
from ctpddr.volumes import machine

# Bytes, rounded up from peaks. `scripts/benchmark.py --only slabs` sets a run's against its cap.
_A_PIXEL, _A_RAY_OF_A_SLICE = 400, 200
_A_VOXEL, _A_RAY, _A_RAY_IN_TABLES = 80, 56, 900
_MORE_IF_GUIDED = 120  # for a voxel
_PROGRAM, _USUAL_HEAP = 440 * 2**20, 320 * 2**20  # with torch and the kernels loaded
_MOST_ON_CPU, _MOST_ON_GPU = 8, 64
_MOST_READERS = 8  # More only wait for the GIL.
_SMALLER_SLICE = "make it smaller with --binning 2 or --every"

# Bytes on a card, rounded up from the peaks of tensors on a stand-in for CUDA, not on a real GPU.
_CARD_VOXEL, _CARD_RAY, _CARD_RAY_IN_TABLES = 112, 48, 200
_CARD_MORE_IF_UNFUSED, _CARD_MORE_IF_GUIDED = 80, 100  # for a voxel; the second triples if unfused
_CARD_BLOCKS = 640 * 2**20  # the temporaries of the plain torch projectors
_CARD_USABLE = 0.85  # of what is free. The rest is left to gaps between tensors, and to libraries.
_HOST_VOXEL_BESIDE_CARD = 48  # The host keeps the data, the image, and what lies outside a slab.


class Need(NamedTuple):
    """The bytes that some work takes on the `host`, and on a CUDA `card`."""

    host: float
    card: float = 0


class Worker(NamedTuple):
    """A Dask worker: the bytes at which it is paused, if any, and its tasks at a time."""

    limit: int | None
    threads: int


_WORKERS: ContextVar[Collection[Worker]] = ContextVar("workers", default=())
_CARDS: ContextVar[Collection[devices.Room | None]] = ContextVar("cards", default=())


@contextmanager
def among(
    workers: Collection[Worker], cards: Collection[devices.Room | None] = ()
) -> Iterator[None]:
    """Within this block, make this thread's budgets small enough for any of these workers.

    `cards` has for each worker the part of its card that one task may take, or None for no card.
    """
    tokens = _WORKERS.set(workers), _CARDS.set(cards)
    try:
        yield
    finally:
        _WORKERS.reset(tokens[0])
        _CARDS.reset(tokens[1])


@dataclass(frozen=True)
class Budget:
    """One process may take `cap` bytes, of which the `program` needs some for itself.

    Work that was divided by an earlier run keeps its slabs up to the `ceiling`.
    `set_by` says what sets the cap: "--memory", "worker" or "free". `on_worker` is the cap
    that the workers' limits alone would set. `card` and `card_ceiling` are the like of `cap` and
    `ceiling` for the work on a CUDA card, and are infinite without one.
    """

    cap: int
    ceiling: int
    program: int
    set_by: str
    on_worker: int
    card: float = math.inf
    card_ceiling: float = math.inf

    def fits(self, need: Need) -> bool:
        """Tell whether work of this size keeps to the caps, on the host and on the card."""
        return need.host <= self.cap - self.program and need.card <= self.card

    def still_fits(self, need: Need) -> bool:
        """Tell whether work that an earlier run divided keeps to the ceilings."""
        return need.host <= self.ceiling - self.program and need.card <= self.card_ceiling

    def refusal(self, what: str, work: float, remedy: str, on_card: float = 0) -> InputError:
        """Return the error that `what` does not fit: `work` bytes on the host, or `on_card`."""
        if on_card > self.card:
            return InputError(
                f"{what} needs {shown(on_card, up=True)} on the GPU, where one task may take "
                f"{shown(self.card)} of what is free; end other work on the card, pass --device "
                f"cpu, or {remedy}"
            )
        need = shown(self.program + work, up=True)
        cap, more = shown(self.cap), f"give --memory {need} if the machine has it"
        there = {
            "--memory": f"--memory allows {cap}",
            "free": f"this process may take {cap} of what is free",
            "worker": f"the limit of a Dask worker allows {cap}",
        }[self.set_by]
        if self.set_by == "worker":
            more = "start the workers with --nthreads 1 and a larger --memory-limit"
        return InputError(
            f"{what} needs {need} of memory, {shown(self.program)} of it for the program, and "
            f"{there}; {more}, or {remedy}"
        )


def budget(settings: Settings, sharers: int) -> Budget:
    """Return the memory that one task may take, when `sharers` tasks run on the machine at once.

    By default they share half of what is free. The threads of a worker share its process, and so
    its limit and --memory.
    """
    import torch

    threads = max((worker.threads for worker in _WORKERS.get()), default=1)
    # A process may hold more than usual. Coarse steps let like runs divide a volume alike.
    excess = max(0, machine.heap() - _USUAL_HEAP)
    excess *= threads == 1  # Otherwise it is the work of the other threads.
    program = _PROGRAM + math.ceil(excess / 2**27) * 2**27
    program += 2**29 * bool(torch.version.cuda)  # Its libraries are far larger.
    free = machine.free_memory() // sharers + program

    def share(limit: int, tasks: int) -> int:
        """Return one task's cap, where `tasks` threads share a process of `limit` bytes."""
        return min(limit, program + (limit - program) // tasks)

    cap, ceiling, set_by = _round_down(free // 2), free, "free"
    if settings.memory:
        cap, ceiling, set_by = (given := share(settings.memory, threads)), given, "--memory"
    on_worker = min((share(limit, n) for limit, n in _WORKERS.get() if limit), default=2**60)
    set_by = "worker" if on_worker < cap else set_by
    host = Budget(min(cap, on_worker), min(ceiling, on_worker), program, set_by, on_worker)
    if not (cards := [room.free for room in _cards(settings) if room]):
        return host
    usable = _CARD_USABLE * min(cards)
    return replace(host, card=_round_down(usable, steps=8), card_ceiling=min(cards))


def most_readers(need: Callable[[int], float], spare: float) -> int:
    """Return the most threads for `Scan.each_row` that take at most `spare` bytes more than none.

    `need` gives the bytes for a number of threads. A single one would gain nothing.
    """
    import torch

    counts = range(min(torch.get_num_threads(), _MOST_READERS), 1, -1)
    return next((count for count in counts if need(count) - need(0) <= spare), 0)


def for_slice(geometry: Geometry) -> int:
    """Estimate the bytes for the iterative solve of one slice of a 2D geometry."""
    return _A_PIXEL * math.prod(geometry.size) + _A_RAY_OF_A_SLICE * geometry.views * geometry.bins


def for_volume(voxels: int, rows: int, geometry: Geometry, settings: Settings) -> int:
    """Estimate the host's bytes for a solve of so many voxels from so many rows of a geometry."""
    solver, a_voxel = settings.solver, _A_VOXEL
    if _shares_host_memory(settings) or solver.steps != "auto":  # Not fused, or a long basis.
        a_voxel *= 3
    elif settings.diagnose or not solver.is_pddr or solver.method == "pddr-adapted":
        a_voxel += 90  # Their temporaries leave gaps in the heap.
    elif solver.inner != "gmres":
        a_voxel += 20
    a_voxel += _MORE_IF_GUIDED * solver.has_stages * (1 if a_voxel < 3 * _A_VOXEL else 4)
    if all(_cards(settings)):
        a_voxel = min(a_voxel, _HOST_VOXEL_BESIDE_CARD)
    a_row = geometry.views * geometry.bins
    a_ray = _A_RAY + 24 * (settings.diagnose or not solver.is_pddr)
    return a_voxel * voxels + a_row * (a_ray * rows + _A_RAY_IN_TABLES + 200 * settings.scan.every)


def for_volume_on_card(voxels: int, rows: int, geometry: Geometry, settings: Settings) -> int:
    """Estimate a CUDA card's bytes for the solve of `for_volume`. It is 0 if no card is used."""
    if not (cards := [room for room in _cards(settings) if room]):
        return 0
    solver, fused = settings.solver, all(room.fused for room in cards)
    a_voxel, a_ray = _CARD_VOXEL, _CARD_RAY + 24 * (settings.diagnose or not solver.is_pddr)
    if solver.steps != "auto":  # The inner solver may keep a long basis.
        a_voxel *= 3
    elif settings.diagnose or solver.inner != "gmres" or not (fused and solver.is_pddr):
        a_voxel += _CARD_MORE_IF_UNFUSED
    if solver.has_stages:
        a_voxel += _CARD_MORE_IF_GUIDED * (1 if fused and solver.is_pddr else 3)
    rays = geometry.views * geometry.bins * (a_ray * rows + _CARD_RAY_IN_TABLES)
    return a_voxel * voxels + rays + (0 if fused else _CARD_BLOCKS)


def chunk_size(
    geometry: Geometry, settings: Settings, sharers: int, costs: tuple[int, int] | None = None
) -> int:
    """Return how many separate slices to solve at once, when `sharers` tasks share a machine.

    On the host it rests on the memory that is installed, not on what is free, so that it is the
    same in every run. On a card it rests on what is free. `costs` replaces the estimate for an
    iterative solve by the bytes for each slice, and those that a chunk takes besides.
    """
    room, cards = machine.installed_memory() // (2 * sharers), _cards(settings)
    pixels, rays = math.prod(geometry.size), math.prod(geometry.sinogram_shape)
    a_slice, fixed = costs or (for_slice(geometry), 0)
    on_cpu = not all(cards) and not _shares_host_memory(settings)
    most = _MOST_ON_CPU if on_cpu else _MOST_ON_GPU
    if any(cards):
        blocks = 0 if all(each.fused for each in cards if each) else _CARD_BLOCKS
        most = min(most, _slices_on_card(a_slice, fixed + blocks, budget(settings, sharers)))
    if all(cards) and not costs:
        a_slice = _HOST_VOXEL_BESIDE_CARD * pixels + _A_RAY_OF_A_SLICE * rays
    limit = min((worker.limit for worker in _WORKERS.get() if worker.limit), default=0)
    if settings.memory or limit:
        allowed = budget(settings, sharers)
        if not settings.memory:
            allowed = replace(allowed, cap=allowed.on_worker, set_by="worker")
        spare = allowed.cap - allowed.program
        room = spare if settings.memory else min(room, spare)
        # A slice may take a third of this estimate. Under a worker's limit it then gets its chance.
        doomed = a_slice / 4 > limit and settings.solver.method != "fbp"
        if room < fixed + a_slice and (settings.memory or doomed):
            raise allowed.refusal("one slice", fixed + a_slice, _SMALLER_SLICE)
    return max(1, min(most, (room - fixed) // a_slice))


def _slices_on_card(a_slice: int, fixed: int, allowed: Budget) -> int:
    """Return how many slices of `a_slice` bytes fit on the card beside `fixed` other bytes.

    Raises InputError if even one slice has no chance.
    """
    if a_slice / 4 > allowed.card:
        raise allowed.refusal("one slice", 0, _SMALLER_SLICE, on_card=a_slice)
    return int((allowed.card - fixed) // a_slice)


def _shares_host_memory(settings: Settings) -> bool:
    """Tell whether the device is Apple's or Intel's GPU, whose tensors count against the host."""
    return settings.solver.device.startswith(("mps", "xpu"))


def _cards(settings: Settings) -> Collection[devices.Room | None]:
    """Return one task's room on each card that it may run on, and None for each place without."""
    return _CARDS.get() or [devices.room(settings.solver.device)]


def shown(size: float, up: bool = False) -> str:
    """Write a number of bytes as --memory takes it, such as "800M", rounded `up` if asked."""
    rounded = math.ceil if up else round
    return f"{rounded(size / 2**20)}M" if size < 2**31 else f"{rounded(size / 2**30 * 10) / 10:g}G"


def _round_down(size: float, steps: int = 2) -> int:
    """Round down to one of `steps` sizes in each doubling, as what is free keeps changing."""
    return int(2 ** (math.floor(steps * math.log2(max(size, 1))) / steps))
