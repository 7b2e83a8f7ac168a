"""Parallel-beam projection by running sums over sheared rows. `shear_plan` explains the method."""

from typing import Any

import numpy as np

from ctpddr.kernels.cpu import CpuKernel
from ctpddr.kernels.frames import copy_rows
from ctpddr.kernels.jit import inline, kernel, leaf
from ctpddr.kernels.rays import Rays
from ctpddr.kernels.shear_plan import ABOVE, CARRY, KIND_BITS, ShearPlan, plan_shear
from ctpddr.kernels.simd import LANES, WIDTH, fma, load, prefetch, store

_KIND_MASK = (1 << KIND_BITS) - 1
_index = np.uintp  # Numba checks a signed index for wrap-around.


class ShearKernel(CpuKernel):
    """Any model on a parallel beam."""

    def __init__(self, rays: Rays) -> None:
        super().__init__(rays)
        self.plan = plan_shear(rays)

    def _group_size(self, slices: int, workers: int) -> int:
        return 1

    def _project(self, images: np.ndarray, sinograms: np.ndarray, part: int, parts: int) -> None:
        _project(self.plan, *self._views(part, parts), images[0], sinograms[0], self._frame(images))

    def _spread(self, sinograms: np.ndarray, images: np.ndarray, part: int, parts: int) -> None:
        _spread(self.plan, *self._views(part, parts), sinograms[0], images[0], self._frame(images))

    def _frame(self, like: np.ndarray) -> np.ndarray:
        """Room for the image in either direction, with padded rows. NumPy gets it huge pages."""
        return np.empty((self.size[0] + 5 * WIDTH) * (self.size[1] + 5 * WIDTH), like.dtype)

    def _views(self, part: int, parts: int) -> tuple[int, int]:
        views = self.sinogram_shape[0]
        return views * part // parts, views * (part + 1) // parts


