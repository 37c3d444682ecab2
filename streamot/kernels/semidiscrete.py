"""Averaged SGD on the semi-dual: Algorithm 2 of Genevay et al. (2016).

With c the costs of a row and χ(v) ∝ ν·exp((v − c)/ε) its soft assignment, the iterate climbs along
ν − χ(ṽ) and v is its running average. Everything is in the units of the core costs.
"""

import math

import numpy as np

from .costs import core_costs, workspace
from .jit import Array, inline, kernel
from .simd import LANES, exp2, load, store
from .softmin import ABSENT, column_sums, exponentiate, row_sums, sharpness
from .tally import add_batch, batch_weight

#: Rows whose costs are computed together.
BLOCK = 256
#: Rows of `vectors`. TYPICAL is a running mean of each point's cost.
ITERATE, AVERAGE, MARGINAL, TYPICAL = range(4)
#: Entries of `counters`. INHERITED rows were learned before this solver branched off, and are not in its tally.
SEEN, SPREAD, INHERITED = range(3)

# Accuracy changes little when any of these is halved or doubled.
LOCAL_STEP, BROAD_STEP, ANNEAL = 0.6, 0.5, 0.5


@inline
def _follow_spread(costs: Array, row: int, weights: Array, vectors: Array, counters: Array, share: float) -> None:
    """Track how far a row's costs stray from the typical ones: the scale of the default step."""
    mean = square = 0.0
    for j in range(weights.size):
        gap = costs[row, j] - vectors[TYPICAL, j]
        mean += weights[j] * gap
        square += weights[j] * gap * gap
    spread = math.sqrt(max(square - mean * mean, 0.0))
    # An outlier counts as a row four spreads away.
    trust = min(1.0, 4.0 * counters[SPREAD] / spread) if spread > 0.0 else 1.0
    for j in range(weights.size):
        vectors[TYPICAL, j] += share * trust * (costs[row, j] - vectors[TYPICAL, j] - mean)
    counters[SPREAD] = max(counters[SPREAD] + share * (trust * spread - counters[SPREAD]), 1e-12)


@inline
def _assign(powers: Array, count: int, tilt: Array, sums: Array, inverses: Array, mass: Array) -> None:
    """Normalise each row of powers·tilt; tilt·mass is then the sum of the rows."""
    row_sums(powers, count, tilt, sums)
    for i in range(count):
        inverses[i] = np.float32(1.0) / sums[i]
    column_sums(powers, count, inverses, mass)


