"""The steps that turn stored values into the line integrals that are solved.

Every subclass of `base.Step` in this package is a step, and they run in the order of their
positions. They form a chain of generators: each asks the one before it for the rows that it needs.
So only a few rows are held at a time, and the result does not depend on how a scan is cut up.
"""

import pkgutil
from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, closing
from functools import cache, partial
from importlib import import_module
from itertools import groupby

import numpy as np

from ctpddr import findings
from ctpddr.io.overlap import mapped_ahead
from ctpddr.io.scratch import ScratchRows
from ctpddr.scans.reading import Reading, Row
from ctpddr.scans.steps.base import END, REPAIRS, Step, Upstream

# A parser may have to decode all of each projection to get a few of its rows.
_MOST_RAYS_PARSED, _MOST_RAYS_COPIED = 2**26, 2**23
_MOST_RAYS_UNPACKED = 2**30  # into a scratch file, so that fewer passes decode all projections
_LEAST_ROWS_READ = 8  # Each read of a series of projections opens every file.
_MOST_ROWS_COPIED = 128  # More would save no time, and take room from the slices.


@cache
def all_steps() -> tuple[type[Step], ...]:
    """Return the classes of all steps, in the order in which they run."""
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")

    def subclasses(parent: type[Step]) -> list[type[Step]]:
        return [kind for child in parent.__subclasses__() for kind in (child, *subclasses(child))]

    placed = (kind for kind in subclasses(Step) if hasattr(kind, "position"))
    return tuple(sorted(placed, key=lambda kind: (kind.position, kind.__name__)))


def read_rows(
    reading: Reading,
    rows: range,
    positions: Container[int] = range(END),
    upstream: Upstream | None = None,
    threads: int = 0,
) -> Iterator[Row]:
    """Yield these rows of the detector, after the steps whose position is among `positions`.

    The rows come from the scan itself, or from `upstream` if earlier steps have been run already.
    So many more `threads` may repair the next rows meanwhile.
    """
    upstream = upstream or partial(_stored_rows, reading)
    steps = (kind(reading) for kind in all_steps() if kind.position in positions)
    wanted = (step for step in steps if step.wanted)
    for by_row, group in groupby(wanted, key=lambda step: type(step).read is Step.read):
        if by_row:
            upstream = partial(_each_through, list(group), threads, upstream)
        else:
            for step in group:
                upstream = partial(step.read, upstream)
    return upstream(rows)


def rows_key(code: str) -> str:
    """Return the key under which the rows are counted that the step with this `code` changed."""
    return f"{code}/rows"


def rows_read_at_once(reading: Reading) -> int:
    """Return the most stored rows that are read in one go."""
    stored = reading.detector.stored
    rays = len(range(stored.views)[reading.views]) * stored.bins
    if stored.array.fragile:
        return max(1, _MOST_RAYS_PARSED // rays)
    return max(1, min(_MOST_RAYS_COPIED // rays, _MOST_ROWS_COPIED))


def _each_through(
    steps: list[Step], threads: int, upstream: Upstream, rows: range
) -> Iterator[Row]:
    """Yield these rows after consecutive `steps` that each see one row at a time.

    If the repairs are among them, so many `threads` work ahead.
    """

    def through(row: Row) -> Row:
        """Return the row after all the steps."""
        for step in steps:
            step.run(row)
        return row

    costly = len(rows) > 1 and steps[0].position < REPAIRS < steps[-1].position
    return mapped_ahead(through, upstream(rows), threads if costly else 0)


def repair_findings(counts: Mapping[str, int], rows: int) -> list[findings.Finding]:
    """Return a finding for each step that changed something. `counts` are sums over `rows` rows.

    All rows share their views, so the text gives a count of views for one row, and not the sum.
    """
    found = []
    for kind in all_steps():
        if count := counts.get(kind.code):
            shown, where = count, f" (summed over {rows} slices)" if rows > 1 else ""
            if kind.counts_views and rows > 1:
                changed = counts.get(rows_key(kind.code)) or min(rows, count)
                shown = round(count / changed)
                mean = " on average" if count % changed else ""
                where = f" (in each of {changed:,} rows{mean})" if changed > 1 else " (in one row)"
            text = kind.text.format(f"{shown:,}").replace("(s)", "s" if shown > 1 else "")
            found.append(findings.repair(kind.code, f"{text}{where}.", count=count, slices=rows))
    return found


def _stored_rows(reading: Reading, rows: range) -> Iterator[Row]:
    """Yield these unbinned rows as they are stored, reading several at a time."""
    stored = reading.detector.stored
    # The views that --every drops are to take no more room than those that it keeps.
    at_once = max(_LEAST_ROWS_READ, len(rows) // reading.options.every)
    at_once = min(at_once, rows_read_at_once(reading))
    if min(len(rows), stored.piece[0]) > 2 * at_once and stored.piece[1] < stored.views:
        rays = len(range(stored.views)[reading.views]) * stored.bins
        step = max(1, _MOST_RAYS_UNPACKED // rays)
        for first in range(0, len(rows), step):
            yield from _unpacked_rows(reading, rows[first : first + step], at_once * rays)
        return
    for first in range(0, len(rows), at_once):
        part = rows[first : first + at_once]
        values = stored.read(slice(part.start, part[-1] + 1, part.step), reading.views)
        yield from map(Row.of, part, values)


def _unpacked_rows(reading: Reading, rows: range, rays: int) -> Iterator[Row]:
    """Yield these unbinned rows of compressed projections, each of which is decoded only once.

    About so many `rays` are read at a time, by groups of views, and wait in a scratch file.
    """
    stored = reading.detector.stored
    views, part = range(stored.views)[reading.views], slice(rows.start, rows[-1] + 1, rows.step)
    step = max(1, rays // (len(rows) * stored.bins))
    with ExitStack() as stack:
        files = []  # one for each group, since the pages of a TIFF may differ in type
        for some in (views[first : first + step] for first in range(0, len(views), step)):
            values = stored.read(part, slice(some.start, some[-1] + 1, some.step))
            file = ScratchRows(values.shape[1:], reading.scratch, values.dtype)
            files.append(stack.enter_context(closing(file)))
            for slot in range(len(rows)):
                file.write(slot, values[slot])
            del values
        for slot, index in enumerate(rows):
            pieces = [file.read(range(slot, slot + 1))[0] for file in files]
            yield Row.of(index, np.concatenate(pieces))
