"""Approximate parallel-beam projection in float32, by adding shifted rows as 16-bit integers.

`phases_plan` explains the method and builds its tables.
"""

import threading
from functools import partial
from typing import Any

import numpy as np

from ctpddr.kernels.parallel.phases_plan import BLOCK, BUNDLE, PHASES, plan_phases, stride_of
from ctpddr.kernels.rays import Rays
from ctpddr.kernels.runtime.cpu_kernel import ParallelKernel
from ctpddr.kernels.runtime.frames import aligned, copy_rows, load_block
from ctpddr.kernels.runtime.jit import bare_kernel, leaf
from ctpddr.kernels.runtime.simd import (
    LANES,
    WIDTH,
    add,
    converted,
    fma,
    load,
    store,
    total,
    zero,
)
from ctpddr.kernels.runtime.transposing import transposed

_BLOCK = (0,) * BLOCK
_LARGEST = 2**15 // BUNDLE - 2  # the largest integer of which a bundle's sum fits in 16 bits
_scratch = threading.local()


class PhaseKernel(ParallelKernel):
    """An approximate strip, Joseph or pixel projector that rounds row shifts to 1/8 pixel."""

    views_per_pass = 24

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays)
        self.plan = plan_phases(rays)

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        """Quantise one image, and write its projection into part number `part` of the views."""
        plan, image, (height, width) = self.plan, images.reshape(-1), self.size
        unit, (turned, frame, *work) = _quantisation_step(image, 1.0), self._workspace()
        for turn, views, rows, across in self._directions(part, parts):
            if turn:
                copy_rows(image, width, turned, height, height, width, True, False)
            _quantise(
                frame, BLOCK, stride_of(across), turned if turn else image, rows, across, unit
            )
            frame[rows * stride_of(across) :][:BLOCK] = 0
            _project(
                *views, unit, frame, *work, sinograms[0], plan.sources, plan.groups, *plan.bins
            )

    def _back_project(
        self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int
    ) -> None:
        """Overwrite one image with the back projection of part number `part` of the views."""
        plan, image, width = self.plan, images.reshape(-1), self.size[1]
        unit, (frame, *work) = _quantisation_step(sinograms, plan.gain), self._workspace()
        for n, (turn, views, rows, across) in enumerate(self._directions(part, parts)):
            stride, targets = stride_of(across), plan.targets[:rows]
            _back_project(
                *views, unit, frame, *work, sinograms[0], targets, across, stride, *plan.bins
            )
            copy_rows(frame, stride, image, width, rows, across, turn, n > 0)

    def _workspace(self) -> tuple[np.ndarray, ...]:
        """Return this thread's four scratch arrays, which are kept from call to call.

        They are a frame of floats; integers for a frame or for the lines of a bundle; one view's
        lines; and its samples. Fresh pages for each call would cost a third of the time.
        """
        if getattr(_scratch, "layout", None) != (self.size, self.plan.cells):
            frame, view = (
                stride_of(self.size[0]) * stride_of(self.size[1]),
                PHASES * self.plan.cells,
            )
            sizes = (frame, "f4"), (max(frame, BUNDLE * view), "i2"), (view, "f4"), (view, "f4")
            _scratch.room = tuple(aligned(*size) for size in sizes)
            _scratch.layout = self.size, self.plan.cells
        return _scratch.room


def _quantisation_step(values: np.ndarray, gain: float) -> np.float32:
    """Return the value of one integer step, such that sums of `gain` times `values` fit 16 bits.

    It is NaN or infinite if any value is, which passes that on to the result.
    """
    peak = np.int32(_largest_magnitude_bits(values.reshape(-1).view(np.int32))).view(np.float32)
    return np.float32(max(float(peak) * gain / _LARGEST, 1e-36))


@partial(bare_kernel, nogil=False)  # It is over before another thread could wake.
def _largest_magnitude_bits(bits: np.ndarray) -> np.int32:
    """Return the bits of the largest absolute value among float32 numbers viewed as int32.

    Without their signs, floats are in the order of their bits, and NaN comes last.
    """
    peak = np.int32(0)
    for n in range(len(bits)):
        size = np.int32(bits[n] & 0x7FFFFFFF)
        peak = size if size > peak else peak
    return peak


@bare_kernel
def _quantise(
    target: np.ndarray, at: int, stride: int, source: np.ndarray, rows: int, count: int, unit: float
) -> None:
    """Divide a dense `rows` x `count` matrix by `unit`, and round it into the integers `target`.

    Row r starts at `at` + r `stride`. The first `rows` x `stride` entries are zeroed beforehand.
    """
    for n in range(rows * stride):
        target[np.uintp(n)] = 0
    for row in range(rows):
        own, given = target[at + row * stride :], source[row * count :]
        for n in range(count):
            own[np.uintp(n)] = np.int32(np.rint(given[np.uintp(n)] / unit))