@kernel
def learn(
    rows: Array,
    kind: int,
    centres: Array,
    factor: float,
    panels: Array,
    unit: float,
    weights: Array,
    epsilon: float,
    constant: float,
    half_life: float,
    batch: int,
    gap: float,
    modes: Array,
    vectors: Array,
    counters: Array,
    tally: Array,
) -> None:
    """Score each mini-batch under the average v, then learn from it.

    The default step is described by `solvers.steps.Steps`, and ε is annealed down to its value.
    A positive `constant` selects the paper's rule: steps C/√k, a plain average and no annealing.
    """
    points, width = weights.size, panels.shape[0] * panels.shape[2]
    # Wide rows reuse each panel for longer; narrow ones keep their costs in the nearest caches.
    block = min(BLOCK if rows.shape[1] > 32 else 64, rows.shape[0])
    costs = workspace(block * width).reshape(block, width)
    powers = workspace(2 * batch * width).reshape(2 * batch, width)
    narrow = np.empty((block, rows.shape[1]), np.float32)
    offsets, values = np.empty(block), np.empty(block)
    scores, ones, tilt, mass = workspace(width), workspace(width), workspace(width), workspace(width)
    tops, sums, inverses = workspace(block), workspace(block), workspace(block)
    gradient, loads = workspace(width), workspace(len(modes))
    scores[:], ones[:points] = ABSENT, 1.0
    log_weights = np.log(weights)
    # Scaling by 1/ν moves light and heavy points alike; the floor keeps one hit from ejecting a point.
    gains = np.ones(points) if constant > 0.0 else 1.0 / np.maximum(weights, 0.1 / points)
    iterate, average, marginal = vectors[ITERATE], vectors[AVERAGE], vectors[MARGINAL]

    for first in range(0, rows.shape[0], block):
        size = min(block, rows.shape[0] - first)
        core_costs(kind, rows[first : first + size], centres, factor, panels, narrow, costs, offsets)
        # Once steps are small, twice the rows to a step learn as well, for half the bookkeeping.
        length = 2 * batch if batch == 32 and min(counters[SEEN], half_life) >= 16_384 else batch
        for start in range(0, size, length):
            count, seen = min(length, size - start), counters[SEEN]
            if constant > 0.0:
                stride, broad = BLOCK, 0.0
                blur, step = epsilon, constant / math.sqrt(min(seen + 1.0, half_life))
                share = batch_weight(seen, count, 1.0, half_life)
            else:
                stride = BLOCK if half_life > 16 * BLOCK else batch
                if (first + start) % stride == 0:
                    share = batch_weight(seen + 16 * stride, stride, 1.0, max(half_life / 4, 4.0 * stride))
                    _follow_spread(costs, start, weights, vectors, counters, share)
                age = min(seen + max(BLOCK, points), half_life / 4 + 16)
                blur = max(epsilon, ANNEAL * gap * counters[SPREAD] * math.sqrt(BLOCK / (seen + BLOCK)))
                step = LOCAL_STEP * (gap * counters[SPREAD] + epsilon) / age ** (2 / 3)
                broad = counters[SPREAD] * min(BROAD_STEP / age ** (2 / 3), 1 / stride)
                share = batch_weight(seen, count, 3.0, half_life / 3)

            for j in range(points):
                scores[j] = iterate[j] + blur * log_weights[j]
            exponentiate(costs, start, count, scores, blur, powers, tops)

            # χ(v) is χ(ṽ) tilted by exp((v − ṽ)/ε), which saves a second pass of exponentials.
            distant, scale = 0, sharpness(epsilon)
            for j in range(points):
                tilt[j] = (average[j] - iterate[j]) * scale
                distant += abs(tilt[j]) > 25.0
            _assign(powers, count, ones, sums, inverses, mass)
            for j in range(points):
                lack = count * weights[j] - mass[j]
                iterate[j] += step * gains[j] * lack
                gradient[j] += lack
            if broad > 0.0 and (first + start + count) % stride == 0:
                row_sums(modes, len(modes), gradient, loads)
                column_sums(modes, len(modes), loads, gradient)
                for j in range(points):
                    iterate[j] += broad * gradient[j]
                gradient[:] = 0.0
            if distant == 0 and blur == epsilon:
                for j in range(0, width, LANES):
                    store(tilt, j, exp2(load(tilt, j)))
            else:
                for j in range(points):
                    scores[j], tilt[j] = average[j] + epsilon * log_weights[j], 1.0
                exponentiate(costs, start, count, scores, epsilon, powers, tops)
            _assign(powers, count, tilt, sums, inverses, mass)
            tilt[points:] = 0.0

            # The average is kept at Σ ν·v = 0, so a row's score is its soft minimum alone.
            for i in range(count):
                values[i] = offsets[start + i] - unit * (tops[i] + epsilon * np.log(sums[i]))
            weight = batch_weight(seen - counters[INHERITED], count, 2.0, half_life)
            add_batch(tally, values, count, weight)
            level, each = _dot(weights, iterate), weight / count
            for j in range(points):
                marginal[j] += each * mass[j] * tilt[j] - weight * marginal[j]
            for j in range(points):
                iterate[j] -= level
                average[j] += share * (iterate[j] - average[j])
            counters[SEEN] = seen + count


@inline
def _dot(a: Array, b: Array) -> float:
    s0 = s1 = s2 = s3 = 0.0
    for j in range(0, a.size - 3, 4):
        s0 += a[j] * b[j]
        s1 += a[j + 1] * b[j + 1]
        s2 += a[j + 2] * b[j + 2]
        s3 += a[j + 3] * b[j + 3]
    for j in range(a.size - a.size % 4, a.size):
        s0 += a[j] * b[j]
    return s0 + s1 + s2 + s3
