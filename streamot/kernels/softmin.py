"""The soft minimum over target points, and the mass it sends to each."""

import math

import numpy as np

from .costs import workspace
from .jit import Array, inline, kernel, leaf
from .simd import LANES, exp2, fma, largest, load, maximum, repeat, splat, store, total

LOG2E = 1 / math.log(2)
#: The score of padding, which no real point falls below.
ABSENT = -1e30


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
    # As many rows as keep their exponentials in the nearest caches.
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
