"""The passes of `tv_iteration`, `tv_volume` and `stochastic` in Triton. `launch_tv` runs them.

A program owns THREADS pixels of one row. A slice is a volume of depth 1 with AXES 2, whose fields
lack the first channel. Whatever grows with the problem is added to a pointer in 64 bits.
"""

# Triton reads the annotations of a program, and takes none but `constexpr`.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from ctpddr.kernels.tv import stochastic, tv_iteration

_TAU, _SHIFT = tl.constexpr(tv_iteration.TAU), tl.constexpr(tv_iteration.SHIFT)
_X_SHRINK, _FLOOR = tl.constexpr(tv_iteration.X_SHRINK), tl.constexpr(tv_iteration.FLOOR)
THETA, _DATA_SIGMA = tl.constexpr(tv_iteration.THETA), tl.constexpr(tv_iteration.DATA_SIGMA)
_DATA_SHRINK, _DATA_KEEP = (
    tl.constexpr(tv_iteration.DATA_SHRINK),
    tl.constexpr(tv_iteration.DATA_KEEP),
)
_EPSILON, _TV_MU = tl.constexpr(tv_iteration.EPSILON), tl.constexpr(tv_iteration.TV_MU)
_RADIUS, COLUMNS = tl.constexpr(tv_iteration.RADIUS), tl.constexpr(tv_iteration.RADIUS + 1)
# The columns of the table of stochastic PDDR.
_PUSH, _L2 = tl.constexpr(stochastic.PUSH), tl.constexpr(stochastic.L2)
_STEP_FLOOR, _STEP_EPSILON = tl.constexpr(stochastic.FLOOR), tl.constexpr(stochastic.EPSILON)
_STEP_RADIUS, _STEP_COLUMNS = tl.constexpr(stochastic.RADIUS), tl.constexpr(stochastic.RADIUS + 1)


