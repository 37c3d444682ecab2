"""Moving averages of the features at every scale, and the look at whether any has passed its limit.

m is a feature's exponential average over a window, less what is expected at that hour, and u is m over
its limit on that side. A window alarms when some |u| is over 1, or Σ u² over a group is over its limit.
"""

from typing import Any

import numpy as np

from ....kernels.clock import hour_of
from ....kernels.features import GROUPS, LAGS, TICK, featurise, new_work
from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, Vec, fma, if_below, largest, load, maximum, splat, store, total

#: Time constants, in rows, of the windows that every monitor has. A long reference adds longer ones.
SPANS = np.array([10.0, 32.0, 100.0, 400.0])
WINDOWS = len(SPANS)
#: The first windows move with every tick. The others move once in STRIDE ticks, which is often for their spans.
QUICK, STRIDE = 3, 4
#: The first groups are also judged by Σ u², which sees a small change in many columns.
SUMS = 2
STATISTICS = GROUPS + SUMS
#: Entries of `counters`. HOLD is in ticks, during which nothing alarms.
SEEN, HOLD = range(2)

#: Rows of `drift`: 1 for each feature that is MASKED, because its column is off already; and the features' TOTALS.
MASKED, TOTALS = range(2)


def steps_for(spans: Array) -> Array:
    """The rows between two moves of each window."""
    return np.where(np.arange(len(spans)) < QUICK, TICK, TICK * STRIDE)


def rates_for(spans: Array) -> Array:
    return (-np.expm1(-steps_for(spans) / spans)).astype(np.float32)


@inline
def _over_limit(m: Vec, scales: Array, at: int) -> Vec:
    """|u|. `scales` holds 1/limit for each window and feature: first for a rise, then for a fall."""
    return maximum(m * load(scales, at), m * -1.0 * load(scales, at + scales.shape[1] * scales.shape[2]))


@inline
def _residual(features: Array, at: int, centres: Array, weights: Array, centre: int) -> Vec:
    return (load(features, at) - load(centres, centre)) * load(weights, centre)


@inline
def _advance(tick: Array, phase: int, rates: Array, averages: Array) -> int:
    """Move the windows that are due, and return how many those are. The last row of `averages` sums a stride."""
    size, count = averages.shape[1], len(rates) if phase == STRIDE - 1 else QUICK
    for k in range(0, size, LANES):
        # The tiny term keeps the averages of features that are always zero from going subnormal.
        value = load(tick, k) + 1e-12
        stride = fma(value, 1 / STRIDE, load(averages, len(rates) * size + k))
        store(averages, len(rates) * size + k, stride if count == QUICK else splat(0.0))
        for window in range(count):
            m = load(averages, window * size + k)
            store(averages, window * size + k, fma((value if window < QUICK else stride) - m, rates[window], m))
    return count


@inline
def _news(averages: Array, window: int, k: int, scales: Array, drift: Array) -> Vec:
    """|u|, or 0 for the features that are masked."""
    u = _over_limit(load(averages, window * averages.shape[1] + k), scales, window * averages.shape[1] + k)
    return if_below(load(drift, k), 0.5, u, 0.0) if len(drift) else u


@inline
def _alarms(averages: Array, window: int, scales: Array, sum_limits: Array, bounds: Array, drift: Array) -> bool:
    most, over = splat(0.0), False
    for group in range(SUMS):
        summed = splat(0.0)
        for k in range(bounds[group], bounds[group + 1], LANES):
            u = _news(averages, window, k, scales, drift)
            most, summed = maximum(u, most), fma(u, u, summed)
        over |= total(summed) > sum_limits[window, group]
    for k in range(bounds[SUMS], averages.shape[1], LANES):
        most = maximum(_news(averages, window, k, scales, drift), most)
    return over or largest(most) > 1.0


def new_scratch(channels: Array, bounds: Array) -> tuple[Array, ...]:
    """The last arguments of `watch`."""
    size = int(bounds[GROUPS])
    return (
        new_work(channels),
        np.zeros(TICK * size + PAD, np.float32),
        np.empty(size, np.float32),
        np.empty(TICK, np.int32),
    )


