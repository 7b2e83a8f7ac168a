"""The pointwise work of one PDDR iteration on a TV problem, fused into three passes.

Each kernel takes a range of rows, counted through the batch, and a table of numbers for each slice.
The three proximal maps are recomputed where they are needed, which costs less than storing them:

    x = max(p, floor) shrink,    Y = (Q - sigma Z) shrink,
    y = q / max(1 + sigma epsilon, |q| / radius)

Capitals are the data term's variables after the back projection, and N is V* R.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.differences import ball_scale, gradient_row
from ctpddr.kernels.jit import inline, kernel

# The columns of the table. KEEP is 1 / (1 + sigma mu), and SHIFT is 1 + tau mu.
(
    TAU, SHIFT, X_SHRINK, FLOOR, THETA,
    DATA_SIGMA, DATA_SHRINK, DATA_KEEP,
    EPSILON, TV_MU, RADIUS,
) = range(11)  # fmt: skip


@inline
def _tv_pixel(
    q_down: float, q_right: float, down: float, right: float, sigma: float, settings: Any
) -> tuple[float, float, float, float]:
    """y, and w = (2 y - q + sigma D v) / (1 + sigma mu)."""
    one, epsilon, mu, radius = settings
    scale = ball_scale(q_down, q_right, one + sigma * epsilon, radius)
    keep = one / (one + sigma * mu)
    y_down, y_right = q_down * scale, q_right * scale
    w_down = (y_down + (y_down - q_down) + sigma * down) * keep
    return y_down, y_right, w_down, (y_right + (y_right - q_right) + sigma * right) * keep


@inline
def _tv_settings(numbers: np.ndarray) -> tuple[float, ...]:
    return numbers.dtype.type(1), numbers[EPSILON], numbers[TV_MU], numbers[RADIUS]


@kernel
def _tv_dual(
    q: np.ndarray,
    v: np.ndarray,
    sigma: np.ndarray,
    i: int,
    numbers: np.ndarray,
    down: np.ndarray,
    right: np.ndarray,
) -> None:
    """Row i of w, with zeros where D has no entry."""
    q_down, q_right, steps, settings = q[0, i], q[1, i], sigma[0, i], _tv_settings(numbers)
    gradient_row(v, i, down, right)
    for j in range(len(down)):
        _, _, down[j], right[j] = _tv_pixel(
            q_down[j], q_right[j], down[j], right[j], steps[j], settings
        )
    right[-1] = 0
    if i == len(v) - 1:
        down[:] = 0


@kernel
def residual(first: int, last: int, result: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """2 x - p - shift v - tau (W + D* w), with W = (2 Y - Q + sigma N v) keep."""
    p, big_q, q, tv_sigma, big_z, v, normal_v = state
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
            _tv_dual(q[b], v[b], tv_sigma[b], i - 1, numbers, above, right[1:])
        _tv_dual(q[b], v[b], tv_sigma[b], i, numbers, down, right[1:])

        tau, shift = numbers[TAU], numbers[SHIFT]
        x_shrink, floor = numbers[X_SHRINK], numbers[FLOOR]
        sigma, shrink, keep = numbers[DATA_SIGMA], numbers[DATA_SHRINK], numbers[DATA_KEEP]
        out, p_row, v_row = result[b, i], p[b, i], v[b, i]
        q_row, z_row, normal_row = big_q[b, i], big_z[b, i], normal_v[b, i]
        for j in range(width):
            x = (floor if p_row[j] < floor else p_row[j]) * x_shrink
            y = (q_row[j] - sigma * z_row[j]) * shrink
            w = (y + y + (sigma * normal_row[j] - q_row[j])) * keep
            transposed = w + (above[j] - down[j]) + (right[j] - right[j + 1])
            out[j] = (x - p_row[j]) + (x - shift * v_row[j]) - tau * transposed


@kernel
def matvec(first: int, last: int, result: np.ndarray, factors: np.ndarray, *state: Any) -> None:
    """factors[0] d + factors[1] N d + D* field D d. One `field` may serve all slices."""
    field, d, normal_d = state
    height, width = result.shape[1:]
    for row in range(first, last):
        b, i = divmod(row, height)
        shift, data, weights = factors[b, 0], factors[b, 1], field[min(b, len(field) - 1), 0]
        above, here, below = d[b, max(i - 1, 0)], d[b, i], d[b, min(i + 1, height - 1)]
        out, normal_row = result[b, i], normal_d[b, i]
        upper, own = weights[max(i - 1, 0)], weights[i]
        for j in range(width):
            laplacian = upper[j] * (here[j] - above[j]) + own[j] * (here[j] - below[j])
            out[j] = shift * here[j] + data * normal_row[j] + laplacian
        for j in range(width - 2):
            out[j + 1] += own[j] * (here[j + 1] - here[j]) + own[j + 1] * (
                here[j + 1] - here[j + 2]
            )
        if width > 1:
            out[0] += own[0] * (here[0] - here[1])
            out[-1] += own[-2] * (here[-1] - here[-2])


@kernel
def relax(first: int, last: int, p: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """p += theta (v - x),  Q += theta (W - Y),  q += theta (w - y)."""
    big_q, q, tv_sigma, big_z, v, normal_v = state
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

        q_down, q_right = q[b, 0, i], q[b, 1, i]
        steps, settings = tv_sigma[b, 0, i], _tv_settings(numbers)
        gradient_row(v[b], i, down, right)
        for j in range(width):
            old_down, old_right = q_down[j], q_right[j]
            y_down, y_right, w_down, w_right = _tv_pixel(
                old_down, old_right, down[j], right[j], steps[j], settings
            )
            q_down[j] = old_down + theta * (w_down - y_down)
            q_right[j] = old_right + theta * (w_right - y_right)
