"""From encoded rows to the bounded features whose means the monitor watches.

Per channel, x is the encoded value, u its image under a 1-D transport map, e the scaled error of
predicting u from its own past, and r a rank-like squashing of e. See docs/method.md.

Planes are packed without padding. A vector store may therefore run over into the next plane, which
is always written later; rows of `out` need PAD spare floats after the last one.
"""

import numpy as np

from .jit import Array, inline, kernel, leaf
from .simd import (
    LANES,
    PAD,
    absolute,
    clip,
    exp2,
    fma,
    if_below,
    largest,
    load,
    maximum,
    minimum,
    repeat,
    splat,
    sqrt,
    store,
    total,
)

#: Rows between two looks at the statistics.
TICK = 4
#: Pieces of a 1-D map, and rows of history kept for prediction.
PIECES, MEMORY = 24, 32
#: Support points of the semi-discrete problem.
CELLS = 32

#: Rows of `channels`, which has one padded column per channel.
KNOTS, SLOPES = 0, PIECES + 1
START, LEVEL_CAP, GAIN, JUMP, TAIL, LAGS = range(2 * PIECES + 1, 2 * PIECES + 7)
#: Groups of features. `bounds[g]` is where group g starts, on a multiple of PAD.
MEAN, FORM, RARE, PAIRS, MASS, POOLED, GROUPS = range(7)
#: With more channels than this, products are taken between principal components instead.
MOST_PAIRED = 64
SPREAD_CAP = 6.0


@inline
def innovate(rows: Array, start: int, count: int, seen: int, channels: Array, history: Array, work: Array) -> None:
    """Fill planes 0, 1 and 2 of `work` with x, u and e, and advance the history."""
    width, order = channels.shape[1], channels.shape[0] - LAGS
    plane = TICK * width
    for i in range(count):
        for c in range(rows.shape[1]):
            work[0, i, c] = rows[start + i, c]
    for c in range(0, rows.shape[1], LANES):
        # The map's tables are read once for all four rows of the tick.
        u0 = u1 = u2 = u3 = load(channels, START * width + c)
        x0, x1, x2, x3 = load(work, c), load(work, width + c), load(work, 2 * width + c), load(work, 3 * width + c)
        for k in range(PIECES):
            at = (KNOTS + k) * width + c
            low, high, slope = load(channels, at), load(channels, at + width), load(channels, at + SLOPES * width)
            u0, u1 = fma(clip(x0, low, high) - low, slope, u0), fma(clip(x1, low, high) - low, slope, u1)
            u2, u3 = fma(clip(x2, low, high) - low, slope, u2), fma(clip(x3, low, high) - low, slope, u3)
        store(work, plane + c, u0)
        store(work, plane + width + c, u1)
        store(work, plane + 2 * width + c, u2)
        store(work, plane + 3 * width + c, u3)
    for i in range(count):
        for c in range(0, rows.shape[1], LANES):
            x = load(work, i * width + c)
            guess = splat(0.0)
            for lag in range(order - 1, -1, -1):
                past = load(history, ((seen + i - 1 - lag) & (MEMORY - 1)) * width + c)
                guess = fma(past, load(channels, (LAGS + lag) * width + c), guess)
            u = if_below(x, np.inf, load(work, plane + i * width + c), guess)
            # Only a believable step enters the history, so one outlier is one odd row.
            jump = load(channels, JUMP * width + c) if seen + i >= order else splat(np.inf)
            if order:
                believed = guess + clip(u - guess, jump * -1.0, jump)
                store(history, ((seen + i) & (MEMORY - 1)) * width + c, believed)
            store(work, plane + i * width + c, u)
            store(work, 2 * plane + i * width + c, (u - guess) * load(channels, GAIN * width + c))


