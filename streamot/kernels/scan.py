"""Moving averages of the features, the statistics on them, and the decision to raise an event.

m is a feature's exponential average over a window, less its mean in the reference, and z is m over
its scale on that side. A window's statistics are max z² in each group, and Σ z² in the first two.
"""

import numpy as np

from .features import GROUPS, LAGS, TICK, featurise, new_work
from .jit import Array, inline, kernel
from .simd import LANES, PAD, Vec, fma, if_below, largest, load, maximum, minimum, splat, store, total

#: Time constants of the averages, in rows.
SPANS = np.array([10.0, 32.0, 100.0, 400.0])
WINDOWS = len(SPANS)
RATES = (1 - np.exp(-TICK / SPANS)).astype(np.float32)
SUMS = 2
STATISTICS = GROUPS + SUMS

#: Rows of `scales`: 1/scale above the mean for each window, from DOWN the same below it, then the means.
DOWN, CENTRE = WINDOWS, 2 * WINDOWS
#: Planes of `limits`, which has a row per window and a column per statistic.
ALARM, CALM = range(2)
#: Rows of `averages` after the windows: the mean since the last event, and each short window's
#: variance around it.
LEVEL, WOBBLE = WINDOWS, WINDOWS + 1
AVERAGES = WOBBLE + WINDOWS - 1
#: Entries of `counters`. SINCE, HOLD and the runs of calm are in ticks.
SEEN, DRIFTING, SINCE, HOLD, CALM_RUN = range(5)
WOULD_ALARM = CALM_RUN + WINDOWS
COUNTERS = WOULD_ALARM + WINDOWS

NOTHING, DRIFT, FURTHER_DRIFT, RECOVERED = range(4)
#: Ticks after an event in which more movement is the same change still unfolding.
SETTLE = 32


@inline
def _standardise(m: Vec, scales: Array, at: int) -> Vec:
    return m * if_below(m, 0.0, load(scales, at + DOWN * scales.shape[1]), load(scales, at))


@inline
def _measure(averages: Array, row: int, window: int, scales: Array, bounds: Array, out: Array) -> None:
    """The statistics that `window` would have with averages[row] as its m."""
    size = scales.shape[1]
    for group in range(GROUPS):
        most = summed = splat(0.0)
        for k in range(bounds[group], bounds[group + 1], LANES):
            z = _standardise(load(averages, row * size + k), scales, window * size + k)
            most, summed = maximum(z * z, most), fma(z, z, summed)
        out[group] = largest(most)
        if group < SUMS:
            out[GROUPS + group] = total(summed)


@inline
def _alarms(averages: Array, window: int, scales: Array, limits: Array, bounds: Array) -> bool:
    """Whether any statistic is over its limit: `_measure` and `_exceeds`, with fewer sums across lanes."""
    size, excess, over = scales.shape[1], splat(-1.0), False
    for group in range(GROUPS):
        limit, summed = splat(limits[ALARM, window, group]), splat(0.0)
        for k in range(bounds[group], bounds[group + 1], LANES):
            z = _standardise(load(averages, window * size + k), scales, window * size + k)
            excess, summed = maximum(z * z - limit, excess), fma(z, z, summed)
        if group < SUMS:
            over |= total(summed) > limits[ALARM, window, GROUPS + group]
    return over or largest(excess) > 0.0


@inline
def _advance(tick: Array, averages: Array) -> None:
    size = averages.shape[1]
    for k in range(0, size, LANES):
        value = load(tick, k)
        for window in range(WINDOWS):
            m = load(averages, window * size + k)
            store(averages, window * size + k, fma(value - m, RATES[window], m))


@inline
def _mean_of(features: Array, a: int, b: int, c: int, d: int, scales: Array, tick: Array) -> None:
    """The centred mean of four rows of features."""
    size = scales.shape[1]
    for k in range(0, size, LANES):
        pair = load(features, a * size + k) + load(features, b * size + k)
        other = load(features, c * size + k) + load(features, d * size + k)
        # The tiny term keeps the averages of features that are always zero from going subnormal.
        store(tick, k, (pair + other) * 0.25 - load(scales, CENTRE * size + k) + 1e-12)


@inline
def _exceeds(values: Array, limits: Array, plane: int, window: int, factor: float) -> bool:
    over = False
    for s in range(STATISTICS):
        over |= values[s] > factor * limits[plane, window, s]
    return over


