"""The pointwise work of one PDDR iteration on a TV problem, fused into three passes.

Each kernel takes a range of rows, counted through the batch, and a table of numbers for each slice.
The three proximal maps are recomputed where they are needed, which costs less than storing them:

    x = max(p, floor) shrink,    Y = (Q - sigma Z) shrink,    y = q min(shrink, radius / |q|)

Capitals are the data term's variables after the back projection, and N is V* R.
"""

import numpy as np

from ctpddr.kernels.jit import inline, kernel

# The columns of the table. KEEP is 1 / (1 + sigma mu), and SHIFT is 1 + tau mu.
(
    TAU, SHIFT, X_SHRINK, FLOOR, THETA,
    DATA_SIGMA, DATA_SHRINK, DATA_KEEP,
    TV_SIGMA, TV_SHRINK, TV_KEEP, RADIUS,
) = range(12)  # fmt: skip


@inline
def _scale(down: float, right: float, shrink: float, radius: float) -> float:
    allowed = radius / np.sqrt(down * down + right * right)
    return allowed if allowed < shrink else shrink


@kernel
def _differences(v: np.ndarray, i: int, down: np.ndarray, right: np.ndarray) -> None:
    """Row i of D v."""
    here, below = v[i], v[min(i + 1, len(v) - 1)]
    for j in range(len(here)):
        down[j] = below[j] - here[j]
    for j in range(len(here) - 1):
        right[j] = here[j + 1] - here[j]
    right[-1] = 0


@kernel
def _tv_dual(
    q: np.ndarray, v: np.ndarray, i: int, numbers: np.ndarray, down: np.ndarray, right: np.ndarray
) -> None:
    """Row i of w = (2 y - q + sigma D v) keep, with zeros where D has no entry."""
    sigma, shrink = numbers[TV_SIGMA], numbers[TV_SHRINK]
    keep, radius = numbers[TV_KEEP], numbers[RADIUS]
    q_down, q_right = q[0, i], q[1, i]
    _differences(v, i, down, right)
    for j in range(len(down)):
        scale = _scale(q_down[j], q_right[j], shrink, radius)
        y_down, y_right = q_down[j] * scale, q_right[j] * scale
        down[j] = (y_down + (y_down - q_down[j]) + sigma * down[j]) * keep
        right[j] = (y_right + (y_right - q_right[j]) + sigma * right[j]) * keep
    right[-1] = 0
    if i == len(v) - 1:
        down[:] = 0


@kernel
def residual(
    first: int,
    last: int,
    result: np.ndarray,
    table: np.ndarray,
    p: np.ndarray,
    big_q: np.ndarray,
    q: np.ndarray,
    big_z: np.ndarray,
    v: np.ndarray,
    normal_v: np.ndarray,
) -> None:
    """2 x - p - shift v - tau (W + D* w), with W = (2 Y - Q + sigma N v) keep."""
    height, width = result.shape[1:]
    above, down = np.zeros(width, v.dtype), np.zeros(width, v.dtype)
    right = np.zeros(width + 1, v.dtype)
    for row in range(first, last):
        b, i = divmod(row, height)
        numbers = table[b]
        above, down = down, above
        if i == 0:
            above[:] = 0
        elif row == first:
            _tv_dual(q[b], v[b], i - 1, numbers, above, right[1:])
        _tv_dual(q[b], v[b], i, numbers, down, right[1:])

        tau, shift, x_shrink, floor = numbers[TAU], numbers[SHIFT], numbers[X_SHRINK], numbers[FLOOR]
        sigma, shrink, keep = numbers[DATA_SIGMA], numbers[DATA_SHRINK], numbers[DATA_KEEP]
        out, p_row, v_row = result[b, i], p[b, i], v[b, i]
        q_row, z_row, normal_row = big_q[b, i], big_z[b, i], normal_v[b, i]
        for j in range(width):
            x = (floor if p_row[j] < floor else p_row[j]) * x_shrink
            y = (q_row[j] - sigma * z_row[j]) * shrink
            w = (y + y + (sigma * normal_row[j] - q_row[j])) * keep
            pull = w + (above[j] - down[j]) + (right[j] - right[j + 1])
            out[j] = (x - p_row[j]) + (x - shift * v_row[j]) - tau * pull


@kernel
def effect(
    first: int,
    last: int,
    result: np.ndarray,
    factors: np.ndarray,
    d: np.ndarray,
    normal_d: np.ndarray,
) -> None:
    """factors[0] d + factors[1] N d + factors[2] D* D d."""
    height, width = result.shape[1:]
    for row in range(first, last):
        b, i = divmod(row, height)
        shift, data, tv = factors[b, 0], factors[b, 1], factors[b, 2]
        above, here, below = d[b, max(i - 1, 0)], d[b, i], d[b, min(i + 1, height - 1)]
        out, normal_row = result[b, i], normal_d[b, i]
        for j in range(width):
            bend = (here[j] - above[j]) + (here[j] - below[j])
            out[j] = shift * here[j] + data * normal_row[j] + tv * bend
        for j in range(width - 2):
            out[j + 1] += tv * ((here[j + 1] - here[j]) + (here[j + 1] - here[j + 2]))
        if width > 1:
            out[0] += tv * (here[0] - here[1])
            out[-1] += tv * (here[-1] - here[-2])


@kernel
def relax(
    first: int,
    last: int,
    p: np.ndarray,
    table: np.ndarray,
    big_q: np.ndarray,
    q: np.ndarray,
    big_z: np.ndarray,
    v: np.ndarray,
    normal_v: np.ndarray,
) -> None:
    """p += theta (v - x),  Q += theta (W - Y),  q += theta (w - y)."""
    height, width = p.shape[1:]
    down, right = np.empty(width, v.dtype), np.empty(width, v.dtype)
    for row in range(first, last):
        b, i = divmod(row, height)
        numbers = table[b]
        theta, x_shrink, floor = numbers[THETA], numbers[X_SHRINK], numbers[FLOOR]
        p_row, v_row = p[b, i], v[b, i]
        for j in range(width):
            p_row[j] += theta * (v_row[j] - (floor if p_row[j] < floor else p_row[j]) * x_shrink)

        sigma, shrink, keep = numbers[DATA_SIGMA], numbers[DATA_SHRINK], numbers[DATA_KEEP]
        q_row, z_row, normal_row = big_q[b, i], big_z[b, i], normal_v[b, i]
        for j in range(width):
            y = (q_row[j] - sigma * z_row[j]) * shrink
            q_row[j] += theta * ((y + y + (sigma * normal_row[j] - q_row[j])) * keep - y)

        sigma, shrink = numbers[TV_SIGMA], numbers[TV_SHRINK]
        keep, radius = numbers[TV_KEEP], numbers[RADIUS]
        q_down, q_right = q[b, 0, i], q[b, 1, i]
        _differences(v[b], i, down, right)
        for j in range(width):
            old_down, old_right = q_down[j], q_right[j]
            scale = _scale(old_down, old_right, shrink, radius)
            y_down, y_right = old_down * scale, old_right * scale
            w_down = (y_down + (y_down - old_down) + sigma * down[j]) * keep
            w_right = (y_right + (y_right - old_right) + sigma * right[j]) * keep
            q_down[j] = old_down + theta * (w_down - y_down)
            q_right[j] = old_right + theta * (w_right - y_right)
