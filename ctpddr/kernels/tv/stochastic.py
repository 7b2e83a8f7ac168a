"""The work on the image in one step of stochastic PDDR, fused into two passes.

`ctpddr.solvers.stochastic` has the formulas. `descend` takes the primal step, and `ascend` the dual
one. Each has a form for TV, where K is the gradient, and one for a stencil operator as in
`stencils`. Images are (B, layers, lines, width), where a slice has one line in each layer, and
kernels take a range of layers that is counted through the batch.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.runtime.jit import inline, kernel, leaf, summing_kernel
from ctpddr.kernels.tv.differences import ball_scale

PUSH, L2, FLOOR, EPSILON, RADIUS = range(5)  # The columns of the table. PUSH is theta S.


@summing_kernel
def weighted_squares(
    first: int, last: int, sums: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> None:
    """Write each layer's sum of `weights` times `values` squared into `sums`, (B, layers)."""
    for layer in range(first, last):
        b, k = divmod(layer, values.shape[1])
        sums[b, k] = 0
        for i in range(values.shape[2]):
            row, factors, total = values[b, k, i], weights[b, k, i], values.dtype.type(0)
            for j in range(len(row)):
                total += factors[j] * row[j] * row[j]
            sums[b, k] += total


@leaf
def descend_line(
    slope: np.ndarray, numbers: np.ndarray, length: float, lines: tuple[np.ndarray, ...]
) -> None:
    """Take the primal step in one line, given its K* q as `slope`, which is overwritten.

    `lines` are those of the change, g, x and T. The change receives 2 x' - x, and x receives x'.
    `numbers` is the problem's row of the table, and d is `length` times the change.
    """
    change, gradient, x, tau = lines
    l2, floor, one = numbers[L2], numbers[FLOOR], x.dtype.type(1)
    push = length * numbers[PUSH]
    for j in range(len(x)):
        gradient[j] += length * change[j]
        slope[j] += gradient[j] + push * change[j]
    for j in range(len(x)):
        point = x[j] - tau[j] * slope[j]
        new = (floor if point < floor else point) / (one + tau[j] * l2)
        change[j] = new + (new - x[j])
        x[j] = new


@inline
def _add_divergence(slope: np.ndarray, before: np.ndarray, own: np.ndarray) -> None:
    """Add to `slope` the line `before` of one component of q, less its `own` line."""
    for j in range(len(slope)):
        slope[j] += before[j] - own[j]


@kernel
def descend(first: int, last: int, x: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Take the primal step for TV in place, in the layers `first` to `last` - 1.

    `state` is the step lengths, the change, g, T and q. The entries of q at the far end of each
    axis must be 0.
    """
    lengths, change, gradient, tau, q = state
    layers, lines, width = x.shape[1:]
    slope, nothing = np.empty(width, x.dtype), np.zeros(width, x.dtype)
    for layer in range(first, last):
        b, k = divmod(layer, layers)
        for i in range(lines):
            right = q[b, -1, k, i]
            slope[0] = -right[0]
            for j in range(width - 1):
                slope[j + 1] = right[j] - right[j + 1]
            _add_divergence(slope, q[b, 0, k - 1, i] if k else nothing, q[b, 0, k, i])
            if q.shape[1] == 3:
                _add_divergence(slope, q[b, 1, k, i - 1] if i else nothing, q[b, 1, k, i])
            own = change[b, k, i], gradient[b, k, i], x[b, k, i], tau[b, k, i]
            descend_line(slope, table[b], lengths[b], own)


@leaf
def _add_difference(
    q: np.ndarray, square: np.ndarray, sigma: np.ndarray, after: np.ndarray, here: np.ndarray
) -> None:
    """Add `sigma` times (`after` - `here`) to `q`, and the new q squared to `square`.

    It does so in as many entries as `after` has.
    """
    for j in range(len(after)):
        q[j] += sigma[j] * (after[j] - here[j])
        square[j] += q[j] * q[j]


@leaf
def shrink_line(
    q: np.ndarray, at: Any, square: np.ndarray, sigma: np.ndarray, numbers: np.ndarray
) -> None:
    """Apply the dual proximal map in place to the line `at`, (problem, layer, line), of `q`.

    `square` holds the squared length of each of its vectors, and is left at zero.
    """
    (b, k, i), one, epsilon, radius = at, q.dtype.type(1), numbers[EPSILON], numbers[RADIUS]
    for j in range(len(square)):
        square[j] = ball_scale(square[j], one + sigma[j] * epsilon, radius)
    for channel in range(q.shape[1]):
        own = q[b, channel, k, i]
        for j in range(len(square)):
            own[j] *= square[j]
    for j in range(len(square)):
        square[j] = 0


@kernel
def ascend(first: int, last: int, ahead: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Take TV's dual step in place, in the layers `first` to `last` - 1.

    `ahead` is 2 x' - x, and `state` is q and sigma.
    """
    q, sigma = state
    layers, lines, width = ahead.shape[1:]
    square = np.zeros(width, ahead.dtype)
    for layer in range(first, last):
        b, k = divmod(layer, layers)
        for i in range(lines):
            here, steps = ahead[b, k, i], sigma[b, 0, k, i]
            _add_difference(q[b, 0, k, i], square, steps, ahead[b, min(k + 1, layers - 1), i], here)
            if q.shape[1] == 3:
                below = ahead[b, k, min(i + 1, lines - 1)]
                _add_difference(q[b, 1, k, i], square, steps, below, here)
            _add_difference(q[b, -1, k, i], square, steps, here[1:], here)
            shrink_line(q, (b, k, i), square, steps, table[b])
