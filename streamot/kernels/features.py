"""From encoded rows to the bounded features whose means the monitor watches.

A channel is one number of an encoded row. Per channel, x is the encoded value, u its image under a 1-D transport map
minus the seasonal effect, e the scaled error of predicting u from its own past, and r a rank-like squashing of e. See
docs/explanation/method.md.

Planes are packed without padding. A vector store may therefore run over into the next plane, which
is always written later; rows of `out` need PAD spare floats after the last one.
"""

import numpy as np

from .jit import Array, inline, leaf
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

#: The stride: the number of rows between two evaluations of the test statistics.
STRIDE = 4
#: Pieces of a 1-D map, and rows of history kept for prediction.
PIECES, MEMORY = 24, 32
#: Support points of the semi-discrete problem.
CELLS = 32

#: Rows of `channels`, which has one padded column per channel.
KNOTS, SLOPES = 0, PIECES + 1
START, LEVEL_CAP, GAIN, JUMP, TAIL, JOINT, LAGS = range(2 * PIECES + 1, 2 * PIECES + 8)
#: Groups of features. `bounds[g]` is where group g starts, on a multiple of PAD.
MEAN, FORM, RARE, PAIRS, MASS, POOLED, SHARES, GROUPS = range(8)
#: Columns of `bins`, which has a row for each channel whose bin shares are features. A number's bin is the count of its
#: channel's `edges` below it; `edges` has a padded column per channel. A label has its OWN bin, is hashed into one of
#: the BUCKETS that follow the own bins, or goes to the NOVEL bin.
CHANNEL, FIRST, OWN, BUCKETS, NOVEL = range(5)
#: Codes from here up stand for labels that the reference lacks.
MOST_LABELS = 10_000
#: With more channels than this, products are taken between principal components instead.
MOST_PAIRED = 64
SPREAD_CAP = 6.0


@inline
def innovate(
    rows: Array,
    start: int,
    count: int,
    seen: int,
    hours: Array,
    offsets: Array,
    channels: Array,
    history: Array,
    work: Array,
) -> None:
    """Fill planes 0, 1 and 2 of `work` with x, u and e, and advance the history.

    Row i has the seasonal effect offsets[hours[i]]. Where that is NaN, u is unknown, as it is for a blank.
    """
    width, order = channels.shape[1], channels.shape[0] - LAGS
    plane = STRIDE * width
    for i in range(count):
        for c in range(rows.shape[1]):
            work[0, i, c] = rows[start + i, c]
    for c in range(0, rows.shape[1], LANES):
        # The map's tables are read once for all four rows of the stride.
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
            offset = load(offsets, hours[i] * width + c)
            u = if_below(x + offset, np.inf, load(work, plane + i * width + c) - offset, guess)
            # An outlier is clipped before it enters the history, so that it does not spoil the next rows' predictions.
            jump = load(channels, JUMP * width + c) if seen + i >= order else splat(np.inf)
            if order:
                ordinary = load(channels, TAIL * width + c) - absolute(u - guess) * load(channels, GAIN * width + c)
                believed = if_below(ordinary, 0.0, guess + clip(u - guess, jump * -1.0, jump), u)
                store(history, ((seen + i) & (MEMORY - 1)) * width + c, believed)
            store(work, plane + i * width + c, u)
            store(work, 2 * plane + i * width + c, (u - guess) * load(channels, GAIN * width + c))


