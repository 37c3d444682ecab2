"""EWMAs of the features at several time scales, and the test of whether any has passed its limit.

m is a feature's EWMA over a window, less what is expected at that hour, and u is m divided by its limit on that side. A
window alarms when some |u| exceeds 1, or when Σ u² over a group of features exceeds its own limit.
"""

from typing import Any

import numpy as np

from ....kernels.clock import hour_of
from ....kernels.features import GROUPS, LAGS, STRIDE, featurise, new_work
from ....kernels.jit import Array, inline, leaf
from ....kernels.simd import LANES, PAD, Vec, fma, if_below, largest, load, maximum, splat, store, total

#: Time constants, in rows, of the windows that every monitor has. A long reference adds longer ones.
SPANS = np.array([10.0, 32.0, 100.0, 400.0])
WINDOWS = len(SPANS)
#: The first QUICK windows are updated at every stride. The longer ones are updated once in `SLOW_STRIDES` strides,
#: which is still often compared with their spans.
QUICK, SLOW_STRIDES = 3, 4
#: The first SUMS groups are also tested by Σ u², which detects a small change in many columns.
SUMS = 2
STATISTICS = GROUPS + SUMS
#: Entries of `counters`: the rows SEEN, and the number of strides (HOLD) for which alarms are still suppressed.
SEEN, HOLD = range(2)

#: Rows of `drift`: 1 for each feature that is MASKED, because its column is off already; and the features' TOTALS.
MASKED, TOTALS = range(2)


def steps_for(spans: Array) -> Array:
    """The rows between two updates of each window."""
    return np.where(np.arange(len(spans)) < QUICK, STRIDE, STRIDE * SLOW_STRIDES)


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
def _advance(stride_mean: Array, phase: int, rates: Array, averages: Array) -> int:
    """Update the windows that are due, and return their number.

    The last row of `averages` accumulates the input of the longer windows between their updates.
    """
    size, count = averages.shape[1], len(rates) if phase == SLOW_STRIDES - 1 else QUICK
    for k in range(0, size, LANES):
        # The tiny term keeps the averages of features that are always zero from going subnormal.
        value = load(stride_mean, k) + 1e-12
        slow_mean = fma(value, 1 / SLOW_STRIDES, load(averages, len(rates) * size + k))
        store(averages, len(rates) * size + k, slow_mean if count == QUICK else splat(0.0))
        for window in range(count):
            m = load(averages, window * size + k)
            store(averages, window * size + k, fma((value if window < QUICK else slow_mean) - m, rates[window], m))
    return count


@inline
def _unmasked_ratio(averages: Array, window: int, k: int, scales: Array, drift: Array) -> Vec:
    """|u|, or 0 for the features that are masked."""
    u = _over_limit(load(averages, window * averages.shape[1] + k), scales, window * averages.shape[1] + k)
    return if_below(load(drift, k), 0.5, u, 0.0) if len(drift) else u


@inline
def _alarms(averages: Array, window: int, scales: Array, sum_limits: Array, bounds: Array, drift: Array) -> bool:
    most, over = splat(0.0), False
    for group in range(SUMS):
        summed = splat(0.0)
        for k in range(bounds[group], bounds[group + 1], LANES):
            u = _unmasked_ratio(averages, window, k, scales, drift)
            most, summed = maximum(u, most), fma(u, u, summed)
        over |= total(summed) > sum_limits[window, group]
    for k in range(bounds[SUMS], averages.shape[1], LANES):
        most = maximum(_unmasked_ratio(averages, window, k, scales, drift), most)
    return over or largest(most) > 1.0


def new_scratch(channels: Array, bounds: Array) -> tuple[Array, ...]:
    """The last arguments of `watch`."""
    size = int(bounds[GROUPS])
    return (
        new_work(channels),
        np.zeros(STRIDE * size + PAD, np.float32),
        np.empty(size, np.float32),
        np.empty(STRIDE, np.int32),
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
    stride_mean: Array,
    hours: Array,
) -> tuple[int, bool]:
    """Take whole strides of rows until a window alarms; return the rows taken, and whether one did.

    `slots` are the rows' half-hour slots, or -1. `drift` is empty while no feature is masked.
    """
    size, order = bounds[GROUPS], channels.shape[0] - LAGS
    # Numba would compile `featurise` once more for each constant that it is given.
    taken: Any = np.int64(0)
    count: Any = np.int64(STRIDE)
    alarm = False
    while taken + STRIDE <= len(rows) and not alarm:
        seen = counters[SEEN]
        for i in range(STRIDE):
            hours[i] = hour_of(slots[taken + i], offsets)
        featurise(
            rows, taken, count, seen, hours,
            offsets, channels, bins, edges, projection, cells, support, ramp, bounds,
            history, work, features,
        )  # fmt: skip
        a, b = hour_of(slots[taken], centres) * size, hour_of(slots[taken + 1], centres) * size
        c, d = hour_of(slots[taken + 2], centres) * size, hour_of(slots[taken + 3], centres) * size
        taken += STRIDE
        counters[SEEN] += STRIDE
        if seen < order:
            continue
        for k in range(0, size, LANES):
            if len(centres) == 1:
                summed = load(features, k) + load(features, size + k) - load(centres, k) * STRIDE
                summed = summed + (load(features, 2 * size + k) + load(features, 3 * size + k))
            else:
                summed = _residual(features, k, centres, weights, a + k)
                summed = summed + _residual(features, size + k, centres, weights, b + k)
                summed = summed + _residual(features, 2 * size + k, centres, weights, c + k)
                summed = summed + _residual(features, 3 * size + k, centres, weights, d + k)
            store(stride_mean, k, summed * (1 / STRIDE))
            if len(drift):
                store(drift, size + k, load(drift, size + k) + summed)
        for window in range(_advance(stride_mean, seen // STRIDE % SLOW_STRIDES, rates, averages)):
            alarm |= _alarms(averages, window, scales, sum_limits, bounds, drift)
        if counters[HOLD]:
            counters[HOLD] -= 1
            alarm = False
    return taken, alarm


@inline
def _mean_of(residuals: Array, draws: Array, i: int, stride_mean: Array) -> None:
    size = len(stride_mean)
    for k in range(0, size, LANES):
        pair = load(residuals, draws[i] * size + k) + load(residuals, draws[i + 1] * size + k)
        other = load(residuals, draws[i + 2] * size + k) + load(residuals, draws[i + 3] * size + k)
        store(stride_mean, k, (pair + other) * (1 / STRIDE))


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
    stride_mean: Array,
    found: Array,
) -> None:
    size = len(stride_mean)
    for stretch in range(len(draws)):
        row = draws[stretch]
        for i in range(0, len(row) - STRIDE + 1, STRIDE):
            _mean_of(residuals, row, i, stride_mean)
            for window in range(_advance(stride_mean, i // STRIDE % SLOW_STRIDES, rates, averages)):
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
    residuals: Array, draws: Array, rates: Array, averages: Array, stride_mean: Array, extremes: Array
) -> None:
    size = len(stride_mean)
    for i in range(0, len(draws) - STRIDE + 1, STRIDE):
        _mean_of(residuals, draws, i, stride_mean)
        for at in range(0, _advance(stride_mean, i // STRIDE % SLOW_STRIDES, rates, averages) * size, LANES):
            m, below = load(averages, at), at + len(rates) * size
            store(extremes, at, maximum(m, load(extremes, at)))
            store(extremes, below, maximum(m * -1.0, load(extremes, below)))
