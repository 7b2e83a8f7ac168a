"""CPU kernels for K = M S: fixed stencils S, whose channels M mixes differently in each pixel.

Images are (B, layers, lines, width), where a slice has one line in each layer, and kernels take a
range of layers that is counted through the batch. Edge pixels repeat outwards. The last four
operands of each kernel describe K:

    mix      (B or 1, entries, layers, lines, width): the entries of M
    links    rows of (channel of K, channel of S, entry)
    taps     rows of (channel of S, layer, line, column), the last three from -1 to 1
    factors  the coefficient of each tap

`residual`, `matvec` and `relax` are those of `ctpddr.kernels.tv.tv_iteration`, with K for D.
`descend` and `ascend` are those of `ctpddr.kernels.tv.stochastic`.
"""

from typing import Any

import numpy as np

from ctpddr.kernels.runtime.jit import bare_kernel, inline, kernel, leaf
from ctpddr.kernels.tv.differences import ball_scale
from ctpddr.kernels.tv.stochastic import descend_line, shrink_line
from ctpddr.kernels.tv.tv_iteration import THETA, relax_row, residual_row, tv_settings


@leaf
def _copy(out: np.ndarray, row: np.ndarray) -> None:
    """Copy the first len(`out`) numbers of `row` into `out`."""
    for j in range(len(out)):
        out[j] = row[j]


@leaf
def _add_scaled(out: np.ndarray, factor: float, row: np.ndarray) -> None:
    """Add `factor` times `row` to `out`, in place."""
    for j in range(len(out)):
        out[j] += factor * row[j]


