"""Blocks of ground costs in float32."""

from functools import partial

import numpy as np

from .jit import ANY_ORDER, Array, inline, kernel, leaf
from .simd import LANES, Vec, absolute, fma, load, repeat, splat, sqrt, store

#: Kinds of cost. DOT is the squared distance and INNER the negative inner product: both reduce to an inner product plus
#: offsets. GIVEN costs come from a user's function.
DOT, EUCLIDEAN, L1, GIVEN, INNER = range(5)
#: Target points are stored in panels of shape (dimensions, PANEL).
PANEL = 32


@inline
def _term(kind: int, x: Vec, y: Vec, partial: Vec) -> Vec:
    if kind == DOT:
        return fma(x, y, partial)
    gap = x - y
    return fma(gap, gap, partial) if kind == EUCLIDEAN else partial + absolute(gap)


@inline
def _put(kind: int, out: Array, at: int, left: Vec, right: Vec) -> None:
    store(out, at, sqrt(left) if kind == EUCLIDEAN else left)
    store(out, at + LANES, sqrt(right) if kind == EUCLIDEAN else right)


@inline
def _tiles(kind: int, x: Array, count: int, panels: Array, out: Array) -> None:
    """Four rows by two vectors at a time: eight sums stay in registers on AVX2 too."""
    d, width, last = x.shape[1], out.shape[1], count - 1
    for panel in range(panels.shape[0]):
        for lane in range(0, PANEL, 2 * LANES):
            for i0 in range(0, count, 4):
                i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
                for k in range(d):
                    at = (panel * d + k) * PANEL + lane
                    left, right = load(panels, at), load(panels, at + LANES)
                    x0, x1 = repeat(x, i0 * d + k), repeat(x, i1 * d + k)
                    a0, b0 = _term(kind, x0, left, a0), _term(kind, x0, right, b0)
                    a1, b1 = _term(kind, x1, left, a1), _term(kind, x1, right, b1)
                    x2, x3 = repeat(x, i2 * d + k), repeat(x, i3 * d + k)
                    a2, b2 = _term(kind, x2, left, a2), _term(kind, x2, right, b2)
                    a3, b3 = _term(kind, x3, left, a3), _term(kind, x3, right, b3)
                column = panel * PANEL + lane
                _put(kind, out, i0 * width + column, a0, b0)
                _put(kind, out, i1 * width + column, a1, b1)
                _put(kind, out, i2 * width + column, a2, b2)
                _put(kind, out, i3 * width + column, a3, b3)


@leaf
def pairwise(kind: int, x: Array, count: int, panels: Array, out: Array) -> None:
    """out[i, j] = x_i·y_j, ‖x_i − y_j‖₂ or ‖x_i − y_j‖₁ for the first `count` rows of x."""
    # Spelt out so that each cost is compiled with `kind` as a constant.
    if kind in (DOT, INNER):
        _tiles(DOT, x, count, panels, out)
    elif kind == EUCLIDEAN:
        _tiles(EUCLIDEAN, x, count, panels, out)
    else:
        _tiles(L1, x, count, panels, out)


@leaf
def core_costs(
    kind: int, rows: Array, centres: Array, factor: float, panels: Array, narrow: Array, out: Array, offsets: Array
) -> None:
    """Split the costs of float64 rows into `offsets[i]` and a float32 core `out[i, j]`.

    Rows are centred on centres[0] and scaled before they are cast to float32. The offset is the squared distance to
    centres[1] for DOT, minus the product with it for INNER, the row's least cost for GIVEN (where `rows` are costs),
    and else 0.
    """
    count, d = rows.shape
    if kind == GIVEN:
        for i in range(count):
            offsets[i] = rows[i, 0]
            for j in range(d):
                offsets[i] = min(offsets[i], rows[i, j])
            for j in range(d):
                out[i, j] = min((rows[i, j] - offsets[i]) * factor, 1e18)
        return
    for i in range(count):
        for k in range(d):
            narrow[i, k] = min(max((rows[i, k] - centres[0, k]) * factor, -1e15), 1e15)
        offsets[i] = _offset(kind, rows, i, centres)
    pairwise(kind, narrow, count, panels, out)


@partial(inline, fastmath=ANY_ORDER)
def _offset(kind: int, rows: Array, i: int, centres: Array) -> float:
    summed = 0.0
    if kind == DOT:
        for k in range(rows.shape[1]):
            summed += (rows[i, k] - centres[1, k]) ** 2
    elif kind == INNER:
        for k in range(rows.shape[1]):
            summed -= rows[i, k] * centres[1, k]
    return summed


@leaf
def row_offsets(kind: int, rows: Array, centres: Array, offsets: Array) -> None:
    """The offsets of `core_costs` alone, for a built-in cost."""
    for i in range(len(rows)):
        offsets[i] = _offset(kind, rows, i, centres)


def to_panels(points: Array) -> Array:
    """Lay points of shape (count, d) out for `pairwise`."""
    count, d = points.shape
    panels = np.zeros((-(-count // PANEL) * PANEL, d), np.float32)
    panels[:count] = points
    return aligned(panels.reshape(len(panels) // PANEL, PANEL, d).transpose(0, 2, 1))


def aligned(values: Array) -> Array:
    """A float32 copy that starts on a cache line, where wide loads are fastest."""
    out = workspace(values.size).reshape(values.shape)
    out[...] = values
    return out


@kernel
def workspace(size: int) -> Array:
    """Zeros in float32, starting on a cache line."""
    raw = np.zeros(size + 16, np.float32)
    skip = (-np.int64(raw.ctypes.data) % 64) // 4
    return raw[skip : skip + size]


@partial(kernel, fastmath=ANY_ORDER)
def farthest(points: Array, centre: Array) -> float:
    """A number at least as large as any |points[i, k] − centre[k]|, or NaN. A sum is cheaper than a maximum."""
    # Several narrow rows at a time make a loop long enough to vectorise.
    d, values, summed = len(centre), points.reshape(-1), 0.0
    if not len(values):
        return summed
    centres = np.empty(min(len(points), 256 // d + 1) * d)
    for k in range(len(centres)):
        centres[k] = centre[k] if k < d else centres[k - d]
    for start in range(0, len(values), len(centres)):
        part = values[start : start + len(centres)]
        for k in range(len(part)):
            summed += abs(part[k] - centres[k])
    return summed
