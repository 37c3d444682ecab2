"""Routing under quotas, by SGD on the semi-dual with a constant step.

The iterate is each point's lead: the weight that it has received beyond its quota.
"""

import math

from .costs import EUCLIDEAN, GIVEN, INNER, L1
from .jit import Array, leaf

#: Entries of `counters`: the running mean of the spread of a row's costs, and the number of rows in that mean.
SPREAD, ROWS = range(2)
#: The spread is averaged over about _MEMORY recent rows. One row counts as at most _OUTLYING times the mean.
_MEMORY, _OUTLYING = 10_000, 4.0
#: The penalty on a lead steepens near the slack, by up to 1 / (1 − _STEEPEST). That saves the last of the slack for the
#: rows that need it.
_STEEPEST = 0.95


@leaf
def route(
    kind: int,
    rows: Array,
    weights: Array,
    columns: Array,
    quotas: Array,
    slack: float,
    leads: Array,
    loads: Array,
    counters: Array,
    costs: Array,
    chosen: Array,
) -> None:
    """Choose a point for each row. `columns` are the points, transposed; for GIVEN, `rows` are the costs.

    Each row adds its weight to one lead, and takes it from all of them by their quotas. So some open point is always
    behind, and has room for a row that weighs at most the slack.
    """
    count, open_points = len(quotas), 0
    for j in range(count):
        open_points += quotas[j] > 0
    for i in range(len(rows)):
        for j in range(count):
            costs[j] = rows[i, j] if kind == GIVEN else 0.0
        for k in range(0 if kind == GIVEN else len(columns)):
            x = rows[i, k]
            for j in range(count):
                gap = x - columns[k, j]
                costs[j] += abs(gap) if kind == L1 else -x * columns[k, j] if kind == INNER else gap * gap
        for j in range(count if kind == EUCLIDEAN else 0):
            costs[j] = math.sqrt(costs[j])
        mean = square = 0.0
        for j in range(count):
            mean += costs[j] if quotas[j] > 0 else 0.0
        mean /= open_points
        for j in range(count):
            square += (costs[j] - mean) ** 2 if quotas[j] > 0 else 0.0
        weight, spread = weights[i], math.sqrt(square / open_points)
        if weight > 0:
            counters[ROWS] = min(counters[ROWS] + 1, _MEMORY)
            spread = min(spread, _OUTLYING * counters[SPREAD]) if counters[SPREAD] > 0 else spread
            counters[SPREAD] += (spread - counters[SPREAD]) / counters[ROWS]
        step = max(counters[SPREAD], 1e-300) / slack
        for j in range(count):
            leads[j] -= weight * quotas[j]
            costs[j] += step * leads[j] / (1 - min(max(leads[j] / slack, 0.0), _STEEPEST)) - mean
        best, lowest = -1, math.inf
        for j in range(count):
            if costs[j] < lowest and quotas[j] > 0 and leads[j] + weight <= slack:
                best, lowest = j, costs[j]
        if best < 0:
            # Only after points have closed while they were behind, and only for a heavy row.
            for j in range(count):
                if quotas[j] > 0 and leads[j] < lowest:
                    best, lowest = j, leads[j]
        chosen[i] = best
        leads[best] += weight
        loads[best] += weight
