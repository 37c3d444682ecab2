"""The point with the highest score x·z + b, found by screening in low precision and scoring the survivors in float64.

Rows and points are rounded to float32, or to bytes on their own scales. By Cauchy–Schwarz, that changes x·z by at most
the norm of each vector's rounding error times the norm of the other vector. A point survives if its rounded score plus
this bound reaches the best exact score so far, so the result is the one that float64 alone would give.

Real points are clustered, so rounding their coordinates would lose the differences within a cluster. Nearby points are
therefore grouped, and only their offsets from the group's centre are rounded.
"""

import math
from functools import partial
from typing import TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .costs import to_panels, workspace
from .jit import ANY_ORDER, Array, inline, kernel, leaf
from .simd import LANES, Vec, fma, lanes_above, load, maximum, repeat, splat, store
from .tree import halving_order
from .words import WORDS, add_products, load_words, store_words

#: The points as they are screened: their order; their groups' centres; their bytes and starting sums, or else their
#: panels in float32; and their sizes.
Screen: TypeAlias = tuple[Array, Array, Array, Array, Array, Array]
#: Points with at least _NARROWEST coordinates are screened in bytes, and others in float32.
_NARROWEST = 24
#: Products are summed in 16 bits over a segment of SEGMENT pairs of coordinates. The norm of a rounded segment is at
#: most _LONGEST, so the inner product of two segments fits.
SEGMENT, _LONGEST = 64, 181.0
#: A row's coordinates are stored plus _ZERO, under 128, so that a pair of products with a point's fits in 16 bits too.
_ZERO, _MOST_IN_ROW, _MOST_IN_POINT = 64, 63.0, 127.0
#: The most survivors per row whose exact score is deferred. Most are ruled out by a better point in the meantime.
_WAITING = 64
#: Allows for the rounding of float32 in the bounds.
_MARGIN = 3e-7


@leaf
def _group_size(count: int) -> int:
    """Each group costs a row one exact product, and wider groups leave more survivors. 2√count is about best."""
    size = WORDS
    while size**2 < 2 * count:
        size *= 2
    return size


@partial(inline, fastmath=ANY_ORDER)
def _round(values: Array, most: float, whole: Array) -> tuple[float, float, float]:
    """Quantise `values` into `whole`. Return the scale and, in its units, the norms of the values and of the error."""
    d, scale = len(values), 1e-30
    for first in range(0, d, 2 * SEGMENT):
        square, count = 0.0, min(2 * SEGMENT, d - first)
        for k in range(first, first + count):
            square += values[k] ** 2
            scale = max(scale, abs(values[k]) / most)
        scale = max(scale, math.sqrt(square) / (_LONGEST - math.sqrt(count) / 2))
    square = rounding = 0.0
    for k in range(d):
        exact = values[k] / scale
        whole[k] = np.rint(exact)
        square += exact**2
        rounding += (exact - whole[k]) ** 2
    return scale, math.sqrt(square), math.sqrt(rounding)