@inline
def _rounded(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@inline
def _aligned(array: np.ndarray) -> np.ndarray:
    """From the first cache line on."""
    return array[-np.intp(array.ctypes.data) % 64 // array.itemsize :]


@inline
def _layout(by_columns: bool, image: np.ndarray) -> tuple[int, int, int]:
    """The number, length and stride of the rows that a view marches through."""
    rows, across = image.shape[::-1] if by_columns else image.shape
    return rows, across, _rounded(across) + WIDTH


@inline
def _buffers(image: np.ndarray, sinogram: np.ndarray) -> tuple[Any, ...]:
    """The length of a running sum, three such sums, the values at the knots, and the tails."""
    span = _rounded(2 * max(image.shape) + 4 * WIDTH)
    values = np.empty(sinogram.shape[1] + 2)
    return span, np.empty(3 * span, image.dtype), values, np.zeros((span, 2))


@kernel
def _project(
    plan: ShearPlan,
    first: int,
    last: int,
    image: np.ndarray,
    sinogram: np.ndarray,
    frame: np.ndarray,
) -> None:
    height, width = image.shape
    span, sums, values, tails = _buffers(image, sinogram)
    keep, frame = plan.neighbour, _aligned(frame)

    for v in range(first, last):
        turn = plan.by_columns[v]
        rows, across, stride = _layout(turn, image)
        if v == first or turn != plan.by_columns[v - 1]:
            add = np.bool_(False)  # Numba would compile `copy_rows` anew for a literal.
            frame[:WIDTH] = 0
            for r in range(rows):
                frame[WIDTH + r * stride + across : WIDTH + (r + 1) * stride] = 0
            copy_rows(image.ravel(), width, frame[WIDTH:], stride, height, width, turn, add)
        knots, events, polynomials = plan.knots[v], plan.events[v], plan.polynomials[v]
        quadratic = polynomials[CARRY, 2] != 0
        sums[:] = 0
        values[:] = 0

        for r in range(rows):
            shift, phase = plan.shift[v, r], plan.phase[v, r]
            start = shift & -WIDTH  # Aligned stores; the rows' padding makes up the difference.
            source = WIDTH + plan.row[v, r] * stride - shift
            ahead = WIDTH + plan.row[v, min(r + 1, rows - 1)] * stride - start
            if quadratic:
                for n in range(start, start + stride, WIDTH):
                    prefetch(frame, ahead + n)
                    f = load(frame, source + n, LANES)
                    _gather(sums, n, 1, f)
                    _gather(sums, span + n, phase, f)
                    _gather(sums, 2 * span + n, phase * phase, f)
            else:
                for n in range(start, start + stride, WIDTH):
                    prefetch(frame, ahead + n)
                    f = load(frame, source + n, LANES)
                    _gather(sums, n, 1, f)
                    _gather(sums, span + n, phase, f)

            for e in range(_index(plan.first_event[v, r + 1]), _index(plan.first_event[v, r + 2])):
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
            tails[_index(n), 0], tails[_index(n), 1] = mass, moment
        level, rise = polynomials[ABOVE, 0], polynomials[ABOVE, 1]
        for q in range(len(knots)):
            cell = plan.tail[v, q]
            mass, moment = tails[_index(cell), 0], tails[_index(cell), 1]
            values[q] += (level + rise * (cell - knots[q])) * mass + rise * moment
        bins, (s0, s1, s2) = sinogram[plan.order[v]], plan.stencil[v]
        for k in range(len(bins)):
            bins[k] = s0 * values[k] + s1 * values[k + 1] + s2 * values[k + 2]


@kernel
def _spread(
    plan: ShearPlan,
    first: int,
    last: int,
    sinogram: np.ndarray,
    image: np.ndarray,
    frame: np.ndarray,
) -> None:
    """The steps of `_project`, each transposed, in reverse order."""
    width = image.shape[1]
    span, sums, values, tails = _buffers(image, sinogram)
    keep, frame = plan.neighbour, _aligned(frame)

    for v in range(first, last):
        turn = plan.by_columns[v]
        rows, across, stride = _layout(turn, image)
        if v == first or turn != plan.by_columns[v - 1]:
            frame[: WIDTH + rows * stride] = 0
        knots, events, polynomials = plan.knots[v], plan.events[v], plan.polynomials[v]
        quadratic = polynomials[CARRY, 2] != 0
        sums[:] = 0
        values[:] = 0
        tails.ravel()[: 2 * plan.cells[v]] = 0

        for t in range(plan.stencil.shape[1]):
            factor, bins, shifted = plan.stencil[v, t], sinogram[plan.order[v]], values[t:]
            for k in range(len(bins)):
                shifted[k] += factor * bins[k]
        level, rise = polynomials[ABOVE, 0], polynomials[ABOVE, 1]
        for q in range(len(knots)):
            cell = plan.tail[v, q]
            tails[_index(cell), 0] += (level + rise * (cell - knots[q])) * values[q]
            tails[_index(cell), 1] += rise * values[q]
        mass = moment = 0.0
        for n in range(1, plan.cells[v] - 1):
            mass_before, moment_before = mass, moment
            mass += moment + tails[_index(n), 0]
            moment += tails[_index(n), 1]
            sums[_index(n)] = mass - keep * mass_before
            sums[_index(span + n)] = moment - keep * moment_before

        for r in range(rows - 1, -1, -1):
            for e in range(_index(plan.first_event[v, r + 1]), _index(plan.first_event[v, r + 2])):
                cell, knot, c0, c1, c2 = _event(events, e, knots, polynomials)
                _deposit(sums, cell, keep, c0 * values[knot])
                _deposit(sums, span + cell, keep, c1 * values[knot])
                if quadratic:
                    _deposit(sums, 2 * span + cell, keep, c2 * values[knot])

            shift, phase = plan.shift[v, r], plan.phase[v, r]
            target = WIDTH + plan.row[v, r] * stride - shift
            ahead = WIDTH + plan.row[v, max(r - 1, 0)] * stride - shift
            if quadratic:
                for n in range(shift, shift + across, WIDTH):
                    prefetch(frame, ahead + n)
                    f = fma(phase, load(sums, 2 * span + n, LANES), load(sums, span + n, LANES))
                    _gather(frame, target + n, 1, fma(phase, f, load(sums, n, LANES)))
            else:
                for n in range(shift, shift + across, WIDTH):
                    prefetch(frame, ahead + n)
                    f = fma(phase, load(sums, span + n, LANES), load(sums, n, LANES))
                    _gather(frame, target + n, 1, f)

        if v == last - 1 or turn != plan.by_columns[v + 1]:
            second = turn != plan.by_columns[first]
            copy_rows(frame[WIDTH:], stride, image.ravel(), width, rows, across, turn, second)


@leaf
def _gather(array: np.ndarray, index: int, factor: float, vector: object) -> None:
    store(array, index, fma(factor, vector, load(array, index, LANES)))


@leaf
def _event(
    events: np.ndarray, e: int, knots: np.ndarray, polynomials: np.ndarray
) -> tuple[int, np.uintp, float, float, float]:
    """An event's cell and knot, and its polynomial in the phase."""
    cell, what = events[e, 0], events[e, 1]
    knot, kind = _index(what >> KIND_BITS), _index(what & _KIND_MASK)
    d = cell - knots[knot]
    c2 = polynomials[kind, 2]
    c1 = polynomials[kind, 1] + d * c2
    return cell, knot, polynomials[kind, 0] + d * c1, c1 + d * c2, c2


@leaf
def _sample(sums: np.ndarray, cell: int, keep: float) -> float:
    return sums[_index(cell)] - keep * sums[_index(cell + 1)]


@leaf
def _deposit(sums: np.ndarray, cell: int, keep: float, value: float) -> None:
    sums[_index(cell)] += value
    sums[_index(cell + 1)] -= keep * value
