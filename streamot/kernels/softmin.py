"""The soft minimum over target points, and the mass it sends to each."""

import math

import numpy as np

from .costs import workspace
from .jit import Array, inline, kernel, leaf
from .simd import LANES, exp2, fma, largest, load, maximum, repeat, splat, store, total

LOG2E = 1 / math.log(2)
#: The score of padding, which no real point falls below.
ABSENT = -1e30
#: `exp2` stops at 2**-80, so a power under this stands for 0.
_NO_SHARE = 2.0**-79


@inline
def sharpness(epsilon: float) -> float:
    """1/ε in base 2. At ε = 0 it is so large that only the best points keep any mass."""
    return LOG2E / max(epsilon, 1e-25)


@leaf
def find_tops(costs: Array, start: int, count: int, scores: Array, tops: Array) -> None:
    """tops_i = max_j scores_j − costs[start + i, j]."""
    width = costs.shape[1]
    for i in range(count):
        row = (start + i) * width
        even = odd = splat(ABSENT)
        for j in range(0, width, 2 * LANES):
            even = maximum(load(scores, j) - load(costs, row + j), even)
            odd = maximum(load(scores, j + LANES) - load(costs, row + j + LANES), odd)
        tops[i] = largest(maximum(even, odd))


@leaf
def exponentiate(costs: Array, start: int, count: int, scores: Array, epsilon: float, out: Array, tops: Array) -> None:
    """out[i, j] = exp((scores_j − costs[start + i, j] − tops_i) / ε), where tops_i makes the largest 1."""
    width, factor = costs.shape[1], splat(sharpness(epsilon))
    find_tops(costs, start, count, scores, tops)
    for i in range(count):
        row, top = (start + i) * width, repeat(tops, i)
        for j in range(0, width, 2 * LANES):
            even = load(scores, j) - load(costs, row + j) - top
            odd = load(scores, j + LANES) - load(costs, row + j + LANES) - top
            store(out, i * width + j, exp2(even * factor))
            store(out, i * width + j + LANES, exp2(odd * factor))


@leaf
def row_sums(matrix: Array, count: int, weights: Array, out: Array) -> None:
    """out = matrix[:count] @ weights."""
    width = matrix.shape[1]
    for i in range(count):
        even = odd = splat(0.0)
        for j in range(0, width, 2 * LANES):
            even = fma(load(matrix, i * width + j), load(weights, j), even)
            odd = fma(load(matrix, i * width + j + LANES), load(weights, j + LANES), odd)
        out[i] = total(even + odd)


@leaf
def column_sums(matrix: Array, count: int, weights: Array, out: Array) -> None:
    """out = weights @ matrix[:count]."""
    width = matrix.shape[1]
    for j in range(0, width, 2 * LANES):
        even = odd = splat(0.0)
        for i in range(count):
            weight = repeat(weights, i)
            even = fma(load(matrix, i * width + j), weight, even)
            odd = fma(load(matrix, i * width + j + LANES), weight, odd)
        store(out, j, even)
        store(out, j + LANES, odd)


@kernel
def sweep(costs: Array, masses: Array, scores: Array, epsilon: float) -> tuple[Array, Array]:
    """Send each row's mass along its soft assignment: what each target receives, and each row's soft minimum."""
    count, width = costs.shape
    # A group is small enough that its exponentials stay in the fastest caches.
    group = max(min(8192 // width, 64), 4)
    powers = workspace(group * width).reshape(group, width)
    ones, part = workspace(width), workspace(width)
    tops, sums = workspace(group), workspace(group)
    ones[:] = 1.0
    received, minima = np.zeros(width), np.empty(count)
    for start in range(0, count, group):
        size = min(group, count - start)
        exponentiate(costs, start, size, scores, epsilon, powers, tops)
        row_sums(powers, size, ones, sums)
        for i in range(size):
            minima[start + i] = -tops[i] - epsilon * math.log(sums[i])
            sums[i] = masses[start + i] / sums[i]
        column_sums(powers, size, sums, part)
        for j in range(width):
            received[j] += part[j]
    return received, minima


@kernel
def draw(costs: Array, scores: Array, epsilon: float, uniforms: Array) -> Array:
    """For each row, the target at which the running sum of its shares passes that row's uniform number."""
    count, width = costs.shape
    powers, tops, chosen = workspace(width).reshape(1, width), workspace(1), np.empty(count, np.int64)
    sums = np.empty(width // LANES)
    for i in range(count):
        exponentiate(costs, i, 1, scores, epsilon, powers, tops)
        for part in range(len(sums)):
            sums[part] = total(load(powers, part * LANES))
        left, part = uniforms[i] * sums.sum(), 0
        while part < len(sums) - 1 and left >= sums[part]:
            left, part = left - sums[part], part + 1
        # If rounding leaves something over, the last target with a real share takes it.
        chosen[i] = -1
        for j in range(part * LANES, (part + 1) * LANES):
            if powers[0, j] > _NO_SHARE and left >= 0:
                chosen[i], left = j, left - powers[0, j]
        if chosen[i] < 0:
            chosen[i] = powers.argmax()
    return chosen


@kernel
def largest_shares(costs: Array, scores: Array, epsilon: float, places: Array, shares: Array) -> None:
    """Write to `places` the targets that get the most of each row, largest first, and to `shares` what they get."""
    (count, width), k = costs.shape, places.shape[1]
    powers, ones, tops, sums = workspace(width).reshape(1, width), workspace(width), workspace(1), workspace(1)
    ones[:], best = 1.0, np.empty(k, np.float32)
    for i in range(count):
        best[:] = -np.inf
        for first in range(0, width, LANES):
            if largest(load(scores, first) - load(costs, i * width + first)) > best[k - 1]:
                for j in range(first, first + LANES):
                    score, at = scores[j] - costs[i, j], k
                    while at and score > best[at - 1]:
                        at -= 1
                        if at + 1 < k:
                            best[at + 1], places[i, at + 1] = best[at], places[i, at]
                    if at < k:
                        best[at], places[i, at] = score, j
        exponentiate(costs, i, 1, scores, epsilon, powers, tops)
        row_sums(powers, 1, ones, sums)
        for at in range(k):
            power = powers[0, places[i, at]]
            shares[i, at] = power / sums[0] if power > _NO_SHARE else 0.0