@inline
def _marginal_features(n: int, i: int, channels: Array, bounds: Array, work: Array, out: Array, row: int) -> float:
    """Write the features of single channels, keep clipped e and r in `work`, and return Σ spread."""
    width = channels.shape[1]
    plane, spreads = STRIDE * width, splat(0.0)
    for group in range(3):
        for c in range((n - 1) // LANES * LANES, -1, -LANES):
            at, to = i * width + c, row + bounds[group] + c
            e, joint = load(work, 2 * plane + at), load(channels, JOINT * width + c)
            if group == MEAN:
                store(out, to, clip(e, -3.0, 3.0))
                store(work, 3 * plane + at, clip(e, -4.0, 4.0) * joint)
            elif group == FORM:
                r = clip(e * 1.08 / sqrt(fma(e, e, 1.4)), -1.0, 1.0)
                store(work, 4 * plane + at, r * joint)
                square, spread = r * r, minimum(e * e, SPREAD_CAP)
                spreads = fma(spread, joint, spreads)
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
    source = (3 * STRIDE + i) * width
    for k in range(0, components, LANES):
        even = odd = splat(0.0)
        for c in range(0, n, 2):
            even = fma(repeat(work, source + c), load(projection, c * components + k), even)
            odd = fma(repeat(work, source + c + 1), load(projection, (c + 1) * components + k), odd)
        store(work, (5 * STRIDE + i) * width + k, even + odd)


@inline
def _transport(i: int, cells: Array, work: Array, out: Array, to: int) -> float:
    """Write the soft assignment χ(z) to the support; return the squared distance to the best point.

    cells[:-1] holds 2y/ε and cells[-1] holds (v − ‖y‖²)/ε + log ν, in base 2, with ε = 1/ln 2.
    """
    components, source = len(cells) - 1, (5 * STRIDE + i) * work.shape[2]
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
def _nearest(paired: int, support: Array, work: Array) -> tuple[float, float, float, float]:
    """For each row of the stride, the cost of its transport to the nearest support point: h(r, 0) at ε = 0.

    support[:-1] holds 2y and support[-1] holds −‖y‖². Each point is loaded once for all four rows.
    """
    width, size = work.shape[2], support.shape[1]
    source = 4 * STRIDE * width
    best0 = best1 = best2 = best3 = splat(-np.inf)
    for j in range(0, size, 2 * LANES):
        a0 = a1 = a2 = a3 = load(support, paired * size + j)
        b0 = b1 = b2 = b3 = load(support, paired * size + j + LANES)
        for k in range(paired):
            y, z, at = load(support, k * size + j), load(support, k * size + j + LANES), source + k
            r0, r1 = repeat(work, at), repeat(work, at + width)
            r2, r3 = repeat(work, at + 2 * width), repeat(work, at + 3 * width)
            a0, a1, a2, a3 = fma(r0, y, a0), fma(r1, y, a1), fma(r2, y, a2), fma(r3, y, a3)
            b0, b1, b2, b3 = fma(r0, z, b0), fma(r1, z, b1), fma(r2, z, b2), fma(r3, z, b3)
        best0, best1 = maximum(maximum(a0, b0), best0), maximum(maximum(a1, b1), best1)
        best2, best3 = maximum(maximum(a2, b2), best2), maximum(maximum(a3, b3), best3)
    for k in range(0, paired, LANES):
        r0, r1 = load(work, source + k), load(work, source + width + k)
        r2, r3 = load(work, source + 2 * width + k), load(work, source + 3 * width + k)
        best0, best1 = best0 - total(r0 * r0), best1 - total(r1 * r1)
        best2, best3 = best2 - total(r2 * r2), best3 - total(r3 * r3)
    return -largest(best0), -largest(best1), -largest(best2), -largest(best3)


@inline
def _count_edges(n: int, edges: Array, work: Array) -> None:
    """Fill plane 7 of `work` with how many of its channel's edges lie below each value of the stride."""
    width = work.shape[2]
    for c in range(0, n, LANES):
        x0, x1, x2, x3 = load(work, c), load(work, width + c), load(work, 2 * width + c), load(work, 3 * width + c)
        k0 = k1 = k2 = k3 = splat(0.0)
        for k in range(len(edges)):
            edge = load(edges, k * width + c)
            k0, k1 = k0 + if_below(edge, x0, 1.0, 0.0), k1 + if_below(edge, x1, 1.0, 0.0)
            k2, k3 = k2 + if_below(edge, x2, 1.0, 0.0), k3 + if_below(edge, x3, 1.0, 0.0)
        at = 7 * STRIDE * width + c
        store(work, at, k0)
        store(work, at + width, k1)
        store(work, at + 2 * width, k2)
        store(work, at + 3 * width, k3)


@inline
def _mark_bins(count: int, size: int, bins: Array, work: Array, out: Array, row: int) -> None:
    """Set to 1 the feature of the bin that holds each value. A blank is in none."""
    # With unsigned indices, Numba skips its check for negative ones.
    for b in range(len(bins)):
        channel, first, own, novel = np.uint64(bins[b, CHANNEL]), row + bins[b, FIRST], bins[b, OWN], bins[b, NOVEL]
        for i in range(count):
            x, at = work[0, i, channel], first + i * size
            if novel < 0:
                out[np.uint64(at + int(work[7, i, channel]))] = 0.0 if np.isnan(x) else 1.0
            elif x >= MOST_LABELS:
                out[row + i * size + novel] = 1.0
            elif x >= 0:
                out[at + (int(x) if x < own else own + int(x) % bins[b, BUCKETS])] = 1.0


def new_work(channels: Array) -> Array:
    return np.zeros((8, STRIDE, channels.shape[1]), np.float32)


def innovations(rows: Array, hours: Array, offsets: Array, channels: Array) -> Array:
    """u and e for a run of rows."""
    out, history = np.empty((2, *rows.shape), np.float32), np.zeros((MEMORY, channels.shape[1]), np.float32)
    _innovations(rows, hours, offsets, channels, history, new_work(channels), out)
    return out


@leaf
def _innovations(
    rows: Array, hours: Array, offsets: Array, channels: Array, history: Array, work: Array, out: Array
) -> None:
    for start in range(0, len(rows), STRIDE):
        count = min(STRIDE, len(rows) - start)
        innovate(rows, start, count, start, hours[start:], offsets, channels, history, work)
        for i in range(count):
            for c in range(rows.shape[1]):
                out[0, start + i, c], out[1, start + i, c] = work[1, i, c], work[2, i, c]


@leaf
def featurise(
    rows: Array,
    start: int,
    count: int,
    seen: int,
    hours: Array,
    offsets: Array,
    channels: Array,
    bins: Array,
    edges: Array,
    projection: Array,
    cells: Array,
    support: Array,
    ramp: Array,
    bounds: Array,
    history: Array,
    work: Array,
    out: Array,
) -> None:
    """The features of rows[start : start + count], which follow `seen` earlier rows and are at these `hours`."""
    # One long function, since each level of calls makes Numba optimise all that is below it once more.
    n, width, size, components = rows.shape[1], channels.shape[1], bounds[GROUPS], len(cells) - 1
    for first in range(0, count, STRIDE):
        taken = min(STRIDE, count - first)
        innovate(rows, start + first, taken, seen + first, hours[first:], offsets, channels, history, work)
        for i in range(taken):
            row = (first + i) * size
            spread = _marginal_features(n, i, channels, bounds, work, out, row)
            work[6, i, 0] = spread / n
            # Format 1 kept its labels' bins behind the rare features.
            for k in range(bounds[RARE] + 3 * n, bounds[PAIRS], LANES):
                store(out, row + k, splat(0.0))
            for k in range(bounds[SHARES], size, LANES):
                store(out, row + k, splat(0.0))
        _count_edges(n, edges, work)
        _mark_bins(taken, size, bins, work, out, first * size)
        for i in range(taken):
            _project(n, i, projection, work)
        for i in range(taken):
            row = (first + i) * size
            paired, source = n, (4 * STRIDE + i) * width
            if n > MOST_PAIRED:
                paired = components
                for k in range(0, components, LANES):
                    z = load(work, (5 * STRIDE + i) * width + k)
                    store(work, source + k, z / sqrt(fma(z, z, 1.4)))
            to = row + bounds[PAIRS]
            for a in range(paired - 1):
                for b in range(a + 1, paired, LANES):
                    store(out, to + b - a - 1, repeat(work, source + a) * load(work, source + b))
                to += paired - a - 1
            cost = _transport(i, cells, work, out, row + bounds[MASS])
            out[row + bounds[POOLED]] = work[6, i, 0]
            out[row + bounds[POOLED] + 1] = np.sqrt(min(max(cost, 0.0), 2.0 * components + 16.0))
        if support.size:
            costs = _nearest(len(support) - 1, support, work)
            for i in range(taken):
                out[(first + i) * size + bounds[POOLED] + 2] = min(max((costs[i] - ramp[0]) * ramp[1], 0.0), 1.0)


def all_features(rows: Array, hours: Array, seen: int, history: Array, *tables: Array) -> Array:
    """The features of rows that follow `seen` earlier rows. `tables` are `featurise`'s `offsets` to `bounds`."""
    size = tables[-1][GROUPS]
    out = np.zeros(len(rows) * size + PAD, np.float32)
    featurise(rows, 0, len(rows), seen, hours, *tables, history, new_work(tables[1]), out)  # type: ignore[call-arg]
    return out[:-PAD].reshape(len(rows), size)


@leaf
def standardise(raw: Array, centre: Array, scale: Array, limit: float, out: Array) -> None:
    """Centre and scale in float64, then cast to float32. NaN stays NaN."""
    for i in range(raw.shape[0]):
        for c in range(raw.shape[1]):
            gap = raw[i, c] - centre[c]
            # A difference in the last digits is rounding, even in a column that never varies.
            same = abs(gap) <= 1e-14 * abs(centre[c])
            # So is the difference between a number and its float32 rounding.
            narrowed = (raw[i, c] == np.float32(centre[c])) | (centre[c] == np.float32(raw[i, c]))
            value = 0.0 if same | (narrowed & (abs(centre[c]) < 2**23)) else gap / scale[c]
            value = limit if value > limit else value
            out[i, c] = -limit if value < -limit else value