@kernel
def _rounded_points(points: Array, order: Array, centres: Array, factor: float) -> tuple[Array, Array, Array]:
    """Quantise the points' scaled offsets, in panels of WORDS points. Return the bytes and each segment's starting sum.

    A third result has three rows: each point's scale, and upper bounds on its rounded norm and on its rounding error.
    """
    (m, d), pairs = points.shape, (points.shape[1] + 1) // 2
    count, segments = -(-m // WORDS), -(-pairs // SEGMENT)
    panels, starts = np.zeros((count, pairs, WORDS, 2), np.int8), np.zeros((count, segments, WORDS), np.int16)
    sizes, values, whole = np.zeros((3, count * WORDS), np.float32), np.empty(d), np.empty(d)
    for j in range(m):
        centre = j // _group_size(m)
        for k in range(d):
            values[k] = (points[order[j], k] - centres[centre, k]) * factor
        scale, length, rounding = _round(values, _MOST_IN_POINT, whole)
        sizes[0, j], sizes[1, j], sizes[2, j] = scale, scale * (length + rounding), scale * (rounding + 0.01)
        for k in range(d):
            panels[j // WORDS, k // 2, j % WORDS, k % 2] = int(whole[k])
            starts[j // WORDS, k // (2 * SEGMENT), j % WORDS] -= _ZERO * int(whole[k])
    return panels, starts, sizes


@inline
def _products(rows: Array, row: int, panels: Array, starts: Array, panel: int, out: Array) -> None:
    """The whole-number products of four rows with a panel. Their sums stay in registers."""
    pairs, segments = panels.shape[1], starts.shape[1]
    for segment in range(segments):
        a = b = c = d = load_words(starts, (panel * segments + segment) * WORDS)
        for k in range(segment * SEGMENT, min((segment + 1) * SEGMENT, pairs)):
            at, own = (panel * pairs + k) * 2 * WORDS, row * pairs + 4 * k
            a, b = add_products(a, rows, own, panels, at), add_products(b, rows, own + 1, panels, at)
            c, d = add_products(c, rows, own + 2, panels, at), add_products(d, rows, own + 3, panels, at)
        store_words(out, 4 * segment * WORDS, a)
        store_words(out, (4 * segment + 1) * WORDS, b)
        store_words(out, (4 * segment + 2) * WORDS, c)
        store_words(out, (4 * segment + 3) * WORDS, d)
    # Adding to `out` in the loop above would make LLVM keep all of it in registers, and spill them.
    for at in range(4 * WORDS, 4 * WORDS * segments, 4 * WORDS):
        for lane in range(0, 4 * WORDS, LANES):
            store(out, lane, load(out, lane) + load(out, at + lane))


@partial(inline, fastmath=ANY_ORDER)
def _product(rows: Array, i: int, points: Array, j: int, middle: Array) -> float:
    summed = 0.0
    for k in range(len(middle)):
        summed += rows[i, k] * (points[j, k] - middle[k])
    return summed


@inline
def _floor(score: float, level: float) -> float:
    return score - level - _MARGIN * abs(score - level)


@inline
def _still_possible(waiting: Array, bounds: Array, i: int, count: int, floor: float) -> int:
    kept = 0
    for at in range(count):
        waiting[i, kept], bounds[i, kept] = waiting[i, at], bounds[i, at]
        kept += bounds[i, at] >= floor
    return kept


@kernel
def _rounded_rows(rows: Array, pairs: int) -> tuple[Array, Array, float, float]:
    """Quantise rows. Return their bytes, interleaved in fours; their scales; and the largest norm and error."""
    padded = -(-len(rows) // 4) * 4
    rounded, whole, scales = (
        np.zeros((padded // 4, pairs, 4), np.uint32),
        np.zeros(2 * pairs),
        np.zeros(padded, np.float32),
    )
    longest = largest_error = 0.0
    for i in range(len(rows)):
        scales[i], length, rounding = _round(rows[i], _MOST_IN_ROW, whole)
        longest, largest_error = max(longest, length), max(largest_error, rounding)
        for k in range(pairs):
            rounded[i // 4, k, i % 4] = (int(whole[2 * k]) + _ZERO + 256 * (int(whole[2 * k + 1]) + _ZERO)) * 0x10001
    return rounded, scales, longest, largest_error


@kernel
def _narrowed_rows(rows: Array) -> tuple[Array, Array, float, float]:
    """Like `_rounded_rows`, but in float32, with each row scaled to a norm of 1."""
    (count, d), padded = rows.shape, -(-len(rows) // 4) * 4
    narrowed, scales = np.zeros((padded, d), np.float32), np.zeros(padded, np.float32)
    for i in range(count):
        square = 1e-60
        for k in range(d):
            square += rows[i, k] ** 2
        scales[i] = math.sqrt(square)
        for k in range(d):
            narrowed[i, k] = rows[i, k] / scales[i]
    return narrowed, scales, 0.0, (d + 3) * 2.0**-24


@inline
def _float_products(rows: Array, row: int, panels: Array, panel: int, out: Array) -> None:
    d = rows.shape[1]
    for lane in range(0, WORDS, 2 * LANES):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
        for k in range(d):
            at = (panel * d + k) * WORDS + lane
            left, right = load(panels, at), load(panels, at + LANES)
            x0, x1 = repeat(rows, row * d + k), repeat(rows, (row + 1) * d + k)
            a0, b0, a1, b1 = fma(x0, left, a0), fma(x0, right, b0), fma(x1, left, a1), fma(x1, right, b1)
            x2, x3 = repeat(rows, (row + 2) * d + k), repeat(rows, (row + 3) * d + k)
            a2, b2, a3, b3 = fma(x2, left, a2), fma(x2, right, b2), fma(x3, left, a3), fma(x3, right, b3)
        _store_pair(out, lane, a0, b0)
        _store_pair(out, WORDS + lane, a1, b1)
        _store_pair(out, 2 * WORDS + lane, a2, b2)
        _store_pair(out, 3 * WORDS + lane, a3, b3)


@inline
def _store_pair(out: Array, at: int, left: Vec, right: Vec) -> None:
    store(out, at, left)
    store(out, at + LANES, right)


@kernel
def best_by_screening(
    rows: Array,
    points: Array,
    middle: Array,
    factor: float,
    screen: Screen,
    bias: Array,
    ceilings: Array,
    chosen: Array,
    best: Array,
) -> None:
    """Write each row's point and its score. `ceilings` is the bias in the screen's order, rounded up to float32."""
    (order, centres, panels, starts, floats, sizes), count, width = screen, len(rows), len(ceilings)
    rounded, scales, longest, largest_error = _rounded_rows(rows[: count * (not len(floats))], panels.shape[1])
    narrowed = np.empty((0, 0), np.float32)
    if len(floats):
        narrowed, scales, longest, largest_error = _narrowed_rows(rows)
    # A row's floor is its best score, less its `level`, which is its product with the group's centre.
    floors, levels = np.full(len(scales), np.inf, np.float32), np.empty(count)
    chosen[:], best[:] = 0, -np.inf
    waiting, bounds, counts = (
        np.empty((count, _WAITING), np.int64),
        np.empty((count, _WAITING)),
        np.zeros(count, np.int64),
    )
    products, errors, highs = workspace(4 * WORDS * max(starts.shape[1], 1)), workspace(WORDS), workspace(4 * WORDS)

    group = _group_size(len(order))
    for panel in range(width // WORDS):
        first = panel * WORDS
        for i in range(0 if first % group else count):
            levels[i] = factor * _product(rows, i, centres, first // group, middle)
            floors[i] = _floor(best[i], levels[i])
        for lane in range(0, WORDS, LANES):
            length, rounding = load(sizes, width + first + lane), load(sizes, 2 * width + first + lane)
            store(errors, lane, fma(length, largest_error, rounding * longest))
        for row in range(0, len(scales), 4):
            if len(floats):
                _float_products(narrowed, row, floats, panel, products)
            else:
                _products(rounded, row, panels, starts, panel, products)
            candidates = 0
            for r in range(4):
                scale, high = repeat(scales, row + r), splat(-np.inf)
                for lane in range(0, WORDS, LANES):
                    product = fma(load(products, r * WORDS + lane), load(sizes, first + lane), load(errors, lane))
                    bound = fma(product, scale, load(ceilings, first + lane))
                    high = maximum(bound, high) if lane else bound
                candidates |= (lanes_above(high, repeat(floors, row + r)) != 0) << r
            while candidates:
                r, candidates = trailing_zeros(candidates), candidates & (candidates - 1)
                i, survivors = row + r, 0
                scale, floor = repeat(scales, i), repeat(floors, i)
                for lane in range(0, WORDS, LANES):
                    product = fma(load(products, r * WORDS + lane), load(sizes, first + lane), load(errors, lane))
                    store(highs, lane, fma(product, scale, load(ceilings, first + lane)))
                    survivors |= lanes_above(load(highs, lane), floor) << lane
                while survivors:
                    lane, survivors = trailing_zeros(survivors), survivors & (survivors - 1)
                    if not highs[lane] > floors[i]:
                        continue
                    j = order[first + lane]
                    # A point that is likely to be the best so far is scored at once, since that raises the floor.
                    if highs[lane] - scales[i] * errors[lane] < floors[i] and counts[i] < _WAITING:
                        waiting[i, counts[i]], bounds[i, counts[i]] = (
                            j,
                            highs[lane] + levels[i] + _MARGIN * abs(highs[lane]),
                        )
                        counts[i] += 1
                        continue
                    score = factor * _product(rows, i, points, j, middle) + bias[j]
                    if score > best[i] or (score == best[i] and j < chosen[i]):
                        chosen[i], best[i], floors[i] = j, score, _floor(score, levels[i])
                        counts[i] = _still_possible(waiting, bounds, i, counts[i], score)
    for i in range(count):
        for at in range(counts[i]):
            if bounds[i, at] < best[i]:
                continue
            j = waiting[i, at]
            score = factor * _product(rows, i, points, j, middle) + bias[j]
            if score > best[i] or (score == best[i] and j < chosen[i]):
                chosen[i], best[i] = j, score


def screen_of(points: Array, factor: float) -> Screen:
    """Prepare points for screening. Few dimensions use float32: bytes are barely faster there, and too coarse."""
    count, group = len(points), _group_size(len(points))
    whole = count // group * group
    order = halving_order(points, int(np.log2(4 * count / group + 1)), 1)
    # Shuffle the groups. In tree order each might beat the one before, and all its points would be scored exactly.
    order[:whole] = np.random.default_rng(0).permutation(order[:whole].reshape(-1, group)).ravel()
    centres = np.array([points[order[at : at + group]].mean(axis=0, dtype=float) for at in range(0, count, group)])
    if points.shape[1] >= _NARROWEST:
        panels, starts, sizes = _rounded_points(points, order, centres, factor)
        return order, centres, panels, starts, np.empty((0, 0, 0), np.float32), sizes
    floats = to_panels((points[order] - centres.repeat(group, axis=0)[:count]) * factor)
    lengths = np.linalg.norm(floats, axis=1).ravel()
    unused = np.empty((0, 0, 0, 0), np.int8), np.empty((0, 0, 0), np.int16)
    return order, centres, *unused, floats, np.array([1 + 0 * lengths, lengths, 0 * lengths])


def ceilings_of(bias: Array, screen: Screen) -> Array:
    """The bias in the screen's order, rounded up, and padded with −∞ to whole panels."""
    ceilings = np.full(screen[-1].shape[1], -np.inf, np.float32)
    ceilings[: len(bias)] = (bias + _MARGIN * np.abs(bias))[screen[0]]
    return ceilings