@triton.jit
def program_position(depth, height, width, THREADS: tl.constexpr):
    """Return this program's problem, slice, row and columns, and the pixels in one problem."""
    blocks = (width + THREADS - 1) // THREADS
    line = (tl.program_id(0) // blocks).to(tl.int64)
    j = tl.program_id(0) % blocks * THREADS + tl.arange(0, THREADS)
    b, k, i = line // height // depth, line // height % depth, line % height
    # Triton's interpreter cannot join a mask with a scalar condition, so k and i become vectors.
    return b, k + 0 * j, i + 0 * j, j, (b * 0 + depth) * height * width


@triton.jit
def _ball_scale(length, step, epsilon, radius):
    """Return the factor by which TV's dual proximal map scales a vector of this `length`."""
    least = radius * (1 + step * epsilon)
    return radius / tl.where(radius > 0, tl.where(length > least, length, least), 1.0)


@triton.jit
def dual_factors(numbers, length, step):
    """Return y / q for a dual point q of this `length`, and 1 / (1 + sigma mu) for its `step`."""
    scale = _ball_scale(length, step, tl.load(numbers + _EPSILON), tl.load(numbers + _RADIUS))
    return scale, 1 / (1 + step * tl.load(numbers + _TV_MU))


@triton.jit
def _dual(q, sigma, v, numbers, k, i, j, live, depth, height, width, pixels, AXES: tl.constexpr):
    """Return TV's dual y and its update w at voxel (k, i, j): y's three components, and then w's.

    y is the proximal map of `q`, and w = (2 y - q + sigma D v) / (1 + sigma mu). The pointers are
    to one problem, and the results are 0 where not `live`.
    """
    at = (k * height + i) * width + j
    here, step = tl.load(v + at, live, 0.0), tl.load(sigma + at, live, 0.0)
    q_down = tl.load(q + (AXES - 2) * pixels + at, live, 0.0)
    q_right = tl.load(q + (AXES - 1) * pixels + at, live, 0.0)
    down = tl.load(v + at + tl.where(i < height - 1, width, 0), live, 0.0) - here
    right = tl.load(v + at + tl.where(j < width - 1, 1, 0), live, 0.0) - here
    q_deep, deep = tl.zeros_like(here), tl.zeros_like(here)
    if AXES == 3:
        q_deep = tl.load(q + at, live, 0.0)
        deep = tl.load(v + at + tl.where(k < depth - 1, pixels // depth, 0), live, 0.0) - here
    length = tl.sqrt(q_deep * q_deep + q_down * q_down + q_right * q_right)
    scale, keep = dual_factors(numbers, length, step)
    y_deep, y_down, y_right = q_deep * scale, q_down * scale, q_right * scale
    w_deep = (y_deep + (y_deep - q_deep) + step * deep) * keep
    w_down = (y_down + (y_down - q_down) + step * down) * keep
    w_right = (y_right + (y_right - q_right) + step * right) * keep
    return y_deep, y_down, y_right, w_deep, w_down, w_right


@triton.jit
def _pointwise(numbers, p, big_q, big_e):
    """Return the image x, the data's dual Y, and Y's update W, from PDDR's points in one pixel.

    `numbers` points to the problem's row of the table. `tv_iteration` has the formulas.
    """
    floor, sigma = tl.load(numbers + _FLOOR), tl.load(numbers + _DATA_SIGMA)
    x = tl.where(p < floor, floor, p) * tl.load(numbers + _X_SHRINK)  # NaN must pass.
    y = big_q * tl.load(numbers + _DATA_SHRINK)
    return x, y, (y + y + (sigma * big_e - big_q)) * tl.load(numbers + _DATA_KEEP)


@triton.jit
def store_residual(result, total, numbers, p, big_q, v, big_e, at, live):
    """Write the linear system's residual into the pixels `at`, given the prior's term `total`."""
    point, data = tl.load(p + at, live), tl.load(big_q + at, live)
    x, _, w = _pointwise(numbers, point, data, tl.load(big_e + at, live))
    rest = (x - point) + (x - tl.load(numbers + _SHIFT) * tl.load(v + at, live))
    tl.store(result + at, rest - tl.load(numbers + _TAU) * (w + total), live)


@triton.jit
def residual(
    result, table, p, big_q, q, tv_sigma, v, big_e, depth, height, width,
    AXES: tl.constexpr, THREADS: tl.constexpr,
):  # fmt: skip
    """Write the residual of PDDR's linear system into THREADS pixels of `result`.

    It is 2 x - p - shift v - tau (W + D* w), as in `tv_iteration.residual`.
    """
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    live, numbers, first = j < width, table + b * COLUMNS, b * pixels
    q, sigma, image = q + first * AXES, tv_sigma + first, v + first
    _, _, _, w_deep, w_down, w_right = _dual(
        q, sigma, image, numbers, k, i, j, live, depth, height, width, pixels, AXES
    )
    _, _, _, _, above, _ = _dual(
        q, sigma, image, numbers, k, i - 1, j, live & (i > 0), depth, height, width, pixels, AXES
    )
    _, _, _, _, _, left = _dual(
        q, sigma, image, numbers, k, i, j - 1, live & (j > 0), depth, height, width, pixels, AXES
    )
    total = above - tl.where(i < height - 1, w_down, 0.0)
    total += left - tl.where(j < width - 1, w_right, 0.0)
    if AXES == 3:
        _, _, _, front, _, _ = _dual(
            q, sigma, image, numbers, k - 1, i, j, live & (k > 0), depth, height, width, pixels, 3
        )
        total += front - tl.where(k < depth - 1, w_deep, 0.0)
    at = first + (k * height + i) * width + j
    store_residual(result, total, numbers, p, big_q, v, big_e, at, live)


@triton.jit
def _laplacian_term(weights, d, here, stride, before, after):
    """Return one axis's term of the weighted Laplacian D* `weights` D `d`, at the value `here`.

    Neighbours lie `stride` away, and the masks `before` and `after` say where they exist.
    """
    behind = tl.load(weights - stride, before, 0.0) * (here - tl.load(d - stride, before, 0.0))
    return behind + tl.load(weights, after, 0.0) * (here - tl.load(d + stride, after, 0.0))


@triton.jit
def store_product(result, total, factors, matrix, d, normal_d, at, live):
    """Write the `matrix`-th matrix times `d` into the pixels `at`, given the prior's `total`."""
    numbers, here = factors + 3 * matrix, tl.load(d + at, live, 0.0)
    rest = tl.load(numbers) * here + tl.load(numbers + 1) * tl.load(normal_d + at, live, 0.0)
    tl.store(result + at, rest + tl.load(numbers + 2) * total, live)


@triton.jit
def matvec(
    result, factors, field, d, normal_d, fields, depth, height, width,
    AXES: tl.constexpr, THREADS: tl.constexpr,
):  # fmt: skip
    """Write PDDR's matrix times the direction `d` into THREADS pixels of `result`.

    That is factors[0] d + factors[1] N d + factors[2] D* field D d. There are so many `fields` and
    rows of `factors`, of which the last also serves any further problems.
    """
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    live, own = j < width, (k * height + i) * width + j
    matrix = tl.minimum(b, fields - 1)
    at, weights = b * pixels + own, field + matrix * pixels + own
    here = tl.load(d + at, live, 0.0)
    total = _laplacian_term(weights, d + at, here, 1, live & (j > 0), j < width - 1)
    total += _laplacian_term(weights, d + at, here, width, live & (i > 0), live & (i < height - 1))
    if AXES == 3:
        layer = pixels // depth
        total += _laplacian_term(
            weights, d + at, here, layer, live & (k > 0), live & (k < depth - 1)
        )
    store_product(result, total, factors, matrix, d, normal_d, at, live)


@triton.jit
def _add_to(target, change, live):
    """Add `change` to the values at the pointers `target`, where `live`."""
    tl.store(target, tl.load(target, live) + change, live)


@triton.jit
def relax_pointwise(numbers, p, big_q, v, big_e, at, live):
    """Take PDDR's relaxation step in place, on the pixels `at` of `p` and of the data's dual."""
    theta = tl.load(numbers + THETA)
    point, data = tl.load(p + at, live), tl.load(big_q + at, live)
    x, y, w = _pointwise(numbers, point, data, tl.load(big_e + at, live))
    tl.store(p + at, point + theta * (tl.load(v + at, live) - x), live)
    tl.store(big_q + at, data + theta * (w - y), live)


@triton.jit
def relax(
    p, table, big_q, q, tv_sigma, v, big_e, depth, height, width,
    AXES: tl.constexpr, THREADS: tl.constexpr,
):  # fmt: skip
    """Take PDDR's relaxation step in place, on THREADS pixels of `p` and of both duals.

    That is p += theta (v - x), Q += theta (W - Y) and q += theta (w - y), as in `tv_iteration`.
    """
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    live, numbers, first = j < width, table + b * COLUMNS, b * pixels
    q, own, theta = q + first * AXES, (k * height + i) * width + j, tl.load(numbers + THETA)
    y_deep, y_down, y_right, w_deep, w_down, w_right = _dual(
        q, tv_sigma + first, v + first, numbers, k, i, j, live, depth, height, width, pixels, AXES
    )
    if AXES == 3:
        _add_to(q + own, theta * (w_deep - y_deep), live)
    _add_to(q + (AXES - 2) * pixels + own, theta * (w_down - y_down), live)
    _add_to(q + (AXES - 1) * pixels + own, theta * (w_right - y_right), live)
    relax_pointwise(numbers, p, big_q, v, big_e, first + own, live)


@triton.jit
def descend(
    v, normal_v, d, normal_d, along, square, left, goal, outcome, depth, height, width,
    AXES: tl.constexpr, THREADS: tl.constexpr,
):  # fmt: skip
    """Move `v` and `normal_v` along `d` and `normal_d` by the step of least residual, in place.

    The step's length is `along` / `square`, or 0 where the squared residual `left` has met its
    `goal`. `outcome`, (B, 2), receives that length and the new squared residual.
    """
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    own = (k * height + i) * width + j
    live, at = j < width, b * pixels + own
    slope, curvature, before = tl.load(along + b), tl.load(square + b), tl.load(left + b)
    moves = (before > tl.load(goal + b)) & (curvature != 0)
    length = tl.where(moves, slope / tl.where(moves, curvature, 1.0), 0.0)
    _add_to(v + at, length * tl.load(d + at, live), live)
    _add_to(normal_v + at, length * tl.load(normal_d + at, live), live)
    tl.store(outcome + 2 * b + own, length, own == 0)
    tl.store(outcome + 2 * b + own + 1, before - length * slope, own == 0)


@triton.jit
def primal_step(
    x, table, lengths, change, gradient, tau, q, depth, height, width,
    AXES: tl.constexpr, THREADS: tl.constexpr,
):  # fmt: skip
    """Take the primal step of stochastic PDDR in THREADS pixels, as `stochastic.descend` does."""
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    live, numbers, own = j < width, table + b * _STEP_COLUMNS, (k * height + i) * width + j
    at, right = b * pixels + own, q + (b * AXES + AXES - 1) * pixels + own
    slope = tl.load(right - 1, live & (j > 0), 0.0) - tl.load(right, live, 0.0)
    down = right - pixels
    slope += tl.load(down - width, live & (i > 0), 0.0) - tl.load(down, live, 0.0)
    if AXES == 3:
        deep = down - pixels
        slope += tl.load(deep - pixels // depth, live & (k > 0), 0.0) - tl.load(deep, live, 0.0)
    d = tl.load(lengths + b) * tl.load(change + at, live, 0.0)
    total = tl.load(gradient + at, live, 0.0) + d
    tl.store(gradient + at, total, live)
    old, step = tl.load(x + at, live, 0.0), tl.load(tau + at, live, 0.0)
    point = old - step * (slope + total + tl.load(numbers + _PUSH) * d)
    floor = tl.load(numbers + _STEP_FLOOR)
    new = tl.where(point < floor, floor, point) / (1 + step * tl.load(numbers + _L2))
    tl.store(x + at, new, live)
    tl.store(change + at, new + (new - old), live)


@triton.jit
def dual_step(
    ahead, table, q, sigma, depth, height, width, AXES: tl.constexpr, THREADS: tl.constexpr
):
    """Take the dual step of stochastic PDDR in THREADS pixels, as `stochastic.ascend` does."""
    b, k, i, j, pixels = program_position(depth, height, width, THREADS)
    live, numbers, own = j < width, table + b * _STEP_COLUMNS, (k * height + i) * width + j
    at, q_right = ahead + b * pixels + own, q + (b * AXES + AXES - 1) * pixels + own
    here, step = tl.load(at, live, 0.0), tl.load(sigma + b * pixels + own, live, 0.0)
    right = tl.load(at + tl.where(j < width - 1, 1, 0), live, 0.0) - here
    right = tl.load(q_right, live, 0.0) + step * right
    down = tl.load(at + tl.where(i < height - 1, width, 0), live, 0.0) - here
    down = tl.load(q_right - pixels, live, 0.0) + step * down
    deep = tl.zeros_like(here)
    if AXES == 3:
        deep = tl.load(at + tl.where(k < depth - 1, pixels // depth, 0), live, 0.0) - here
        deep = tl.load(q_right - 2 * pixels, live, 0.0) + step * deep
    length = tl.sqrt(deep * deep + down * down + right * right)
    scale = _ball_scale(
        length, step, tl.load(numbers + _STEP_EPSILON), tl.load(numbers + _STEP_RADIUS)
    )
    tl.store(q_right, right * scale, live)
    tl.store(q_right - pixels, down * scale, live)
    if AXES == 3:
        tl.store(q_right - 2 * pixels, deep * scale, live)