@leaf
def _add_product(out: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Add the elementwise product of `first` and `second` to `out`, in place."""
    for j in range(len(out)):
        out[j] += first[j] * second[j]


@leaf
def _clamped(index: int, length: int) -> int:
    """Return the index in range(length) that is nearest to `index`."""
    return min(max(index, 0), length - 1)


@bare_kernel
def _forward_line(
    out: np.ndarray, raw: np.ndarray, images: np.ndarray, at: Any, operator: Any
) -> None:
    """Write one line of K `images` into `out`, (channels, width), where K is the `operator`.

    `at` is the line's (problem, layer, line), and `raw` is scratch of the same shape as `out`.
    """
    (b, k, i), (mix, links, taps, factors) = at, operator
    layers, lines, width = images.shape[1:]
    raw[:] = 0
    for n in range(len(taps)):
        row = images[b, _clamped(k + taps[n, 1], layers), _clamped(i + taps[n, 2], lines)]
        own, shift = raw[taps[n, 0]], taps[n, 3]
        _add_scaled(own[max(0, -shift) : width - max(0, shift)], factors[n], row[max(0, shift) :])
        if shift:
            edge = 0 if shift < 0 else width - 1
            own[edge] += factors[n] * row[edge]
    out[:] = 0
    for n in range(len(links)):
        _add_product(
            out[links[n, 0]], mix[min(b, len(mix) - 1), links[n, 2], k, i], raw[links[n, 1]]
        )


@bare_kernel
def _add_adjoint_of_line(
    images: np.ndarray, owned: Any, line: np.ndarray, raw: np.ndarray, at: Any, operator: Any
) -> None:
    """Add the adjoint of the `operator`, applied to one `line` of a field, to `images`.

    `at` is the line's (problem, layer, line). Only the layers in the range `owned` are written, so
    that threads do not collide. `raw` is scratch.
    """
    (b, k, i), (mix, links, taps, factors) = at, operator
    layers, lines, width = images.shape[1:]
    raw[:] = 0
    for n in range(len(links)):
        _add_product(
            raw[links[n, 1]], mix[min(b, len(mix) - 1), links[n, 2], k, i], line[links[n, 0]]
        )
    for n in range(len(taps)):
        layer = _clamped(k + taps[n, 1], layers)
        if owned[0] <= b * layers + layer < owned[1]:
            row, own = images[b, layer, _clamped(i + taps[n, 2], lines)], raw[taps[n, 0]]
            shift = taps[n, 3]
            _add_scaled(
                row[max(0, shift) : width - max(0, -shift)], factors[n], own[max(0, -shift) :]
            )
            if shift:
                edge = 0 if shift < 0 else width - 1
                row[edge] += factors[n] * own[edge]


@bare_kernel
def _reflect(
    line: np.ndarray, scale: np.ndarray, q: np.ndarray, sigma: np.ndarray, *rest: Any
) -> None:
    """Turn a `line` of K v into w = (2 y - q + sigma K v) / (1 + sigma mu), in place.

    y is the proximal map of the dual point `q`, and `scale` receives its factor y / q. `rest` is
    the line's (problem, layer, line), and then the `tv_settings`.
    """
    (b, k, i), (one, epsilon, mu, radius) = rest
    steps = sigma[b, 0, k, i]
    scale[:] = 0
    for c in range(len(line)):
        _add_product(scale, q[b, c, k, i], q[b, c, k, i])
    for j in range(len(scale)):
        scale[j] = ball_scale(scale[j], one + steps[j] * epsilon, radius)
    for c in range(len(line)):
        out, own = line[c], q[b, c, k, i]
        for j in range(len(scale)):
            y = own[j] * scale[j]
            out[j] = (y + (y - own[j]) + steps[j] * out[j]) / (one + steps[j] * mu)


@inline
def _scratch(images: np.ndarray, operator: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return two uninitialised arrays for one line of a field, (stencil channels, width)."""
    shape = operator[2][-1, 0] + 1, images.shape[3]
    return np.empty(shape, images.dtype), np.empty(shape, images.dtype)


@inline
def _line_position(line: int, images: np.ndarray) -> tuple[int, int, int]:
    """Return the (problem, layer, line) of a `line` that is counted through the batch `images`."""
    layer, i = divmod(line, images.shape[2])
    b, k = divmod(layer, images.shape[1])
    return b, k, i


@inline
def _lines(first: int, last: int, images: np.ndarray, halo: int) -> tuple[int, int]:
    """Return the range of lines, counted through the batch, in the layers `first` to `last` - 1.

    The range takes in `halo` more layers on each side, as far as `images` has them.
    """
    batch, layers, lines = images.shape[:3]
    return max(first - halo, 0) * lines, min(last + halo, batch * layers) * lines


@kernel
def forward(first: int, last: int, fields: np.ndarray, images: np.ndarray, *operator: Any) -> None:
    """Write the `operator` K times `images` into the layers `first` to `last` - 1 of `fields`."""
    line, raw = _scratch(images, operator)
    start, stop = _lines(first, last, images, 0)
    for n in range(start, stop):
        b, k, i = at = _line_position(n, images)
        _forward_line(line, raw, images, at, operator)
        for c in range(len(line)):
            _copy(fields[b, c, k, i], line[c])


@kernel
def lengths(first: int, last: int, result: np.ndarray, images: np.ndarray, *operator: Any) -> None:
    """Write the length of each vector of K `images` into layers `first` to `last` - 1 of `result`.

    K is the `operator`.
    """
    line, raw = _scratch(images, operator)
    start, stop = _lines(first, last, images, 0)
    for n in range(start, stop):
        at = _line_position(n, images)
        _forward_line(line, raw, images, at, operator)
        out = result[at]
        out[:] = 0
        for c in range(len(line)):
            _add_product(out, line[c], line[c])
        for j in range(len(out)):
            out[j] = np.sqrt(out[j])


@kernel
def backward(first: int, last: int, images: np.ndarray, fields: np.ndarray, *operator: Any) -> None:
    """Add K* `fields` to the layers `first` to `last` - 1 of `images`, K being the `operator`."""
    line, raw = _scratch(images, operator)
    start, stop = _lines(first, last, images, 1)
    for n in range(start, stop):
        b, k, i = at = _line_position(n, images)
        for c in range(len(line)):
            _copy(line[c], fields[b, c, k, i])
        _add_adjoint_of_line(images, (first, last), line, raw, at, operator)


@kernel
def residual(first: int, last: int, result: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Write the residual of PDDR's linear system into the layers `first` to `last` - 1 of `result`.

    It is `tv_iteration.residual` for a stencil operator K, whose four tables end `state`.
    """
    (p, big_q, q, sigma, v, big_e), operator = state[:6], state[6:]
    (line, raw), scale = _scratch(v, operator), np.empty(v.shape[3], v.dtype)
    own, around = _lines(first, last, v, 0), _lines(first, last, v, 1)
    for n in range(own[0], own[1]):
        result[_line_position(n, v)][:] = 0
    for n in range(around[0], around[1]):
        at = _line_position(n, v)
        _forward_line(line, raw, v, at, operator)
        _reflect(line, scale, q, sigma, at, tv_settings(table[at[0]]))
        _add_adjoint_of_line(result, (first, last), line, raw, at, operator)
    for n in range(own[0], own[1]):
        at = _line_position(n, v)
        residual_row(result[at], table[at[0]], (p[at], big_q[at], v[at], big_e[at]))


@kernel
def matvec(first: int, last: int, result: np.ndarray, factors: np.ndarray, *state: Any) -> None:
    """Write PDDR's matrix times a direction d into the layers `first` to `last` - 1 of `result`.

    That is factors[0] d + factors[1] N d + factors[2] K* field K d. `state` is the field, d, N d
    and the four tables of the stencil operator K. One matrix may serve all problems.
    """
    (field, d, normal_d), operator = state[:3], state[3:]
    line, raw = _scratch(d, operator)
    own, around = _lines(first, last, d, 0), _lines(first, last, d, 1)
    for n in range(own[0], own[1]):
        at = _line_position(n, d)
        result[at][:] = 0
        _add_scaled(result[at], factors[at[0] % len(field), 0], d[at])
        _add_scaled(result[at], factors[at[0] % len(field), 1], normal_d[at])
    for n in range(around[0], around[1]):
        b, k, i = at = _line_position(n, d)
        _forward_line(line, raw, d, at, operator)
        tau, weights = factors[b % len(field), 2], field[b % len(field), 0, k, i]
        for c in range(len(line)):
            out = line[c]
            for j in range(len(out)):
                out[j] *= tau * weights[j]
        _add_adjoint_of_line(result, (first, last), line, raw, at, operator)


@kernel
def relax(first: int, last: int, p: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Take PDDR's relaxation step in place, on `p` and the duals in layers `first` to `last` - 1.

    It is `tv_iteration.relax` for a stencil operator K, whose four tables end `state`.
    """
    (big_q, q, sigma, v, big_e), operator = state[:5], state[5:]
    (line, raw), scale = _scratch(v, operator), np.empty(v.shape[3], v.dtype)
    start, stop = _lines(first, last, v, 0)
    for n in range(start, stop):
        b, k, i = at = _line_position(n, v)
        relax_row(table[b], (p[at], big_q[at], v[at], big_e[at]))
        _forward_line(line, raw, v, at, operator)
        _reflect(line, scale, q, sigma, at, tv_settings(table[b]))
        theta = table[b, THETA]
        for c in range(len(line)):
            own, w = q[b, c, k, i], line[c]
            for j in range(len(own)):
                own[j] += theta * (w[j] - own[j] * scale[j])


@kernel
def descend(first: int, last: int, x: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Take the primal step of stochastic PDDR in place, in the layers `first` to `last` - 1.

    It is `stochastic.descend` for any K, whose K* q stands in `state` in place of q.
    """
    lengths, change, gradient, tau, slope = state[:5]
    start, stop = _lines(first, last, x, 0)
    for n in range(start, stop):
        at = _line_position(n, x)
        own = change[at], gradient[at], x[at], tau[at]
        descend_line(slope[at], table[at[0]], lengths[at[0]], own)


@kernel
def ascend(first: int, last: int, ahead: np.ndarray, table: np.ndarray, *state: Any) -> None:
    """Take the dual step of stochastic PDDR in place, in the layers `first` to `last` - 1.

    It is `stochastic.ascend` for a stencil operator K, whose four tables end `state`.
    """
    (q, sigma), operator = state[:2], state[2:]
    (line, raw), square = _scratch(ahead, operator), np.zeros(ahead.shape[3], ahead.dtype)
    start, stop = _lines(first, last, ahead, 0)
    for n in range(start, stop):
        b, k, i = at = _line_position(n, ahead)
        _forward_line(line, raw, ahead, at, operator)
        for c in range(len(line)):
            _add_product(q[b, c, k, i], sigma[b, 0, k, i], line[c])
            _add_product(square, q[b, c, k, i], q[b, c, k, i])
        shrink_line(q, at, square, sigma[b, 0, k, i], table[b])