@inline
def _marginal_features(n: int, i: int, channels: Array, bounds: Array, work: Array, out: Array, row: int) -> float:
    """Write the features of single channels, keep clipped e and r in `work`, and return Σ spread."""
    width = channels.shape[1]
    plane, spreads = TICK * width, splat(0.0)
    for group in range(3):
        for c in range((n - 1) // LANES * LANES, -1, -LANES):
            at, to = i * width + c, row + bounds[group] + c
            e = load(work, 2 * plane + at)
            if group == MEAN:
                store(out, to, clip(e, -3.0, 3.0))
                store(work, 3 * plane + at, clip(e, -4.0, 4.0))
            elif group == FORM:
                r = clip(e * 1.08 / sqrt(fma(e, e, 1.4)), -1.0, 1.0)
                store(work, 4 * plane + at, r)
                square, spread = r * r, minimum(e * e, SPREAD_CAP)
                spreads = spreads + spread
                store(out, to, spread)
                store(out, to + n, r * fma(square, 2.5, -1.5))
                store(out, to + 2 * n, fma(fma(square, 4.375, -3.75), square, 0.375))
            else:
                store(out, to, clip(absolute(e) - load(channels, TAIL * width + c), 0.0, 1.0))
                store(out, to + n, if_below(load(work, at), np.inf, 0.0, 1.0))
                cap = load(channels, LEVEL_CAP * width + c)
                store(out, to + 2 * n, clip(load(work, plane + at), cap * -1.0, cap))
    return total(spreads)


@inline
def _project(n: int, i: int, projection: Array, work: Array) -> None:
    """Whiten clipped e into plane 5 of `work`."""
    width, components = work.shape[2], projection.shape[1]
    source = (3 * TICK + i) * width
    for k in range(0, components, LANES):
        even = odd = splat(0.0)
        for c in range(0, n, 2):
            even = fma(repeat(work, source + c), load(projection, c * components + k), even)
            odd = fma(repeat(work, source + c + 1), load(projection, (c + 1) * components + k), odd)
        store(work, (5 * TICK + i) * width + k, even + odd)


@inline
def _transport(i: int, cells: Array, work: Array, out: Array, to: int) -> float:
    """Write the soft assignment χ(z) to the support; return the squared distance to the best point.

    cells[:-1] holds 2y/ε and cells[-1] holds (v − ‖y‖²)/ε + log ν, in base 2, with ε = 1/ln 2.
    """
    components, source = len(cells) - 1, (5 * TICK + i) * work.shape[2]
    top = splat(-np.inf)
    for j in range(0, CELLS, LANES):
        score = load(cells, components * CELLS + j)
        for k in range(components):
            score = fma(repeat(work, source + k), load(cells, k * CELLS + j), score)
        store(out, to + j, score)
        top = maximum(score, top)
    best, mass, norm = largest(top), splat(0.0), splat(0.0)
    for j in range(0, CELLS, LANES):
        power = exp2(maximum(load(out, to + j) - best, -30.0))
        store(out, to + j, power)
        mass = mass + power
    share = np.float32(1.0) / total(mass)
    for j in range(0, CELLS, LANES):
        store(out, to + j, load(out, to + j) * share)
    for k in range(0, components, LANES):
        norm = fma(load(work, source + k), load(work, source + k), norm)
    return total(norm) - best


@inline
def describe(
    n: int,
    count: int,
    channels: Array,
    ranges: Array,
    projection: Array,
    cells: Array,
    bounds: Array,
    work: Array,
    out: Array,
    first: int,
) -> None:
    """Write the features of the rows in `work` to rows `first`, ... of the flat array `out`."""
    width, size, components = channels.shape[1], bounds[GROUPS], len(cells) - 1
    for i in range(count):
        row = (first + i) * size
        spread = _marginal_features(n, i, channels, bounds, work, out, row)
        work[6, i, 0] = spread / n
        for k in range(len(ranges)):
            code = work[0, i, int(ranges[k, 0])]
            out[row + bounds[RARE] + 3 * n + k] = ranges[k, 1] <= code <= ranges[k, 2]
    for i in range(count):
        _project(n, i, projection, work)
    for i in range(count):
        row = (first + i) * size
        paired, source = n, (4 * TICK + i) * width
        if n > MOST_PAIRED:
            paired = components
            for k in range(0, components, LANES):
                z = load(work, (5 * TICK + i) * width + k)
                store(work, source + k, z / sqrt(fma(z, z, 1.4)))
        to = row + bounds[PAIRS]
        for a in range(paired - 1):
            for b in range(a + 1, paired, LANES):
                store(out, to + b - a - 1, repeat(work, source + a) * load(work, source + b))
            to += paired - a - 1
        cost = _transport(i, cells, work, out, row + bounds[MASS])
        out[row + bounds[POOLED]] = work[6, i, 0]
        out[row + bounds[POOLED] + 1] = np.sqrt(min(max(cost, 0.0), 2.0 * components + 16.0))


@kernel
def new_work(channels: Array) -> Array:
    return np.zeros((7, TICK, channels.shape[1]), np.float32)


@kernel
def innovations(rows: Array, channels: Array) -> tuple[Array, Array]:
    """u and e for a run of rows."""
    n = rows.shape[1]
    levels, errors = np.empty(rows.shape, np.float32), np.empty(rows.shape, np.float32)
    history, work = np.zeros((MEMORY, channels.shape[1]), np.float32), new_work(channels)
    for start in range(0, len(rows), TICK):
        count = min(TICK, len(rows) - start)
        innovate(rows, start, count, start, channels, history, work)
        for i in range(count):
            for c in range(n):
                levels[start + i, c], errors[start + i, c] = work[1, i, c], work[2, i, c]
    return levels, errors


@leaf
def featurise(
    rows: Array,
    start: int,
    count: int,
    seen: int,
    channels: Array,
    ranges: Array,
    projection: Array,
    cells: Array,
    bounds: Array,
    history: Array,
    work: Array,
    out: Array,
) -> None:
    """The features of rows[start : start + count], which follow `seen` earlier rows."""
    for first in range(0, count, TICK):
        size = min(TICK, count - first)
        innovate(rows, start + first, size, seen + first, channels, history, work)
        describe(rows.shape[1], size, channels, ranges, projection, cells, bounds, work, out, first)


def all_features(rows: Array, *tables: Array) -> Array:
    """The features of a run of rows, given channels, ranges, projection, cells and bounds."""
    channels, ranges, projection, cells, bounds = tables
    history = np.zeros((MEMORY, channels.shape[1]), np.float32)
    work = new_work(channels)
    out = np.zeros(len(rows) * bounds[GROUPS] + PAD, np.float32)
    featurise(rows, 0, len(rows), 0, channels, ranges, projection, cells, bounds, history, work, out)
    return out[:-PAD].reshape(len(rows), bounds[GROUPS])


@leaf
def standardise(raw: Array, centre: Array, scale: Array, limit: float, out: Array) -> None:
    """Centre and scale in float64, then narrow. NaN stays NaN."""
    for i in range(raw.shape[0]):
        for c in range(raw.shape[1]):
            gap = raw[i, c] - centre[c]
            # A difference in the last digits is rounding, even in a column that never varies.
            same = abs(gap) <= 1e-14 * abs(centre[c])
            # So is that between a fraction and its float32.
            narrowed = (raw[i, c] == np.float32(centre[c])) | (centre[c] == np.float32(raw[i, c]))
            value = 0.0 if same | (narrowed & (abs(centre[c]) < 2**23)) else gap / scale[c]
            value = limit if value > limit else value
            out[i, c] = -limit if value < -limit else value