@leaf
def _transpose_block(
    target: np.ndarray, at: int, step: int, source: np.ndarray, start: int, stride: int
) -> None:
    """Write the transpose of an 8 x 8 block of the flat array `source` into `target`.

    The block's rows lie `stride` apart from `start` on, and the result's `step` apart from `at` on.
    """
    block = transposed(load_block(source, start, stride))
    for k in range(WIDTH):
        store(target, at + k * step, block[k])


@leaf
def _block_sum(like: np.ndarray, source: np.ndarray, at: int, offsets: np.ndarray) -> Any:
    """Return the sum of the vectors of BLOCK integers at `at` + `offsets` in `source`.

    The result is converted to the floating-point dtype of `like`.
    """
    sums = zero(source, _BLOCK)
    for j in range(len(offsets)):
        sums = add(sums, load(source, at + offsets[j], _BLOCK))
    return converted(sums, like)


@bare_kernel
def _project(first: int, last: int, unit: float, frame: np.ndarray, *rest: Any) -> None:
    """Project a quantised `frame` into the views `first` to `last` - 1 of the plan.

    `unit` is the value of one integer step. `rest` holds two scratch arrays, the sinogram to write
    to, and the plan's tables.
    """
    lines, samples, sinogram, sources, groups, order, seen, taps, footprints = rest
    cells = len(lines) // PHASES
    for v in range(first, last):
        count, reach = seen[v, 1] - seen[v, 0], seen[v, 2]
        for phase in range(PHASES):
            for n in range(0, count, BLOCK):
                group, sums = groups[v, phase, n // BLOCK], zero(lines, _BLOCK)
                for j in range(group[0], group[1], BUNDLE):
                    rows = sources[v][j : j + BUNDLE if j + BUNDLE < group[1] else group[1]]
                    sums = add(sums, _block_sum(lines, frame, seen[v, 0] + n, rows))
                store(lines, phase * cells + n, sums)
        for n in range(0, count, WIDTH):
            _transpose_block(samples, n * PHASES, np.intp(PHASES), lines, n, cells)
        places, weights, bins = taps[v], footprints[v], sinogram[order[v]]
        for k in range(len(bins)):
            dots, at, place = zero(samples, LANES), places[k, 0], places[k, 1]
            for n in range(0, reach, WIDTH):
                dots = fma(load(weights, place + n, LANES), load(samples, at + n, LANES), dots)
            bins[k] = unit * total(dots)


@bare_kernel
def _back_project(first: int, last: int, unit: float, frame: np.ndarray, *rest: Any) -> None:
    """Overwrite `frame` with the back projection of the views `first` to `last` - 1 of the plan.

    It takes the transposed steps of `_project` in reverse order. `unit` is the value of one integer
    step, and `rest` holds scratch arrays, the sinogram and the plan's tables.
    """
    bundle, lines, samples, sinogram, targets, across, stride, order, seen, taps, footprints = rest
    cells = len(lines) // PHASES
    for start in range(first, last, BUNDLE):
        stop = start + BUNDLE if start + BUNDLE < last else last
        for v in range(start, stop):
            count, reach = seen[v, 1] - seen[v, 0], seen[v, 2]
            for n in range(0, count * PHASES, WIDTH):
                store(samples, n, zero(samples, LANES))
            places, weights, bins = taps[v], footprints[v], sinogram[order[v]]
            for comb in range(16):  # A neighbour's footprint would wait for this one's stores.
                for k in range(comb, len(bins), 16):
                    value, at, place = bins[k], places[k, 0], places[k, 1]
                    for n in range(0, reach, WIDTH):
                        before = load(samples, at + n, LANES)
                        store(samples, at + n, fma(value, load(weights, place + n, LANES), before))
            for n in range(0, count, WIDTH):
                _transpose_block(lines, n, np.intp(count), samples, n * PHASES, np.intp(PHASES))
            own = v % BUNDLE * PHASES * cells
            _quantise(bundle[own:], np.intp(seen[v, 0]), cells, lines, np.intp(PHASES), count, unit)
        for m in range(len(targets)):
            for n in range(0, across, BLOCK):
                before = (
                    load(frame, m * stride + n, _BLOCK) if start > first else zero(frame, _BLOCK)
                )
                sums = _block_sum(frame, bundle, n, targets[m][start:stop])
                store(frame, m * stride + n, fma(unit, sums, before))
