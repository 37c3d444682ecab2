"""The continuous dual objective on all pairs of two blocks.

Potentials f, g and costs c are in units of ε. The plan's density is p = exp(f + g − c), or
(f + g − c)₊/2 under χ² regularisation, and the objective is E[f] + E[g] − E[penalty].
"""

import math

import numpy as np

from .costs import DOT, GIVEN, PANEL, pairwise, workspace
from .forms import FACTOR, PotentialForm, expand, narrowed
from .jit import Array, inline, kernel
from .simd import LANES, Vec, exp2, fma, load, maximum, minimum, repeat, splat, store, total
from .softmin import ABSENT, LOG2E, column_sums, row_sums

#: The cap on a pair's density, as a power of 2.
_DENSEST = 18.0


@kernel
def _pair_costs(kind: int, x: Array, y: Array, centre_x: Array, centre_y: Array, factor: float, given: Array) -> Array:
    """Costs between two blocks, padded; for DOT only the cross term. `given` holds a user's costs."""
    width = -(-len(y) // PANEL) * PANEL
    costs = workspace(len(x) * width).reshape(len(x), width)
    if kind == GIVEN:
        for i in range(len(x)):
            for j in range(len(y)):
                costs[i, j] = min(max(given[i, j] * factor, -1e18), 1e18)
        return costs
    d, targets = x.shape[1], narrowed(y, centre_y, -factor if kind == DOT else factor)
    panels = workspace(width * d).reshape(width // PANEL, d, PANEL)
    for j in range(len(y)):
        for k in range(d):
            panels[j // PANEL, k, j % PANEL] = targets[j, k]
    pairwise(kind, narrowed(x, centre_x, factor), len(x), panels, costs)
    return costs


@kernel
def _cap_far_potentials(costs: Array, f: Array, g: Array, far_x: Array, far_y: Array) -> None:
    """Lower the potentials of outlying points until they carry at most twice their mass.

    A fitted potential means little where there were no data, and exp makes any excess there huge.
    """
    n, m = len(far_x), len(far_y)
    exponents = np.empty(max(n, m))
    for i in range(n):
        if far_x[i]:
            for j in range(m):
                exponents[j] = ABSENT if far_y[j] else g[j] - costs[i, j]
            f[i] = min(f[i], math.log(2.0) - _log_mean_exp(exponents[:m]))
    for j in range(m):
        if far_y[j]:
            for i in range(n):
                exponents[i] = f[i] - costs[i, j]
            g[j] = min(g[j], math.log(2.0) - _log_mean_exp(exponents[:n]))


@kernel
def _mark_overfull(halves: Array, far: Array) -> int:
    """Mark as far the points that carry far too much mass, as in a gap in the data. Return how many were newly marked.

    Sampling noise can swell a point's mass too, but seldom on both halves of the other block.
    """
    found = 0
    for i in range(len(far)):
        if not far[i] and min(halves[0, i], halves[1, i]) > 30.0:
            far[i] = True
            found += 1
    return found


@kernel
def _log_mean_exp(values: Array) -> float:
    top, mass = ABSENT, 0.0
    for value in values:
        top = max(top, value)
    for value in values:
        if value > top - 20.0:
            mass += math.exp(value - top)
    return top + math.log(mass / len(values))


@inline
def _density(slack: Vec, chi2: bool) -> Vec:
    return minimum(maximum(slack * 0.5, 0.0), 512.0) if chi2 else exp2(minimum(slack * LOG2E, _DENSEST))


@kernel
def marginals(costs: Array, f: Array, g: Array, m: int, chi2: bool) -> tuple[Array, Array, Array]:
    """Mean density of each row over each half of the columns, the same for columns, and each row's mean p²."""
    n, width = costs.shape
    rows, columns = np.zeros((2, n), np.float32), workspace(2 * width).reshape(2, width)
    squares, left = np.zeros(n, np.float32), workspace(width)
    left[: m // 2] = 1.0
    for i in range(n):
        own, at = repeat(f, i), width if i >= n // 2 else 0
        whole = first = square = splat(0.0)
        for j in range(0, width, LANES):
            p = _density(own + load(g, j) - load(costs, i * width + j), chi2)
            whole, first, square = whole + p, fma(p, load(left, j), first), fma(p, p, square)
            store(columns, at + j, load(columns, at + j) + p)
        rows[0, i] = total(first) * 2 / m
        rows[1, i] = total(whole - first) * 2 / m
        squares[i] = total(square) / m
    for j in range(m):
        columns[0, j] *= 2 / n
        columns[1, j] *= 2 / n
    return rows, columns, squares


@kernel
def _potential(features: Array, coefficients: Array, base: Array, width: int) -> Array:
    values, narrow = workspace(width), workspace(len(coefficients))
    for k in range(len(coefficients)):
        narrow[k] = coefficients[k]
    row_sums(features, len(base), narrow, values)
    for i in range(width):
        values[i] = values[i] + base[i] if i < len(base) else ABSENT
    return values


@kernel
def _pull(features: Array, halves: Array, max_pull: float, pulls: Array, gradient: Array) -> float:
    """Write one side's gradient per row (`pulls`) and per coefficient. Return the mean square of the rows' terms."""
    n, square = len(features), 0.0
    for i in range(n):
        pull = max(1.0 - (halves[0, i] + halves[1, i]) / 2, -max_pull)
        pulls[i] = pull / n
        square += pull * pull / n
    column_sums(features, n, pulls, gradient)
    return square


@kernel
def _mass(halves: Array, n: int) -> float:
    """The plan's total mass. A point's mass counts only logarithmically beyond what one pair at the cap gives it."""
    mass, most = 0.0, 2.0**_DENSEST / 256
    for i in range(n):
        own = (halves[0, i] + halves[1, i]) / 2
        mass += own if own < most else most + math.log(own / most)
    return mass / n


@kernel
def agreement(halves: Array, n: int) -> tuple[float, float]:
    """The mean product of the marginal's errors on two independent halves, and its variance.

    The halves' sampling noise is independent, so the product's mean is the true squared error.
    """
    mean = square = 0.0
    for i in range(n):
        product = (min(halves[0, i], 100.0) - 1.0) * (min(halves[1, i], 100.0) - 1.0)
        mean += product / n
        square += product * product / n
    return mean, max(square - mean * mean, 0.0) / n


@kernel
def climb(
    kind: int,
    given: Array,
    epsilon: float,
    chi2: bool,
    coefficients: Array,
    x: Array,
    form_x: PotentialForm,
    base_x: Array,
    y: Array,
    form_y: PotentialForm,
    base_y: Array,
    max_pull: float,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Score coefficients[1], the average, and take the gradient at coefficients[0], the iterate.

    A row's gradient is clipped below at −`max_pull`; if that is 0, no gradient is computed. Returns u and v, each less
    half the mean penalty; the gradients in the coefficients, and in the potentials of the rows of x and of y; and the
    squared marginal error, its variance, the gradient's noise and the mean marginal error, noise included.
    """
    features_x, scores_x, far_x = expand(x, form_x, base_x)
    features_y, scores_y, far_y = expand(y, form_y, base_y)
    if kind == DOT:
        costs = _pair_costs(kind, x, y, form_x[0], form_y[0], form_x[2][FACTOR], given)
    else:
        costs = _pair_costs(kind, x, y, form_x[0], form_x[0], 1 / epsilon, given)
    n, m, width = len(base_x), len(base_y), costs.shape[1]
    gradients, diagnostics = np.zeros((2, features_x.shape[1]), np.float32), np.zeros(4)
    pulls_x, pulls_y = workspace(n), workspace(m)
    for which in range(0 if max_pull else 1, 2):
        for _ in range(2):
            f = _potential(features_x, coefficients[which, 0], base_x, n)
            g = _potential(features_y, coefficients[which, 1], base_y, width)
            if not chi2:
                _cap_far_potentials(costs, f, g, far_x, far_y)
            rows, columns, squares = marginals(costs, f, g, m, chi2)
            if chi2 or not _mark_overfull(rows, far_x) + _mark_overfull(columns, far_y):
                break
        if which == 0:
            diagnostics[2] = _pull(features_x, rows, max_pull, pulls_x, gradients[0])
            diagnostics[2] += _pull(features_y, columns, max_pull, pulls_y, gradients[1])
    for halves, count in ((rows, n), (columns, m)):
        mean, variance = agreement(halves, count)
        diagnostics[0] += mean / 2
        diagnostics[1] += variance / 4
        for i in range(count):
            diagnostics[3] += min(abs((halves[0, i] + halves[1, i]) / 2 - 1.0), 100.0) / (2 * count)
    penalty = squares.sum() / n + 1.0 if chi2 else min(_mass(rows, n), _mass(columns, m)) - 1.0
    for i in range(n):
        scores_x[i] += epsilon * (f[i] - penalty / 2)
    for j in range(m):
        scores_y[j] += epsilon * (g[j] - penalty / 2)
    return scores_x, scores_y, gradients, pulls_x, pulls_y, diagnostics
