"""The work on the rays in one step of stochastic PDDR, fused into one pass on a CPU.

`ctpddr.reconstruction.subsets` has the formulas. Rays are (B, rows, views, bins), and the kernel
takes a range of detector rows in single views, counted through the batch.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.runtime.jit import kernel, leaf, summing_kernel


@leaf
def _smooth(out: np.ndarray, line: np.ndarray, pivots: np.ndarray, coupling: float) -> None:
    """Solve (I + `coupling` D* D) out = `line` by elimination, given the inverse `pivots`."""
    carried = line.dtype.type(0)
    for j in range(len(line)):
        carried = line[j] * pivots[j] + (coupling * pivots[j]) * carried
        out[j] = carried
    for j in range(len(line) - 2, -1, -1):
        carried = out[j] + (coupling * pivots[j]) * carried
        out[j] = carried


@summing_kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product of two lines."""
    total = first.dtype.type(0)
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@kernel
def direct(first: int, last: int, sums: np.ndarray, rays: np.ndarray, *state: Any) -> None:
    """Turn projected `rays` into sqrt(W) e in place, for the direction e of the subset's system.

    `sums`, (2, B, lines), receives each line's <e, residual> and |e|^2. `state` is:

        direction   receives e
        sinograms, weights, y
                    of all views. The first two have no problems if there are none.
        views       the subset's first view, and the step to the next
        numbers     (B, 2): 1 / weight, and the diagonal of kappa R T V*
        pivots      for `_smooth`, followed by its coupling and the share of it to subtract
    """
    direction, sinograms, weights, y, views, numbers, pivots = state
    rows, count, bins = rays.shape[1:]
    work, one = np.ones((5, bins), rays.dtype), rays.dtype.type(1)
    root, gain, residual, scaled, smooth = work[0], work[1], work[2], work[3], work[4]
    coupling, share = pivots[bins], pivots[bins + 1]
    for line in range(first, last):
        b, n = divmod(line, rows * count)
        row, k = divmod(n, count)
        view, softness, stiffness = views[0] + k * views[1], numbers[b, 0], numbers[b, 1]
        own, e, dual = rays[b, row, k], direction[b, row, k], y[b, row, view]
        if len(sinograms):
            data = sinograms[b, row, view]
            for j in range(bins):
                own[j] -= data[j]
        if len(weights):
            w = weights[b, row, view]
            for j in range(bins):
                root[j], gain[j] = np.sqrt(w[j]), one / np.sqrt(softness + stiffness * w[j])
        else:
            gain[:] = one / np.sqrt(softness + stiffness)
        for j in range(bins):
            residual[j] = root[j] * own[j] - softness * dual[j]
            scaled[j] = gain[j] * residual[j]
        _smooth(smooth, scaled, pivots, coupling)
        for j in range(bins):
            e[j] = gain[j] * (scaled[j] - share * smooth[j])
            own[j] = root[j] * e[j]
        sums[0, b, n], sums[1, b, n] = _dot(e, residual), _dot(e, e)
