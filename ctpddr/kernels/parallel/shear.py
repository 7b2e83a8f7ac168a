"""Parallel-beam projection by running sums over sheared rows. `shear_plan` explains the method."""

import copy
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ctpddr.kernels.parallel.shear_plan import ABOVE, CARRY, KIND_BITS, ShearPlan, plan_shear
from ctpddr.kernels.rays import Rays
from ctpddr.kernels.runtime.cpu_kernel import CpuKernel
from ctpddr.kernels.runtime.frames import aligned, copy_rows
from ctpddr.kernels.runtime.jit import bare_kernel, leaf
from ctpddr.kernels.runtime.simd import LANES, WIDTH, fma, load, prefetch, store, zero

_KIND_MASK = (1 << KIND_BITS) - 1
_unsigned = np.uintp  # Numba checks a signed index for wrap-around.


class ShearKernel(CpuKernel):
    """The projector of a parallel beam on a CPU, for any model.

    Its plan lists first the `along_rows` views whose rays step from row to row, and then those
    whose rays step from column to column.
    """

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays)
        self.along_rows = int((~rays.by_columns[:, 0]).sum())
        self.plan = plan_shear(rays)

    def subset(self, views: slice) -> Self:
        """Return the kernel of some of the views, from this one's tables."""
        kernel, (total, bins) = copy.copy(self), self.sinogram_shape
        chosen = np.arange(total)[views]
        kept = np.flatnonzero(np.isin(self.plan.order, chosen))
        order, *tables = (table[kept] for table in self.plan[:-1])
        kernel.plan = ShearPlan._make(
            [np.searchsorted(chosen, order), *tables, self.plan.neighbour]
        )
        kernel.along_rows = int((kept < self.along_rows).sum())
        kernel.sinogram_shape = len(chosen), bins
        return kernel

    def _group_size(self, slices: int, workers: int) -> int:
        """Return 1, since the kernel takes one slice at a time."""
        return 1

    def _directions(self, part: int, parts: int) -> Iterator[tuple[Any, ...]]:
        """Split part number `part` of the views by the image axis along which their rays step.

        Yields up to two tuples (by_columns, (first view, end view), lines, pixels in a line), where
        a line is an image column if `by_columns` and otherwise a row.
        """
        first, last = (self.sinogram_shape[0] * n // parts for n in (part, part + 1))
        if first < self.along_rows:
            yield False, (first, min(last, self.along_rows)), *self.size
        if last > self.along_rows:
            yield True, (max(first, self.along_rows), last), *self.size[::-1]

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        """Write the projection of one image into part number `part` of the views."""
        image, (height, width), (frame, *work) = (
            images.reshape(-1),
            self.size,
            self._workspace(images),
        )
        for turn, views, rows, across in self._directions(part, parts):
            stride = _rounded_up(across) + WIDTH
            frame[:WIDTH] = frame[WIDTH:][: rows * stride].reshape(rows, -1)[:, across:] = 0
            copy_rows(image, width, frame[WIDTH:], stride, height, width, turn, False)
            _project(self.plan, *views, rows, stride, frame, sinograms[0], *work)

    def _back_project(
        self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int
    ) -> None:
        """Overwrite one image with the back projection of part number `part` of the views."""
        image, (frame, *work) = images.reshape(-1), self._workspace(images)
        for n, (turn, views, rows, across) in enumerate(self._directions(part, parts)):
            stride = _rounded_up(across) + WIDTH
            frame[: WIDTH + rows * stride] = 0
            _back_project(self.plan, *views, rows, stride, frame, sinograms[0], *work)
            copy_rows(frame[WIDTH:], stride, image, self.size[1], rows, across, turn, n > 0)

    def _workspace(self, like: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return new scratch arrays for one call, the first two in the dtype of `like`.

        They are a frame that fits the image or its transpose, three running sums, the values at the
        knots, and the sums over the cells beyond each cell.
        """
        frame = aligned((self.size[0] + 5 * WIDTH) * (self.size[1] + 5 * WIDTH), like.dtype)
        span = _rounded_up(2 * max(self.size) + 4 * WIDTH)
        values = np.empty(_rounded_up(self.sinogram_shape[1] + 2))
        return frame, aligned(3 * span, like.dtype), values, np.zeros((span, 2))


def _rounded_up(count: int) -> int:
    """Return `count` rounded up to a whole number of vectors."""
    return -(-count // WIDTH) * WIDTH


@bare_kernel
def _project(
    plan: ShearPlan, first: int, last: int, rows: int, stride: int, frame: np.ndarray, *arrays: Any
) -> None:
    """Project the padded image `frame` into the views `first` to `last` - 1 of the `plan`.

    The frame has `rows` rows, `stride` apart. `arrays` are the sinogram to write to, and three
    scratch arrays.
    """
    sinogram, sums, values, tails = arrays
    keep, span = plan.neighbour, len(tails)
    for v in range(first, last):
        knots, events, polynomials = plan.knots[v], plan.events[v], plan.polynomials[v]
        quadratic = polynomials[CARRY, 2] != 0
        _clear(sums)
        _clear(values)

        for r in range(rows):
            shift, phase = plan.shift[v, r], plan.phase[v, r]
            start = shift & -WIDTH  # Aligned stores; the rows' padding makes up the difference.
            source = WIDTH + plan.row[v, r] * stride - shift
            ahead = WIDTH + plan.row[v, r + (r < rows - 1)] * stride - start
            if quadratic:
                for n in range(start, start + stride, WIDTH):
                    prefetch(frame, ahead + n)
                    f = load(frame, source + n, LANES)
                    _accumulate(sums, n, 1.0, f)
                    _accumulate(sums, span + n, phase, f)
                    _accumulate(sums, 2 * span + n, phase * phase, f)
            else:
                for n in range(start, start + stride, WIDTH):
                    prefetch(frame, ahead + n)
                    f = load(frame, source + n, LANES)
                    _accumulate(sums, n, 1.0, f)
                    _accumulate(sums, span + n, phase, f)

            for e in range(
                _unsigned(plan.first_event[v, r + 1]), _unsigned(plan.first_event[v, r + 2])
            ):
                cell, knot, c0, c1, c2 = _event(events, e, knots, polynomials)
                values[knot] += (
                    c0 * _sample(sums, cell, keep)
                    + c1 * _sample(sums, span + cell, keep)
                    + c2 * _sample(sums, 2 * span + cell, keep)
                )

        # The cells from x + h on lie wholly under the last polynomial, which is at most linear.
        mass = moment = 0.0
        for n in range(plan.cells[v] - 2, 0, -1):
            moment += mass + _sample(sums, span + n, keep)
            mass += _sample(sums, n, keep)
            tails[_unsigned(n), 0], tails[_unsigned(n), 1] = mass, moment
        level, rise = polynomials[ABOVE, 0], polynomials[ABOVE, 1]
        for q in range(len(knots)):
            cell = plan.tail[v, q]
            mass, moment = tails[_unsigned(cell), 0], tails[_unsigned(cell), 1]
            values[q] += (level + rise * (cell - knots[q])) * mass + rise * moment
        bins, s = sinogram[plan.order[v]], plan.stencil[v]
        s0, s1, s2 = s[0], s[1], s[2]
        for k in range(len(bins)):
            bins[k] = s0 * values[k] + s1 * values[k + 1] + s2 * values[k + 2]


@bare_kernel
def _back_project(
    plan: ShearPlan, first: int, last: int, rows: int, stride: int, frame: np.ndarray, *arrays: Any
) -> None:
    """Add the back projection of the views `first` to `last` - 1 of the `plan` to `frame`.

    It takes the same arguments as `_project`, and its transposed steps in reverse order.
    """
    sinogram, sums, values, tails = arrays
    keep, span, across = plan.neighbour, len(tails), stride - WIDTH
    for v in range(first, last):
        knots, events, polynomials = plan.knots[v], plan.events[v], plan.polynomials[v]
        quadratic = polynomials[CARRY, 2] != 0
        _clear(sums)
        _clear(values)
        for n in range(plan.cells[v]):
            tails[_unsigned(n), 0] = tails[_unsigned(n), 1] = 0

        for t in range(plan.stencil.shape[1]):
            factor, bins = plan.stencil[v, t], sinogram[plan.order[v]]
            for k in range(len(bins)):
                values[_unsigned(t + k)] += factor * bins[k]
        level, rise = polynomials[ABOVE, 0], polynomials[ABOVE, 1]
        for q in range(len(knots)):
            cell = plan.tail[v, q]
            tails[_unsigned(cell), 0] += (level + rise * (cell - knots[q])) * values[q]
            tails[_unsigned(cell), 1] += rise * values[q]
        mass = moment = 0.0
        for n in range(1, plan.cells[v] - 1):
            mass_before, moment_before = mass, moment
            mass += moment + tails[_unsigned(n), 0]
            moment += tails[_unsigned(n), 1]
            sums[_unsigned(n)] = mass - keep * mass_before
            sums[_unsigned(span + n)] = moment - keep * moment_before

        for r in range(rows - 1, -1, -1):
            for e in range(
                _unsigned(plan.first_event[v, r + 1]), _unsigned(plan.first_event[v, r + 2])
            ):
                cell, knot, c0, c1, c2 = _event(events, e, knots, polynomials)
                _deposit(sums, cell, keep, c0 * values[knot])
                _deposit(sums, span + cell, keep, c1 * values[knot])
                if quadratic:
                    _deposit(sums, 2 * span + cell, keep, c2 * values[knot])

            shift, phase = plan.shift[v, r], plan.phase[v, r]
            target = WIDTH + plan.row[v, r] * stride - shift
            ahead = WIDTH + plan.row[v, r - (r > 0)] * stride - shift
            if quadratic:
                for n in range(shift, shift + across, WIDTH):
                    prefetch(frame, ahead + n)
                    f = fma(phase, load(sums, 2 * span + n, LANES), load(sums, span + n, LANES))
                    _accumulate(frame, target + n, 1.0, fma(phase, f, load(sums, n, LANES)))
            else:
                for n in range(shift, shift + across, WIDTH):
                    prefetch(frame, ahead + n)
                    f = fma(phase, load(sums, span + n, LANES), load(sums, n, LANES))
                    _accumulate(frame, target + n, 1.0, f)


@leaf
def _clear(array: np.ndarray) -> None:
    """Zero a flat array whose length is a whole number of vectors."""
    for n in range(0, len(array), WIDTH):
        store(array, n, zero(array, LANES))


@leaf
def _accumulate(array: np.ndarray, index: int, factor: float, vector: object) -> None:
    """Add `factor` times `vector` to `array[index:]`."""
    store(array, index, fma(factor, vector, load(array, index, LANES)))


@leaf
def _event(
    events: np.ndarray, e: int, knots: np.ndarray, polynomials: np.ndarray
) -> tuple[int, np.uintp, float, float, float]:
    """Decode event number `e` into (cell, knot, c0, c1, c2).

    The event adds c0 + c1 phase + c2 phase^2, for each pixel in that cell, to the knot's value.
    """
    cell, what = events[e, 0], events[e, 1]
    knot, kind = _unsigned(what >> KIND_BITS), _unsigned(what & _KIND_MASK)
    d = cell - knots[knot]
    c2 = polynomials[kind, 2]
    c1 = polynomials[kind, 1] + d * c2
    return cell, knot, polynomials[kind, 0] + d * c1, c1 + d * c2, c2


@leaf
def _sample(sums: np.ndarray, cell: int, keep: float) -> float:
    """Return `sums[cell] - keep * sums[cell + 1]`: a cell's running sum, or a difference of two."""
    return sums[_unsigned(cell)] - keep * sums[_unsigned(cell + 1)]


@leaf
def _deposit(sums: np.ndarray, cell: int, keep: float, value: float) -> None:
    """Add `value` to `sums[cell]` and take `keep` times it from the next: `_sample` transposed."""
    sums[_unsigned(cell)] += value
    sums[_unsigned(cell + 1)] -= keep * value