@leaf
def watch(
    rows: Array,
    slots: Array,
    offsets: Array,
    channels: Array,
    bins: Array,
    edges: Array,
    projection: Array,
    cells: Array,
    support: Array,
    ramp: Array,
    bounds: Array,
    centres: Array,
    weights: Array,
    rates: Array,
    scales: Array,
    sum_limits: Array,
    history: Array,
    averages: Array,
    counters: Array,
    drift: Array,
    work: Array,
    features: Array,
    tick: Array,
    hours: Array,
) -> tuple[int, bool]:
    """Take whole ticks of rows until a window alarms; return the rows taken, and whether one did.

    `slots` are the rows' half-hours, or -1. `drift` is empty while no feature is masked.
    """
    size, order = bounds[GROUPS], channels.shape[0] - LAGS
    # Numba would compile `featurise` once more for each constant that it is given.
    taken: Any = np.int64(0)
    count: Any = np.int64(TICK)
    alarm = False
    while taken + TICK <= len(rows) and not alarm:
        seen = counters[SEEN]
        for i in range(TICK):
            hours[i] = hour_of(slots[taken + i], offsets)
        featurise(
            rows, taken, count, seen, hours,
            offsets, channels, bins, edges, projection, cells, support, ramp, bounds,
            history, work, features,
        )  # fmt: skip
        a, b = hour_of(slots[taken], centres) * size, hour_of(slots[taken + 1], centres) * size
        c, d = hour_of(slots[taken + 2], centres) * size, hour_of(slots[taken + 3], centres) * size
        taken += TICK
        counters[SEEN] += TICK
        if seen < order:
            continue
        for k in range(0, size, LANES):
            if len(centres) == 1:
                summed = load(features, k) + load(features, size + k) - load(centres, k) * TICK
                summed = summed + (load(features, 2 * size + k) + load(features, 3 * size + k))
            else:
                summed = _residual(features, k, centres, weights, a + k)
                summed = summed + _residual(features, size + k, centres, weights, b + k)
                summed = summed + _residual(features, 2 * size + k, centres, weights, c + k)
                summed = summed + _residual(features, 3 * size + k, centres, weights, d + k)
            store(tick, k, summed * (1 / TICK))
            if len(drift):
                store(drift, size + k, load(drift, size + k) + summed)
        for window in range(_advance(tick, seen // TICK % STRIDE, rates, averages)):
            alarm |= _alarms(averages, window, scales, sum_limits, bounds, drift)
        if counters[HOLD]:
            counters[HOLD] -= 1
            alarm = False
    return taken, alarm


@inline
def _mean_of(residuals: Array, draws: Array, i: int, tick: Array) -> None:
    size = len(tick)
    for k in range(0, size, LANES):
        pair = load(residuals, draws[i] * size + k) + load(residuals, draws[i + 1] * size + k)
        other = load(residuals, draws[i + 2] * size + k) + load(residuals, draws[i + 3] * size + k)
        store(tick, k, (pair + other) * (1 / TICK))


def peaks(residuals: Array, draws: Array, rates: Array, scales: Array, bounds: Array, averages: Array) -> Array:
    """For each stretch of rows draws[stretch] and each window: the peak of max u² in each group, then of Σ u²."""
    found = np.zeros((len(draws), len(rates), STATISTICS), np.float32)
    _peaks(residuals, draws, rates, scales, bounds, averages, np.empty(bounds[GROUPS], np.float32), found)
    return found


@leaf
def _peaks(
    residuals: Array,
    draws: Array,
    rates: Array,
    scales: Array,
    bounds: Array,
    averages: Array,
    tick: Array,
    found: Array,
) -> None:
    size = len(tick)
    for stretch in range(len(draws)):
        row = draws[stretch]
        for i in range(0, len(row) - TICK + 1, TICK):
            _mean_of(residuals, row, i, tick)
            for window in range(_advance(tick, i // TICK % STRIDE, rates, averages)):
                for group in range(GROUPS):
                    most = summed = splat(0.0)
                    for at in range(window * size + bounds[group], window * size + bounds[group + 1], LANES):
                        u = _over_limit(load(averages, at), scales, at)
                        most, summed = maximum(u * u, most), fma(u, u, summed)
                    found[stretch, window, group] = max(found[stretch, window, group], largest(most))
                    if group < SUMS:
                        s = GROUPS + group
                        found[stretch, window, s] = max(found[stretch, window, s], total(summed))


def follow_extremes(residuals: Array, draws: Array, rates: Array, averages: Array, extremes: Array) -> None:
    """Keep in `extremes` the farthest that each window of each feature rises, and then falls, on rows `draws`."""
    _follow_extremes(residuals, draws, rates, averages, np.empty(averages.shape[1], np.float32), extremes)


@leaf
def _follow_extremes(
    residuals: Array, draws: Array, rates: Array, averages: Array, tick: Array, extremes: Array
) -> None:
    size = len(tick)
    for i in range(0, len(draws) - TICK + 1, TICK):
        _mean_of(residuals, draws, i, tick)
        for at in range(0, _advance(tick, i // TICK % STRIDE, rates, averages) * size, LANES):
            m, below = load(averages, at), at + len(rates) * size
            store(extremes, at, maximum(m, load(extremes, at)))
            store(extremes, below, maximum(m * -1.0, load(extremes, below)))
