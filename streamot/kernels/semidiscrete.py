"""Averaged SGD on the semi-dual: Algorithm 2 of Genevay et al. (2016).

With c the costs of a row and χ(v) ∝ ν·exp((v − c)/ε) its soft assignment, the iterate climbs along
ν − χ(ṽ) and v is its running average. Everything is in the units of the core costs.
"""

import math
from functools import partial

import numpy as np

from .assignment import TILE, assign
from .costs import core_costs, workspace
from .jit import ANY_ORDER, Array, inline, kernel
from .simd import LANES, PAD, exp2, fma, load, log2, minimum, store
from .softmin import ABSENT, LOG2E, column_sums, row_sums, sharpness
from .tally import add_batch, batch_weight

#: Rows whose costs are computed together.
BLOCK = 256
#: Rows of `vectors`. TYPICAL is a running mean of each point's cost.
ITERATE, AVERAGE, MARGINAL, TYPICAL = range(4)
#: Entries of `counters`. INHERITED rows were learned before this solver branched off, and are not in its tally.
SEEN, SPREAD, INHERITED = range(3)

# Accuracy changes little when any of these is halved or doubled.
LOCAL_STEP, BROAD_STEP, ANNEAL = 0.6, 0.5, 0.5
#: After SETTLED rows the steps are small, so larger mini-batches and shorter annealing cost no accuracy.
SETTLED = 16_384
#: From then on, annealing stops within a factor NEAR of ε. Its last stretch is the longest, and takes two passes per
#: row.
NEAR = 2.0


@partial(inline, fastmath=ANY_ORDER)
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

    The default step is described by `solvers.semidiscrete.steps.Steps`, and ε is annealed down to its value.
    A positive `constant` selects the paper's rule: steps C/√k, a plain average and no annealing.
    """
    points, width = weights.size, panels.shape[0] * panels.shape[2]
    # Wide rows reuse each panel for longer; narrow ones keep their costs in the nearest caches.
    block = min(BLOCK if rows.shape[1] > 32 else 64, rows.shape[0])
    costs = workspace(block * width).reshape(block, width)
    scratch = workspace((TILE + 1) * width).reshape(TILE + 1, width)
    narrow = np.empty((block, rows.shape[1]), np.float32)
    offsets, values = np.empty(block), np.empty(block)
    scores, tilt, mass, tilted = workspace(width), workspace(width), workspace(width), workspace(width)
    tops, sums = workspace(block + PAD), workspace(block + PAD + 2 * TILE)
    gradient, loads = workspace(width), workspace(len(modes))
    scores[:] = ABSENT
    log_weights = np.log(weights)
    # Scaling by 1/ν moves light and heavy points alike; the floor keeps one hit from ejecting a point.
    gains = np.ones(points) if constant > 0.0 else 1.0 / np.maximum(weights, 0.1 / points)
    iterate, average, marginal = vectors[ITERATE], vectors[AVERAGE], vectors[MARGINAL]

    for first in range(0, rows.shape[0], block):
        size = min(block, rows.shape[0] - first)
        core_costs(kind, rows[first : first + size], centres, factor, panels, narrow, costs, offsets)
        # Once steps are small, twice the rows to a step learn as well, for half the bookkeeping.
        length = 2 * batch if batch == 32 and min(counters[SEEN], half_life) >= SETTLED else batch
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
                blur = ANNEAL * gap * counters[SPREAD] * math.sqrt(BLOCK / (seen + BLOCK))
                blur = blur if blur > (NEAR if seen >= SETTLED else 1.0) * epsilon else epsilon
                step = LOCAL_STEP * (gap * counters[SPREAD] + epsilon) / age ** (2 / 3)
                broad = counters[SPREAD] * min(BROAD_STEP / age ** (2 / 3), 1 / stride)
                share = batch_weight(seen, count, 3.0, half_life / 3)

            # χ(v) is χ(ṽ) tilted by exp((v − ṽ)/ε), which saves a second pass of exponentials.
            distant, scale = 0, sharpness(epsilon)
            for j in range(points):
                scores[j] = iterate[j] + blur * log_weights[j]
                tilt[j] = (average[j] - iterate[j]) * scale
                distant += abs(tilt[j]) > 25.0
            for j in range(0, width, LANES):
                store(tilt, j, exp2(minimum(load(tilt, j), 25.0)))
            assign(costs, start, count, scores, blur, tilt, scratch, tops, sums, mass, tilted)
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
            if distant or blur != epsilon:
                for j in range(points):
                    scores[j], tilt[j] = average[j] + epsilon * log_weights[j], 1.0
                assign(costs, start, count, scores, epsilon, tilt, scratch, tops, sums, mass, tilted)
            tilt[points:] = 0.0

            # The average is kept at Σ ν·v = 0, so a row's score is its soft minimum alone.
            for i in range(0, count, LANES):
                store(sums, i, fma(log2(load(sums, i)), epsilon / LOG2E, load(tops, i)))
            for i in range(count):
                values[i] = offsets[start + i] - unit * sums[i]
            weight = batch_weight(seen - counters[INHERITED], count, 2.0, half_life)
            add_batch(tally, values, count, weight)
            level, each = _dot(weights, iterate), weight / count
            for j in range(points):
                marginal[j] += each * tilted[j] - weight * marginal[j]
            for j in range(points):
                iterate[j] -= level
                average[j] += share * (iterate[j] - average[j])
            counters[SEEN] = seen + count


@partial(inline, fastmath=ANY_ORDER)
def _dot(a: Array, b: Array) -> float:
    summed = 0.0
    for j in range(a.size):
        summed += a[j] * b[j]
    return summed