@inline
def _moved_again(tick: Array, averages: Array, since: int, scales: Array, limits: Array, bounds: Array) -> bool:
    """Follow the drifted level, and say whether a feature has left it, away from the reference."""
    size, share, moved = scales.shape[1], 1.0 / min(since, 512), False
    for k in range(0, size, LANES):
        level = load(averages, LEVEL * size + k)
        store(averages, LEVEL * size + k, fma(load(tick, k) - level, share, level))
    for window in range(WINDOWS - 1):
        # A window still filling after the event lags behind the level, which is no news.
        filled = since * TICK > 2 * SPANS[window]
        for group in range(GROUPS):
            most = splat(0.0)
            for k in range(bounds[group], bounds[group + 1], LANES):
                m, level = load(averages, window * size + k), load(averages, LEVEL * size + k)
                gap, wobble = m - level, load(averages, (WOBBLE + window) * size + k)
                inverse = _standardise(gap, scales, window * size + k) / gap
                variance = minimum(splat(1.0) / (inverse * inverse), 1e20) + wobble
                z = _standardise(m, scales, window * size + k)
                news = minimum(gap * gap / variance, z * z * 0.5)
                most = maximum(if_below(m * gap, 0.0, 0.0, news), most)
                seen = gap * gap if since <= SETTLE else minimum(gap * gap, variance * 3.0)
                store(averages, (WOBBLE + window) * size + k, fma(seen - wobble, share, wobble) + 1e-24)
            moved |= filled and largest(most) > max(1.2 * limits[ALARM, window, group], 30.0)
    return moved and since > SETTLE


@inline
def _recovered(averages: Array, counters: Array, scales: Array, limits: Array, bounds: Array, values: Array) -> bool:
    """Whether all windows are calm, or one is that could not be if the drift went on."""
    shortest_run = counters[CALM_RUN]
    for window in range(WINDOWS):
        _measure(averages, window, window, scales, bounds, values)
        if _exceeds(values, limits, CALM, window, 1.0):
            counters[CALM_RUN + window] = 0
        else:
            counters[CALM_RUN + window] += 1
        run = counters[CALM_RUN + window]
        if run == 1:
            _measure(averages, LEVEL, window, scales, bounds, values)
            known = counters[SINCE] * TICK >= max(2 * SPANS[window], 40)
            counters[WOULD_ALARM + window] = known and _exceeds(values, limits, ALARM, window, 1.7)
        if counters[WOULD_ALARM + window] and run * TICK >= max(2 * SPANS[window], 64):
            averages[window + 1 : WINDOWS] = 0.0
            return True
        shortest_run = min(shortest_run, run)
    return shortest_run >= 16 and counters[SINCE] >= SETTLE


@kernel
def watch(
    rows: Array,
    channels: Array,
    ranges: Array,
    projection: Array,
    cells: Array,
    bounds: Array,
    scales: Array,
    limits: Array,
    history: Array,
    averages: Array,
    counters: Array,
    recent: Array,
) -> tuple[int, int]:
    """Take whole ticks of rows until something happens; return the rows taken and what happened.

    Row t of the stream is also kept in recent[t % len(recent)].
    """
    size, order = bounds[GROUPS], channels.shape[0] - LAGS
    work, features = new_work(channels), np.zeros(TICK * size + PAD, np.float32)
    tick, values = np.empty(size, np.float32), np.empty(STATISTICS, np.float32)
    taken, outcome, first = 0, NOTHING, counters[SEEN]
    while taken + TICK <= len(rows) and outcome == NOTHING:
        seen = counters[SEEN]
        featurise(rows, taken, TICK, seen, channels, ranges, projection, cells, bounds, history, work, features)
        taken += TICK
        counters[SEEN] += TICK
        if seen < order:
            continue
        _mean_of(features, 0, 1, 2, 3, scales, tick)
        _advance(tick, averages)
        if counters[DRIFTING]:
            counters[SINCE] += 1
            if _moved_again(tick, averages, counters[SINCE], scales, limits, bounds):
                outcome = FURTHER_DRIFT
            elif _recovered(averages, counters, scales, limits, bounds, values):
                outcome = RECOVERED
        elif counters[HOLD]:
            counters[HOLD] -= 1
        else:
            # The longest window moves too slowly to need every look.
            for window in range(WINDOWS - (seen % (4 * TICK) != 0)):
                if _alarms(averages, window, scales, limits, bounds):
                    outcome = DRIFT
    for i in range(max(taken - len(recent), 0), taken):
        slot = (first + i) % len(recent)
        for c in range(rows.shape[1]):
            recent[slot, c] = rows[i, c]
    return taken, outcome


@kernel
def simulate(features: Array, draws: Array, scales: Array, bounds: Array, averages: Array) -> Array:
    """The peak of each statistic in each stretch of a stream made of rows draws[stretch] of `features`."""
    peaks = np.zeros((len(draws), WINDOWS, STATISTICS), np.float32)
    tick, values = np.empty(bounds[GROUPS], np.float32), np.empty(STATISTICS, np.float32)
    for stretch in range(len(draws)):
        row = draws[stretch]
        for i in range(0, len(row), TICK):
            _mean_of(features, row[i], row[i + 1], row[i + 2], row[i + 3], scales, tick)
            _advance(tick, averages)
            for window in range(WINDOWS):
                # Long windows move slowly, so their peaks survive being looked at less often.
                if window < 2 or i % (4 * TICK) == 0:
                    _measure(averages, window, window, scales, bounds, values)
                    for s in range(STATISTICS):
                        peaks[stretch, window, s] = max(peaks[stretch, window, s], values[s])
    return peaks
