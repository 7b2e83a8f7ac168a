"""Carry values along the axis of a cone beam, between columns of voxels and of detector pixels.

Every model links one column, the *driver*, to weighted sums of a few neighbouring columns on the
other side. For a ray-driven model the driver is a detector column, and for a voxel-driven one a
column of voxels. Each such *link* has its own stretch and shift: the driver's entry k faces the
others' entry  origin + stretch k.  `plan` works out the positions of LINKS links together, one in
each vector lane. `gather` then adds them to the driver, and `scatter` is its transpose.

Columns are contiguous, and padded to whole vectors. A link's columns lie in one or two *lines*, and
follow each other within a line. Counts come as the lengths of tuples where Numba must know them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ctpddr.internals.of_numba import tuple_setitem
from ctpddr.kernels.runtime.frames import aligned
from ctpddr.kernels.runtime.jit import leaf
from ctpddr.kernels.runtime.simd import WIDEST_LANES, counting, load, repeated, splat, store, zero
from ctpddr.kernels.runtime.vector_math import (
    absolute,
    clamped,
    floored,
    largest,
    least,
    most,
    narrowed,
)

LINKS = 16
LINK_LANES = (0,) * LINKS
_LANES, _WIDTH = WIDEST_LANES, len(WIDEST_LANES)
_SLACK = 0.01  # entries by which a footprint is taken as wider, to allow for rounding
_LAG, _REACH, _GAIN = range(0, 3 * LINKS, LINKS)  # where the rows of `Links.shapes` start
_DRIVER, _OTHERS = 0, LINKS  # and those of `Links.begins`
# A load that straddles two recent stores stalls, so `gather` mixes this many links in advance.
_AHEAD, _RING = 2, 4
_unsigned = np.uintp  # Numba checks a signed index for wrap-around.

Column = tuple[int, np.ndarray | float]
"""A column's length, and its fractional entry at the source's level: in all views, or in each."""


class Axis(NamedTuple):
    """The lengths of the two kinds of column, all of them whole numbers of vectors.

    Attributes:
        driver, others: The padded lengths of the driver and of the columns on the other side.
        driver_span, others_span: How much of each one link can weigh on.
        margin: The zeros before and behind a column in the scratch.
    """

    driver: int
    others: int
    driver_span: int
    others_span: int
    margin: int


class Links(NamedTuple):
    """Scratch arrays that describe the links of one driver. The caller fills the first two.

    All but the last are flat, with the shapes given here.

    Attributes:
        starts: (lines,): the number of the first column in each line. Link n has line n or, if
            links have two lines, lines 2 n and 2 n + 1.
        weights: (taps, lines): the weights of that column and of the next ones.
        begins: (2, LINKS): where the spans begin in the driver and in the others.
        shapes: (3, LINKS): by how much a lane lags behind the one before, the length of a
            footprint, and the factor on its weights.
        firsts, rooms: (vectors, LINKS): for each vector of a resampled column, the first entry
            that it reads, and how far the end of that entry lies into the footprint.
        columns: A few columns, each between margins of zeros.
    """

    starts: np.ndarray
    weights: np.ndarray
    begins: np.ndarray
    shapes: np.ndarray
    firsts: np.ndarray
    rooms: np.ndarray
    columns: np.ndarray


def padded(length: float) -> int:
    """Return a column's `length` rounded up to a whole number of vectors."""
    return math.ceil(length / _WIDTH) * _WIDTH


def reached(own: Column, facing: Column, scales: np.ndarray) -> slice:
    """Return the entries of the columns `own` on which the `facing` ones can weigh: one or more.

    `scales` are the least and the greatest number of entries of `own` for one of `facing`.
    """
    ends = own[1] + scales[:, None, None] * (np.array([[-1], [facing[0]]]) - facing[1])
    begin = int(np.clip(ends.min() - 1, 0, own[0] - 1))
    return slice(begin, int(np.clip(ends.max() + 2, begin + 1, own[0])))


def axis_between(driver: int, others: int, stretches: tuple[float, float]) -> Axis:
    """Return the `Axis` between two kinds of column, of the lengths `driver` and `others`.

    `stretches` are the least and the greatest number of the others' entries that one entry of the
    driver spans.
    """
    low, high = stretches
    spans = (others + 1 + 2 * _SLACK) / low + 1, driver * high + 2 + 2 * _SLACK
    return Axis(
        padded(driver),
        padded(others),
        padded(min(driver, spans[0] + _WIDTH)),
        padded(min(others, spans[1] + _WIDTH)),
        padded((_WIDTH + 2) * max(high, 1 / low) + 4),
    )


