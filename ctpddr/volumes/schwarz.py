"""Solve one slab block by block, by the restricted multiplicative Schwarz method.

The rays through a block also cross the rest of the object. So the slab is first solved on a coarse
grid. A block's data is what was measured, less the projection of the latest image outside the
block: the blocks that have been solved, and the coarse image elsewhere. The block is solved with a
margin, and its core replaces that part of the image.

The fine detail that the coarse image lacks leaves streaks in a block, the more so the fewer the
views. Further sweeps over the blocks remove them, since each starts from better neighbours.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctpddr import findings
from ctpddr.geometry import Geometry, reach
from ctpddr.geometry.block import Box, Window, window_on
from ctpddr.io.chunks import ChunkStore, Part
from ctpddr.reconstruction import solving
from ctpddr.reconstruction.settings import SolverSettings
from ctpddr.scans.scan import Chunk
from ctpddr.volumes.coarse import Coarsening, edge_strength, rough_settings
from ctpddr.volumes.report import SolveReport, weighted_squares
from ctpddr.volumes.slabs import inside
from ctpddr.volumes.spill import SpilledRows
from ctpddr.volumes.tiling import Tile, block_of
from ctpddr.volumes.volume import SlabProblem, root_mean_square

_FIRST_TOL = 1e-2  # The first of several sweeps only has to give the next one better neighbours.
_MOST_SWEEPS = 15
# Sweeps end when the rest of a geometric series of their changes is below this share of the image.
# With few views the series slows down: on the walnut the true distance was up to 2.8 times that.
_CLOSE = 0.003
_LEAST_SWEEPS = 2


@dataclass(frozen=True, kw_only=True)
class BlockSweeps:
    """The blocks of one slab, and their solves, which are kept in a store.

    Attributes:
        chunk: The slab's slices in the output, which name its blocks in the `store`.
        tiles: The blocks, row by row.
        rows: The measured rows that they need, by their index in the slab.
        rough: The coarse image of all that the slab's rays cross.
        solver_for: Gives the settings for a block that is so many times fainter than the slab.
        shown_row: The row whose residual is kept for the preview, if it is in this slab.
    """

    chunk: range
    tiles: list[Tile]
    rows: SpilledRows
    coarsening: Coarsening
    rough: np.ndarray
    store: ChunkStore
    solver_for: Callable[[float], SolverSettings]
    shown_row: int | None

    def run(self, watch: solving.Watcher | None) -> int:
        """Sweep until the blocks agree, skipping solves that are stored. Return the sweeps made."""
        several, changes = len(self.tiles) > 1, []
        for sweep in range(_MOST_SWEEPS if several else 1):
            start, share = (1 - 0.5**sweep, 0.5 ** (sweep + 1)) if several else (0, 1)
            for number, tile in enumerate(self.tiles):
                if not self.store.holds(self.key(tile, sweep), tuple(map(len, _kept(tile)))):
                    each = share / len(self.tiles)
                    self._solve(tile, sweep, solving.watch_part(watch, start + number * each, each))
            sums = [self.store.array(self.key(tile, sweep), "change") for tile in self.tiles]
            change, size = np.sum(sums, axis=0)
            changes.append(np.sqrt(change / size) if size else 0.0)
            if not several or (len(changes) >= _LEAST_SWEEPS and _remaining(changes) < self._close):
                return sweep + 1
        text = (
            f"the blocks still changed by {changes[-1]:.1%} in the last of {len(changes)} sweeps, "
            "so streaks may be left; give more --memory for larger blocks, or use --binning"
        )
        findings.warn(findings.warning("blocks_not_converged", text, change=changes[-1]))
        return len(changes)

    def key(self, tile: Tile, sweep: int) -> Part:
        """Return the name in the store of a block's solve in this sweep."""
        return self.chunk, *tile.core[1:], range(sweep, sweep + 1)

    def problem(self, tile: Tile, sweep: int = 0) -> tuple[SlabProblem, Window]:
        """Return a block's problem, with data free of all that lies outside it, and its window."""
        fine, box, refined = self.coarsening.fine, tile.solved, self.coarsening.refined
        window = window_on(fine, box)
        geometry, init = block_of(fine, box, window), refined(self.rough, box)
        solver = self.solver_for(root_mean_square(self.rough) / (root_mean_square(init) or np.inf))
        measured, weights = self.rows.cut(window)
        sinogram = measured - self._project_coarse(self._beyond, window)
        sinogram += solving.project(geometry, solver, refined(self._beyond, box))
        if len(box[0]) < fine.size[0]:
            unexplained = measured - self._project_coarse(self.rough, window)
            sinogram -= unexplained * (1 - self._share_within(box[0], window))
        for strip, image in self._strips(tile, sweep) if len(self.tiles) > 1 else ():
            shared = tuple(map(reach.overlap, strip, box))
            rest = image - refined(self._beyond, strip)
            if all(shared):
                init[_within(shared, box)] = image[_within(shared, strip)]
                rest[_within(shared, strip)] = 0
            sinogram -= solving.project(block_of(fine, strip, window), solver, rest)
        data = Chunk(measured, weights, 0, Counter())
        return SlabProblem(geometry, solver, data, sinogram, init), window

    @cached_property
    def _beyond(self) -> np.ndarray:
        """The coarse image, blanked wherever the blocks stand in for it.

        Projecting coarse voxels is quick, but differs a little from projecting their interpolation.
        So it serves only for what lies beyond the blocks.
        """
        first, last = _kept(self.tiles[0]), _kept(self.tiles[-1])
        lone = len(self.tiles) == 1
        covered = self.tiles[0].solved if lone else tuple(map(reach.hull, first, last))
        image = self.rough.copy()
        image[self.coarsening.within(covered)] = 0
        return image

    @cached_property
    def _close(self) -> float:
        """The distance from the limit at which sweeps end: a few times the solver's tolerance."""
        return max(_CLOSE, 3 * self.solver_for(1).tol)

    def _solve(self, tile: Tile, sweep: int, watch: solving.Watcher | None) -> None:
        """Solve a block, and store its core with its report, its change and its shown residual."""
        (geometry, solver, data, sinogram, init), window = self.problem(tile, sweep)
        assert init is not None
        if sweep == 0 and len(self.tiles) > 1:
            solver = replace(solver, tol=max(solver.tol, _FIRST_TOL))
        core = _within(tile.core, tile.solved)
        kept = tuple(range(axis.start, axis.stop) for axis in core)
        result = solving.solve(geometry, solver, sinogram, data.weights, watch, init, kept)
        image, report = (
            solving.to_numpy(result.image),
            SolveReport.of_result(result, len(self.chunk)),
        )
        del result
        residual = solving.project(geometry, solver, image) - sinogram
        squares = [weighted_squares(x, data.weights).sum() for x in (residual, data.sinogram)]
        change = [weighted_squares(x, None).sum() for x in (image[core] - init[core], image[core])]
        row = (-1 if self.shown_row is None else self.shown_row) - window.first_rows
        (views,) = np.nonzero((row >= 0) & (row < window.rows))
        self.store.save(
            self.key(tile, sweep),
            image[_within(_kept(tile), tile.solved)],
            replace(report, squares=squares).entries(),
            change=np.array(change),
            views=views,
            first_bins=window.first_bins[views],
            residual=residual[row[views], views],
        )

    def _strips(self, current: Tile, sweep: int) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield the box and the latest image of each row of blocks, at the `current` block's turn.

        The blocks before it have been solved in this sweep, and the others in the last one. Before
        its first solve, a block has the coarse image.
        """
        turn = self.tiles.index(current)

        def latest(number: int, tile: Tile) -> np.ndarray:
            """Return the image that the block with this number has by now."""
            if (solved_in := sweep if number < turn else sweep - 1) < 0:
                return self.coarsening.refined(self.rough, _kept(tile))
            return self.store.images(self.key(tile, solved_in))

        for _, group in itertools.groupby(enumerate(self.tiles), lambda each: each[1].core[1]):
            row = list(group)
            strip = tuple(map(reach.hull, _kept(row[0][1]), _kept(row[-1][1])))
            yield strip, np.concatenate([latest(*each) for each in row], axis=2)

    def _share_within(self, slices: range, window: Window) -> np.ndarray:
        """Return, for each ray of a window, the share of the edges along it that lie in `slices`.

        So much of what the coarse image leaves unexplained is taken to belong to those slices.
        """
        edges = edge_strength(self.rough)
        whole = self._project_coarse(edges, window)
        edges *= self.coarsening.overlap_with(slices)[:, None, None]
        own = self._project_coarse(edges, window)
        return np.divide(own, whole, np.ones_like(own), where=whole > 0)

    def _project_coarse(self, image: np.ndarray, window: Window) -> np.ndarray:
        """Project a whole coarse volume into a window, by linear interpolation."""
        grid: Geometry = self.coarsening.grid
        linear = replace(rough_settings(self.solver_for(1)), model="joseph")
        return solving.project(block_of(grid, tuple(map(range, grid.size)), window), linear, image)


def _kept(tile: Tile) -> Box:
    """Return what is stored of a block: its core's rows and columns, in all solved slices."""
    return tile.solved[0], *tile.core[1:]


def _within(part: Box, whole: Box) -> tuple[slice, ...]:
    """Return the index that picks the box `part` out of an array which holds the box `whole`."""
    return tuple(map(inside, part, whole))


def _remaining(changes: list[float]) -> float:
    """Estimate the distance to the limit, if the changes go on falling as the last one did."""
    last, ratio = changes[-1], changes[-1] / (changes[-2] or 1)
    return min(last * ratio / (1 - ratio), 3 * last) if ratio < 1 else 3 * last
