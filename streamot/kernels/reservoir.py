"""Choosing a uniform sample of a stream, and finding a trend in it."""

from functools import partial

import numpy as np

from .jit import ANY_ORDER, Array, inline, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def _rank(number: int) -> float:
    """The fractional part of `number` times the golden ratio, which is evenly spread over any run or cycle of rows."""
    return float(np.int64((np.uint64(number) * _GOLDEN) >> np.uint64(11))) * 2.0**-53


@kernel
def chosen_rows(points: Array, first: int, share: float) -> tuple[Array, Array]:
    """The rows, numbered from `first`, whose rank is under `share`; and those ranks."""
    count = 0
    for i in range(len(points)):
        if _rank(first + i) < share:
            count += 1
    rows, ranks, at = np.empty((count, points.shape[1])), np.empty(count), 0
    for i in range(len(points)):
        rank = _rank(first + i)
        if rank < share:
            for k in range(points.shape[1]):
                rows[at, k] = points[i, k]
            ranks[at] = rank
            at += 1
    return rows, ranks


@partial(kernel, fastmath=ANY_ORDER)
def trend(rows: Array, centre: Array, radius: float, stretches: int) -> float:
    """The share of variance between stretches: of the rows, or of their distances from `centre` if that is larger.

    Rows are clipped to within `radius` of the centre, so that an outlier cannot mask a trend.
    """
    length, d = len(rows) // stretches, rows.shape[1]
    # The last column is the distance.
    means, square = np.zeros((stretches, d + 1)), 0.0
    for s in range(stretches):
        for i in range(s * length, (s + 1) * length):
            distance = 0.0
            for k in range(d):
                distance += (rows[i, k] - centre[k]) ** 2
            pull = min(radius / np.sqrt(distance + 1e-300), 1.0)
            for k in range(d):
                means[s, k] += (rows[i, k] - centre[k]) * (pull / length)
            means[s, d] += np.sqrt(distance) * pull / length
            square += distance * pull * pull / (length * stretches)
    between, variance = np.zeros(2), np.full(2, square)
    for k in range(d + 1):
        mean = 0.0
        for s in range(stretches):
            mean += means[s, k] / stretches
        variance[k // d] -= mean * mean
        for s in range(stretches):
            between[k // d] += (means[s, k] - mean) ** 2 / stretches
    floor = 1e-9 * square + 1e-300
    return max(between[0] / (variance[0] + floor), between[1] / (variance[1] + floor))