def new_links(axis: Axis, lines: int, taps: int, like: np.ndarray) -> Links:
    """Return zeroed scratch in the dtype of `like`, for links of so many `lines` and `taps`."""
    vectors = max(axis.driver_span, axis.others_span) // _WIDTH
    length = max(axis.driver, axis.others) + 2 * axis.margin
    return Links(
        aligned_zeros((lines * LINKS,), np.int32),
        aligned_zeros((taps * lines * LINKS,), like.dtype),
        aligned_zeros((2 * LINKS,), np.int32),
        aligned_zeros((3 * LINKS,), like.dtype),
        aligned_zeros((vectors * LINKS,), np.int32),
        aligned_zeros((vectors * LINKS,), like.dtype),
        aligned_zeros((_RING, length), like.dtype),
    )


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros of this `shape` and `dtype` that start on a cache line."""
    zeros = aligned(math.prod(shape), dtype)
    zeros.view(np.uint8).fill(0)  # NumPy fills bytes several times as quickly as floats.
    return zeros.reshape(shape)


@leaf
def plan(links: Links, axis: Axis, origin: Any, stretch: Any, boxes: bool, gathers: bool) -> int:
    """Work out where each link reads and writes, and return how many taps a resampling needs.

    Each lane would need its own entries of the source. Shuffles are slow or missing on many
    processors, so all lanes take a few more, in plain loads, and give those outside their
    footprint no weight.

    Args:
        origin, stretch: Vectors of float64, with a lane for each link.
        boxes: Whether entries weigh by how far they overlap, or else by linear interpolation.
        gathers: Whether `gather` follows, or else `scatter`.
    """
    inverse, one = 1 / stretch, splat(1, stretch)
    radius = ((stretch + 1) * 0.5 if boxes else one) + _SLACK
    begin = _span_begin(origin - radius, axis.others - axis.others_span)
    store(links.begins, _OTHERS, narrowed(begin, links.begins))
    if gathers:  # Linear interpolation is a box one entry long.
        begin = _span_begin((0 - radius - origin) * inverse, axis.driver - axis.driver_span)
        store(links.begins, _DRIVER, narrowed(begin, links.begins))
        step, span, length = stretch, axis.driver_span, axis.others
        reach, gain = (stretch, inverse) if boxes else (one, one)
        start = origin + (1 - reach) * 0.5
    else:
        step, span, length = inverse, axis.others_span, axis.driver
        reach, gain = (step, one) if boxes else (2 * step, stretch)
        start = (1 - step) * (0.5 if boxes else 1.0) - step * origin
    store(links.shapes, _LAG, narrowed(1 - step, links.shapes))
    store(links.shapes, _REACH, narrowed(reach, links.shapes))
    store(links.shapes, _GAIN, narrowed(gain, links.shapes))

    drift = (step - 1) * (_WIDTH - 1)
    lead, start = least(drift, 0), start + step * begin + axis.margin
    for vector in range(span // _WIDTH):
        first = floored(start + lead)
        store(links.rooms, vector * LINKS, narrowed(first + 1 - start, links.rooms))
        first = clamped(first, 0, axis.margin + length)  # Beyond that, all taps read zeros.
        store(links.firsts, vector * LINKS, narrowed(first, links.firsts))
        start += step * _WIDTH
    longest = int(largest(absolute(drift) + reach) + _SLACK)
    return max(longest + 2, 3) if boxes or gathers else longest + 1


@leaf
def _span_begin(edge: Any, latest: int) -> Any:
    """Return the start of the vector with the first entry past each `edge`, from 0 to `latest`."""
    return clamped(floored((edge + 1) * (1 / _WIDTH)) * _WIDTH, 0, latest)


@leaf
def gather(
    links: Links,
    axis: Axis,
    drivers: np.ndarray,
    driver: int,
    others: np.ndarray,
    some: tuple[int, int],
    tap: int,
    group: tuple,
    taps: int,
) -> None:
    """Mix the columns of a range of `some` links, resample the sums, and add them to one driver.

    Args:
        driver: The flat index at which that column starts in `drivers`.
        tap, group: It takes len(`group`) of the `others` for each link, which are the taps of its
            lines from number `tap` on.
        taps: The result of `plan`.
    """
    columns, length, boxes = links.columns, links.columns.shape[1], np.bool_(True)
    for link in range(some[0], some[1] + _AHEAD):
        if link < some[1]:
            places, shares = _linked_columns(links, axis, link, tap, group)
            k, target = links.begins[_unsigned(_OTHERS + link)], (link & (_RING - 1)) * length
            end = k + axis.others_span
            while k < end:
                mixed = shares[0] * load(others, places[0] + k, _LANES)
                for n in range(1, len(places)):
                    mixed += shares[n] * load(others, places[n] + k, _LANES)
                store(columns, target + axis.margin + k, mixed)
                k += _WIDTH
        ready = link - _AHEAD
        if ready >= some[0]:
            source, gain = (ready & (_RING - 1)) * length, links.shapes[_unsigned(_GAIN + ready)]
            span = links.begins[_unsigned(_DRIVER + ready)], axis.driver_span
            _resample(links, ready, source, span, taps, boxes, drivers, (driver,), (gain,))


@leaf
def stage(links: Links, axis: Axis, drivers: np.ndarray, driver: int) -> None:
    """Copy the column at the flat index `driver` of `drivers` to where `scatter` reads it."""
    for k in range(0, axis.driver, _WIDTH):
        store(links.columns, axis.margin + k, load(drivers, driver + k, _LANES))


@leaf
def scatter(
    links: Links,
    axis: Axis,
    others: np.ndarray,
    some: tuple[int, int],
    tap: int,
    group: tuple,
    taps: int,
    boxes: bool,
) -> None:
    """Resample the column that `stage` left for `some` links, and add it to their columns.

    The arguments are those of `gather`, and the `boxes` that `plan` was given.
    """
    for link in range(some[0], some[1]):
        places, shares = _linked_columns(links, axis, link, tap, group)
        span = links.begins[_unsigned(_OTHERS + link)], axis.others_span
        _resample(links, link, 0, span, taps, boxes, others, places, shares)


@leaf
def _linked_columns(
    links: Links, axis: Axis, link: int, tap: int, group: tuple
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """Return the flat indices and the weights of len(`group`) columns of one `link`, as tuples.

    They are the taps from number `tap` on, in each of its lines. A group of two has one line.
    """
    lines = 1 if len(group) == 2 else 2
    places, shares = group, repeated(links.weights[0], group)
    for n in range(len(group)):
        line, own = link * lines + n % lines, tap + n // lines
        start = links.starts[_unsigned(line)] * axis.others
        places = tuple_setitem(places, n, start + own * axis.others)
        shares = tuple_setitem(shares, n, links.weights[_unsigned(own * lines * LINKS + line)])
    return places, shares


@leaf
def _resample(
    links: Links,
    link: int,
    source: int,
    span: tuple[int, int],
    taps: int,
    boxes: bool,
    target: np.ndarray,
    places: tuple[int, ...],
    shares: tuple[float, ...],
) -> None:
    """Resample a column for one `link`, and add it times `shares` to the columns at `places`.

    The column's margin starts at the flat index `source` of `links.columns`. `span` is the first
    entry to write and their number. Each is a sum of `taps` entries of the source, under a box if
    `boxes`, or else under a triangle of height 1.
    """
    columns, reach = links.columns, links.shapes[_unsigned(_REACH + link)]
    lag = counting(target, _LANES) * links.shapes[_unsigned(_LAG + link)]
    k, entry = span[0], link
    while k < span[0] + span[1]:
        at = source + links.firsts[_unsigned(entry)]
        room = lag + links.rooms[_unsigned(entry)]
        if boxes:
            found = _under_boxes(columns, at, taps, room, reach)
        else:
            found = zero(target, _LANES)
            for tap in range(at, at + taps):
                found += most(least(room, reach - room), 0) * load(columns, tap, _LANES)
                room += 1
            found *= links.shapes[_unsigned(_GAIN + link)]
        for n in range(len(places)):
            store(target, places[n] + k, shares[n] * found + load(target, places[n] + k, _LANES))
        k, entry = k + _WIDTH, entry + LINKS


@leaf
def _under_boxes(columns: np.ndarray, at: int, taps: int, room: Any, reach: float) -> Any:
    """Return in each lane the integral of `columns` over a box of length `reach`.

    Lane n reads three or more `taps` from `at` + n on, and the first ends `room` into its box.
    """
    before, covered = clamped(room, 0, reach), clamped(room + 1, 0, reach)
    found = before * load(columns, at, _LANES) + (covered - before) * load(columns, at + 1, _LANES)
    if taps > 3:  # Most boxes need three or four, for which a loop would be slow.
        before, covered = covered, clamped(room + 2, 0, reach)
        found += (covered - before) * load(columns, at + 2, _LANES)
        tap, room = at + 3, room + 3
        while tap < at + taps - 1:
            before, covered = covered, clamped(room, 0, reach)
            found += (covered - before) * load(columns, tap, _LANES)
            tap, room = tap + 1, room + 1
    return found + (reach - covered) * load(columns, at + taps - 1, _LANES)
